"""Write a named gate as elementary gates, each of which takes at most one angle."""

from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from qgnn.sim._description.gate_record import GateRecord, Term, Wires
from qgnn.sim._description.gate_set import inverted, terms_of
from qgnn.sim._description.gates import Gate, gate

# Wires, each with the bit that it must hold.
Controls = tuple[tuple[int, int], ...]


class Piece(NamedTuple):
    """A gate whose angle is ``factor`` times the written gate's angle ``number``, or a constant."""

    gate: Gate
    number: int | None = None
    factor: float = 1.0


def pieces_of(
    record: GateRecord, wires: Wires, inverse: bool = False, joined: bool = True
) -> list[Piece]:
    """Translate a gate. If ``joined``, a general rotation's pieces count as that one gate."""
    terms = terms_of(record, wires)
    if inverse:
        terms = inverted(terms)
    if record.control_phase is not None:
        terms = [Term("p", wires[:1], record.control_phase, -1 if inverse else 1), *terms]
    pieces = [Piece(_gate_of(term), term.number, term.factor) for term in terms]
    if not (joined and record.is_euler):
        return pieces
    parts = [piece._replace(gate=replace(piece.gate, is_part=True)) for piece in pieces[:-1]]
    return [*parts, pieces[-1]]


def takes_controls(record: GateRecord) -> bool:
    """Of our elementary gates on two targets, only the swap takes any."""
    return bool(record.decomposition) or record.n_wires == 1 or record.name == "swap"


@lru_cache(maxsize=2**16)
def controlled_pieces(
    record: GateRecord, wires: Wires, controls: Controls, inverse: bool = False
) -> list[Piece]:
    pieces = pieces_of(record, wires, inverse, joined=not controls)
    return [piece._replace(gate=_under(piece.gate, controls)) for piece in pieces]


def phase_gates(angle: Any, controls: Controls) -> Iterator[tuple[Gate | None, Any]]:
    """Yield the gates and angles that multiply by exp(i·angle) where the controls hold.

    None stands for a global phase.
    """
    if isinstance(angle, float) and not angle:
        return
    if not controls:
        yield None, angle
        return
    *others, (wire, bit) = controls
    if not bit:
        yield from phase_gates(angle, tuple(others))
    yield _under(gate("p", wire), tuple(others)), angle if bit else -angle


@lru_cache(maxsize=2**16)
def _under(each: Gate, controls: Controls) -> Gate:
    if not controls or each.record.phase == 0:
        return each
    pattern = sum(bit << place for place, (_, bit) in enumerate(reversed(controls)))
    pattern = pattern << len(each.controls) | int(each.patterns[0])
    return Gate(each.name, each.targets, (*(w for w, _ in controls), *each.controls), (pattern,))


def _gate_of(term: Term) -> Gate:
    if term.bit:
        return gate(term.name, *term.targets, controls=term.controls)
    return Gate(term.name, term.targets, term.controls, (0,))
