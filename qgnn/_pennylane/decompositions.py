"""Choose between an operation's decomposition and its matrix."""

from itertools import combinations
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.exceptions import DecompositionUndefinedError
from pennylane.operation import Operator

from qgnn._pennylane.observables import pauli_sentence
from qgnn._pennylane.steps import Kind, LabelledControls

# Their decompositions depend on their values, and are slower or have no gradient.
_MATRICES = qml.QubitUnitary, qml.SpecialUnitary, qml.BlockEncode
_FEW_FACTORS = range(-8, 9)


def decomposition_of(op: Operator) -> list[Operator] | None:
    """Return the operations that make exactly this one, or None if its matrix must be applied."""
    if isinstance(op, qml.ops.Exp):
        return _commuting_rotations(op)
    if isinstance(op, qml.ops.Pow) and isinstance(op.base, _MATRICES) and op.z in _FEW_FACTORS:
        # PennyLane's power of a matrix has no gradient in NumPy.
        return [op.base if op.z > 0 else qml.adjoint(op.base)] * abs(int(op.z))
    if isinstance(op, _MATRICES) or not op.has_decomposition:
        return None
    try:
        parts = op.decomposition()
    except DecompositionUndefinedError:
        return None
    # The power of an exponential comes without a list.
    return [parts] if isinstance(parts, Operator) else parts


def matrix_of(op: Operator) -> tuple[Kind, Any]:
    """Return the matrix, or the exponent of an exponential. PennyLane's may not be unitary."""
    if not isinstance(op, qml.ops.Exp):
        return Kind.MATRIX, op.matrix() if op.has_matrix else op.sparse_matrix().toarray()
    terms = pauli_sentence(op.base)
    base = qml.matrix(op.base) if terms is None else terms.to_mat(op.wires)
    factor = qml.math.reshape(op.coeff, (*qml.math.shape(op.coeff), 1, 1))
    like = qml.math.get_interface(factor, base)
    factor, base = (qml.math.asarray(each + 0j, like=like) for each in (factor, base))
    return Kind.EXPONENTIAL, factor * base


def diagonal_angles(op: Operator, controls: LabelledControls) -> tuple[list[Any], Any]:
    """Return the angles of a multiplexed RZ on each wire, and the phase, that make a diagonal.

    Each pair of neighbouring entries is diag(exp(ia), exp(ib)) = exp(i(a + b)/2)·RZ(b - a). That
    leaves the mean phases, which are a diagonal on one wire fewer.
    """
    (entries,) = op.data
    if not np.allclose(abs(qml.math.to_numpy(entries)), 1, rtol=0, atol=1e-4):
        raise ValueError(
            f"The circuit applies a diagonal that is not unitary to wires {list(op.wires)}. Pass "
            "entries of magnitude 1."
        )
    phases = qml.math.angle(entries + 0j)
    rotations: list[Any] = []
    for _, bit in reversed(controls):
        halves = [0 * phases, phases]
        phases = qml.math.concatenate(halves if bit else halves[::-1], axis=-1)
    while phases.shape[-1] > 1:
        even, odd = phases[..., ::2], phases[..., 1::2]
        rotations.insert(0, odd - even)
        phases = (even + odd) / 2
    return rotations, phases[..., 0]


def _commuting_rotations(op: qml.ops.Exp) -> list[Operator] | None:
    """Write exp(c·Σ w·P) as a rotation by 2i·c·w about each P, if the Pauli strings commute.

    PennyLane's own decomposition takes no torch tensors, and no sums.
    """
    terms = pauli_sentence(op.base)
    if terms is None or not all(a.commutes_with(b) for a, b in combinations(terms, 2)):
        return None
    rotations = []
    for word, weight in terms.items():
        angle = 2j * op.coeff * weight
        if word:
            rotations.append(qml.PauliRot(angle, "".join(word.values()), list(word)))
        else:
            rotations.append(qml.GlobalPhase(angle / 2))
    return rotations
