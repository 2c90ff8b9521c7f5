"""An eigensolver whose result is one state, Σ|i⟩|vᵢ⟩, that holds an embedding of the nodes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn.circuits._amplitudes import prepare, qubits_for
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._resources import Resources
from qgnn.nn._variational.module import Eigensolver


class EmbeddingSolver(Eigensolver):
    def state(self) -> Tensor:
        """Return the circuit's unit state ``[n_components, N]``, without its padding."""
        _, phases, states = self._arranged()
        return phases[:, None] * states[:, : self._exact.size] / len(states) ** 0.5

    def to_qiskit(self, decompose: bool = False) -> QuantumCircuit:
        """Return the circuit of :meth:`state`, on the registers ``"ancilla"`` and ``"node"``."""
        return self._program().to_qiskit(decompose)

    def resources(self) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._program().resources()

    @torch.no_grad()
    def _program(self, n_ancillas: int | None = None, scales: np.ndarray | None = None) -> Program:
        """``scales`` weigh the ancilla values. The caller gives any further value its state."""
        order, phases, _ = self._arranged()
        n_ancillas = n_ancillas or qubits_for(len(order))
        selected = self.ansatz.selected(order.tolist(), n_ancillas).detach()
        weights = phases.numpy(force=True)
        if scales is not None:
            weights = scales * np.append(weights, np.ones(len(scales) - len(weights)))

        def stages() -> Iterator[Stage]:
            yield "WEIGHTS", prepare(weights, range(n_ancillas), selected.n_wires)
            yield "VECTORS", selected

        return Program({"ancilla": n_ancillas, "node": self.ansatz.state_wires}, stages)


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
