"""PennyLane's observables as weighted sums of Pauli strings."""

from functools import reduce
from operator import add, matmul
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence
from torch import Tensor

from qgnn._pennylane.steps import Word
from qgnn._support.memory import require_memory

# A weight may be a tensor or an array, and keeps its gradient.
PauliTerms = list[tuple[Word, Any]]

_LETTERS = {qml.X: "X", qml.Y: "Y", qml.Z: "Z"}


def pauli_terms(observable: Operator) -> PauliTerms | None:
    """Return the observable's terms, or None if PennyLane knows of no such form."""
    if (letter := _LETTERS.get(type(observable))) is not None:
        return [(((observable.wires.labels[0], letter),), 1.0)]
    if (sentence := pauli_sentence(observable)) is None:
        return None
    terms = [(tuple(word.items()), real_part(weight)) for word, weight in sentence.items()]
    return terms or [((), 0.0)]


def pauli_sentence(observable: Operator) -> PauliSentence | None:
    """Return ``pauli_rep`` for the weights as they are now.

    PennyLane computes it once, so it would miss an optimiser's later steps.
    """
    if not any(isinstance(value, Tensor) for value in observable.data):
        return observable.pauli_rep
    if isinstance(observable, qml.ops.SProd):
        base = pauli_sentence(observable.base)
        return None if base is None else base * observable.scalar
    if not isinstance(observable, qml.ops.Sum | qml.ops.Prod):
        return None
    parts = [pauli_sentence(each) for each in observable.operands]
    if any(part is None for part in parts):
        return None
    return reduce(matmul if isinstance(observable, qml.ops.Prod) else add, parts)


def is_trained(observable: Operator) -> bool:
    """PennyLane's arrays claim to need a gradient even while none is taken, so ask for a box."""
    return any(
        qml.math.requires_grad(value) and not isinstance(value, qml.numpy.tensor)
        for value in observable.data
    )


def decomposed(observable: Operator, power: int = 1) -> Operator:
    """Return a power of the observable as a sum of Pauli strings, with trainable weights."""
    what = f"The Pauli strings of an observable on {len(observable.wires)} wires"
    require_memory(4096 * 4.0 ** len(observable.wires), what, "Write it as a sum of Pauli strings")
    is_sparse = isinstance(observable, qml.SparseHamiltonian)
    matrix = observable.sparse_matrix().toarray() if is_sparse else qml.matrix(observable)
    matrix = matrix if power == 1 else qml.math.linalg.matrix_power(matrix, power)
    return qml.pauli_decompose(matrix, wire_order=observable.wires, check_hermitian=False)


def real_part(weight: Any) -> Any:
    is_number = isinstance(weight, int | float | complex)
    return float(weight.real) if is_number else qml.math.real(weight)
