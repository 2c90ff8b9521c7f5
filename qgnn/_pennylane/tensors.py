"""Turn a circuit's angles, matrices and states into the tensors that the engines take."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from qgnn._pennylane.layout import Form, Layout, wiring_of
from qgnn._pennylane.operations import Operations
from qgnn._pennylane.steps import Kind, TapeStep
from qgnn._support.autograd import unwrapped
from qgnn._support.memory import require_memory
from qgnn.sim._description.kraus import checked_kraus
from qgnn.sim._description.row_circuit import RowCircuit
from qgnn.sim._engines.outcomes import squared
from qgnn.sim._tracing.tables import check_finite_angles, side_by_side, working_precision

_CPU = torch.device("cpu")
_TOLERANCE = 1e-4


class TensorCircuit:
    """The rows of one tape. ``values`` are the operations' angles, matrices and states, in turn.

    Only torch tensors decide the precision, which is double if there are none.

    Attributes:
        rows: The gates and their angles. A unitary matrix may have a first dimension for the rows.
        states: The states ``[rows, 2**k]`` that the last k wires start in, if any are given.
    """

    def __init__(self, operations: Operations, layout: Layout, values: Sequence[Any]) -> None:
        tensors = [value for value in values if isinstance(value, Tensor)]
        device = next((each.device for each in tensors if not each.is_cpu), _CPU)
        fractions = [each for each in tensors if each.is_floating_point() or each.is_complex()]
        dtype = working_precision(fractions, torch.float64, device)
        self._like, self._layout = torch.empty(0, dtype=dtype, device=device), layout
        n_rows = 1 if operations.batch_size is None else operations.batch_size
        n_angles, n_matrices = len(operations.angles), len(operations.matrices)

        by_row, shared, self._forms = self._tables(values[:n_angles], operations.is_batched, n_rows)
        matrices = map(self._matrix, layout.matrix_steps, values[n_angles:])
        self.rows = RowCircuit(wiring_of(layout, self._forms), by_row, shared, tuple(matrices))
        check_finite_angles(self.rows)
        states = values[n_angles + n_matrices :]
        self.states = self._joined(states).expand(n_rows, -1) if states else None

    def parts(self) -> list[tuple[RowCircuit, Tensor | None]]:
        """Return the rows with their states. All rows of a part share their matrices."""
        rows, steps = self.rows, self._layout.matrix_steps
        pairs = [
            (m, s[0] is not Kind.CHANNEL and m.dim() == 3)
            for m, s in zip(rows.matrices, steps, strict=True)
        ]
        if not any(is_batched for _, is_batched in pairs):
            return [(rows, self.states)]
        parts = []
        for row in range(rows.n_rows):
            matrices = tuple(
                matrix[row % len(matrix)] if is_batched else matrix for matrix, is_batched in pairs
            )
            one_row = RowCircuit(rows.wiring, rows.by_row[row : row + 1], rows.shared, matrices)
            parts.append((one_row, None if self.states is None else self.states[row : row + 1]))
        return parts

    def global_phase(self, rows: RowCircuit) -> Tensor | None:
        if not self._layout.phases:
            return None
        wiring = wiring_of(self._layout, self._forms, of_phases=True)
        return RowCircuit(wiring, rows.by_row, rows.shared).circuit().angles.sum(1)

    def _tables(
        self, angles: Sequence[Any], is_batched: Sequence[bool], n_rows: int
    ) -> tuple[Tensor, Tensor, tuple[Form, ...]]:
        by_row: list[Tensor] = []
        shared: list[Tensor] = []
        numbers: list[float] = []
        forms: list[Form] = []
        for value, may_have_rows in zip(angles, is_batched, strict=True):
            if not isinstance(value, Tensor):
                if not np.ndim(value) and np.isrealobj(value):
                    numbers.append(float(value))
                    forms.append(None)
                    continue
                value = self._tensor(value)
            if value.is_complex():
                value = _real_angles(value)
            has_rows = may_have_rows and len(value) == n_rows
            (by_row if has_rows else shared).append(value)
            size = math.prod(value.shape[1:]) if has_rows else value.numel()
            forms.append((has_rows, size, value.requires_grad))
        if numbers:
            shared.append(self._like.new_tensor(numbers))
        tables = side_by_side(by_row, (n_rows,), self._like), side_by_side(shared, (), self._like)
        return *tables, tuple(forms)

    def _tensor(self, value: Any) -> Tensor:
        """Return real or complex values in the circuit's precision, on its device."""
        value = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
        dtype = self._like.dtype
        return value.to(self._like.device, dtype.to_complex() if value.is_complex() else dtype)

    def _matrix(self, step: TapeStep, value: Any) -> Tensor:
        kind, wires, controls, inverse = step
        if kind is Kind.CHANNEL:
            return checked_kraus(value, len(wires), self._like.device)
        matrix = self._tensor(value)
        matrix = matrix.matrix_exp() if kind is Kind.EXPONENTIAL else matrix
        if not _is_unitary(unwrapped(matrix)):
            raise ValueError(
                f"The circuit applies a matrix that is not unitary to wires {list(wires)}. Pass a "
                "unitary matrix, or a channel."
            )
        matrix = matrix.mH.resolve_conj() if inverse else matrix
        # Under a control, the matrix is one of two blocks on the diagonal of a wider one.
        for _, bit in reversed(controls):
            size = matrix.shape[-1]
            before, after = (size, 0) if bit else (0, size)
            ones = matrix.new_tensor([1] * before + [0] * size + [1] * after)
            matrix = pad(matrix, (before, after, before, after)) + ones.diag()
        return matrix

    def _joined(self, states: Sequence[Any]) -> Tensor:
        """Return the product of the states, and of |0⟩ on any other wire after their first."""
        given = [wire for wires in self._layout.prepared for wire in wires]
        span = range(min(given), len(self._layout.number_of))
        factors = [_unit_rows(self._tensor(state)) for state in states]
        n_bytes = 32 * max(map(len, factors)) * 2.0 ** len(span)
        remedy = "Prepare the last wires of the device, or use fewer rows"
        require_memory(n_bytes, f"A prepared state on {len(span)} wires", remedy)
        others = [wire for wire in span if wire not in given]
        if others:
            factors.append(self._like.new_zeros(1, 2 ** len(others)))
            factors[-1][0, 0] = 1
        product = factors[0]
        for factor in factors[1:]:
            product = (product[:, :, None] * factor[:, None]).flatten(1)
        if (order := given + others) == list(span):
            return product
        by_wire = product.unflatten(1, [2] * len(span))
        return by_wire.permute(0, *(1 + order.index(wire) for wire in span)).flatten(1)


def _is_unitary(matrix: Tensor) -> bool:
    """Try U†U on a few vectors with no pattern, since the product of wide matrices is slow."""
    size = matrix.shape[-1]
    numbers = torch.arange(4 * size, device=matrix.device).view(size, 4)
    vectors = (numbers**2 % 8191).sin().to(matrix.dtype)
    return bool(((matrix.mH @ (matrix @ vectors) - vectors).abs() <= _TOLERANCE).all())


def _real_angles(angles: Tensor) -> Tensor:
    """PennyLane's decompositions of exponentials give real angles a complex type."""
    if not (unwrapped(angles).imag.abs() <= _TOLERANCE).all():
        raise ValueError("The circuit gives a gate a complex angle. Pass real angles.")
    return angles.real


def _unit_rows(states: Tensor) -> Tensor:
    states = torch.atleast_2d(states)
    lengths = squared(unwrapped(states)).sum(-1)
    if not ((lengths - 1).abs() <= 10 * _TOLERANCE).all():
        raise ValueError(
            "The circuit prepares a state whose length is not 1. Pass normalize=True, and check "
            "that no row is all zeros."
        )
    return states
