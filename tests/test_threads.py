import threading

import pytest
import torch

from qgnn._support import threads


@pytest.fixture(autouse=True, params=["OpenMP", "a pool"])
def two_threads(request, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    if request.param == "a pool":
        monkeypatch.setattr(threads, "_openmp", lambda: None)


def test_two_threads_do_each_piece_once():
    both, done = threading.Barrier(2), []

    def work(numbers):
        both.wait(timeout=30)
        done.extend(numbers)

    threads.in_parallel(work, 100)
    assert sorted(done) == list(range(100))


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_an_error_on_any_thread_reaches_the_caller(error):
    def work(numbers):
        if 7 in numbers:
            raise error

    with pytest.raises(error):
        threads.in_parallel(work, 100)
