"""Write a real matrix as a weighted sum of signed permutations of a power-of-two register."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linear_sum_assignment

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.circuits._amplitudes import qubits_for

# Finer than this, a value differs from its neighbour by rounding error only.
_EXACT_BITS = 48
_REMEDY = Message("Use `method` 'walk' for a normalised adjacency, or allow a `max_residual`")


@dataclass(frozen=True, eq=False)
class SignedPermutations:
    """Term t sends column j to row ``images[which[t], j]``, negated where ``negative[t, j]``."""

    weights: np.ndarray
    images: np.ndarray
    which: np.ndarray
    negative: np.ndarray

    def to_sparse(self, size: int) -> sp.csr_array:
        values = np.zeros(self.images.shape)
        for weight, row, negative in zip(self.weights, self.which, self.negative, strict=True):
            values[row] += np.where(negative, -weight, weight)
        noise = 1e-15 * np.abs(self.weights).sum()
        rows, columns = np.nonzero(((np.abs(values) > noise) & (self.images < size))[:, :size])
        entries = values[rows, columns], (self.images[rows, columns], columns)
        return sp.csr_array(entries, shape=(size, size))


def by_matchings(matrix: sp.csr_array, max_residual: float) -> SignedPermutations:
    """Sort the entries into matchings, heaviest first. Few nodes move, so there are few gates."""
    entries = matrix.tocoo()
    return _by_layers(entries, _first_fit(entries), max_residual, shifts=None)


def by_shifts(matrix: sp.csr_array, max_residual: float) -> SignedPermutations:
    """Take one cyclic shift for each diagonal that has entries."""
    entries = matrix.tocoo()
    offsets = (entries.row.astype(np.int64) - entries.col) % 2 ** qubits_for(matrix.shape[0])
    shifts, layers = np.unique(offsets, return_inverse=True)
    return _by_layers(entries, layers, max_residual, shifts)


def by_birkhoff(matrix: sp.csr_array, max_residual: float) -> SignedPermutations:
    """Reach the least alpha that signed permutations can: the largest row or column sum.

    Slack raises every row and column to that sum. Half of the slack gets each sign, so it cancels.
    """
    dim = 2 ** qubits_for(matrix.shape[0])
    missing = np.pad(matrix.toarray(), (0, dim - matrix.shape[0]))
    total = _with_slack(np.abs(missing))
    budgets = np.stack([total + missing, total - missing]) / 2
    columns, noise = np.arange(dim), 1e-14 * total[0].sum()
    terms: list[tuple[float, np.ndarray, np.ndarray]] = []
    while not terms or np.linalg.norm(missing) > max_residual:
        room = budgets.max(0)
        # The largest product keeps the smallest entry, and so the term's weight, large.
        _, rows = linear_sum_assignment(np.where(room > noise, -np.log(room + noise), 1e6).T)
        weight = room[rows, columns].min()
        if weight <= noise:
            break
        negative = budgets[:, rows, columns].argmax(0)
        budgets[negative, rows, columns] -= weight
        missing[rows, columns] -= weight * (1 - 2 * negative)
        terms.append((weight, rows, negative.astype(bool)))
    weights, images, signs = map(np.array, zip(*terms, strict=True))
    return SignedPermutations(weights, images, np.arange(len(weights)), signs)


def _with_slack(magnitudes: np.ndarray) -> np.ndarray:
    sums = np.stack([magnitudes.sum(1), magnitudes.sum(0)])
    lacking = sums.max() - sums
    # Slack on the diagonal moves no node. The rest pairs rows with columns in order.
    diagonal = lacking.min(0)
    ends = np.cumsum(lacking - diagonal, axis=1)
    starts = ends - (lacking - diagonal)
    overlap = np.minimum.outer(*ends) - np.maximum.outer(*starts)
    return magnitudes + np.diag(diagonal) + np.maximum(overlap, 0)


def _first_fit(entries: sp.coo_array) -> np.ndarray:
    """Give each entry the first layer in which its row and its column are both free."""
    rows, columns = entries.row, entries.col
    # An entry and its mirror image come together, so that they tend to make a plain swap.
    order = np.lexsort(
        (np.maximum(rows, columns), np.minimum(rows, columns), -np.abs(entries.data))
    )
    row_used, column_used = [0] * entries.shape[0], [0] * entries.shape[0]
    layers = np.empty(len(order), dtype=np.int64)
    for entry, row, column in np.stack([order, rows[order], columns[order]], 1).tolist():
        used = row_used[row] | column_used[column]
        free = ~used & (used + 1)
        row_used[row] |= free
        column_used[column] |= free
        layers[entry] = free.bit_length() - 1
    return layers


def _by_layers(
    entries: sp.coo_array, layers: np.ndarray, max_residual: float, shifts: np.ndarray | None
) -> SignedPermutations:
    """Each layer is one permutation with a weight per column, which sums of signs make up."""
    dim = 2 ** qubits_for(entries.shape[0])
    masses = np.bincount(layers, entries.data**2)
    heights = np.zeros(len(masses))
    np.maximum.at(heights, layers, np.abs(entries.data))
    # Half of the budget drops the lightest layers, and what is left rounds the weights.
    lightest = np.argsort(masses, kind="stable")[:-1]
    dropped = lightest[np.cumsum(masses[lightest]) < max_residual**2 / 2]
    live = ~np.isin(layers, dropped)
    budget = max_residual**2 - masses[dropped].sum()
    layers, rows, columns = layers[live], entries.row[live], entries.col[live]
    bits, levels = _round(entries.data[live] / heights[layers], heights[layers], budget)

    order = np.argsort(layers, kind="stable")
    kept, starts = np.unique(layers[order], return_index=True)
    members = np.split(order, starts[1:])
    n_terms = sum(min(len(np.unique(levels[in_layer])) + 2, bits + 1) for in_layer in members)
    what = f"A sum of about {n_terms:,} signed permutations of {dim:,} states"
    require_memory(dim * (3 * n_terms + 100 * len(kept)), what, _REMEDY)

    images, terms = [], []
    for layer, in_layer in zip(kept, members, strict=True):
        if shifts is None:
            images.append(_close_paths(rows[in_layer], columns[in_layer], dim))
        else:
            images.append((np.arange(dim) + shifts[layer]) % dim)
        column_levels = np.full(dim, 2 ** (bits - 1))
        column_levels[columns[in_layer]] = levels[in_layer]
        for fraction, negative in _sign_sum(column_levels, bits):
            terms.append((fraction * heights[layer], len(images) - 1, negative))
    weights, which, signs = map(np.array, zip(*terms, strict=True))
    return SignedPermutations(weights, np.array(images), which, signs)


def _round(ratios: np.ndarray, heights: np.ndarray, budget: float) -> tuple[int, np.ndarray]:
    """Map [-1, 1] to the levels 0 to 2^bits, with the fewest bits whose squared error fits."""
    for bits in range(1 if budget else _EXACT_BITS, _EXACT_BITS + 1):
        steps = np.rint(ratios * 2 ** (bits - 1))
        if np.sum(((steps / 2 ** (bits - 1) - ratios) * heights) ** 2) <= budget:
            break
    return bits, steps.astype(np.int64) + 2 ** (bits - 1)


def _sign_sum(levels: np.ndarray, bits: int) -> Iterator[tuple[float, np.ndarray]]:
    """Yield fractions that sum to one, each with the columns where it counts negatively."""
    top = 2**bits
    cuts = np.union1d(levels, [0, top])
    if len(cuts) - 1 <= bits + 1:
        for lower, upper in pairwise(cuts):
            yield (upper - lower) / top, levels < upper
    else:
        digits = np.minimum(levels, top - 1)
        for bit in reversed(range(bits)):
            yield 2**bit / top, digits >> bit & 1 == 0
        yield 1 / top, levels < top


def _close_paths(rows: np.ndarray, columns: np.ndarray, dim: int) -> np.ndarray:
    """Complete a matching to a permutation that moves no other node."""
    image = np.arange(dim)
    image[columns] = rows
    following = dict(zip(columns.tolist(), rows.tolist(), strict=True))
    for start in np.setdiff1d(columns, rows).tolist():
        end = start
        while end in following:
            end = following[end]
        image[end] = start
    return image
