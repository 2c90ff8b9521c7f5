"""Merge a circuit's gates and errors into few passes over the state.

Each wire's run of one-wire matrices becomes one matrix. That joins the pass of a neighbouring joint
gate if the product stays sparse, and always if it starts the wire or cuts it down for measuring.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from itertools import groupby
from math import prod
from typing import NamedTuple

import numpy as np

from qgnn.sim._engines.pauli.weights import Matrix, Weights, meetings

# The coefficients of |0⟩⟨0|, and the row that traces a wire out.
_ZERO = Matrix.constant(np.array([[1.0], [0], [0], [1]]))
_TRACE = Matrix.constant(np.array([[1.0, 0, 0, 0]]))
# Reading and writing a coefficient takes about as long as this many entries of a matrix.
_ENTRIES_PER_VISIT = 2


class Pass(NamedTuple):
    """``matrix`` maps the coefficients of ``wires``, of which each then has ``sizes``."""

    wires: tuple[int, ...]
    matrix: Matrix
    sizes: tuple[int, ...]


def passes_of(
    steps: Sequence[tuple[tuple[int, ...], Matrix]],
    given: Iterable[int],
    endings: Mapping[int, Matrix],
    weights: Weights,
) -> list[Pass]:
    """Return the passes for ``steps``, each of which is some wires and their transfer matrix.

    Args:
        given: The wires that start in a given state. The others start at zero.
        endings: For each measured wire, the matrix that gives the coefficients to keep.
    """
    given = set(given)
    wires = sorted({*given, *endings, *(wire for each, _ in steps for wire in each)})
    # Run k of a wire comes before its joint gate number k, or else ends the wire.
    runs: dict[int, list[list[Matrix]]] = {w: [[] if w in given else [_ZERO]] for w in wires}
    joint = []
    for on, matrix in steps:
        if len(on) == 1:
            runs[on[0]][-1].append(matrix)
            continue
        joint.append((on, matrix))
        for wire in on:
            runs[wire].append([])
    for wire in wires:
        runs[wire][-1].append(endings.get(wire, _TRACE))
    merged = {wire: [_merged(run, weights) for run in runs[wire]] for wire in wires}

    alone = [wire for wire in wires if len(merged[wire]) == 1]
    passes = [each for wire in alone if wire in given for each in _alone(wire, merged[wire][0])]
    done = Counter[int]()
    for on, matrix in joint:
        before = {wire: merged[wire][done[wire]] for wire in on}
        done.update(on)
        after = {wire: merged[wire][-1] for wire in on if done[wire] == len(merged[wire]) - 1}
        passes += _around(on, matrix, before, after, weights)
    for wire in alone:
        if wire not in given:
            passes += _alone(wire, merged[wire][0])
    return passes


def _merged(run: list[Matrix], weights: Weights) -> Matrix:
    """Neighbours that all rows share are multiplied first, so that this is done only once."""

    def then(earlier: Matrix, later: Matrix) -> Matrix:
        return weights.product(later, earlier)

    stretches = [reduce(then, some) for _, some in groupby(run, weights.varies_by_row)]
    return reduce(then, stretches) if stretches else Matrix.identity(4)


def _alone(wire: int, matrix: Matrix) -> list[Pass]:
    return [] if matrix == Matrix.identity(4) else [Pass((wire,), matrix, (matrix.n_rows,))]


def _around(
    wires: tuple[int, ...],
    matrix: Matrix,
    before: Mapping[int, Matrix],
    after: Mapping[int, Matrix],
    weights: Weights,
) -> list[Pass]:
    """Return a joint gate's pass, between those of the runs that it does not take in."""
    matrix, _, earlier = _taking_in(wires, matrix, before, weights)
    # What comes after a matrix comes before its transpose.
    flipped = {wire: run.transposed() for wire, run in after.items()}
    matrix, sizes, later = _taking_in(wires, matrix.transposed(), flipped, weights)
    return [
        *(each for wire in earlier for each in _alone(wire, before[wire])),
        Pass(wires, matrix.transposed(), sizes),
        *(each for wire in later for each in _alone(wire, after[wire])),
    ]


def _taking_in(
    wires: tuple[int, ...], matrix: Matrix, runs: Mapping[int, Matrix], weights: Weights
) -> tuple[Matrix, tuple[int, ...], list[int]]:
    """Return the product, the sizes of the wires in its columns, and the wires that are left."""
    sizes, left = [4] * len(wires), []
    for wire in sorted(runs, key=lambda wire: (runs[wire].n_columns, len(runs[wire].entries))):
        place, run = wires.index(wire), runs[wire]
        wide = run.between(prod(sizes[:place]), prod(sizes[place + 1 :]))
        apart = len(matrix.entries) + len(wide.entries) + _ENTRIES_PER_VISIT * wide.n_rows
        if run.n_columns < 4 or len(meetings(matrix, wide)) <= apart:
            matrix, sizes[place] = weights.product(matrix, wide), run.n_columns
        else:
            left.append(wire)
    return matrix, tuple(sizes), left
