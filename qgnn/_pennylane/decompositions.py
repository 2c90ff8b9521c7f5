"""Choose between an operation's decomposition and its matrix."""

from itertools import combinations
from typing import Any

import pennylane as qml
from pennylane.exceptions import DecompositionUndefinedError
from pennylane.operation import Operator

from qgnn._pennylane.observables import pauli_sentence
from qgnn._pennylane.steps import Kind

# Their decompositions depend on their values, and are slower or have no gradient.
_MATRICES = qml.QubitUnitary, qml.DiagonalQubitUnitary, qml.SpecialUnitary, qml.BlockEncode


def decomposition_of(op: Operator) -> list[Operator] | None:
    """Return the operations that make exactly this one, or None if its matrix must be applied."""
    if isinstance(op, qml.ops.Exp):
        return _commuting_rotations(op)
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
    return Kind.EXPONENTIAL, qml.math.multiply(factor + 0j, base + 0j)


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
