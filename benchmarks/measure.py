"""What the benchmarks share: timing, peak memory, a process for each case, and tables."""

import multiprocessing
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import qgnn
from qgnn.baselines._subspaces import subspace_overlap

DATA = Path(os.environ.get("QGNN_DATA") or Path(__file__).parents[1] / "datasets")


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def medians(steps: Mapping[str, Callable[[], Any]], budget: float = 4.0) -> dict[str, float]:
    """Alternate the steps every tenth of a second, so that a busy moment slows all alike."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    end = time.perf_counter() + budget
    while time.perf_counter() < end:
        for name, step in steps.items():
            deadline = time.perf_counter() + 0.1
            while time.perf_counter() < deadline:
                times[name].append(timed(step)[1])
    return {name: statistics.median(samples) for name, samples in times.items()}


class Peak:
    """The most memory that this process has held since construction, in GB. It needs Linux."""

    def __init__(self) -> None:
        Path("/proc/self/clear_refs").write_text("5")
        self._start = _status("VmRSS")

    @property
    def total(self) -> float:
        return _status("VmHWM")

    @property
    def added(self) -> float:
        return self.total - self._start


def _status(key: str) -> float:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(key)) * 1024 / 1e9


def alone(function: Callable[..., Any], *arguments: Any, seconds: float | None = None) -> Any:
    """Call ``function`` in a fresh process, so that its memory is measured alone.

    After ``seconds`` the process is stopped, and the result is None.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        try:
            return pool.submit(function, *arguments).result(seconds)
        except TimeoutError:
            for process in multiprocessing.active_children():
                process.kill()
            return None


def overlap(found: np.ndarray, exact: np.ndarray) -> str:
    return f"{subspace_overlap(found, exact):.4f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, each row as soon as it is measured."""
    print(f"\n{title} (qgnn {qgnn.__version__}, {os.cpu_count()} cores, {platform.machine()})\n")
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
