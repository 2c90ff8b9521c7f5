"""The quantum Fourier transform, and subtraction in its basis."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from qgnn.sim._description.circuit import Circuit, concatenate, from_operations
from qgnn.sim._description.gates import Gate, gate


def qft(wires: Sequence[int], n_wires: int) -> Circuit:
    """Send |x⟩ to Σ exp(2πixy/M)|y⟩/√M, with the first wire most significant."""
    operations: list[Gate | tuple[Gate, float]] = []
    for place, wire in enumerate(wires):
        operations.append(gate("h", wire))
        for distance, lower in enumerate(wires[place + 1 :], 1):
            operations.append((gate("p", wire, controls=(lower,)), math.pi / 2**distance))
    operations += [gate("swap", wires[i], wires[-1 - i]) for i in range(len(wires) // 2)]
    return from_operations(n_wires, operations)


def subtractor(minuend: Sequence[int], subtrahend: Sequence[int], n_wires: int) -> Circuit:
    """Send the integers |a⟩|b⟩ to |a - b mod M⟩|b⟩."""
    phase_gates = [
        (gate("p", target, controls=(control,)), -math.pi / 2 ** (len(minuend) - 1 - i - j))
        for i, target in enumerate(reversed(minuend))
        for j, control in enumerate(reversed(subtrahend))
        if i + j < len(minuend)
    ]
    transform = qft(minuend, n_wires)
    return concatenate([transform, from_operations(n_wires, phase_gates), transform.inverse()])


def subtractions(minuends: np.ndarray, subtrahends: np.ndarray, width: int) -> Circuit:
    """Encode a pair of integers for each row of angles, and subtract them."""
    bits = ((minuends << width | subtrahends)[:, None] >> np.arange(2 * width)[::-1]) & 1
    encoding = Circuit(2 * width, tuple(gate("ry", wire) for wire in range(2 * width)))
    subtracting = subtractor(range(width), range(width, 2 * width), 2 * width)
    return concatenate([encoding.with_angles(torch.from_numpy(np.pi * bits)), subtracting])
