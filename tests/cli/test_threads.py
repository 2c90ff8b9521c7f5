"""Commands choose their threads by the job's size, and leave the process as they found it."""

import logging
import os
import random
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits
from torch_geometric.data import Data

from qgnn.cli import _methods, _runs, _threads, main
from qgnn.nn import QGCN

SMALL = ["--data.dataset", "karate", "--trainer.max_epochs", "1"]
FIT = ["fit", "-c", "digits_gcn", *SMALL]
CLUSTER = ["cluster", "edges.csv", "-k", "2"]
CORES = 4


def pools():
    return {torch.get_num_threads(), *(pool["num_threads"] for pool in threadpool_info())}


@pytest.fixture(autouse=True)
def seen(monkeypatch):
    """Stand for a machine of four cores, and record the threads as each command reports."""
    Path("edges.csv").write_text("source,target\na,b\na,c\nb,c\nc,d\nd,e\nd,f\ne,f\n")
    for name in _threads.THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(_threads.psutil, "cpu_count", lambda logical=True: CORES)
    found, before = [], torch.get_num_threads()
    for module, name in ((_runs, "how_computed"), (_methods, "write_table")):
        monkeypatch.setattr(module, name, lambda *_: found.append(pools()))
    with threadpool_limits(CORES):
        torch.set_num_threads(CORES)
        yield found
    torch.set_num_threads(before)


@pytest.mark.parametrize("command", [FIT, CLUSTER])
def test_a_small_job_takes_one_thread(command, seen):
    before = pools()
    assert main(command) == 0
    assert seen == [{1}] and pools() == before


@pytest.mark.parametrize("command", [FIT, CLUSTER])
def test_a_large_job_takes_the_default(command, seen, monkeypatch):
    monkeypatch.setattr(_threads, "LARGE_JOB_BYTES", 1000)
    assert main(command) == 0
    assert seen == [pools()] and CORES in seen[0]


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"])
def test_a_variable_is_obeyed(name, seen, monkeypatch):
    monkeypatch.setenv(name, str(CORES))
    assert main(CLUSTER) == 0
    assert seen == [pools()] and CORES in seen[0]


def test_a_number_set_in_torch_is_obeyed(seen):
    chosen = os.cpu_count() + CORES
    torch.set_num_threads(chosen)
    assert main(CLUSTER) == 0
    assert seen == [pools()] and chosen in seen[0]


def test_the_size_is_that_of_one_batch():
    model, graph = QGCN(3, 15, 2), Data(torch.ones(10, 3), torch.zeros(2, 20).long())
    one = _threads.batch_bytes(model, SimpleNamespace(data=graph))
    assert one == 4 * (30 + 30 * 15)
    assert _threads.batch_bytes(model, SimpleNamespace(graphs=[graph] * 9, batch_size=2)) == 2 * one
    assert _threads.batch_bytes(model, SimpleNamespace()) > _threads.LARGE_JOB_BYTES


@pytest.mark.parametrize(
    ("command", "status"),
    [
        (["tune", "digits_gcn", "--trials", "1", "--seeds", "1", *SMALL], 0),
        (["spectrum", "edges.csv", "-k", "99", "--backend", "aer"], 1),
    ],
)
def test_main_restores_what_it_changed(command, status):
    # What the first import of a dependency sets is not the command's doing.
    from qgnn.cli import _tune  # noqa: F401

    def state():
        names = ("optuna", "qgnn.backends", "lightning.pytorch", "lightning.fabric")
        return (
            [(log.level, log.handlers[:], log.propagate) for log in map(logging.getLogger, names)],
            (warnings.filters[:], warnings.showwarning),
            (torch.get_rng_state().tolist(), random.getstate()),
            torch.get_num_threads(),
            dict(os.environ),
        )

    before = state()
    assert main(command) == status
    assert state() == before
