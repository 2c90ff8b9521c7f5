"""What a method may offer in place of its circuits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class Shortcut:
    """A method's quick way to what a request's gates give without gate noise.

    Attributes:
        compute: Takes the request and the ``Simulation``. It returns states
            ``[rows, R, 2**len(read)]``, which leave the read wires in Σ_r |state_r⟩⟨state_r|. The
            trace of that is the probability that post-selection succeeds.
        gives_probabilities: It returns the listed outcomes' probabilities instead, readout errors
            included. That suits a register too wide for states.
        follows_engine: It applies the gates on the simulation's engine, so any engine may take it.
        follows_request: It reads the angles and inputs from the request, so it also serves the
            shifted circuits of a gradient.
    """

    compute: Callable[[Any, Any], Tensor]
    gives_probabilities: bool = False
    follows_engine: bool = False
    follows_request: bool = False


def states_from_probabilities(probabilities: np.ndarray | Tensor) -> Tensor:
    """Return a shortcut's states that give these probabilities in the computational basis."""
    amplitudes = torch.as_tensor(probabilities).clamp(min=0).sqrt()
    return amplitudes.view(-1, 1, probabilities.shape[-1])
