"""The linear combination of a matrix's Pauli strings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from qgnn._support.checks import check_choice
from qgnn._support.messages import Message
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._logic import merged_gates
from qgnn.circuits._program import Stage
from qgnn.circuits._work.blocks import Lookup, block
from qgnn.circuits._work.lowering import cheaper_of
from qgnn.circuits._work.tape import X
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._pauli import PauliSum, pauli_decompose
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gates import Gate

# Merging control patterns takes seconds past this, on circuits that no device could run anyway.
_MOST_MERGED_TERMS = 2**14
_MOST_COMPARED_TERMS = 256


class PauliEncoding(BlockEncoding):
    method = "pauli"

    def __init__(self, matrix: sp.csr_array, terms: PauliSum, hadamard: bool) -> None:
        self._terms, self._hadamard = terms, hadamard
        num_ancillas = qubits_for(len(terms))
        if hadamard:
            alpha = np.linalg.norm(terms._weights) * 2 ** (num_ancillas / 2)
        else:
            alpha = np.abs(terms._weights).sum()
        super().__init__(matrix, alpha, len(terms), num_ancillas)

    def _encoded_matrix(self) -> sp.csr_array:
        return self._terms.to_sparse()

    def _stages(self, work: bool = False) -> Iterator[Stage]:
        select = self._select_by_lookup() if work else self._select()
        return self._combine(self._terms._weights, select, self._hadamard)

    def _select_by_lookup(self) -> Iterator[Circuit]:
        """One pass over the terms applies each one's whole string."""
        terms, nodes = self._terms, self._node_wires
        keys, width = np.arange(len(terms)), self.num_ancillas
        table = Lookup(keys, width, len(nodes), X, terms._phases, terms._flips)
        gates: list[Gate] = [block(table, range(width), nodes)]
        if self.num_terms <= _MOST_COMPARED_TERMS:
            gates = cheaper_of(gates, [each for part in self._select() for each in part.gates])
        yield Circuit(nodes.stop, tuple(gates))

    def _select(self) -> Iterator[Circuit]:
        ancillas = tuple(range(self.num_ancillas))
        for wire, bits in zip(self._node_wires, self._terms._wire_bits(), strict=True):
            # Z and then X make Y up to a phase, which is in the term's weight.
            for name, used in (("z", bits[1]), ("x", bits[0])):
                patterns = np.flatnonzero(used)
                if self.num_terms <= _MOST_MERGED_TERMS:
                    gates = merged_gates(name, (wire,), ancillas, patterns)
                else:
                    gates = [Gate(name, (wire,), ancillas, patterns)] if len(patterns) else []
                yield Circuit(self._node_wires.stop, tuple(gates))

    def _arrays(self) -> dict[str, Any]:
        terms = self._terms
        return {
            "flips": terms._flips,
            "phases": terms._phases,
            "weights": terms._weights,
            "hadamard": self._hadamard,
        }


def encode_pauli(
    matrix: sp.csr_array, max_residual: float, threshold: float = 0.0, form: str = "prepare"
) -> PauliEncoding:
    check_choice("form", form, ("prepare", "hadamard"))
    if threshold and max_residual:
        raise ValueError(
            Message("threshold and `max_residual` both choose the terms; pass only one.")
        )
    every = pauli_decompose(matrix)
    terms = every.threshold(threshold)
    if not len(terms):
        raise ValueError(
            Message(
                "`pauli.threshold={}` removes every term; the largest coefficient is {:.3g}. Lower "
                "the threshold.",
                threshold,
                np.abs(every._weights).max(initial=0),
            )
        )
    if max_residual:
        # Pauli strings are orthogonal, so what is dropped adds up in squares.
        order = np.argsort(np.abs(terms._weights), kind="stable")
        lost = np.cumsum(np.abs(terms._weights[order]) ** 2) * 2**terms.num_qubits
        dropped = min(np.count_nonzero(lost <= max_residual**2), len(terms) - 1)
        terms = terms._subset(np.sort(order[dropped:]))
    return PauliEncoding(matrix, terms, form == "hadamard")
