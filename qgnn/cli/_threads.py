"""Run small jobs on one thread, since on a busy machine their threads wait for one another."""

import math
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any

import psutil
import torch
from threadpoolctl import threadpool_limits
from torch_geometric.data import Data

from qgnn._support.memory import observing_allocations
from qgnn._support.sparse import is_sparse

# Below this, a second thread saves little on an idle machine, and on a busy one takes several
# times as long. benchmarks/threads.py measures both.
LARGE_JOB_BYTES = 25e6
THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class _Threads:
    """Switches torch and every loaded BLAS and OpenMP pool between one thread and the default."""

    def __init__(self) -> None:
        self._undo: ExitStack | None = None

    def limit(self) -> None:
        if self._undo is None:
            self._undo = ExitStack()
            self._undo.callback(torch.set_num_threads, torch.get_num_threads())
            self._undo.enter_context(threadpool_limits(1))
            torch.set_num_threads(1)

    def restore(self) -> None:
        if self._undo is not None:
            self._undo.close()
            self._undo = None

    def restore_if_large(self, n_bytes: float) -> None:
        # Lightning sets a variable when it divides the cores among several processes.
        if n_bytes >= LARGE_JOB_BYTES and not _is_set_by_variable():
            self.restore()


_COMMAND: ContextVar[_Threads | None] = ContextVar("threads", default=None)


@contextmanager
def threads_by_size(torch_was_imported: bool) -> Iterator[None]:
    """Use one thread until the job proves large, unless the user has chosen the threads."""
    if _is_set_by_variable() or (torch_was_imported and _is_set_in_torch()):
        yield
        return
    threads = _Threads()
    token = _COMMAND.set(threads)
    try:
        threads.limit()
        with observing_allocations(threads.restore_if_large):
            yield
    finally:
        threads.restore()
        _COMMAND.reset(token)


@contextmanager
def one_thread() -> Iterator[None]:
    """Use one thread however large the job, unless a variable has chosen the threads."""
    if _is_set_by_variable():
        yield
        return
    threads = _Threads()
    # This reaches the libraries that are loaded later, and keeps a large job from more threads.
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
    token = _COMMAND.set(None)
    try:
        threads.limit()
        yield
    finally:
        threads.restore()
        _COMMAND.reset(token)
        for name in THREAD_VARIABLES:
            os.environ.pop(name, None)


def thread_variables() -> dict[str, str | None]:
    """Return the variables with which a new process has the threads of ``one_thread``."""
    is_chosen = _is_set_by_variable()
    return {name: os.environ.get(name) if is_chosen else "1" for name in THREAD_VARIABLES}


def start_experiment() -> None:
    """Go back to one thread, so that a run's threads do not depend on the runs before it."""
    if threads := _COMMAND.get():
        threads.limit()


def report_batch(model: torch.nn.Module, datamodule: Any) -> None:
    """Report the size of a training step, since message passing checks no memory limit."""
    if threads := _COMMAND.get():
        threads.restore_if_large(batch_bytes(model, datamodule))


def batch_bytes(model: torch.nn.Module, datamodule: Any) -> float:
    """Estimate a batch's features and its widest messages. Unknown data count as large."""
    data = getattr(datamodule, "data", None)
    graphs = [data] if data is not None else getattr(datamodule, "graphs", None)
    if not (isinstance(graphs, list) and graphs and isinstance(graphs[0], Data)):
        return math.inf
    widths = (getattr(layer, "out_channels", None) for layer in model.modules())
    width = max((width for width in widths if isinstance(width, int)), default=1)
    batch = graphs[: getattr(datamodule, "batch_size", None)]
    return 4 * sum(
        _n_features(graph) + ((graph.num_nodes or 0) + graph.num_edges) * width for graph in batch
    )


def _n_features(graph: Data) -> int:
    if not isinstance(graph.x, torch.Tensor):
        return 0
    return (graph.x.to_sparse_coo().coalesce().values() if is_sparse(graph.x) else graph.x).numel()


def _is_set_by_variable() -> bool:
    return any(map(os.environ.get, THREAD_VARIABLES))


def _is_set_in_torch() -> bool:
    """torch does not say whether its number was set, but its default is a count of the cores."""
    cores = {os.cpu_count(), psutil.cpu_count(logical=False)}
    if hasattr(os, "sched_getaffinity"):
        cores.add(len(os.sched_getaffinity(0)))
    return torch.get_num_threads() not in cores
