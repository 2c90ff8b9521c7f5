"""Seeds, and the random stream from which all shots are sampled."""

import operator
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import get_worker_info

from qgnn._support.replay import Replay

_RANKS = "RANK", "NODE_RANK", "LOCAL_RANK"
_STATED_RANK = "QGNN_STATED_RANK"
# By these, qgnn or Lightning would take a process for one of several.
LAUNCHER_VARIABLES = (
    *_RANKS,
    _STATED_RANK,
    "WORLD_SIZE",
    "SLURM_NTASKS",
    "SLURM_PROCID",
    "TORCHELASTIC_RUN_ID",
)
IN_WORKER = "QGNN_IN_WORKER"


class DefaultSeed(int):
    """A seed that the user did not choose. It does not mean that they want repeatable shots."""


def checked_seed(seed: Any) -> int | None:
    """Return any kind of whole number, such as NumPy's, as a Python integer."""
    if seed is None:
        return None
    try:
        value = operator.index(seed)
    except TypeError:
        raise TypeError(f"seed is {seed!r}; pass a whole number, or None.") from None
    if not -(2**63) <= value < 2**64:
        raise ValueError(f"seed is {value}; pass a whole number below 2**64.")
    return value


def seed_or_drawn(seed: Any) -> int:
    """Return ``seed``, or for None one from torch's generator."""
    value = checked_seed(seed)
    return draw_seed(None) if value is None else value


def seed_of_part(seed: Any, number: int) -> int | None:
    """Return a seed for each part of a model, so that their shots are independent. 0 keeps it."""
    if (value := checked_seed(seed)) is None or not number:
        return value
    return int(np.random.SeedSequence([value % 2**64, number]).generate_state(1)[0])


def draw_seed(generator: torch.Generator | None) -> int:
    return int(torch.randint(2**62, (), generator=generator))


class RandomStream:
    """Random numbers from a seed, or without one from torch's generator.

    Attributes:
        generator: The same in every process, as the starts of a solver must be. None is torch's.
    """

    def __init__(self, seed: Any = None) -> None:
        self.restart(seed)

    def restart(self, seed: Any) -> None:
        self.seed, self._replay = checked_seed(seed), Replay()
        self.generator = None if self.seed is None else torch.Generator().manual_seed(self.seed)

    def for_shots(self, subject: Tensor) -> torch.Generator | None:
        """Return the generator for one measurement, of the probabilities or angles ``subject``.

        Each DataLoader worker and DDP process gets other shots, and a measurement that activation
        checkpointing repeats gets the same ones.
        """
        generator = self.generator and self._replay.generator_for(self.generator, subject)
        if not (process := process_key()):
            return generator
        entropy = np.random.SeedSequence([draw_seed(generator), *process])
        return torch.Generator().manual_seed(int(entropy.generate_state(1, np.uint64)[0]))

    def sampler_seed(self, subject: Tensor) -> int:
        """Return the seed with which another library is to measure ``subject``."""
        return int(torch.randint(1, 2**31, (), generator=self.for_shots(subject)))


def apart_in_each_process(random: np.random.Generator) -> np.random.Generator:
    """Return ``random``, or in a worker or DDP process a generator that no other one has."""
    process = process_key()
    return np.random.default_rng([int(random.integers(2**62)), *process]) if process else random


def process_key() -> tuple[int, ...]:
    """Return numbers that identify this DDP process or DataLoader worker, or () for neither."""
    distributed, worker = torch.distributed, get_worker_info()
    if distributed.is_available() and distributed.is_initialized():
        rank: tuple[int, ...] = (distributed.get_rank(),) * (distributed.get_world_size() > 1)
    else:
        # A spawned worker belongs to no process group, but has its parent's environment.
        rank = _rank_in_environment()
    # A DataLoader gives each worker a new seed in every epoch.
    return rank if worker is None else (*rank, worker.id, worker.seed % 2**64)


def state_rank(rank: int) -> None:
    """Say which of a fit's processes this is, which overrules the number that a launcher gave it.

    The statement is a variable, so that it reaches a DataLoader's workers. It names the launcher's
    numbers, and so does not hold for a new process that is launched with others.
    """
    os.environ.pop(_STATED_RANK, None)
    if bool(rank) != bool(launched := _launched_as()):
        os.environ[_STATED_RANK] = f"{rank} {launched}"


def _rank_in_environment() -> tuple[int, ...]:
    stated, _, launched = os.environ.get(_STATED_RANK, "").partition(" ")
    if launched != str(_launched_as()):
        return _launched_as()
    return (int(stated),) if int(stated) else ()


def _launched_as() -> tuple[int, ...]:
    given = (os.environ.get(name, "") for name in _RANKS)
    ranks = tuple(int(text) if text.isdecimal() else 0 for text in given)
    return ranks if any(ranks) else ()


def world_size() -> int:
    """Return the number of DDP processes, which is 1 outside DDP."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return torch.distributed.get_world_size()
    # A launcher states it before the group is formed, and a spawned worker has no group.
    stated = os.environ.get("WORLD_SIZE", "")
    return int(stated) if stated.isdecimal() and "LOCAL_RANK" in os.environ else 1
