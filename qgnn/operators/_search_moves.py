"""How the search makes new sums of signed permutations from old ones."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from qgnn.circuits._amplitudes import qubits_for
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._pauli import PauliSum, pauli_decompose
from qgnn.operators._pauli_encoding import PauliEncoding
from qgnn.operators._permutation_encoding import PermutationEncoding
from qgnn.operators._signed_permutations import SignedPermutations


class Breeder:
    """Moves act on genes ``[terms, 2, dim]``, images and sign bits; the weights are then fitted."""

    def __init__(self, matrix: sp.csr_array, rng: np.random.Generator) -> None:
        self.matrix, self.rng = matrix, rng
        self.size = matrix.shape[0]
        self.columns = np.arange(2 ** qubits_for(self.size))

    def adopt(self, encoding: BlockEncoding) -> BlockEncoding:
        """Return a construction as signed permutations, which real Pauli strings also are."""
        if isinstance(encoding, PauliEncoding):
            return self._encode(self._pauli_genes(encoding._terms), encoding._terms._weights)
        return encoding

    def recombine(self, first: PermutationEncoding, second: PermutationEncoding) -> BlockEncoding:
        if self.rng.random() < 0.6:
            return first
        return self._fit(np.concatenate([self._heavy_genes(first), self._heavy_genes(second)]))

    def mutate(self, parent: PermutationEncoding) -> BlockEncoding:
        moves = (self._prune, self._add_permutation, self._add_pauli, self._simplify)
        return self._fit(moves[self.rng.integers(len(moves))](parent))

    def _prune(self, parent: PermutationEncoding) -> np.ndarray:
        return self._heavy_genes(parent, least_fraction=0.6)

    def _add_permutation(self, parent: PermutationEncoding) -> np.ndarray:
        """Add the signed permutation that best matches the residual, at a price for each move."""
        residual = np.pad(parent.residual_matrix.toarray(), (0, len(self.columns) - self.size))
        price = self.rng.random() * np.abs(residual).mean() * np.eye(len(residual))
        _, rows = linear_sum_assignment((np.abs(residual) + price).T, maximize=True)
        return np.concatenate([_genes(parent), [[rows, residual[rows, self.columns] < 0]]])

    def _add_pauli(self, parent: PermutationEncoding) -> np.ndarray:
        terms = pauli_decompose(parent.residual_matrix)
        largest = np.argsort(-np.abs(terms._weights))[: self.rng.integers(1, 5)]
        return np.concatenate([_genes(parent), self._pauli_genes(terms._subset(largest))])

    def _simplify(self, parent: PermutationEncoding) -> np.ndarray:
        """Make one term leave a node in place, or drop its signs."""
        genes = _genes(parent)
        image, negative = genes[self.rng.integers(len(genes))]
        moved = np.flatnonzero(image != self.columns)
        if len(moved) and self.rng.random() < 0.7:
            node = self.rng.choice(moved)
            image[image == node], image[node] = image[node], node
        else:
            negative[:] = 0
        return genes

    def _heavy_genes(self, parent: PermutationEncoding, least_fraction: float = 0.2) -> np.ndarray:
        scores = np.abs(parent._terms.weights) * self.rng.lognormal(0, 0.3, parent.num_terms)
        count = max(1, int(self.rng.uniform(least_fraction, 1) * parent.num_terms))
        return _genes(parent)[np.argsort(-scores)[:count]]

    def _pauli_genes(self, terms: PauliSum) -> np.ndarray:
        signs = np.bitwise_count(self.columns & terms._phases[:, None]) & 1
        return np.stack([self.columns ^ terms._flips[:, None], signs], axis=1)

    def _fit(self, genes: np.ndarray) -> BlockEncoding:
        # Sorting also puts terms with one permutation side by side, where their gates merge.
        genes = np.unique(genes, axis=0)
        basis = np.zeros((len(genes), len(self.columns), len(self.columns)))
        basis[np.arange(len(genes))[:, None], genes[:, 0], self.columns] = 1 - 2 * genes[:, 1]
        flat = basis[:, : self.size, : self.size].reshape(len(genes), -1)
        weights = np.linalg.lstsq(flat.T, self.matrix.toarray().ravel(), rcond=1e-10)[0]
        useful = np.abs(weights) > 1e-10 * np.abs(self.matrix.data).max()
        if not useful.any():
            return self._encode(genes[:1], np.ones(1))
        return self._encode(genes[useful], weights[useful])

    def _encode(self, genes: np.ndarray, weights: np.ndarray) -> BlockEncoding:
        terms = SignedPermutations(weights, genes[:, 0], np.arange(len(genes)), genes[:, 1] == 1)
        return PermutationEncoding(self.matrix, terms)


def _genes(encoding: PermutationEncoding) -> np.ndarray:
    terms = encoding._terms
    return np.stack([terms.images[terms.which], terms.negative], axis=1)
