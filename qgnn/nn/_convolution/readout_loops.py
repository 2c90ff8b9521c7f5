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
    gradients, scale_gradient = np.zeros(probabilities.shape[1], probabilities.dtype), 0.0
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
        scale_gradient += moved * gains[node]
        row, result, twice = (
            amplitudes[node],
            amplitude_gradients[node],
            probabilities.dtype.type(2 / totals[node]),
        )
        if group == 1:
            for index in range(len(row)):
                result[index] = (gradients[index] - mean) * twice * row[index]
        else:
            for outcome in range(len(pooled)):
                for index in range(outcome * group, (outcome + 1) * group):
                    result[index] = (gradients[outcome] - mean) * twice * row[index]
    return scale_gradient
