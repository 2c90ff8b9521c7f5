"""Apply a layer's ansatz to every node's features, in the cheapest of the equivalent ways."""

from dataclasses import dataclass

import torch
import torchquantum as tq
from torch import Tensor

from qgnn._support.autograd import lasting
from qgnn._support.caches import cached
from qgnn._support.memory import require_memory
from qgnn.circuits._amplitudes import pad_to
from qgnn.nn._convolution.dense_ansatz import DenseAnsatz
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.shift import MEASURED_METHODS
from qgnn.sim._engines.outcomes import unit_rows
from qgnn.sim._engines.rotations import can_rotate, rotated
from qgnn.sim._engines.states import matrix_block, run
from qgnn.sim._engines.torchquantum import run_module

# With more rows and columns than this, running the gates on the states beats one dense product.
_WIDEST_MATRIX = 128


@dataclass(frozen=True)
class AnsatzRun:
    """``circuit`` is None for a module that is not a fixed sequence of gates."""

    module: tq.QuantumModule
    circuit: Circuit | None
    n_wires: int
    engine: str
    diff_method: str

    def matrix(self, rows: range, width: int, like: Tensor) -> Tensor | None:
        """Return W with ``states @ W`` the amplitudes of ``rows``, or None if W is not worth it."""
        if self.circuit is None or self.engine != "fused":
            return None
        if isinstance(self.module, DenseAnsatz):
            circuit = self.circuit.with_angles(self.circuit.angles.to(like.dtype.to_real()))
            if (block := self.module.kept_block(circuit, rows, width)) is not None:
                return block
        count, rotates = min(len(rows), width), self._rotates(like)
        n_states = like.numel() // max(like.shape[-1], 1)
        widest = 2 * _WIDEST_MATRIX if rotates else _WIDEST_MATRIX
        if count > min(widest, n_states):
            return None
        if not rotates:
            return matrix_block(self.circuit, rows, width, like, self.engine, self._method)
        if width <= len(rows):
            columns = rotated(self.circuit, _identity(width, like.dtype))
            # Even a slice of everything would add a step to the backward pass.
            return columns if rows.step == 1 else columns[:, :: rows.step]
        basis = torch.zeros(len(rows), 2**self.n_wires, dtype=like.dtype)
        basis[:, :: rows.step].fill_diagonal_(1)
        return rotated(self.circuit, basis, undo=True)[:, :width].T

    @property
    def _method(self) -> str:
        """Parameter shift applies only to the angles, so the states are differentiated as usual."""
        return "auto" if self.diff_method in MEASURED_METHODS else self.diff_method

    def _rotates(self, like: Tensor) -> bool:
        wanted = self.engine == "fused" and self.diff_method == "auto"
        return wanted and self.circuit is not None and can_rotate(self.circuit, like)

    def amplitudes(self, states: Tensor, rows: range) -> Tensor:
        """Return the amplitudes of ``rows`` for unpadded ``states`` ``[B, C]`` of any norm."""
        matrix = self.matrix(rows, states.shape[-1], states)
        return self.by_gates(states, rows) if matrix is None else product(states, matrix)

    def by_gates(self, states: Tensor, rows: range) -> Tensor:
        n_bytes = 4 * len(states) * 2**self.n_wires * states.element_size()
        what = f"Simulating {len(states):,} state(s) of {self.n_wires} qubits"
        require_memory(n_bytes, what, "Use fewer channels, or mini-batches of nodes")
        if self.circuit is not None and self._rotates(states):
            return rotated(self.circuit, states)[..., :: rows.step]
        states = pad_to(states, 2**self.n_wires)
        if self.circuit is None:
            lengths = torch.linalg.vector_norm(states, dim=-1, keepdim=True)
            # Such a module may divide by the norm, so an empty row is given a state too.
            final = run_module(self.module, unit_rows(states + (lengths == 0))) * lengths
        else:
            final = run(self.circuit, states, self.engine, self._method)
        return final[..., :: rows.step]


def product(states: Tensor, matrix: Tensor) -> Tensor:
    dtype = torch.promote_types(states.dtype, matrix.dtype)
    return states.to(dtype) @ matrix.to(dtype)


@cached(16)
def _identity(width: int, dtype: torch.dtype) -> Tensor:
    with lasting():
        return torch.eye(width, dtype=dtype)
