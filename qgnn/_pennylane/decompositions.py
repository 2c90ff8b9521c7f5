"""Choose between an operation's decomposition and its matrix."""

from itertools import combinations

import pennylane as qml
from pennylane.exceptions import DecompositionUndefinedError
from pennylane.operation import Operator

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


def _commuting_rotations(op: qml.ops.Exp) -> list[Operator] | None:
    """Write exp(c·Σ w·P) as a rotation by 2i·c·w about each P, if the Pauli strings commute.

    PennyLane's own decomposition takes no torch tensors, and no sums.
    """
    terms = op.base.pauli_rep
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
