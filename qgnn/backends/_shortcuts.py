"""What a method may offer in place of its circuits, and the conditions that go with it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn.sim._description.noise import Noise


class Needs(Flag):
    """What a way of computing a result requires. Only the backend decides whether that holds."""

    NO_SHOTS = auto()
    NO_NOISE = auto()
    # The method may simulate by itself. It must still apply gates on the simulation's engine.
    BYPASS = auto()
    # It may also work out what gates give without applying them.
    NO_GATES = auto()
    # Its shots cost no money, so they may be spent without the user asking for a result.
    FREE = auto()
    EXACT = NO_SHOTS | NO_NOISE


@dataclass(frozen=True)
class Simulation:
    """The conditions that a shortcut has to follow, and its way to say what it leaves out.

    Attributes:
        note: Adds a sentence to the backend's notes.
        warn_once: Adds a sentence and warns of it, once for each key. A sentence of None is
            skipped.
    """

    engine: str
    noise: Noise
    has_shots: bool
    note: Callable[[str], None]
    warn_once: Callable[[Hashable, Callable[[], str | None]], None]

    @property
    def runs_every_gate(self) -> bool:
        return self.engine != "fused"

    @property
    def is_exact(self) -> bool:
        return self.noise._is_ideal and not self.has_shots

    def report_missed(self, key: Hashable, sentence: Callable[[Noise], str | None]) -> None:
        """Warn, once for each ``key``, of a part of a circuit that noise does not reach."""
        if not self.noise._is_ideal:
            self.warn_once((key, self.noise), lambda: sentence(self.noise))


@dataclass(frozen=True)
class Shortcut:
    """A method's quick way to what a request's gates give without gate noise.

    Attributes:
        compute: Takes the request and the :class:`Simulation`. It returns states
            ``[rows, R, 2**len(read)]``, which leave the read wires in Σ_r |state_r⟩⟨state_r|. The
            trace of that is the probability that post-selection succeeds.
        gives_probabilities: It returns the listed outcomes' probabilities instead, readout errors
            included. That suits a register too wide for states.
        follows_engine: It applies the gates on the simulation's engine, so any engine may take it.
        follows_request: It reads the angles and inputs from the request, so it also serves the
            shifted circuits of a gradient.
    """

    compute: Callable[[Any, Simulation], Tensor]
    gives_probabilities: bool = False
    follows_engine: bool = False
    follows_request: bool = False


def states_from_probabilities(probabilities: np.ndarray | Tensor) -> Tensor:
    """Return a shortcut's states that give these probabilities in the computational basis."""
    amplitudes = torch.as_tensor(probabilities).clamp(min=0).sqrt()
    return amplitudes.view(-1, 1, probabilities.shape[-1])
