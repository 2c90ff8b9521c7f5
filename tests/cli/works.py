"""Small works for the tests of the runner. Workers import this file, so it has no tests."""

import os
import random
import time
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch

from qgnn._support.files import replacing
from qgnn._support.messages import Message
from qgnn._support.random import process_key
from qgnn._support.warnings import ConvergenceWarning, warn
from qgnn.backends import BudgetError, QiskitBackend
from qgnn.baselines import GCN
from tests.backends.samplers import Instant


@dataclass
class Call:
    function: Any
    argument: Any = 0
    kind: str = "call"

    @property
    def key(self):
        return f"{self.function.__name__}{self.argument}"

    def __call__(self):
        _note(self.key)
        return self.function(self.argument)


def _note(key):
    with open("calls.txt", "a") as file:
        file.write(f"{key} {os.getpid()}\n")


def calls():
    """Return the key and process of each call so far."""
    lines = Path("calls.txt").read_text().splitlines() if Path("calls.txt").exists() else []
    return [(line.split()[0], int(line.split()[1])) for line in lines]


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def has_ended(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def square(number):
    return {"square": number**2, "pair": (number, number), "weights": bytes([number])}


def surroundings(_):
    """Report the process's state, and then spoil it."""
    found = {
        "draws": [random.random(), np.random.rand(), torch.rand(()).item()],
        "dtype": str(torch.get_default_dtype()),
        "threads": torch.get_num_threads(),
        "folder": os.getcwd(),
        "variables": [os.environ.get(name) for name in ("QGNN_MEMORY_LIMIT_GB", "LEFT_BEHIND")],
        "process": process_key(),
    }
    os.environ["LEFT_BEHIND"] = "1"
    torch.set_default_dtype(torch.float16)
    return found


def meet(number):
    """Return only once a second work runs at the same time."""
    Path(f"arrived{number}").touch()
    wait_until(lambda: len(list(Path().glob("arrived*"))) > 1)
    return {"pid": os.getpid()}


def complain(_):
    print("Said in a work.")
    warn(Message("Pass `shots={}`.", 5), ConvergenceWarning)
    return {}


def overspend(_):
    wait_until(Path("hanging").exists)
    raise BudgetError(Message("Raise `budget`."))


class AwkwardError(KeyError):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def fail_awkwardly(_):
    raise AwkwardError(1, 2)


def overwrite(name):
    with replacing(name) as scratch:
        scratch.write_text("new")


def read(name):
    return {"text": Path(name).read_text()}


def die(times):
    if sum(key == f"die{times}" for key, _ in calls()) <= times:
        psutil.Process().kill()
    return {"survived": True}


def hang(_):
    try:
        Path("hanging").touch()
        wait_until(Path("release").exists)
    except KeyboardInterrupt:
        Path("interrupted").touch()
        raise
    return {}


class Pausing(GCN):
    """Notes each fit as a call. While ``pause`` exists, seed 1 takes it and waits for a signal."""

    has_begun = False

    def forward(self, x, edge_index):
        if self.training and not self.has_begun:
            self.has_begun = True
            _note(f"fit{torch.initial_seed()}")
        if torch.initial_seed() == 1 and self.training and Path("pause").exists():
            Path("pause").unlink()
            Path("paused").touch()
            wait_until(Path("release").exists)
        return super().forward(x, edge_index)


class _Billing(Instant):
    def run(self, pubs, *, shots=None):
        job = super().run(pubs, shots=shots)
        with open("bill.txt", "a") as file:
            file.write(f"{os.getpid()} {self.shots[-1]}\n")
        wait_until(lambda: len(billed()) >= int(Path("senders.txt").read_text()))
        return job


class Billed(QiskitBackend):
    """A paid device with a bill of its own. It answers once ``senders.txt`` processes use it."""

    def __init__(self):
        super().__init__(_Billing(), 10)


def billed():
    """Return the shots that each process has sent to a ``Billed`` device."""
    shots = Counter()
    for pid, count in map(str.split, Path("bill.txt").read_text().splitlines()):
        shots[pid] += int(count)
    return shots
