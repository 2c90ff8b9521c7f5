"""Amplitude encoding: as a vector, and as the gates that prepare it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from qgnn._support.checks import check_finite
from qgnn.sim._description.circuit import Circuit, concatenate
from qgnn.sim._description.gates import Gate, gate
from qgnn.sim._engines.outcomes import unit_rows


def qubits_for(size: int) -> int:
    """Return the number of qubits, at least one, whose register holds ``size`` values."""
    return max(1, (int(size) - 1).bit_length())


def pad_to(values: Tensor, size: int) -> Tensor:
    missing = size - values.shape[-1]
    return torch.nn.functional.pad(values, (0, missing)) if missing else values


def amplitude_encode(x: Tensor, n_wires: int | None = None) -> Tensor:
    """Encode each row of ``x`` in the amplitudes of a quantum state.

    A row x becomes the state x / ‖x‖, padded with zeros to ``2**n_wires`` amplitudes. The result is
    differentiable. A row of zeros cannot be normalised, so it becomes the basis state ``|0…0⟩`` and
    gets no gradient.

    Args:
        x: Real or complex values of shape ``[..., C]``. Integers become torch's default dtype.
        n_wires: The number of qubits. The default is the fewest that hold C amplitudes.

    Returns:
        States of unit length, of shape ``[..., 2**n_wires]``.

    >>> amplitude_encode(torch.tensor([3.0, 0.0, 4.0]))
    tensor([0.6000, 0.0000, 0.8000, 0.0000])
    """
    width = x.shape[-1] if x.dim() else 0
    n_wires = qubits_for(width) if n_wires is None else n_wires
    if not 0 < width <= 2**n_wires:
        raise ValueError(
            f"x has {width} values per row, but {n_wires} wire(s) hold 1 to {2**n_wires} "
            "amplitudes. Use more wires, or fewer values."
        )
    check_finite("x", x)
    if not (x.is_floating_point() or x.is_complex()):
        x = x.to(torch.get_default_dtype())
    states = unit_rows(pad_to(x, 2**n_wires))
    empty = states.detach().abs().amax(-1, keepdim=True) < 2.0**-n_wires
    return torch.where(empty, pad_to(empty.to(states.dtype), 2**n_wires), states)


def preparation_gates(wires: Sequence[int], with_phases: bool = False) -> list[Gate]:
    """Return the gates that prepare any state on ``wires``: a tree of multiplexed rotations."""
    wires = tuple(wires)
    levels = [(wires[level : level + 1], wires[:level]) for level in range(len(wires))]
    gates = [Gate("ry", *level, range(2 ** len(level[1]))) for level in levels]
    if with_phases:
        gates += [Gate("rz", *level, range(2 ** len(level[1]))) for level in levels]
        gates.append(gate("p", wires[0]))
    return gates


def prepare(amplitudes: np.ndarray, wires: Sequence[int], n_wires: int) -> Circuit:
    """Return the circuit that takes ``wires`` from 0 to ``amplitudes``, padded and normalised."""
    amplitudes = np.pad(amplitudes, (0, 2 ** len(wires) - len(amplitudes)))
    with_phases = np.iscomplexobj(amplitudes)
    # The last level takes signed amplitudes, so real states need no phases.
    weights = (np.abs(amplitudes) if with_phases else amplitudes).astype(float)
    angles: list[np.ndarray] = []
    for _ in wires:
        angles.insert(0, 2 * np.arctan2(weights[1::2], weights[::2]))
        weights = np.hypot(weights[::2], weights[1::2])
    if with_phases:
        angles += [part.numpy() for part in phase_angles(torch.tensor(np.angle(amplitudes)))]
    gates = tuple(preparation_gates(wires, with_phases))
    return Circuit(n_wires, gates, torch.from_numpy(np.concatenate(angles)))


def maximally_mixed(size: int, wires: range, n_wires: int) -> Circuit:
    """Entangle the first ``size`` values of ``wires`` with a copy on the wires after them."""
    copying = Circuit(n_wires, tuple(gate("x", w + len(wires), controls=(w,)) for w in wires))
    return concatenate([prepare(np.ones(size), wires, n_wires), copying])


def phase_angles(phases: Tensor) -> list[Tensor]:
    """Return the angles of the gates that ``with_phases`` adds, for one phase per amplitude."""
    levels: list[Tensor] = []
    while phases.shape[-1] > 2:
        levels.insert(0, phases[..., 1::2] - phases[..., ::2])
        phases = (phases[..., ::2] + phases[..., 1::2]) / 2
    # RZ and a phase gate on the first wire also set the global phase.
    return [-2 * phases[..., :1], *levels, phases[..., :1] + phases[..., 1:]]
