"""Write a named gate as elementary gates, each of which takes at most one angle."""

from dataclasses import replace
from typing import NamedTuple

from qgnn.sim._description.gate_record import GateRecord, Term, Wires
from qgnn.sim._description.gate_set import inverted, terms_of
from qgnn.sim._description.gates import Gate, gate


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


def _gate_of(term: Term) -> Gate:
    if term.bit:
        return gate(term.name, *term.targets, controls=term.controls)
    return Gate(term.name, term.targets, term.controls, (0,))
