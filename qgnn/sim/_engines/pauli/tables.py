"""Write a plan as the arrays that the compiled loops take."""

from collections import defaultdict
from itertools import accumulate, pairwise
from math import prod, sqrt
from typing import NamedTuple

import numpy as np

from qgnn._support.caches import MANY_CIRCUITS, cached
from qgnn.sim._engines.pauli.plan import Move, Plan
from qgnn.sim._engines.pauli.weights import ONE, Entry

# States of this many coefficients in all stay in the processor's cache, so none is recomputed.
_ALWAYS_KEPT = 2**15


class Tables(NamedTuple):
    """What the loops take.

    A pass visits *groups* of coefficients, which differ only on its wires. Within a group, each
    *line* sums some *terms*. Forwards a line is a row of the matrix, and backwards a column.

    Attributes:
        n_shared_products: How many of the ``products`` come first, and are the same in all rows.
        products: Each one's target and its two weights. Its factor is in ``product_factors``.
        passes: Each one's groups, the mask of its wires' bits in the state before it, its rows,
            its columns, its first line, and whether any entry has a gradient.
        lines: Each one's first term, and its place in a group. The last only ends the terms.
        sources: Each term's place in the group that is read.
        weights, factors: Each term's entry.
        picks: The places in the final state of the values that are wanted.
        places: Where each state lies, in a forward and in a backward run.
        segments: The numbers of the states that a backward run keeps, and then the final state's.
            It recomputes the states between them, since a channel cannot be undone.
        room: The coefficients that the states of a forward and of a backward run take.
    """

    n_weights: int
    n_shared_products: int
    products: np.ndarray
    product_factors: np.ndarray
    passes: np.ndarray
    lines: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    factors: np.ndarray
    picks: np.ndarray
    places: np.ndarray
    segments: np.ndarray
    room: np.ndarray
    largest_state: int
    final_state: int
    most_terms: int


@cached(MANY_CIRCUITS)
def tables_of(plan: Plan) -> Tables:
    is_by_row, places = plan.weights.is_by_row, plan.places
    products = sorted(plan.weights.products, key=lambda product: is_by_row[product.target])
    passes, lines, terms = [], list[tuple[int, int]](), list[tuple[int, Entry]]()
    for move in plan.moves:
        matrix, offsets = move.matrix, _offsets(move)
        is_constant = all(entry.weight == ONE for entry in matrix.entries.values())
        shape = prod(move.shape) // matrix.n_columns, offsets[-1], matrix.n_rows, matrix.n_columns
        passes.append((*shape, len(lines), not is_constant))
        rows, columns = defaultdict(list), defaultdict(list)
        for (row, column), entry in sorted(matrix.entries.items()):
            rows[row].append((offsets[column], entry))
            columns[column].append((row, entry))
        for by_line, targets in ((rows, range(matrix.n_rows)), (columns, offsets)):
            for line, target in enumerate(targets):
                lines.append((len(terms), target))
                terms += by_line[line]
    return Tables(
        len(places),
        sum(not is_by_row[product.target] for product in products),
        places[np.array([product[:3] for product in products], int).reshape(-1, 3)],
        np.array([product.factor for product in products], float),
        np.array(passes, np.int64).reshape(-1, 6),
        np.array([*lines, (len(terms), 0)], np.uint64),
        np.array([source for source, _ in terms], np.int64),
        places[[entry.weight for _, entry in terms]],
        np.array([entry.factor for _, entry in terms], float),
        plan.picks,
        *layout_of(plan.sizes),
        max(plan.sizes),
        plan.sizes[-1],
        max((len(move.matrix.entries) for move in plan.moves), default=0),
    )


def layout_of(sizes: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ``places``, ``segments`` and ``room``. Keeping √P of P states takes the least room."""
    largest = max(sizes)
    budget, kept, since = max(_ALWAYS_KEPT, sqrt(sum(sizes) * largest)), [0], 0
    for number, size in enumerate(sizes[1:-1], 1):
        if (since := since + size) > budget:
            kept, since = [*kept, number], 0
    segments = [*kept, len(sizes) - 1]
    *of_kept, shared = accumulate((sizes[number] for number in kept), initial=0)
    backwards = dict(zip(kept, of_kept, strict=True))
    for first, last in pairwise(segments):
        # The states within each segment share one stretch of memory.
        starts = accumulate(sizes[first + 1 : last], initial=shared)
        backwards = dict(enumerate(starts, first + 1)) | backwards
    places = [(number % 2 * largest, backwards[number]) for number in range(len(sizes))]
    ends = np.array(places, np.int64).T + sizes
    return np.ascontiguousarray(ends - sizes), np.array(segments), ends.max(1)


def _offsets(move: Move) -> list[int]:
    """Return the place of each column's coefficient, from the first of its group."""
    offsets = [0]
    for axis in move.axes:
        stride = prod(move.shape[axis + 1 :])
        offsets = [first + k * stride for first in offsets for k in range(move.shape[axis])]
    return offsets
