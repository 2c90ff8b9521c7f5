"""The linear combination of signed permutations, each run as reversible logic."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from qgnn._support.checks import check_choice
from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._logic import single_bit_steps
from qgnn.circuits._program import Stage
from qgnn.circuits._work.lowering import truth_table
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._signed_permutations import (
    SignedPermutations,
    by_birkhoff,
    by_matchings,
    by_shifts,
)
from qgnn.sim._description.circuit import Circuit

STRATEGIES = {"birkhoff": by_birkhoff, "matchings": by_matchings, "shifts": by_shifts}
# Birkhoff's method solves a dense assignment problem for every term.
_MOST_BIRKHOFF_NODES = 256
_MOST_COMPARED_NODES = 32
_OTHER_WAYS = Message("Use `method` 'walk' or a `max_residual`")


class PermutationEncoding(BlockEncoding):
    method = "permutation"

    def __init__(self, matrix: sp.csr_array, terms: SignedPermutations) -> None:
        self._terms, count = terms, len(terms.weights)
        super().__init__(matrix, np.abs(terms.weights).sum(), count, qubits_for(count))

    def _encoded_matrix(self) -> sp.csr_array:
        return self._terms.to_sparse(self.num_nodes)

    def _stages(self, work: bool = False) -> Iterator[Stage]:
        # A term's commoner sign costs no gate when PREPARE carries it.
        negated = self._terms.negative.mean(1) > 0.5
        weights = np.where(negated, -self._terms.weights, self._terms.weights)
        return self._combine(weights, self._select(self._terms.negative ^ negated[:, None], work))

    def _select(self, negative: np.ndarray, work: bool) -> Iterator[Circuit]:
        wires = tuple(range(self._node_wires.stop))
        yield Circuit(
            len(wires), tuple(truth_table("sign", (), wires, np.flatnonzero(negative), work))
        )
        n_bytes = 0
        for bit, tables in single_bit_steps(self._terms.images):
            target = wires[-1 - bit]
            others = wires[:target] + wires[target + 1 :]
            patterns = np.flatnonzero(tables[self._terms.which])
            # All tables are kept, and merging one takes several copies of it.
            n_bytes += patterns.nbytes
            what = f"The truth tables of {self.num_terms:,} permutations"
            require_memory(n_bytes + 8 * patterns.nbytes, what, _OTHER_WAYS)
            yield Circuit(len(wires), tuple(truth_table("x", (target,), others, patterns, work)))

    def _arrays(self) -> dict[str, Any]:
        return vars(self._terms)


def encode_permutation(
    matrix: sp.csr_array, max_residual: float, strategy: str = "auto"
) -> BlockEncoding:
    check_choice("strategy", strategy, ("auto", *STRATEGIES))
    require_real(matrix)
    size = matrix.shape[0]
    if strategy == "birkhoff" and size > _MOST_BIRKHOFF_NODES:
        raise ValueError(
            f"strategy='birkhoff' takes up to {_MOST_BIRKHOFF_NODES} nodes, and the matrix has "
            f"{size:,}. Use strategy='matchings'."
        )
    if strategy == "auto" and size <= _MOST_COMPARED_NODES:
        candidates = (encode_permutation(matrix, max_residual, name) for name in STRATEGIES)
        return min(candidates, key=lambda each: each.alpha**2 * each.resources().two_qubit_gates)
    decompose = STRATEGIES["matchings" if strategy == "auto" else strategy]
    return PermutationEncoding(matrix, decompose(matrix, max_residual))


def require_real(matrix: sp.csr_array) -> None:
    if np.iscomplexobj(matrix):
        raise ValueError(
            Message(
                "The matrix is complex, but this method uses signed permutations, which are real. "
                "Use `method` 'pauli'."
            )
        )
