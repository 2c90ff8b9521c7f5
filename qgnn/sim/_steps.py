"""The units that an engine runs a circuit in. Each can be undone, for the adjoint method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from torch import Tensor

from qgnn.sim._circuit import Circuit, move_gate
from qgnn.sim._gates import Gate, cast, target_terms, term_weights
from qgnn.sim._kernels import apply_controlled, apply_gate, apply_matrix, target_matrices


class Step(ABC):
    """Part of a circuit. It takes ``n_angles`` angles ``[S, n]``, or else one matrix."""

    n_angles: int
    takes_matrix: bool

    @abstractmethod
    def apply(self, states: Tensor, values: Tensor, undo: bool = False) -> Tensor: ...


class GateStep(Step):
    """One gate that is too wide to fuse, or that has a matrix or several angles of its own."""

    def __init__(self, gate: Gate) -> None:
        self.gate = gate
        self.n_angles = gate.n_angles
        self.takes_matrix = gate.name == "unitary"

    def apply(self, states: Tensor, values: Tensor, undo: bool = False) -> Tensor:
        matrices = target_matrices(self.gate, values, states.dtype)
        return apply_gate(states, matrices.mH if undo else matrices, self.gate)


class FusedStep(Step):
    """Gates on a few wires: all their matrices are built at once and multiplied as a tree."""

    takes_matrix = False

    def __init__(self, gates: Sequence[Gate], dtype: torch.dtype, device: torch.device) -> None:
        self.wires = tuple(sorted({wire for gate in gates for wire in gate.wires}))
        self.n_angles = sum(gate.n_angles for gate in gates)
        local = [self.wires.index(w) if w in self.wires else -1 for w in range(self.wires[-1] + 1)]
        widened = {gate: _widen(move_gate(gate, local), len(self.wires)) for gate in set(gates)}
        self._terms = cast(torch.stack([widened[gate] for gate in gates]), dtype, device)
        # Maps angles to one phase ωθ per gate; a fixed gate gets zero.
        rotations = [index for index, gate in enumerate(gates) if gate.n_angles]
        phases = torch.zeros(self.n_angles, len(gates))
        for slot, index in enumerate(rotations):
            phases[slot, index] = gates[index].frequency
        self._phases = phases.to(device, dtype.to_real())

    def matrix(self, angles: Tensor) -> Tensor:
        size = 2 ** len(self.wires)
        weights = term_weights((angles @ self._phases).T).to(self._terms.dtype)
        return _tree_product(torch.bmm(weights, self._terms).unflatten(-1, (size, size)))

    def apply(self, states: Tensor, values: Tensor, undo: bool = False) -> Tensor:
        matrix = self.matrix(values)
        return apply_matrix(states, matrix.mH if undo else matrix, self.wires)


def step_values(
    steps: Sequence[Step], circuit: Circuit, angles: Tensor, matrix_order: Sequence[int]
) -> list[Tensor]:
    """Deal ``angles``, already in step order, and the circuit's matrices to the steps."""
    if len(steps) == 1 and not circuit.matrices:
        return [angles]
    matrices = (circuit.matrices[index].to(angles.device) for index in matrix_order)
    pieces = angles.split([step.n_angles for step in steps], dim=-1) if steps else ()
    return [
        next(matrices) if step.takes_matrix else piece
        for step, piece in zip(steps, pieces, strict=True)
    ]


def _widen(gate: Gate, n_wires: int) -> Tensor:
    """Return the gate's three terms as flattened matrices on ``n_wires`` wires."""
    size = 2**n_wires
    basis = torch.eye(size, dtype=torch.complex128).view(1, size, *[2] * n_wires)
    terms = target_terms(gate.name)[:, None]
    wide = apply_controlled(basis, terms, gate)
    # Where the controls are off the gate is the identity, which belongs in the constant term alone.
    wide[1:] -= apply_controlled(basis, 0 * terms[:1], gate)
    return wide.reshape(3, size, size).mT.flatten(1)


def _tree_product(matrices: Tensor) -> Tensor:
    """Multiply ``[G, S, D, D]`` along G, later gates on the left."""
    leftovers = []
    while len(matrices) > 1:
        if len(matrices) % 2:
            matrices, last = matrices.split([len(matrices) - 1, 1])
            leftovers.append(last.squeeze(0))
        earlier, later = matrices.unflatten(0, (-1, 2)).unbind(1)
        matrices = later @ earlier
    product = matrices.squeeze(0)
    for last in reversed(leftovers):
        product = last @ product
    return product
