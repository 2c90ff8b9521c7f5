"""What the benchmarks share: timing, peak memory, a process for each case, and tables."""

import argparse
import math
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
import torch

import qgnn

DATA = Path(os.environ.get("QGNN_DATA") or Path(__file__).parents[1] / "datasets")
# The environment passes ``--device`` on to the processes that ``alone`` starts.
_DEVICE = "QGNN_BENCHMARK_DEVICE"


def parse_with_device(parser: argparse.ArgumentParser) -> argparse.Namespace:
    parser.add_argument(
        "--device",
        default="cpu",
        help="where the layers run, such as cuda or mps; other simulators stay on the CPU",
    )
    args, found = parser.parse_args(), torch.accelerator.current_accelerator(check_available=True)
    kinds = ["cpu"] if found is None else ["cpu", found.type]
    if args.device.partition(":")[0] not in kinds:
        parser.error(f"torch finds no device {args.device!r}; pass --device {' or '.join(kinds)}")
    os.environ[_DEVICE] = args.device
    return args


def chosen_device() -> torch.device:
    return torch.device(os.environ.get(_DEVICE, "cpu"))


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """An accelerator works behind the program, so the clock waits for it before and after."""
    place = chosen_device()
    _wait_for(place)
    start = time.perf_counter()
    result = work()
    _wait_for(place)
    return result, time.perf_counter() - start


def _wait_for(place: torch.device) -> None:
    if place.type != "cpu":
        torch.accelerator.synchronize(place)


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
    """The most memory that this process has held on a device since construction, in GB.

    It is known for CUDA, and for the CPU under Linux. Elsewhere it is NaN.
    """

    def __init__(self, place: torch.device | None = None) -> None:
        self._place, self._start = place or chosen_device(), math.nan
        self._is_linux_cpu = self._place.type == "cpu" and platform.system() == "Linux"
        if self._is_linux_cpu:
            Path("/proc/self/clear_refs").write_text("5")
            self._start = _status("VmRSS")
        elif self._place.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self._place)
            self._start = torch.cuda.memory_allocated(self._place) / 1e9

    @property
    def total(self) -> float:
        if self._place.type == "cuda":
            return torch.cuda.max_memory_allocated(self._place) / 1e9
        return _status("VmHWM") if self._is_linux_cpu else math.nan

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
    # The baselines bring scikit-learn, which would count in every script's peak memory.
    from qgnn.baselines._subspaces import subspace_overlap

    return f"{subspace_overlap(found, exact):.4f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print Markdown, each row as soon as it is measured."""
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    print(f"\n{title} (qgnn {qgnn.__version__} on {_device_name()}, {machine})\n")
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(_cell, row))} |", flush=True)


def _device_name() -> str:
    place = chosen_device()
    return torch.cuda.get_device_name(place) if place.type == "cuda" else str(place)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)
