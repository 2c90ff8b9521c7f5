"""Sparse matrices whose entries are not known yet, and the arithmetic that will give them.

An entry is a constant times a *weight*, which is a number that each row of a call supplies or
derives. Multiplying two matrices here writes down products of weights. The loops work those out for
each row, and so apply a whole run of gates and errors in one pass over the state.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

# The weight that is always 1.
ONE = 0
_ROUNDING = 1e-14


class Entry(NamedTuple):
    weight: int
    factor: float = 1.0


class Matrix(NamedTuple):
    """``entries`` holds the nonzero ones, by their row and column."""

    n_rows: int
    n_columns: int
    entries: dict[tuple[int, int], Entry]

    @classmethod
    def constant(cls, values: np.ndarray) -> "Matrix":
        places = np.argwhere(abs(values) > _ROUNDING).tolist()
        entries = {(i, j): Entry(ONE, float(values[i, j])) for i, j in places}
        return cls(len(values), values.shape[1], entries)

    @classmethod
    def identity(cls, size: int) -> "Matrix":
        return cls(size, size, {(index, index): Entry(ONE) for index in range(size)})

    def transposed(self) -> "Matrix":
        entries = {(j, i): entry for (i, j), entry in self.entries.items()}
        return Matrix(self.n_columns, self.n_rows, entries)

    def between(self, before: int, after: int) -> "Matrix":
        """Return I ⊗ self ⊗ I, with identities of these sizes."""
        entries = {
            ((a * self.n_rows + i) * after + b, (a * self.n_columns + j) * after + b): entry
            for a in range(before)
            for (i, j), entry in self.entries.items()
            for b in range(after)
        }
        return Matrix(before * self.n_rows * after, before * self.n_columns * after, entries)


class Product(NamedTuple):
    """One term of a derived weight: ``target`` gains ``factor`` times two other weights."""

    target: int
    first: int
    second: int
    factor: float


class Weights:
    """Numbers the weights, and lists the products that derive some from others.

    Attributes:
        given: The number of each weight that a call supplies, by a key that says what it is.
        is_by_row: For each weight, whether it differs between rows.
        depths: For each weight, the longest chain of products that leads to it.
    """

    def __init__(self) -> None:
        self.given: dict[Hashable, int] = {}
        self.is_by_row, self.depths = [False], [0]
        self.products: list[Product] = []
        self._derived: dict[Hashable, int] = {}

    def supplied(self, key: Hashable, is_by_row: bool = False) -> Entry:
        if key not in self.given:
            self.given[key] = self._new(is_by_row, 0)
        return Entry(self.given[key])

    def varies_by_row(self, matrix: Matrix) -> bool:
        return any(self.is_by_row[entry.weight] for entry in matrix.entries.values())

    def sum_of(self, pairs: Iterable[tuple[Entry, Entry]]) -> Entry | None:
        """Return Σ a·b over the pairs, or None if that is always zero."""
        factors: dict[tuple[int, int], float] = defaultdict(float)
        for (a, of_a), (b, of_b) in pairs:
            factors[(a, b) if a < b else (b, a)] += of_a * of_b
        terms = sorted(item for item in factors.items() if abs(item[1]) > _ROUNDING)
        if not terms:
            return None
        (first, second), factor = terms[0]
        if len(terms) == 1 and first == ONE:
            return Entry(second, factor)
        # Sums that are equal up to their sign share one weight.
        sign = 1.0 if factor > 0 else -1.0
        key = tuple((pair, sign * each) for pair, each in terms)
        if key not in self._derived:
            used = [weight for pair, _ in key for weight in pair]
            is_by_row = any(self.is_by_row[weight] for weight in used)
            depth = 1 + max(self.depths[weight] for weight in used)
            target = self._derived[key] = self._new(is_by_row, depth)
            self.products += [Product(target, *pair, each) for pair, each in key]
        return Entry(self._derived[key], sign)

    def product(self, left: Matrix, right: Matrix) -> Matrix:
        sums = {place: self.sum_of(pairs) for place, pairs in meetings(left, right).items()}
        entries = {place: entry for place, entry in sums.items() if entry is not None}
        return Matrix(left.n_rows, right.n_columns, entries)

    def _new(self, is_by_row: bool, depth: int) -> int:
        self.is_by_row.append(is_by_row)
        self.depths.append(depth)
        return len(self.depths) - 1


def meetings(left: Matrix, right: Matrix) -> dict[tuple[int, int], list[tuple[Entry, Entry]]]:
    """Return the pairs of entries that make each entry of the product."""
    by_row, pairs = defaultdict(list), defaultdict(list)
    for (k, j), entry in right.entries.items():
        by_row[k].append((j, entry))
    for (i, k), entry in left.entries.items():
        for j, other in by_row[k]:
            pairs[i, j].append((entry, other))
    return pairs
