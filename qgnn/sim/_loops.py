"""The three inner loops of a convolution on the CPU. Numba compiles each on its first use.

Each has a plain torch twin, which other devices, second derivatives and ``torch.func`` take.
"""

import math

import numpy as np

from qgnn._support.jit import compiled

# States go through the whole circuit this many at a time, which keeps them in the cache.
_LANES = 32
_compiled = compiled(
    nogil=True, fastmath={"reassoc", "contract", "arcp", "nsz"}, error_model="numpy"
)


@_compiled
def aggregate(
    sources: np.ndarray, targets: np.ndarray, weights: np.ndarray, x: np.ndarray, out: np.ndarray
) -> None:
    """Add weight·x[source] to out[target], for each edge."""
    for edge in range(len(weights)):
        weight, source, target = weights[edge], np.uint64(sources[edge]), np.uint64(targets[edge])
        for channel in range(x.shape[1]):
            out[target, channel] += weight * x[source, channel]


@_compiled
def _load(rows: np.ndarray, first: int, lanes: np.ndarray) -> None:
    lanes[:] = 0
    for lane in range(min(_LANES, len(rows) - first)):
        for index in range(rows.shape[1]):
            lanes[index, lane] = rows[first + lane, index]


@_compiled
def _store(lanes: np.ndarray, first: int, rows: np.ndarray) -> None:
    for lane in range(min(_LANES, len(rows) - first)):
        for index in range(rows.shape[1]):
            rows[first + lane, index] = lanes[index, lane]


@_compiled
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


@_compiled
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


@_compiled
def read_probabilities(
    amplitudes: np.ndarray, probabilities: np.ndarray, totals: np.ndarray
) -> bool:
    """Write each row's pooled, normalised squares. Return False if any is out of range."""
    group, in_range = amplitudes.shape[1] // probabilities.shape[1], True
    for node in range(len(amplitudes)):
        row, pooled, total = amplitudes[node], probabilities[node], amplitudes.dtype.type(0)
        if group == 1:
            for outcome in range(len(pooled)):
                pooled[outcome] = row[outcome] * row[outcome]
        else:
            pooled[:] = 0
            for outcome in range(len(pooled)):
                for index in range(outcome * group, (outcome + 1) * group):
                    pooled[outcome] += row[index] * row[index]
        for outcome in range(len(pooled)):
            total += pooled[outcome]
        totals[node], in_range = total, in_range and 1e-15 < total < 1e15
        for outcome in range(len(pooled)):
            pooled[outcome] /= total
    return in_range


@_compiled
def read_magnitudes(
    probabilities: np.ndarray,
    gains: np.ndarray,
    constants: np.ndarray,
    bias: np.ndarray,
    out: np.ndarray,
) -> None:
    count, floor, centre, scale = constants
    for node in range(len(out)):
        pooled, result, factor = probabilities[node], out[node], scale * gains[node]
        for channel in range(len(result)):
            root = math.sqrt(count * pooled[channel] + floor)
            result[channel] = factor * (root - centre) + bias[channel]


@_compiled
def read_back(
    amplitudes: np.ndarray,
    probabilities: np.ndarray,
    totals: np.ndarray,
    gains: np.ndarray,
    cotangents: np.ndarray,
    constants: np.ndarray,
    by_amplitudes: np.ndarray,
) -> float:
    """Backpropagate through both readouts, or without ``constants`` through the first.

    Return the scale's gradient.
    """
    gradients, by_scale = np.zeros(probabilities.shape[1], probabilities.dtype), 0.0
    group, zero = amplitudes.shape[1] // probabilities.shape[1], probabilities.dtype.type(0)
    for node in range(len(amplitudes)):
        pooled, given, mean, moved = probabilities[node], cotangents[node], zero, zero
        if len(constants):
            count, floor, centre, scale = constants
            factor = probabilities.dtype.type(scale * gains[node] * count / 2)
            for channel in range(len(given)):
                root = math.sqrt(count * pooled[channel] + floor)
                moved += given[channel] * (root - centre)
                gradients[channel] = given[channel] * factor / root
        else:
            for channel in range(len(given)):
                gradients[channel] = given[channel]
        for channel in range(len(given)):
            mean += gradients[channel] * pooled[channel]
        by_scale += moved * gains[node]
        row, result, twice = (
            amplitudes[node],
            by_amplitudes[node],
            probabilities.dtype.type(2 / totals[node]),
        )
        if group == 1:
            for index in range(len(row)):
                result[index] = (gradients[index] - mean) * twice * row[index]
        else:
            for outcome in range(len(pooled)):
                for index in range(outcome * group, (outcome + 1) * group):
                    result[index] = (gradients[outcome] - mean) * twice * row[index]
    return by_scale
