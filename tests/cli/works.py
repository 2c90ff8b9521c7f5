"""Small works for the tests of the runner. Workers import this file, so it has no tests."""

import os
import random
import signal
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qgnn._support.files import replacing
from qgnn._support.messages import Message
from qgnn._support.random import process_key
from qgnn._support.warnings import ConvergenceWarning, warn
from qgnn.backends import BudgetError


@dataclass
class Call:
    function: Any
    argument: Any = 0
    kind: str = "call"

    @property
    def key(self):
        return f"{self.function.__name__}{self.argument}"

    def __call__(self):
        with open("calls.txt", "a") as file:
            file.write(f"{self.key} {os.getpid()}\n")
        return self.function(self.argument)


def calls():
    """Return the key and process of each call so far."""
    lines = Path("calls.txt").read_text().splitlines() if Path("calls.txt").exists() else []
    return [(line.split()[0], int(line.split()[1])) for line in lines]


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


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
        os.kill(os.getpid(), signal.SIGKILL)
    return {"survived": True}


def hang(_):
    try:
        wait_until(Path("release").exists)
    except KeyboardInterrupt:
        Path("interrupted").touch()
        raise
    return {}
