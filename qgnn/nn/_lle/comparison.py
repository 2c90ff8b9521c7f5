"""Circuits on two states: the overlap test, the swap test and the partial swap."""

from collections.abc import Sequence

import numpy as np
import torch

from qgnn.circuits._amplitudes import pad_to, prepare, qubits_for
from qgnn.circuits._tree import load
from qgnn.sim._description.circuit import Circuit, concatenate, from_operations
from qgnn.sim._description.gates import gate


def overlap_test(first: np.ndarray, second: np.ndarray) -> Circuit:
    """Interfere two normalised vectors. Wire 0 reads 0 with probability (1 + ⟨a|b⟩)/2."""
    return interference(first / np.linalg.norm(first), second / np.linalg.norm(second))


def overlap_tests(first: np.ndarray, others: np.ndarray) -> Circuit:
    """Return overlap tests of a unit vector with the unit ``others``, one per row of angles."""
    pairs = torch.from_numpy(np.stack(np.broadcast_arrays(first, others), 1))
    encoding = load(pad_to(pairs, 2 ** qubits_for(len(first))).flatten(1))
    return concatenate([encoding, Circuit(1, (gate("h", 0),))])


def interference(first: np.ndarray, second: np.ndarray) -> Circuit:
    """Prepare |0⟩|a + b⟩ + |1⟩|a - b⟩, normalised as a whole, so that the lengths count."""
    n_wires = 1 + qubits_for(len(first))
    both = np.pad([first, second], ((0, 0), (0, 2 ** (n_wires - 1) - len(first))))
    return concatenate(
        [prepare(both.ravel(), range(n_wires), n_wires), Circuit(1, (gate("h", 0),))]
    )


def swap_test(flag: int, first: Sequence[int], second: Sequence[int], n_wires: int) -> Circuit:
    """Leave ``flag`` at 0 with probability (1 + |⟨a|b⟩|²)/2, which loses the overlap's sign."""
    swaps = [gate("swap", *pair, controls=(flag,)) for pair in zip(first, second, strict=True)]
    return Circuit(n_wires, (gate("h", flag), *swaps, gate("h", flag)))


def swap_tests(first: np.ndarray, others: np.ndarray) -> Circuit:
    """Return swap tests of a unit vector with the unit ``others``, one per row of angles."""
    width = qubits_for(len(first))
    left, right = range(1, 1 + width), range(1 + width, 1 + 2 * width)
    encodings = [
        load(pad_to(torch.tensor(rows), 2**width)).on(wires, right.stop)
        for rows, wires in zip(np.broadcast_arrays(first, others), (left, right), strict=True)
    ]
    return concatenate([*encodings, swap_test(0, left, right, right.stop)])


def partial_swap(
    time: float,
    flag: int,
    first: Sequence[int],
    second: Sequence[int],
    n_wires: int,
    controls: tuple[int, ...] = (),
) -> Circuit:
    """Apply exp(-i·time·SWAP). With a copy of ρ in ``second``, ``first`` evolves under ρ.

    The swap test writes the swap's eigenvalue on ``flag``, which starts and ends at 0.
    """
    test = swap_test(flag, first, second, n_wires)
    rotation = from_operations(n_wires, [(gate("rz", flag, controls=controls), 2 * time)])
    return concatenate([test, rotation, test])
