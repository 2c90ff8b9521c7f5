"""The compiled loops of ``rotations.py``: a circuit of RY gates, and its adjoint."""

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
    total,
    vector_loop,
)

Array = Any


@vector_loop
def rotate(
    pairs: Array, ends: Array, cosines: Array, sines: Array, states: Array, out: Array, room: Array
) -> None:
    """Rotate pairs of amplitudes in order. Angle k has the ``pairs`` from ``ends[k]`` to the next.

    Each lane of a vector holds one state, and ``room`` has a vector for each amplitude.
    """
    for first in range(0, len(states), BYTES // room.itemsize):
        clear(room, out.shape[1])
        into_lanes(states, first, room, 0, 1)
        for slot in range(len(cosines)):
            cos, sin = filled(room, cosines[slot]), filled(room, sines[slot])
            for step in range(ends[slot], ends[slot + 1]):
                low, high = pairs[np.uint64(step), 0], pairs[np.uint64(step), 1]
                a, b = load(room, low), load(room, high)
                store(room, low, cos * a - sin * b)
                store(room, high, sin * a + cos * b)
        out_of_lanes(room, first, out)


@vector_loop
def rotate_back(
    pairs: Array,
    ends: Array,
    cosines: Array,
    sines: Array,
    final: Array,
    cotangents: Array,
    room: Array,
    by_states: Array,
    by_angles: Array,
) -> None:
    """The adjoint method: undo each rotation on states and cotangents, and add to ``by_angles``.

    An amplitude and its gradient lie side by side in ``room``.
    """
    for first in range(0, len(final), BYTES // room.itemsize):
        into_lanes(cotangents, first, room, 0, 2)
        into_lanes(final, first, room, 1, 2)
        for slot in range(len(cosines) - 1, -1, -1):
            cos, sin = filled(room, cosines[slot]), filled(room, sines[slot])
            by_angle = filled(room, 0)
            for step in range(ends[slot], ends[slot + 1]):
                low, high = 2 * pairs[np.uint64(step), 0], 2 * pairs[np.uint64(step), 1]
                by_a, a = load(room, low), load(room, low + 1)
                by_b, b = load(room, high), load(room, high + 1)
                by_angle = by_angle + (by_b * a - by_a * b)
                store(room, low, cos * by_a + sin * by_b)
                store(room, low + 1, cos * a + sin * b)
                store(room, high, cos * by_b - sin * by_a)
                store(room, high + 1, cos * b - sin * a)
            by_angles[slot] += total(by_angle) / 2
        for index in range(by_states.shape[1]):
            store(room, index, load(room, 2 * index))
        out_of_lanes(room, first, by_states)
