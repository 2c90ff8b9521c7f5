"""What the layers that run a user's circuit have in common."""

from collections.abc import Callable
from typing import Any

import torch
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.attached import is_qnode
from qgnn._support.checks import check_count
from qgnn._support.messages import Message
from qgnn._support.sparse import HALVES
from qgnn.backends._holders import usual_shots
from qgnn.nn._method import QuantumMethod, reset_each
from qgnn.sim._tracing.trace import wires_of


class UserCircuit(QuantumMethod):
    """Calls ``circuit`` in every forward pass, on a stand-in that records its gates."""

    # While a task looks for the trained angles, the layer traces its circuit without running it.
    _is_finding_angles = False
    _filters_gates = True
    # Whether qubit i, as the user numbers it, is wire n - 1 - i.
    _in_qiskit_order = False

    def __init__(self, circuit: Callable[..., Any], diff_method: str) -> None:
        super().__init__()
        self.circuit, self.diff_method = circuit, diff_method
        self._in_qiskit_order = getattr(circuit, "_in_qiskit_order", self._in_qiskit_order)
        self._found_angles: dict[torch.nn.Parameter, None] = {}

    def reset_parameters(self) -> None:
        """Reinitialise the circuit's weights, if the circuit is a module that holds any."""
        reset_each(list(self.modules())[1:])

    def _checked_wires(self, n_wires: int | None) -> int:
        """Check a circuit of TorchQuantum's gates, and return the width of its register."""
        circuit = self.circuit
        if isinstance(circuit, type) or not callable(circuit):
            remedy = "a function circuit(qdev, *inputs), or an instance of tq.QuantumModule"
            if isinstance(circuit, QuantumCircuit):
                remedy = f"it to {type(self).__name__}.from_qiskit"
            raise TypeError(f"circuit is a {type(circuit).__name__}; pass {remedy}.")
        if is_qnode(circuit):
            raise TypeError("circuit is a QNode; pass it to CircuitLayer.from_pennylane.")
        if n_wires is None and (n_wires := wires_of(circuit)) is None:
            raise ValueError("The circuit does not say how many wires it has. Pass n_wires.")
        check_count("n_wires", n_wires)
        return int(n_wires)

    def _after_name(self, settings: str) -> str:
        """Put the circuit's name first, if it is a function. A module is printed as a child."""
        name = getattr(self.circuit, "__name__", "")
        return f"{name}, {settings}" if name else settings

    def _shots_to_sample(self) -> int:
        if (shots := usual_shots(self)) is None:
            raise ValueError(
                Message(
                    "measure='samples' returns a bit string for each shot, but the backend has no "
                    "shots. Pass `shots=1000` to the layer or to its backend."
                )
            )
        return shots


def in_half_if_given(answer: Tensor, inputs: tuple) -> Tensor:
    """Cast the answer to half precision if the first input has that. Circuits run in single."""
    dtype = getattr(inputs[0], "dtype", None) if inputs and answer.is_floating_point() else None
    return answer.to(dtype) if isinstance(dtype, torch.dtype) and dtype in HALVES else answer
