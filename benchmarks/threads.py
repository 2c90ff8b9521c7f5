"""Time small and large jobs on one thread and on all, on an idle machine and on a busy one.

The sizes stand on both sides of the one at which commands go from one thread to the default. The
last table times a whole command, which should take no longer by itself than when held to one.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import torch
from measure import table, timed
from torch_geometric.data import Data

from qgnn.cli._threads import THREAD_VARIABLES, batch_bytes
from qgnn.nn import QGCN

THREADS = max(2, torch.get_num_threads())
Job = tuple[str, float, Callable[[], Any]]


@contextmanager
def busy(count: int) -> Iterator[None]:
    processes = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(count)]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def training_step(size: int) -> Job:
    graph = Data(torch.rand(size, 64), torch.randint(size, (2, 10 * size)))
    model = QGCN(64, 15, 10, dropout=0.5)
    return (
        f"QGCN step, {size:,} nodes",
        batch_bytes(model, SimpleNamespace(data=graph)),
        lambda: model(graph.x, graph.edge_index).square().mean().backward(),
    )


def diagonalisation(size: int) -> Job:
    matrix = torch.rand(size, size, dtype=torch.float64)
    return f"Dense spectrum, {size:,} rows", 40 * size**2, lambda: torch.linalg.eigh(matrix)


def step_ratio(step: Callable[[], Any], load: int) -> float:
    seconds = {1: 0.0, THREADS: 0.0}
    step()
    with busy(load):
        while sum(seconds.values()) < 4:
            for threads in seconds:
                torch.set_num_threads(threads)
                seconds[threads] += timed(lambda: [step() for _ in range(3)])[1]
    return seconds[THREADS] / seconds[1]


def command_seconds(threads: int | None) -> float:
    env = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
    env |= {"OMP_NUM_THREADS": str(threads)} if threads else {}
    command = [sys.executable, "-m", "qgnn", "fit", "-c", "digits_qgcn"]
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": env, "check": True, "stdout": subprocess.DEVNULL}
        return timed(lambda: subprocess.run(command, **options))[1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--busy", type=int, default=3, help="processes that compete for the cores")
    parser.add_argument("--repeats", type=int, default=3, help="timings of the whole command")
    args = parser.parse_args()
    torch.manual_seed(0)
    jobs = [
        *map(training_step, (2000, 8000, 32_000, 128_000)),
        *map(diagonalisation, (200, 500, 1000)),
    ]
    table(
        f"Time on {THREADS} threads over time on one",
        ("job", "MB", "idle", f"beside {args.busy} busy processes"),
        ((name, n / 1e6, step_ratio(f, 0), step_ratio(f, args.busy)) for name, n, f in jobs),
    )
    choices = {"one": 1, "the command's choice": None, str(THREADS): THREADS}
    with busy(args.busy):
        rounds = [list(map(command_seconds, choices.values())) for _ in range(args.repeats)]
    seconds = list(map(statistics.median, zip(*rounds, strict=True)))
    table(
        f"qgnn fit -c digits_qgcn beside {args.busy} busy processes",
        ("threads", "seconds", "ratio"),
        ((name, time, time / seconds[0]) for name, time in zip(choices, seconds, strict=True)),
    )


if __name__ == "__main__":
    main()
