"""An eigensolver whose result is one state, Σ|i⟩|vᵢ⟩, that holds an embedding of the nodes."""

from collections.abc import Iterator
from typing import Any

import torch
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.messages import LARGEST_COMPONENT, Message
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._resources import Resources
from qgnn.circuits._tree import load
from qgnn.nn._eigen.eigensolver import Eigensolver
from qgnn.nn._eigen.solvers.per_component import ComponentStates
from qgnn.nn._eigen.trial_states import JointStates


class EmbeddingSolver(Eigensolver):
    def state(self) -> Tensor:
        """Return the amplitudes ``[n_components, N]`` of the circuit's state ``Σᵢ |i⟩|vᵢ⟩/√d``.

        Row i belongs to the value i of the ancillas, and padding is left out. The amplitudes are
        always simulated, whatever the backend. With ``ansatz="thabet-hullo"`` the rows are in the
        circuit's order, which need not be that of the eigenvalues.
        """
        self._require_one_state()
        order, phases, states = self._simulated()
        states = states[order.argsort()] if self._is_joint else phases[:, None] * states
        return states[:, : self._problem.size] / len(states) ** 0.5

    def to_qiskit(self, decompose: bool = False, *, work_qubits: bool = False) -> QuantumCircuit:
        """Return the circuit that prepares :meth:`state`.

        The registers are ``"ancilla"`` and ``"node"``.

        Args:
            decompose: Replace every gate on three or more qubits by CNOTs and one-qubit gates.
            work_qubits: Use extra qubits where they lower the number of gates.
        """
        return self._program().with_work(work_qubits).to_qiskit(decompose)

    def resources(self, *, work_qubits: bool = False) -> Resources:
        """Return the qubits, gates and depth of the circuit that :meth:`to_qiskit` gives."""
        return self._program().with_work(work_qubits).resources()

    @property
    def _is_joint(self) -> bool:
        return isinstance(self.ansatz, JointStates)

    def _require_one_state(self) -> None:
        if isinstance(self.ansatz, ComponentStates):
            raise ValueError(
                Message(
                    "With `per_component=True` each component has a circuit of its own, so there "
                    "is no single state to return, export or classify. Fit an eigenmap to the one "
                    "component that you need ({} keeps the largest).",
                    LARGEST_COMPONENT,
                )
            )

    def _program(self, n_ancillas: int | None = None, scales: Tensor | None = None) -> Program:
        """``scales`` multiplies the amplitude of each value of the ancillas.

        If it has more entries than there are vectors, the caller prepares the extra states.
        """
        self._require_one_state()
        n_ancillas = n_ancillas or qubits_for(self.ansatz.count)
        n_wires = n_ancillas + self.ansatz.state_wires

        def joint() -> Iterator[Stage]:
            circuit = self.ansatz.circuit()
            yield "EMBEDDING", circuit.on(range(n_wires - circuit.n_wires, n_wires), n_wires)

        def separate() -> Iterator[Stage]:
            order, weights, _ = self._simulated()
            if scales is not None:
                weights = scales * torch.nn.functional.pad(
                    weights, (0, len(scales) - len(order)), value=1
                )
            yield "WEIGHTS", load(pad_to(weights, 2**n_ancillas)).on(range(n_ancillas), n_wires)
            yield "VECTORS", self.ansatz.selected(order.tolist(), n_ancillas)

        registers = {"ancilla": n_ancillas, "node": self.ansatz.state_wires}
        return Program(registers, joint if self._is_joint else separate)


def check_components(n_components: int, most: int, what: str) -> None:
    if n_components > most:
        raise ValueError(
            Message(
                "`n_components` is {}, but {} only {} vector(s). Ask for at most {}.",
                n_components,
                what,
                most,
                most,
            )
        )


def dtype_of(given: Any) -> torch.dtype:
    """Return float64 if the graph or points hold double tensors, and else the default dtype."""
    values = given if isinstance(given, Tensor) else getattr(given, "edge_weight", None)
    doubles = isinstance(values, Tensor) and values.dtype in (torch.float64, torch.complex128)
    return torch.float64 if doubles else torch.get_default_dtype()
