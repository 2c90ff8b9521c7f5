"""The conditions under which a work runs, which are the same in whichever process it does."""

import os
import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from lightning.pytorch.utilities.seed import isolate_rng

from qgnn._support.random import IN_WORKER, LAUNCHER_VARIABLES
from qgnn.cli._process import restoring_environment
from qgnn.cli._runner.processes import Setup, set_variables
from qgnn.cli._threads import one_thread, thread_variables


@dataclass(frozen=True)
class TorchSettings:
    """What a script, an import or an earlier Trainer may have set for the whole process."""

    dtype: torch.dtype
    matmul_precision: str
    is_deterministic: bool
    only_warns: bool

    @classmethod
    def current(cls) -> Self:
        return cls(
            torch.get_default_dtype(),
            torch.get_float32_matmul_precision(),
            torch.are_deterministic_algorithms_enabled(),
            torch.is_deterministic_algorithms_warn_only_enabled(),
        )

    def apply(self) -> None:
        if self != self.current():
            torch.set_default_dtype(self.dtype)
            torch.set_float32_matmul_precision(self.matmul_precision)
            torch.use_deterministic_algorithms(self.is_deterministic, warn_only=self.only_warns)


@contextmanager
def fresh_start(as_worker: bool) -> Iterator[None]:
    """Keep a work from depending on those before it, and ``as_worker`` on the machine's cores."""
    with ExitStack() as stack:
        stack.enter_context(isolate_rng(include_cuda=False))
        stack.callback(TorchSettings.current().apply)
        if as_worker:
            # Otherwise a fit may be one of DDP's, whose later fits need the variables that it sets.
            stack.enter_context(restoring_environment())
            stack.enter_context(one_thread())
            set_variables(_of_one_process())
        # PyG keeps a Sequential's code under a random name, which an equal seed would draw again.
        for name in [name for name in sys.modules if "sequential_Sequential_" in name]:
            del sys.modules[name]
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(0)
        yield


def setup_of_workers(is_local: bool) -> Setup:
    """Another machine keeps its own installed packages, and gets the user's folders."""
    path = [os.path.abspath(folder) for folder in sys.path]
    ours = {name: value for name, value in os.environ.items() if name.startswith("QGNN_")}
    return Setup(
        os.getcwd(),
        [folder for folder in path if is_local or not is_installed(folder)],
        {**ours, **thread_variables(), **_of_one_process()},
    )


def is_installed(path: str) -> bool:
    parts = path.split(os.sep)
    return "site-packages" in parts or path.startswith(os.path.dirname(os.__file__))


def _of_one_process() -> dict[str, str | None]:
    return {**dict.fromkeys(LAUNCHER_VARIABLES), IN_WORKER: "1"}
