"""Share compiled work among as many threads as torch is set to use.

After each of torch's operations its OpenMP threads spin for a while, and would keep other threads
off the cores. So the work goes to those very threads where that is possible, and else to a pool.
"""

import ctypes
import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import torch

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def in_parallel(
    work: Callable[[Iterator[int]], None], count: int, most_threads: int = 2**16
) -> None:
    """Call ``work`` on each thread with one iterator, which deals out the numbers below ``count``.

    If another thread is slow to start, the calling thread therefore takes over its work.
    """
    pending = iter(range(count))
    if (n_threads := min(torch.get_num_threads(), count, most_threads)) <= 1:
        work(pending)
        return
    errors: list[BaseException] = []

    def run_worker(_: Any = None) -> None:
        try:
            work(pending)
        except BaseException as error:
            errors.append(error)
            deque(pending, maxlen=0)

    if (start_team := _openmp()) is not None:
        start_team(_Task(run_worker), None, n_threads, 0)
    else:
        helpers = [_pool(os.getpid()).submit(run_worker) for _ in range(n_threads - 1)]
        run_worker()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    if errors:
        raise errors[0]


@cache
def _openmp() -> Any:
    """Return the function that runs a task on a team of torch's OpenMP threads, if there is one."""
    try:
        start_team = ctypes.CDLL(None).GOMP_parallel
    except (AttributeError, OSError, TypeError):
        return None
    start_team.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    start_team.restype = None
    return start_team


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets a pool of its own."""
    return ThreadPoolExecutor(os.cpu_count(), "qgnn")
