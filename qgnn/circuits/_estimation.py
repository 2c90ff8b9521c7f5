"""Phase estimation, and the circuits built on it: quantum counting and HHL."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch

from qgnn.circuits._evolution import Evolution
from qgnn.circuits._fourier import qft
from qgnn.circuits._program import Stage
from qgnn.circuits._search import Oracle, iteration, iterations
from qgnn.sim._description.circuit import Circuit, concatenate
from qgnn.sim._description.gates import Gate, gate


def hadamards(wires: Sequence[int], n_wires: int) -> Circuit:
    return Circuit(n_wires, tuple(gate("h", wire) for wire in wires))


def phase_estimation(
    evolution: Evolution,
    clock: Sequence[int],
    wires: Sequence[int],
    n_wires: int,
    outline: bool = False,
    work: bool = False,
) -> Circuit:
    """For an eigenvalue exp(2πiφ) of the evolution, write 2^t·φ into the t wires of ``clock``."""
    powers = [
        evolution.power(2**bit, control, wires, n_wires, outline, work)
        for bit, control in enumerate(reversed(clock))
    ]
    return concatenate([hadamards(clock, n_wires), *powers, qft(clock, n_wires).inverse()])


def counting(
    start: Circuit, oracle: Oracle, counter: Sequence[int], outline: bool = False
) -> Iterator[Stage]:
    """Estimate the phase of Grover's iteration.

    If the c wires of ``counter`` are measured as y, the fraction of marked states is sin²(πy/2^c).
    """
    yield "START", concatenate([start, hadamards(counter, start.n_wires)])
    for bit, control in enumerate(reversed(counter)):
        stages = list(iteration(start, oracle, (math.pi, math.pi), control))
        yield from iterations(stages, 2**bit, outline)
    yield "IQFT", qft(counter, start.n_wires).inverse()


def hhl(
    evolution: Evolution,
    function: Callable[[np.ndarray], np.ndarray],
    flag: int,
    clock: Sequence[int],
    wires: Sequence[int],
    n_wires: int,
    outline: bool = False,
) -> Iterator[Stage]:
    """Multiply each eigenvector by ``function`` of its clock value, as the HHL algorithm does.

    This succeeds if ``flag`` is then measured as 1 and the clock as 0.
    """
    estimation = phase_estimation(evolution, clock, wires, n_wires, outline)
    rotation = Circuit(n_wires, (Gate("ry", (flag,), tuple(clock), range(2 ** len(clock))),))
    if not outline:
        angles = 2 * np.arcsin(function(np.arange(2.0 ** len(clock))))
        rotation = rotation.with_angles(torch.tensor(angles))
    yield from (("ESTIMATE", estimation), ("ROTATE", rotation), ("UNDO", estimation.inverse()))
