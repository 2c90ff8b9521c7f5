"""The inner loops of the readout on the CPU. ``Channels`` computes the same in plain torch."""

import math

import numpy as np

from qgnn._support.jit import inner_loop


@inner_loop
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
            for outcome in range(len(pooled)):
                first, weight = np.uint64(outcome * group), amplitudes.dtype.type(0)
                for index in range(first, first + np.uint64(group)):
                    weight += row[index] * row[index]
                pooled[outcome] = weight
        for outcome in range(len(pooled)):
            total += pooled[outcome]
        totals[node], in_range = total, in_range and 1e-15 < total < 1e15
        for outcome in range(len(pooled)):
            pooled[outcome] /= total
    return in_range


@inner_loop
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


@inner_loop
def readout_backward(
    amplitudes: np.ndarray,
    probabilities: np.ndarray,
    totals: np.ndarray,
    gains: np.ndarray,
    cotangents: np.ndarray,
    constants: np.ndarray,
    amplitude_gradients: np.ndarray,
) -> float:
    """Backpropagate through both readouts, or without ``constants`` through the first.

    Return the scale's gradient.
    """
    n_outcomes, n_channels, real = probabilities.shape[1], cotangents.shape[1], totals.dtype.type
    group, zero = amplitudes.shape[1] // n_outcomes, real(0)
    gradients, scale_gradient = np.zeros(n_outcomes, totals.dtype), 0.0
    count = floor = centre = scale = zero
    if len(constants):
        count, floor, centre, scale = constants
    # Views of the rows would read better, but Numba counts references to them for every node.
    for node in range(len(amplitudes)):
        mean = moved = zero
        if len(constants):
            factor = real(scale * gains[node] * count / 2)
            for channel in range(n_channels):
                root = math.sqrt(count * probabilities[node, channel] + floor)
                moved += cotangents[node, channel] * (root - centre)
                gradients[channel] = cotangents[node, channel] * factor / root
        else:
            for channel in range(n_channels):
                gradients[channel] = cotangents[node, channel]
        for channel in range(n_channels):
            mean += gradients[channel] * probabilities[node, channel]
        scale_gradient += moved * gains[node]
        twice = real(2 / totals[node])
        if group == 1:
            for index in range(n_outcomes):
                by_square = (gradients[index] - mean) * twice
                amplitude_gradients[node, index] = by_square * amplitudes[node, index]
        else:
            for outcome in range(n_outcomes):
                first, by_square = np.uint64(outcome * group), (gradients[outcome] - mean) * twice
                for index in range(first, first + np.uint64(group)):
                    amplitude_gradients[node, index] = by_square * amplitudes[node, index]
    return scale_gradient
