"""Amplitude amplification: oracles, Grover's iteration and fixed-point search."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby

import numpy as np

from qgnn.circuits._amplitudes import prepare, qubits_for
from qgnn.circuits._logic import merged_gates
from qgnn.circuits._program import Program, Stage
from qgnn.sim._description.circuit import (
    Circuit,
    concatenate,
    controlled,
    from_operations,
    repeated,
)
from qgnn.sim._description.gates import Gate, gate

# The phase that each iteration gives the marked states, and then the starting state.
Schedule = Sequence[tuple[float, float]]
Oracle = Callable[[float], Circuit]


def phase_on(wires: Sequence[int], value: int, angle: float, n_wires: int) -> Circuit:
    """Multiply by exp(i·angle) where ``wires`` hold ``value``."""
    if angle == math.pi:
        return Circuit(n_wires, (Gate("sign", (), tuple(wires), (value,)),))
    flip = [] if value & 1 else [gate("x", wires[-1])]
    phase = Gate("p", (wires[-1],), tuple(wires[:-1]), (value >> 1,))
    return from_operations(n_wires, [*flip, (phase, angle), *flip])


def comparator(wires: Sequence[int], bound: int, angle: float, n_wires: int) -> Circuit:
    """Mark the values below ``bound``: those that first differ from it where it has a 1."""
    prefixes = ((length, bound >> len(wires) - length) for length in range(1, len(wires) + 1))
    marks = [
        phase_on(wires[:n], prefix - 1, angle, n_wires) for n, prefix in prefixes if prefix & 1
    ]
    return concatenate([Circuit(n_wires), *marks])


def flag_marked(marking: Circuit, flag: int) -> Circuit:
    """Flip the new last wire ``flag`` on the states whose sign ``marking`` changes."""
    hadamard = Circuit(flag + 1, (gate("h", flag),))
    return concatenate([hadamard, controlled(marking, (flag,), 1), hadamard])


def grover_schedule(iterations: int) -> Schedule:
    return [(math.pi, math.pi)] * iterations


def fixed_point_schedule(least_probability: float, failure: float) -> Schedule:
    """Yoder, Low and Chuang's phases, which never overshoot from ``least_probability`` up."""
    length = math.ceil(math.log(2 / failure**0.5) / least_probability**0.5) // 2 * 2 + 1
    width = math.tanh(math.acosh(failure**-0.5) / length)
    phases = [
        -2 * math.atan2(1, width * math.tan(2 * math.pi * j / length))
        for j in range(1, length // 2 + 1)
    ]
    return list(zip(reversed(phases), phases, strict=True))


def amplified_probability(probability: float, schedule: Schedule) -> float:
    """Return the probability of a marked state after ``schedule``, which acts within one plane."""
    start = np.sqrt(np.clip([probability, 1 - probability], 0, 1))
    state = start.astype(complex)
    for marked, initial in schedule:
        state[0] *= np.exp(1j * marked)
        state += (np.exp(1j * initial) - 1) * (start @ state) * start
    return min(1.0, float(abs(state[0]) ** 2))


def iteration(
    start: Circuit, oracle: Oracle, phases: tuple[float, float], control: int | None = None
) -> Iterator[Stage]:
    """Yield one iteration about the state that ``start`` prepares on the wires that it uses.

    Under a ``control`` it takes the sign for which its eigenvalues are exp(±2iθ).
    """
    wires = sorted({wire for each in start.gates for wire in each.wires})
    marking, reflection = oracle(phases[0]), phase_on(wires, 0, phases[1], start.n_wires)
    if control is not None:
        marking, reflection = (controlled(part, (control,), 1) for part in (marking, reflection))
        yield "SIGN", Circuit(start.n_wires, (gate("z", control),))
    yield from (("ORACLE", marking), ("UNDO", start.inverse()), ("REFLECT", reflection))
    yield "REDO", start


def amplification(
    start: Circuit, oracle: Oracle, schedule: Schedule, outline: bool = False
) -> Iterator[Stage]:
    yield "START", start
    for phases, alike in groupby(schedule):
        yield from iterations(list(iteration(start, oracle, phases)), len(list(alike)), outline)


def iterations(stages: list[Stage], count: int, outline: bool) -> Iterator[Stage]:
    if outline:
        yield "ITERATE", repeated(concatenate(part for _, part in stages), count, outline)
        return
    for _ in range(count):
        yield from stages


def amplified(program: Program, selected: Sequence[int], rounds: int) -> Program:
    """Amplify the part of the state in which the ``selected`` wires are zero.

    That part keeps its form, up to sign. Its probability sin²θ becomes sin²((2·rounds + 1)θ).
    """

    def stages(parts: Callable[[], Iterator[Stage]], outline: bool) -> Iterator[Stage]:
        original = list(parts())
        start = concatenate([Circuit(program.n_wires), *(part for _, part in original)])
        oracle = partial(phase_on, selected, 0, n_wires=program.n_wires)
        one_round = [("AMPLIFY", part) for _, part in iteration(start, oracle, (math.pi, math.pi))]
        yield from original
        yield from (("AMPLIFY", part) for _, part in iterations(one_round, rounds, outline))

    if not rounds:
        return program
    return replace(
        program,
        stages=partial(stages, program.stages, False),
        outline=partial(stages, program.outline or program.stages, True),
    )


def probability_after_iterations(probability: float, rounds: int) -> float:
    """Return what ``probability`` becomes after ``rounds`` Grover iterations."""
    if not rounds:
        return probability
    return math.sin((2 * rounds + 1) * math.asin(math.sqrt(min(probability, 1)))) ** 2


def best_iterations(probability: float) -> int:
    return int(math.pi / 4 / math.asin(min(probability, 1) ** 0.5))


def table_search(size: int, marked: np.ndarray, iterations: int) -> Program:
    """Grover's search among ``size`` items, whose oracle is a truth table of the ``marked``."""
    wires = tuple(range(qubits_for(size)))
    start = prepare(np.ones(size), wires, len(wires))
    marking = Circuit(len(wires), tuple(merged_gates("sign", (), wires, marked)))
    schedule = grover_schedule(iterations)
    return Program({"node": len(wires)}, lambda: amplification(start, lambda _: marking, schedule))
