"""What the layers that run a user's circuit have in common."""

from collections.abc import Callable
from typing import Any

import torch
import torchquantum as tq
from torch import Tensor

from qgnn._support.sparse import HALVES
from qgnn.nn._method import QuantumMethod


class UserCircuit(QuantumMethod):
    """Calls ``circuit`` in every forward pass, on a stand-in that records its gates."""

    # While a task looks for the angles, the layer only traces.
    _is_rehearsing = False

    def __init__(self, circuit: Callable[..., Any], diff_method: str) -> None:
        super().__init__()
        self.circuit, self.diff_method = circuit, diff_method
        self._found_angles: dict[torch.nn.Parameter, None] = {}

    def reset_parameters(self) -> None:
        """Draw the weights that the circuit holds again."""
        for part in list(self.modules())[1:]:
            if hasattr(part, "reset_parameters"):
                part.reset_parameters()  # type: ignore[operator]
            elif isinstance(part, tq.Operation) and part.trainable:
                part.reset_params()


def in_half_if_given(answer: Tensor, inputs: tuple) -> Tensor:
    """A model in half precision expects that back. The circuit itself ran in single precision."""
    dtype = getattr(inputs[0], "dtype", None) if inputs else None
    return answer.to(dtype) if isinstance(dtype, torch.dtype) and dtype in HALVES else answer
