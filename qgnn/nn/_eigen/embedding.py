"""An eigensolver whose result is one state, Σ|i⟩|vᵢ⟩, that holds an embedding of the nodes."""

from collections.abc import Iterator
from typing import Any

import torch
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._resources import Resources
from qgnn.circuits._tree import load
from qgnn.nn._eigen.eigensolver import Eigensolver
from qgnn.nn._eigen.trial_states import JointStates


class EmbeddingSolver(Eigensolver):
    def state(self) -> Tensor:
        """Return the circuit's unit state ``[n_components, N]``, without its padding.

        It is always simulated. With ``ansatz="thabet-hullo"`` its rows are in the circuit's order.
        """
        order, phases, states = self._simulated()
        states = states[order.argsort()] if self._is_joint else phases[:, None] * states
        return states[:, : self._problem.size] / len(states) ** 0.5

    def to_qiskit(self, decompose: bool = False, *, work_qubits: bool = False) -> QuantumCircuit:
        """Return the circuit of :meth:`state`, on the registers ``"ancilla"`` and ``"node"``."""
        return self._program().with_work(work_qubits).to_qiskit(decompose)

    def resources(self, *, work_qubits: bool = False) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._program().with_work(work_qubits).resources()

    @property
    def _is_joint(self) -> bool:
        return isinstance(self.ansatz, JointStates)

    def _program(self, n_ancillas: int | None = None, scales: Tensor | None = None) -> Program:
        """``scales`` weigh the ancilla values. The caller gives any further value its state."""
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
            f"n_components is {n_components}, but {what} only {most} vector(s). Ask for at most "
            f"{most}."
        )


def dtype_of(given: Any) -> torch.dtype:
    """Return double for a graph or points of double torch values, and else torch's default."""
    values = given if isinstance(given, Tensor) else getattr(given, "edge_weight", None)
    doubles = isinstance(values, Tensor) and values.dtype in (torch.float64, torch.complex128)
    return torch.float64 if doubles else torch.get_default_dtype()
