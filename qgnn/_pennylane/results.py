"""Compute a measurement's result from probabilities, samples, a state or a density matrix.

Those may be tensors, arrays or autograd's boxes, so ``qml.math`` does the arithmetic. Any batch is
their first dimension.
"""

from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.measurements import MeasurementProcess, StateMP
from pennylane.wires import Wires
from torch import Tensor

from qgnn._pennylane.steps import Labels


def product(values: Any, factor: Any) -> Any:
    """A tensor cannot be multiplied by an array."""
    if isinstance(values, Tensor) and isinstance(factor, np.ndarray):
        return values * values.new_tensor(np.asarray(factor))
    return values * factor


def columns_of(table: Any) -> Any:
    """Users edit results in place, which torch does not allow for the views that unbind gives."""
    return torch.ops.aten.unbind_copy.int(table, -1) if isinstance(table, Tensor) else table.T


def weighted_sum(table: Any, weights: np.ndarray) -> Any:
    return qml.math.sum(product(table, weights), axis=-1)


def marginal(table: Any, measured: Labels, wires: Labels) -> Any:
    """Return the probabilities of ``wires``, given those of the ``measured`` ones."""
    if wires == measured:
        return table
    rows = tuple(table.shape[:-1])
    order = [*wires, *(wire for wire in measured if wire not in wires)]
    axes = [*range(len(rows)), *(len(rows) + measured.index(wire) for wire in order)]
    shape = *rows, 2 ** len(wires), 2 ** (len(measured) - len(wires))
    reordered = qml.math.transpose(_by_wire(table, measured), axes)
    return qml.math.sum(qml.math.reshape(reordered, shape), axis=-1)


def of_probabilities(measurement: MeasurementProcess, table: Any) -> Any:
    """Return probabilities, a mean or a variance, from the probabilities in the eigenbasis."""
    if isinstance(measurement, qml.measurements.ProbabilityMP):
        return table
    eigenvalues = _array(measurement.eigvals()).real.astype(float)
    mean = weighted_sum(table, eigenvalues)
    if isinstance(measurement, qml.measurements.ExpectationMP):
        return mean
    return weighted_sum(table, eigenvalues**2) - mean**2


def of_samples(measurement: Any, bits: Any, measured: Labels, wires: Labels) -> Any:
    columns = [measured.index(wire) for wire in wires]
    return measurement.process_samples(_array(bits)[..., columns], Wires(wires))


def of_state(measurement: MeasurementProcess, state: Any, wires: Labels) -> Any:
    if type(measurement) is StateMP:
        return state
    if isinstance(measurement.obs, qml.SparseHamiltonian):
        # PennyLane would multiply in SciPy, which loses the gradient.
        entries = measurement.obs.sparse_matrix(wire_order=wires).tocoo()
        pairs = qml.math.conj(state[..., entries.row]) * state[..., entries.col]
        return qml.math.real(weighted_sum(pairs, entries.data))
    numbered = _numbered(measurement, wires)
    return qml.devices.qubit.measure(numbered, _by_wire(state, wires), state.ndim > 1)


def of_shadows(
    measurement: Any, state: Any, wires: Labels, shots: int | None, random: np.random.Generator
) -> Any:
    """PennyLane draws each shot's random basis and outcome from the state."""
    if state.ndim > 1:
        return np.stack([of_shadows(measurement, row, wires, shots, random) for row in state])
    amplitudes = _by_wire(_array(state), wires)
    return measurement.process_state_with_shots(amplitudes, Wires(wires), shots, rng=random)


def of_density(measurement: MeasurementProcess, density: Any, wires: Labels) -> Any:
    if isinstance(measurement, StateMP):
        return density
    return _numbered(measurement, wires).process_density_matrix(density, Wires(range(len(wires))))


def _numbered(measurement: MeasurementProcess, wires: Labels) -> Any:
    """PennyLane's arithmetic takes a wire's label for its position."""
    return measurement.map_wires({wire: number for number, wire in enumerate(wires)})


def _by_wire(values: Any, wires: Labels) -> Any:
    return qml.math.reshape(values, (*values.shape[:-1], *[2] * len(wires)))


def _array(values: Any) -> np.ndarray:
    return np.asarray(qml.math.to_numpy(values))
