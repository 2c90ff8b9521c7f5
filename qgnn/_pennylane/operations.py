"""Read PennyLane's operations as steps, and collect their angles, matrices and states.

The values stay as they were given, whether as numbers, arrays or tensors.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
import scipy.sparse
from pennylane.exceptions import DeviceError
from pennylane.operation import Channel, Operator

from qgnn._pennylane.decompositions import decomposition_of, diagonal_angles, matrix_of
from qgnn._pennylane.steps import Kind, LabelledControls, PostselectionFlag, TapeStep
from qgnn._pennylane.templates import template_for
from qgnn._support.memory import require_memory
from qgnn.sim._description.gate_set import RECORDS
from qgnn.sim._description.pieces import takes_controls

_NAMES = {
    qml.X: "x",
    qml.Y: "y",
    qml.Z: "z",
    qml.H: "h",
    qml.S: "s",
    qml.T: "t",
    qml.SX: "sx",
    qml.SWAP: "swap",
    qml.ECR: "ecr",
    qml.RX: "rx",
    qml.RY: "ry",
    qml.RZ: "rz",
    qml.PhaseShift: "p",
    qml.U1: "p",
    qml.U2: "u2",
    qml.U3: "u3",
    qml.Rot: "rot",
    qml.IsingXX: "rxx",
    qml.IsingYY: "ryy",
    qml.IsingZZ: "rzz",
    qml.MultiRZ: "multirz",
    qml.CNOT: "cx",
    qml.CY: "cy",
    qml.CZ: "cz",
    qml.CH: "ch",
    qml.CSWAP: "cswap",
    qml.Toffoli: "ccx",
    qml.CCZ: "ccz",
    qml.CRX: "crx",
    qml.CRY: "cry",
    qml.CRZ: "crz",
    qml.CRot: "crot",
    qml.ControlledPhaseShift: "cp",
}
_RECORDS = {kind: RECORDS[name] for kind, name in _NAMES.items()}
_CHANNELS = Channel, qml.QubitDensityMatrix
MARKS = qml.Barrier, qml.WireCut, qml.Snapshot
_DYNAMIC = qml.ops.MidMeasure, qml.ops.Conditional, qml.allocation.Allocate


class DynamicCircuit(Exception):
    """The tape measures midway or allocates wires, so PennyLane must rewrite it first."""


class Operations:
    """The steps of a circuit, and their values in the order in which the steps take them.

    Attributes:
        angles: The parameters of named gates and templates.
        is_batched: Whether each of those has a first dimension for the batch.
        matrices: The gates' matrices or their exponents, which may be batched, and Kraus operators.
        states: The states that wires start in.
        postselected: The bit that each flag must hold at the end.
        batch_size: PennyLane's, which is None if no parameter is batched.
    """

    def __init__(
        self,
        operations: Iterable[Operator] = (),
        controls: LabelledControls = (),
        inverse: bool = False,
    ) -> None:
        self.steps: list[TapeStep] = []
        self.angles: list[Any] = []
        self.is_batched: list[bool] = []
        self.matrices: list[Any] = []
        self.states: list[Any] = []
        self.postselected: dict[PostselectionFlag, int] = {}
        self.batch_size: int | None = None
        self.has_channels = False
        self.add(operations, controls, inverse)

    def followed_by(self, operations: Sequence[Operator]) -> "Operations":
        if not operations:
            return self
        longer = Operations()
        for name, value in vars(self).items():
            setattr(longer, name, value.copy() if isinstance(value, list | dict) else value)
        longer.add(operations)
        return longer

    def add(
        self, operations: Iterable[Operator], controls: LabelledControls = (), inverse: bool = False
    ) -> None:
        for op in reversed(list(operations)) if inverse else operations:
            record = _RECORDS.get(type(op))
            if record is None or (controls and not takes_controls(record)):
                self._add_unnamed(op, controls, inverse)
                continue
            if record.n_controls:
                # A controlled gate takes far longer to join these two itself.
                wires = op.control_wires.labels + op.base.wires.labels
            else:
                wires = op.wires.labels
            self.steps.append((record, wires, controls, inverse))
            if record.n_angles:
                for angle in op.data:
                    self._add_angles(op, angle, 0)

    def _add_angles(self, op: Operator, angles: Any, n_dimensions: int) -> None:
        """Some templates state no batch size although they have one, so the shape decides."""
        n_extra = getattr(angles, "ndim", 0) - n_dimensions
        if n_extra not in (0, 1):
            raise ValueError(
                f"{op.name} has a parameter with the wrong number of dimensions. Give it "
                f"{n_dimensions}, or one more for a batch."
            )
        if n_extra:
            self._join_batch(op, angles.shape[0])
        self.angles.append(angles)
        self.is_batched.append(bool(n_extra))

    def _join_batch(self, op: Operator, size: int | None) -> None:
        """As on default.qubit, a batch of one row is shared by the rows of any other."""
        if size is None or (size == 1 and self.batch_size is not None):
            return
        if self.batch_size not in (None, 1, size):
            raise ValueError(
                f"The batch sizes of the operations do not match: {op.name} has {size}, and an "
                f"earlier one has {self.batch_size}. Give each one angle, or one for each row."
            )
        self.batch_size = size

    def _add_unnamed(self, op: Operator, controls: LabelledControls, inverse: bool) -> None:
        wires, is_plain = op.wires.labels, not (controls or inverse)
        if (template := template_for(op, controls, inverse, Operations)) is not None:
            self.steps.append((template, wires, controls, inverse))
            for angles, n_dimensions in zip(op.data, op.ndim_params, strict=True):
                self._add_angles(op, angles, n_dimensions)
        elif isinstance(op, qml.StatePrep) and is_plain and self._are_untouched(wires):
            self._add_state(op)
        elif isinstance(op, qml.ops.Controlled):
            more = zip(op.control_wires, map(int, op.control_values), strict=True)
            self.add([op.base], (*controls, *more), inverse)
        elif isinstance(op, qml.ops.Adjoint):
            self.add([op.base], controls, not inverse)
        elif isinstance(op, qml.GlobalPhase):
            self.steps.append((Kind.GLOBAL_PHASE, wires, controls, inverse))
            self._add_angles(op, op.data[0], 0)
        elif isinstance(op, qml.DiagonalQubitUnitary):
            self._add_diagonal(op, controls, inverse)
        elif isinstance(op, qml.Identity):
            self.steps += [(RECORDS["id"], (wire,), (), False) for wire in wires]
        elif isinstance(op, _DYNAMIC):
            raise DynamicCircuit
        elif isinstance(op, (*_CHANNELS, qml.Projector)) and not is_plain:
            raise DeviceError(f"{op.name} is not unitary, so it cannot be controlled or inverted.")
        elif isinstance(op, _CHANNELS):
            self.steps.append((Kind.CHANNEL, wires, (), False))
            self.matrices.append(_kraus_operators(op))
            self.has_channels = True
        elif isinstance(op, qml.Projector) and len(op.data[0]) == len(wires):
            self._add_postselection(op)
        elif not isinstance(op, MARKS):
            self._add_decomposed(op, controls, inverse)

    def _are_untouched(self, wires: Sequence[Any]) -> bool:
        return not any(wire in wires for step in self.steps for wire in (*step[1], *dict(step[2])))

    def _add_state(self, op: qml.StatePrep) -> None:
        """A state on wires that no gate has touched may as well be there from the start."""
        self._join_batch(op, op.batch_size)
        (state,) = op.data
        self.steps.append((Kind.STATE, op.wires.labels, (), False))
        self.states.append(state.toarray().ravel() if scipy.sparse.issparse(state) else state)

    def _add_diagonal(self, op: Operator, controls: LabelledControls, inverse: bool) -> None:
        rotations, phase = diagonal_angles(op, controls)
        wires = *dict(controls), *op.wires
        for count, angles in enumerate(rotations, 1):
            self.steps.append((Kind.MULTIPLEXED_RZ, wires[:count], (), inverse))
            self._add_angles(op, angles, 1)
        self.steps.append((Kind.GLOBAL_PHASE, (), (), inverse))
        self._add_angles(op, -phase, 0)

    def _add_postselection(self, projector: qml.Projector) -> None:
        """Later gates may change a wire, so its value is copied to a flag that is read last."""
        for wire, bit in zip(projector.wires, projector.data[0], strict=True):
            flag = PostselectionFlag(len(self.postselected))
            self.postselected[flag] = int(bit)
            self.steps.append((RECORDS["cx"], (wire, flag), (), False))

    def _add_decomposed(self, op: Operator, controls: LabelledControls, inverse: bool) -> None:
        self._join_batch(op, op.batch_size)
        if isinstance(op, qml.BasisState):
            self.steps.append((Kind.IDLE, op.wires.labels, (), False))
        if (parts := decomposition_of(op)) is not None:
            return self.add(parts, controls, inverse)
        if not (op.has_matrix or op.has_sparse_matrix):
            raise DeviceError(
                f"The operator {op.name} is not supported on qgnn.qubit, since it has neither a "
                "decomposition nor a matrix. Write it as gates or channels."
            )
        width = len(controls) + len(op.wires)
        what = f"The matrix of {op.name} on {width} wires"
        require_memory(64 * (op.batch_size or 1) * 4.0**width, what, "Write it as smaller gates")
        kind, matrix = matrix_of(op)
        self.steps.append((kind, op.wires.labels, controls, inverse))
        self.matrices.append(matrix)


def _kraus_operators(op: Operator) -> Any:
    if isinstance(op, Channel):
        return qml.math.stack(op.kraus_matrices())
    # The operators √ρ|i⟩⟨j| replace any state by ρ.
    root = qml.math.sqrt_matrix(op.data[0])
    bras = qml.math.cast_like(qml.math.convert_like(np.eye(len(root)), root), root)
    return qml.math.stack([qml.math.outer(ket, bra) for ket in root.T for bra in bras])
