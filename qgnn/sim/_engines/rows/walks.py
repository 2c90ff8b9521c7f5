"""Turn each pass into a walk over the indices of the amplitudes that it changes.

Phases wait until a rotation does not commute with them. Several that depend on few parities then
make a small table, which is applied in one walk.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from qgnn.sim._engines.rows.indices import Frame, Parity, Span, is_odd, solutions
from qgnn.sim._engines.rows.passes import Cnot, Pass, Rotation, X, Y

# The kinds of walk. A rotation about X or Y alone takes half the arithmetic of a general one.
ABOUT_X, ABOUT_Y, GENERAL, PHASE, TABLE = range(5)
# A table of phases stays in the nearest cache, and is an eighth of the state at most.
TABLE_BITS, _FEWER_BITS = 6, 3
# Applying a table takes as long as changing this many states' worth of amplitudes one by one.
_COST_OF_A_TABLE = 1.5


class Walk(NamedTuple):
    """Visits ``start``, XORed with each choice of ``masks``. ``flip`` leads to the partner.

    A ``TABLE`` visits every amplitude in order, and its masks lead to that amplitude's entry. Its
    ``parts`` fill the table, and ``flip`` is the table's size.
    """

    kind: int
    start: int
    flip: int
    masks: Sequence[int]
    rotations: list[Rotation]
    parts: tuple["Walk", ...] = ()


_Phase = tuple[list[Parity], list[Rotation]]


def walks_of(instructions: Iterable[Pass | Cnot], frame: Frame) -> Iterator[Walk]:
    """Yield the walks, and move ``frame`` along with them."""
    waiting: list[_Phase] = []
    for instruction in instructions:
        if isinstance(instruction, Cnot):
            frame.cnot(*instruction)
            continue
        conditions = [(frame.reading(wires), value) for wires, value in instruction.conditions]
        if solutions(tuple(conditions), frame.n_bits) is None:
            continue
        if instruction.target is None:
            waiting.append((conditions, instruction.rotations))
            continue
        flip = frame.flipping([instruction.target])
        if flip is None or any(is_odd(mask & flip) for each, _ in waiting for mask, _ in each):
            yield from _phase_walks(waiting, frame.n_bits)
            waiting = []
        yield _rotation_walk(instruction, instruction.target, frame)
    yield from _phase_walks(waiting, frame.n_bits)


def _rotation_walk(instruction: Pass, target: int, frame: Frame) -> Walk:
    frame.reach_across(target)
    lower_half = [
        (frame.reading(wires), bit) for wires, bit in (*instruction.conditions, ((target,), 0))
    ]
    found, flip = solutions(tuple(lower_half), frame.n_bits), frame.flipping([target])
    assert found is not None and flip is not None
    axes = {axis for axis, _ in instruction.rotations}
    kind = ABOUT_X if axes == {X} else ABOUT_Y if axes == {Y} else GENERAL
    return Walk(kind, found[0], flip, found[1], instruction.rotations)


def _phase_walks(phases: list[_Phase], n_bits: int) -> Iterator[Walk]:
    most = min(TABLE_BITS, n_bits - _FEWER_BITS)
    while phases:
        span, group, left = Span(), list[_Phase](), list[_Phase]()
        for phase in phases:
            wider = Span([*span.basis, *(mask for mask, _ in phase[0])])
            fits = len(wider.basis) <= most or not group
            span = wider if fits else span
            (group if fits else left).append(phase)
        # A first phase that is too wide for a table is alone, and so is not worth one either.
        if sum(0.5 ** len(conditions) for conditions, _ in group) <= _COST_OF_A_TABLE:
            yield from (_phase_walk(*phase, n_bits) for phase in group)
        else:
            parts = (
                _phase_walk([(span.index(m) or 0, v) for m, v in each], rotations, len(span.basis))
                for each, rotations in group
            )
            entries = [span.parities(1 << bit) for bit in range(n_bits)]
            yield Walk(TABLE, 0, 2 ** len(span.basis), entries, [], tuple(parts))
        phases = left


def _phase_walk(conditions: list[Parity], rotations: list[Rotation], n_bits: int) -> Walk:
    found = solutions(tuple(conditions), n_bits)
    assert found is not None
    return Walk(PHASE, found[0], 0, found[1], rotations)
