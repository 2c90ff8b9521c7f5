"""What each step of QLLE asks of its backend, and the arithmetic on the answers."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn._support.messages import DEFAULT_SIMULATOR, Message
from qgnn.backends import Backend, Request
from qgnn.backends._accounting import count_shortcut, shots_per_estimate
from qgnn.backends._bases import ComputationalBasis
from qgnn.backends._marking import marked_probability
from qgnn.backends._running import run_request, run_requests
from qgnn.backends._shortcuts import Shortcut, states_from_probabilities
from qgnn.backends._tomography import reconstruct_each_pure, reconstruct_pure
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.circuits._fourier import subtractions
from qgnn.circuits._program import Program
from qgnn.circuits._search import comparator
from qgnn.nn._lle.circuit import PrincipalComponents, WeightSolver
from qgnn.nn._lle.comparison import overlap_tests, swap_tests

_REMEDY = Message("Use fewer `clock_qubits` or points, or {}", DEFAULT_SIMULATOR)
_FEWER_BITS = "Use fewer bits, or " + DEFAULT_SIMULATOR


def squared_distances(
    backend: Backend, points: np.ndarray, shots: int | None, test: str
) -> Iterator[np.ndarray]:
    """Yield |a|² + |b|² - 2|a||b|·cos from each point to all the others (eqs. 8 to 12).

    With P the probability of 0, the overlap test gives cos = 2P - 1. The swap test gives its
    square, so it takes points that are moved to where no coordinate is negative.
    """
    points = points - points.min(0) if test == "swap" else points
    lengths = np.linalg.norm(points, axis=1)
    units = points / np.where(lengths > 0, lengths, 1)[:, None]
    answers = run_requests(backend, [_tests(units, i, shots, test) for i in range(len(units))])
    for index, (length, answer) in enumerate(zip(lengths, answers, strict=True)):
        others, signal = np.delete(lengths, index), 2 * answer[:, 0].numpy() - 1
        cosines = signal.clip(0) ** 0.5 if test == "swap" else signal
        yield others**2 + length**2 - 2 * cosines * others * length


def _tests(units: np.ndarray, index: int, shots: int | None, test: str) -> Request:
    # The swap test holds each point in a register, and measures the square of their overlap.
    tests, copies = (swap_tests, 2) if test == "swap" else (overlap_tests, 1)

    def shortcut(*_: object) -> Tensor:
        probabilities = np.delete(1 + (units @ units[index]) ** copies, index) / 2
        return states_from_probabilities(np.stack([probabilities, 1 - probabilities], 1))

    program = Program(
        {"flag": 1, "feature": copies * qubits_for(units.shape[1])},
        lambda: iter([("TEST", tests(units[index], np.delete(units, index, 0)))]),
    )
    return Request(
        f"the {test} tests",
        program,
        [0],
        ComputationalBasis(1, 1),
        n_angle_rows=len(units) - 1,
        shortcut=Shortcut(shortcut),
        shots=shots,
    )


def subtracted(backend: Backend, point: np.ndarray, others: np.ndarray, bits: int) -> np.ndarray:
    """Return ``point - others`` for whole numbers, each from the QFT subtractor with a sign bit."""
    width = bits + 1
    first, second = (x.ravel().astype(np.int64) for x in np.broadcast_arrays(point, others))
    program = Program(
        {"difference": width, "subtrahend": width},
        lambda: iter([("SUBTRACT", subtractions(first, second, width))]),
    )
    request = Request(
        "the subtractor",
        program,
        range(width),
        ComputationalBasis(width),
        n_angle_rows=len(first),
        remedy=_FEWER_BITS,
    )
    outcomes = _commonest_outcomes(backend, request, (first - second) % 2**width)
    return ((outcomes + 2**bits) % 2**width - 2**bits).reshape(others.shape).astype(float)


def _commonest_outcomes(backend: Backend, request: Request, ideal: np.ndarray) -> np.ndarray:
    """Return each circuit's most frequent outcome, which without noise is ``ideal``."""
    if backend.capabilities.skips_gates and backend.capabilities.is_noiseless:
        count_shortcut(backend, request.n_circuits, shots_per_estimate(backend, request) or 0)
        return ideal

    def shortcut(*_: object) -> Tensor:
        size = 2 ** len(request.read)
        require_memory(24 * len(ideal) * size, f"Measuring {request.name}", request.remedy)
        return states_from_probabilities(
            torch.nn.functional.one_hot(torch.from_numpy(ideal), size).double()
        )

    return run_request(backend, replace(request, shortcut=Shortcut(shortcut))).argmax(1).numpy()


def weight_amplitudes(backend: Backend, solver: WeightSolver, systems: np.ndarray) -> Tensor:
    """Return what HHL leaves of the uniform state ``[N, k]``, each up to its sign."""
    effects = cache(lambda: solver.amplitudes(systems))

    def request_for(index: int) -> Request:
        program = solver.program(systems[index])
        selected = program.holding(flag=1, clock=0)
        return _on_register("HHL", program, "neighbor", selected, lambda: effects()[[index]])

    requests = [request_for(index) for index in range(len(systems))]
    return torch.cat(reconstruct_each_pure(backend, requests, systems.shape[1], phases=False)).real


def median_reading(backend: Backend, analysis: PrincipalComponents, rank: int) -> int:
    """Return the median reading of J's eigenvalue ``rank``, counted from the largest.

    On the maximally mixed state all eigenvalues are equally likely, so this is a quantile.
    """
    program = analysis.histogram_program()
    request = Request(
        "the clock's histogram",
        program,
        program.wires("clock"),
        ComputationalBasis(1),
        remedy=_REMEDY,
    )

    def below(bound: int) -> float:
        marking = comparator(request.read, bound, math.pi, program.n_wires)
        return marked_probability(
            backend, request, marking, lambda _: analysis.probability_below(bound)
        )

    wanted = 1 - (rank + 0.5) / analysis.size
    return bisect_left(range(1, 2**analysis.clock_qubits), wanted, key=below)


def filtered_probe(
    backend: Backend, analysis: PrincipalComponents, probe: np.ndarray, reading: int
) -> np.ndarray:
    """Return what is left of the state ``probe`` when the clock shows ``reading``."""
    program = analysis.program(probe)
    selected = program.holding(clock=reading)
    request = _on_register(
        "the PCA", program, "node", selected, lambda: analysis.states(probe, reading)
    )
    return reconstruct_pure(backend, request, len(probe), phases=True)[0].numpy()


def _on_register(
    name: str,
    program: Program,
    register: str,
    selected: dict[int, int],
    effect: Callable[[], np.ndarray],
) -> Request:
    wires = program.wires(register)

    def shortcut(*_: object) -> Tensor:
        return pad_to(torch.from_numpy(effect()), 2 ** len(wires))[None]

    return Request(
        name,
        program,
        wires,
        ComputationalBasis(len(wires)),
        selected,
        shortcut=Shortcut(shortcut),
        remedy=_REMEDY,
    )
