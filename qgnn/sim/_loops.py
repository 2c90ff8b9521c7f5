"""Inner loops for the CPU: a sparse product, and circuits of RY gates with their adjoint.

Each has a plain torch twin, which other devices, second derivatives and ``torch.func`` take.
"""

import numpy as np

from qgnn._support.jit import inner_loop

# States go through the whole circuit this many at a time, which keeps them in the cache.
_LANES = 32


@inner_loop
def aggregate(
    sources: np.ndarray, targets: np.ndarray, weights: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add weight·x[source] to out[target], for each edge."""
    for edge in range(len(weights)):
        weight, source, target = weights[edge], np.uint64(sources[edge]), np.uint64(targets[edge])
        for channel in range(x.shape[1]):
            out[target, channel] += weight * x[source, channel]


@inner_loop
def _load(rows: np.ndarray, first: int, lanes: np.ndarray) -> None:
    lanes[:] = 0
    for lane in range(min(_LANES, len(rows) - first)):
        for index in range(rows.shape[1]):
            lanes[index, lane] = rows[first + lane, index]


@inner_loop
def _store(lanes: np.ndarray, first: int, rows: np.ndarray) -> None:
    for lane in range(min(_LANES, len(rows) - first)):
        for index in range(rows.shape[1]):
            rows[first + lane, index] = lanes[index, lane]


@inner_loop
def rotate(
    plan: np.ndarray, cosines: np.ndarray, sines: np.ndarray, states: np.ndarray, out: np.ndarray
) -> None:
    """Rotate pairs of amplitudes in order: row r of the plan is two indices and an angle's slot."""
    lanes = np.empty((out.shape[1], _LANES), out.dtype)
    for first in range(0, len(states), _LANES):
        _load(states, first, lanes)
        for step in range(len(plan)):
            low, high, slot = lanes[plan[step, 0]], lanes[plan[step, 1]], plan[step, 2]
            cos, sin = cosines[slot], sines[slot]
            for lane in range(len(low)):
                a, b = low[lane], high[lane]
                low[lane], high[lane] = cos * a - sin * b, sin * a + cos * b
        _store(lanes, first, out)


@inner_loop
def rotate_back(
    plan: np.ndarray,
    cosines: np.ndarray,
    sines: np.ndarray,
    final: np.ndarray,
    cotangents: np.ndarray,
    by_states: np.ndarray,
) -> np.ndarray:
    """The adjoint method: undo each rotation on states and cotangents.

    Return the angles' gradient.
    """
    lanes = np.empty((final.shape[1], _LANES), final.dtype)
    gradients, by_angles = np.empty_like(lanes), np.zeros(len(cosines))
    for first in range(0, len(final), _LANES):
        _load(final, first, lanes)
        _load(cotangents, first, gradients)
        for step in range(len(plan) - 1, -1, -1):
            i, j, slot = plan[step, 0], plan[step, 1], plan[step, 2]
            low, high, by_low, by_high = lanes[i], lanes[j], gradients[i], gradients[j]
            cos, sin, total = cosines[slot], sines[slot], final.dtype.type(0)
            for lane in range(len(low)):
                a, b, by_a, by_b = low[lane], high[lane], by_low[lane], by_high[lane]
                total += by_b * a - by_a * b
                low[lane], high[lane] = cos * a + sin * b, cos * b - sin * a
                by_low[lane], by_high[lane] = cos * by_a + sin * by_b, cos * by_b - sin * by_a
            by_angles[slot] += total / 2
        _store(gradients, first, by_states)
    return by_angles
