"""Run a plan on the CPU, with one row in each lane of a vector.

Amplitude i is the vectors 2i and 2i + 1 of a state: its real and its imaginary part. A pass's
rotations multiply to U = w·I - i·(x·X + y·Y + z·Z), which is a unit quaternion in each lane.

Gradients come from the adjoint method. Let λ be the gradient by the state ψ after a pass. The
gradient by the angle of its last rotation exp(-i·angle·P) is Im⟨λ|P|ψ⟩. Those three numbers, for X,
Y and Z, rotate like a Bloch vector, which gives the earlier rotations' gradients with no more work.

The loops share one file, since Numba's cache watches only the file of the outermost one.
"""

import math
from typing import Any

import numpy as np

from qgnn._support.lanes import (
    BYTES,
    clear,
    filled,
    into_lanes,
    load,
    out_of_lanes,
    store,
    trailing_zeros,
    vector_loop,
    vector_step,
)
from qgnn.sim._engines.rows.passes import X, Y
from qgnn.sim._engines.rows.plan import Tables
from qgnn.sim._engines.rows.walks import ABOUT_X, ABOUT_Y, PHASE, TABLE, TABLE_BITS

Array = Any
Vector = Any
# A table of phases in the first half, and their gradients in the second.
_TABLE_ROOM = 4 << TABLE_BITS
# A state is copied to and from the rows in blocks, which fit that room and the nearest cache.
_BLOCK = 1 << TABLE_BITS


def room_for(tables: Tables, n_values: int) -> int:
    """Return how many vectors :func:`run` works in."""
    n_angles = len(tables.row_columns) + len(tables.shared_columns)
    n_read = 0 if len(tables.sources) else n_values
    return _TABLE_ROOM + 4 * tables.size + 3 * n_angles + n_read


@vector_loop
def pick_angles(columns: Array, factors: Array, by_row: Array, angles: Array) -> None:
    for row in range(len(angles)):
        for index in range(angles.shape[1]):
            angles[row, index] = by_row[row, np.uint64(columns[index])] * factors[index]


@vector_loop
def run(
    tables: Tables,
    cosines: Array,
    sines: Array,
    shared: Array,
    starts: Array,
    room: Array,
    kept: Array,
    values: Array,
    backwards: bool,
    by_rows: Array,
    by_shared: Array,
    by_starts: Array,
) -> None:
    """Fill ``values`` ``[rows, K]``, or if ``backwards`` take them as cotangents.

    A state fills them with the real and the imaginary part of each amplitude.

    Args:
        cosines, sines: ``[rows, A]``, of the angles by row.
        shared: The table of shared angles.
        starts: ``[rows, 2·C]``, the real and imaginary parts of the first amplitudes, if any.
        kept: Empty, or room for the final states, which spares the backward pass running forwards.
        by_rows, by_shared, by_starts: The gradients by both tables are added to the first two, and
            the third receives that by ``starts``.
    """
    lanes, n_by_row = BYTES // room.itemsize, cosines.shape[1]
    n_angles, length = n_by_row + len(tables.shared_columns), 2 * tables.size * lanes
    table, room = room[: _TABLE_ROOM * lanes], room[_TABLE_ROOM * lanes :]
    state, spare, rest = room[:length], room[length : 2 * length], room[2 * length :]
    angles, by_angles = rest[: 2 * n_angles * lanes], rest[2 * n_angles * lanes :]
    read, zero = rest[3 * n_angles * lanes :], filled(room, 0)
    for index in range(n_by_row, n_angles):
        column, factor = (
            tables.shared_columns[index - n_by_row],
            tables.shared_factors[index - n_by_row],
        )
        angle = factor * (1.0 if column < 0 else shared[column])
        store(angles, 2 * index, filled(room, math.cos(angle)))
        store(angles, 2 * index + 1, filled(room, math.sin(angle)))
        store(by_angles, index, zero)

    for first in range(0, len(values), lanes):
        into_lanes(cosines, first, angles, 0, 2)
        into_lanes(sines, first, angles, 1, 2)
        final = kept[first // lanes * length :]
        if backwards and len(kept):
            _copy(final, state, 2 * tables.size)
        else:
            clear(state, 2 * tables.size)
            store(state, 0, filled(room, 1))
            into_lanes(starts, first, state, 0, 1)
            for index in range(tables.n_passes):
                if tables.passes[index, 0] == TABLE:
                    _multiply(tables, index, angles, state, table)
                elif tables.passes[index, 0] == PHASE:
                    _shift(tables, index, angles, state)
                else:
                    _rotate(tables, index, angles, state)
        if not backwards:
            _copy(state, final, 2 * tables.size if len(kept) else 0)
            if len(tables.sources):
                _write_state(tables.sources, state, table, first, values)
            else:
                clear(read, values.shape[1])
                _read(tables, state, spare, read)
                out_of_lanes(read, first, values)
            continue
        if len(tables.sources):
            _load_state(tables.sources, values, first, table, spare)
        else:
            into_lanes(values, first, read, 0, 1)
            _read_back(tables, state, spare, read)
        clear(by_angles, n_by_row)
        for index in range(tables.n_passes - 1, -1, -1):
            if tables.passes[index, 0] == TABLE:
                _multiply_back(tables, index, angles, state, spare, by_angles, table)
            elif tables.passes[index, 0] == PHASE:
                _shift_back(tables, index, angles, state, spare, by_angles)
            else:
                _rotate_back(tables, index, angles, state, spare, by_angles)
        out_of_lanes(spare, first, by_starts)
        for index in range(n_by_row):
            column, factor = np.uint64(tables.row_columns[index]), tables.row_factors[index]
            for lane in range(min(lanes, len(values) - first)):
                by_rows[np.uint64(first + lane), column] += factor * by_angles[index * lanes + lane]

    for index in range(n_by_row, n_angles if backwards else 0):
        column, factor = (
            tables.shared_columns[index - n_by_row],
            tables.shared_factors[index - n_by_row],
        )
        for lane in range(lanes if column >= 0 else 0):
            by_shared[column] += factor * by_angles[index * lanes + lane]


@vector_step
def _copy(source: Array, target: Array, count: int) -> None:
    for index in range(count):
        store(target, index, load(source, index))


# Rotations.


@vector_step
def _quaternion(rotations: Array, first: int, last: int, angles: Array) -> Any:
    w, x = filled(angles, 1), filled(angles, 0)
    y = z = x
    for index in range(first, last):
        axis, angle = rotations[index, 0], rotations[index, 1]
        c, s = load(angles, 2 * angle), load(angles, 2 * angle + 1)
        if axis == X:
            w, x, y, z = c * w - s * x, c * x + s * w, c * y - s * z, c * z + s * y
        elif axis == Y:
            w, x, y, z = c * w - s * y, c * x + s * z, c * y + s * w, c * z - s * x
        else:
            w, x, y, z = c * w - s * z, c * x - s * y, c * y + s * x, c * z + s * w
    return w, x, y, z


@vector_step
def _pair(state: Array, low: int, high: int) -> Any:
    a, b = 2 * low, 2 * high
    return load(state, a), load(state, a + 1), load(state, b), load(state, b + 1)


@vector_step
def _store_rotated(
    kind: int, quaternion: Any, pair: Any, state: Array, low: int, high: int
) -> None:
    (w, x, y, z), (ar, ai, br, bi) = quaternion, pair
    if kind == ABOUT_X:
        new = w * ar + x * bi, w * ai - x * br, w * br + x * ai, w * bi - x * ar
    elif kind == ABOUT_Y:
        new = w * ar - y * br, w * ai - y * bi, w * br + y * ar, w * bi + y * ai
    else:
        new = (
            w * ar + z * ai - y * br + x * bi,
            w * ai - z * ar - y * bi - x * br,
            w * br - z * bi + y * ar + x * ai,
            w * bi + z * br + y * ai - x * ar,
        )
    store(state, 2 * low, new[0])
    store(state, 2 * low + 1, new[1])
    store(state, 2 * high, new[2])
    store(state, 2 * high + 1, new[3])


@vector_step
def _rotate(tables: Tables, number: int, angles: Array, state: Array) -> None:
    passes, steps = tables.passes, tables.steps
    kind, index, flip = passes[number, 0], passes[number, 3], passes[number, 4]
    quaternion = _quaternion(tables.rotations, passes[number, 1], passes[number, 2], angles)
    for count in range(1, passes[number, 5] + 1):
        pair = _pair(state, index, index ^ flip)
        _store_rotated(kind, quaternion, pair, state, index, index ^ flip)
        index ^= steps[number, np.uint64(trailing_zeros(count))]


@vector_step
def _rotate_back(
    tables: Tables, number: int, angles: Array, state: Array, adjoint: Array, by_angles: Array
) -> None:
    passes, steps, rotations = tables.passes, tables.steps, tables.rotations
    kind, index, flip = passes[number, 0], passes[number, 3], passes[number, 4]
    w, x, y, z = _quaternion(rotations, passes[number, 1], passes[number, 2], angles)
    zero = by_x = by_y = by_z = filled(state, 0)
    inverse = w, zero - x, zero - y, zero - z
    for count in range(1, passes[number, 5] + 1):
        ar, ai, br, bi = pair = _pair(state, index, index ^ flip)
        cr, ci, dr, di = adjoint_pair = _pair(adjoint, index, index ^ flip)
        if kind != ABOUT_Y:
            by_x = by_x + (cr * bi - ci * br + dr * ai - di * ar)
        if kind != ABOUT_X:
            by_y = by_y + (dr * ar + di * ai - cr * br - ci * bi)
        if kind != ABOUT_X and kind != ABOUT_Y:
            by_z = by_z + (cr * ai - ci * ar - dr * bi + di * br)
        _store_rotated(kind, inverse, pair, state, index, index ^ flip)
        _store_rotated(kind, inverse, adjoint_pair, adjoint, index, index ^ flip)
        index ^= steps[number, np.uint64(trailing_zeros(count))]
    for place in range(passes[number, 2] - 1, passes[number, 1] - 1, -1):
        axis, angle = rotations[place, 0], rotations[place, 1]
        c, s = load(angles, 2 * angle), load(angles, 2 * angle + 1)
        c, s = c * c - s * s, (c + c) * s
        if axis == X:
            gradient, by_y, by_z = by_x, c * by_y + s * by_z, c * by_z - s * by_y
        elif axis == Y:
            gradient, by_z, by_x = by_y, c * by_z + s * by_x, c * by_x - s * by_z
        else:
            gradient, by_x, by_y = by_z, c * by_x + s * by_y, c * by_y - s * by_x
        store(by_angles, angle, load(by_angles, angle) + gradient)


# Phases, one by one or from a table.


@vector_step
def _shift_phase(cosine: Vector, sine: Vector, state: Array, index: int) -> Any:
    """Return the amplitude as it was before."""
    real, imag = load(state, 2 * index), load(state, 2 * index + 1)
    store(state, 2 * index, cosine * real - sine * imag)
    store(state, 2 * index + 1, cosine * imag + sine * real)
    return real, imag


@vector_step
def _shift(tables: Tables, number: int, angles: Array, state: Array) -> None:
    passes, index = tables.passes, tables.passes[number, 3]
    cosine, _, _, sine = _quaternion(tables.rotations, passes[number, 1], passes[number, 2], angles)
    for count in range(1, passes[number, 5] + 1):
        _shift_phase(cosine, sine, state, index)
        index ^= tables.steps[number, np.uint64(trailing_zeros(count))]


@vector_step
def _shift_back(
    tables: Tables, number: int, angles: Array, state: Array, adjoint: Array, by_angles: Array
) -> None:
    passes, index, zero = tables.passes, tables.passes[number, 3], filled(state, 0)
    cosine, _, _, sine = _quaternion(tables.rotations, passes[number, 1], passes[number, 2], angles)
    gradient, sine = zero, zero - sine
    for count in range(1, passes[number, 5] + 1):
        ar, ai = _shift_phase(cosine, sine, state, index)
        cr, ci = _shift_phase(cosine, sine, adjoint, index)
        gradient = gradient + (ci * ar - cr * ai)
        index ^= tables.steps[number, np.uint64(trailing_zeros(count))]
    _add_to_angles(tables, number, gradient, by_angles)


@vector_loop
def _fill(tables: Tables, number: int, angles: Array, table: Array) -> None:
    for entry in range(tables.passes[number, 4]):
        store(table, 2 * entry, filled(table, 1))
        store(table, 2 * entry + 1, filled(table, 0))
    for part in range(tables.passes[number, 1], tables.passes[number, 2]):
        _shift(tables, part, angles, table)


@vector_loop
def _multiply(tables: Tables, number: int, angles: Array, state: Array, table: Array) -> None:
    _fill(tables, number, angles, table)
    entry = 0
    for index in range(tables.passes[number, 5]):
        _shift_phase(load(table, 2 * entry), load(table, 2 * entry + 1), state, index)
        entry ^= tables.steps[number, np.uint64(trailing_zeros(index + 1))]


@vector_loop
def _multiply_back(
    tables: Tables,
    number: int,
    angles: Array,
    state: Array,
    adjoint: Array,
    by_angles: Array,
    table: Array,
) -> None:
    """Sum the gradient by the phase for each entry. A part's gradient is that of its entries."""
    passes, by_phase, zero = tables.passes, table[len(table) // 2 :], filled(state, 0)
    _fill(tables, number, angles, table)
    clear(by_phase, passes[number, 4])
    entry = 0
    for index in range(passes[number, 5]):
        cosine, sine = load(table, 2 * entry), zero - load(table, 2 * entry + 1)
        ar, ai = _shift_phase(cosine, sine, state, index)
        cr, ci = _shift_phase(cosine, sine, adjoint, index)
        store(by_phase, entry, load(by_phase, entry) + ci * ar - cr * ai)
        entry ^= tables.steps[number, np.uint64(trailing_zeros(index + 1))]
    for part in range(passes[number, 1], passes[number, 2]):
        gradient, entry = zero, passes[part, 3]
        for count in range(1, passes[part, 5] + 1):
            gradient = gradient + load(by_phase, entry)
            entry ^= tables.steps[part, np.uint64(trailing_zeros(count))]
        _add_to_angles(tables, part, gradient, by_angles)


@vector_step
def _add_to_angles(tables: Tables, number: int, gradient: Vector, by_angles: Array) -> None:
    for place in range(tables.passes[number, 1], tables.passes[number, 2]):
        angle = tables.rotations[place, 1]
        store(by_angles, angle, load(by_angles, angle) + gradient)


# Reading the final state.


@vector_loop
def _write_state(sources: Array, state: Array, block: Array, first: int, rows: Array) -> None:
    lanes = BYTES // state.itemsize
    for start in range(0, len(sources), _BLOCK):
        count = min(_BLOCK, len(sources) - start)
        for place in range(count):
            index = sources[start + place]
            for part in range(2):
                vector = load(state, 2 * index + part) if index >= 0 else filled(state, 0)
                store(block, 2 * place + part, vector)
        for lane in range(min(lanes, len(rows) - first)):
            row = rows[first + lane, 2 * start :]
            for column in range(2 * count):
                row[np.uint64(column)] = block[np.uint64(column * lanes + lane)]


@vector_loop
def _load_state(sources: Array, rows: Array, first: int, block: Array, state: Array) -> None:
    lanes = BYTES // state.itemsize
    clear(block, 2 * _BLOCK)
    for start in range(0, len(sources), _BLOCK):
        count = min(_BLOCK, len(sources) - start)
        for lane in range(min(lanes, len(rows) - first)):
            row = rows[first + lane, 2 * start :]
            for column in range(2 * count):
                block[np.uint64(column * lanes + lane)] = row[np.uint64(column)]
        for place in range(count):
            index = sources[start + place]
            for part in range(2 if index >= 0 else 0):
                store(state, 2 * index + part, load(block, 2 * place + part))


@vector_loop
def _walsh_hadamard(vectors: Array, size: int) -> None:
    """Entry m becomes Σ_i (-1)^(parity of i AND m)·entry i, which serves every string of Zs."""
    half = 1
    while half < size:
        for count in range(size // 2):
            low = count + (count & -half)
            a, b = load(vectors, low), load(vectors, low + half)
            store(vectors, low, a + b)
            store(vectors, low + half, a - b)
        half *= 2


@vector_step
def _times_pauli(terms: Array, term: int, state: Array, index: int) -> Any:
    """Return the amplitude that the Pauli string sends from ``index`` to its partner."""
    bits = index & terms[term, 1]
    for shift in (32, 16, 8, 4, 2, 1):
        bits ^= bits >> shift
    sign = filled(state, 1 - 2 * ((bits ^ terms[term, 2] >> 1) & 1))
    real, imag = sign * load(state, 2 * index), sign * load(state, 2 * index + 1)
    return (filled(state, 0) - imag, real) if terms[term, 2] & 1 else (real, imag)


@vector_loop
def _read(tables: Tables, state: Array, spare: Array, read: Array) -> None:
    terms, size = tables.terms, tables.size
    for index in range(size):
        real, imag = load(state, 2 * index), load(state, 2 * index + 1)
        if len(terms):
            store(spare, index, real * real + imag * imag)
        else:
            outcome = tables.outcomes[index]
            store(read, outcome, load(read, outcome) + real * real + imag * imag)
    if len(terms):
        _walsh_hadamard(spare, size)
    for term in range(len(terms)):
        flips, total = terms[term, 0], filled(state, 0)
        if flips == 0:
            total = load(spare, terms[term, 1])
        for index in range(size if flips > 0 else 0):
            real, imag = _times_pauli(terms, term, state, index)
            partner = 2 * (index ^ flips)
            total = total + (load(state, partner) * real + load(state, partner + 1) * imag)
        store(read, term, total)


@vector_loop
def _read_back(tables: Tables, state: Array, adjoint: Array, cotangents: Array) -> None:
    """Set ``adjoint`` to 2·Σ cotangent·observable·ψ."""
    terms, size, two = tables.terms, tables.size, filled(state, 2)
    if len(terms):
        clear(adjoint, size)
        for term in range(len(terms)):
            if terms[term, 0] == 0:
                mask = terms[term, 1]
                store(adjoint, mask, load(adjoint, mask) + load(cotangents, term))
        _walsh_hadamard(adjoint, size)
    # From the end, so that no diagonal entry is overwritten before it is used.
    for index in range(size - 1, -1, -1):
        entry = load(adjoint, index) if len(terms) else load(cotangents, tables.outcomes[index])
        store(adjoint, 2 * index + 1, two * entry * load(state, 2 * index + 1))
        store(adjoint, 2 * index, two * entry * load(state, 2 * index))
    for term in range(len(terms)):
        flips, factor = terms[term, 0], two * load(cotangents, term)
        for index in range(size if flips > 0 else 0):
            real, imag = _times_pauli(terms, term, state, index)
            partner = 2 * (index ^ flips)
            store(adjoint, partner, load(adjoint, partner) + factor * real)
            store(adjoint, partner + 1, load(adjoint, partner + 1) + factor * imag)
