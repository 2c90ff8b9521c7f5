"""From a tape's steps to numbered wires, elementary gates and the columns of their angles.

Both results are cached, so this runs once for each distinct circuit.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, count

from pennylane.exceptions import WireError

from qgnn._pennylane.steps import (
    WITH_MATRIX,
    Kind,
    Labels,
    PostselectionFlag,
    Source,
    TapeStep,
    Template,
)
from qgnn._support.caches import MANY_CIRCUITS, cached
from qgnn.sim._description.gate_record import GateRecord
from qgnn.sim._description.gates import Gate, gate
from qgnn.sim._description.pieces import controlled_pieces, phase_gates
from qgnn.sim._description.row_circuit import Wiring

# Whether a parameter is batched, its entries in each row, and whether it needs a gradient. A plain
# number has None.
Form = tuple[bool, int, bool] | None


@dataclass(frozen=True, eq=False)
class Layout:
    """A circuit on numbered wires.

    Attributes:
        wires: The labels of the user's wires, in order. Any postselection flags follow them.
        number_of: The number of every label and flag.
        sources: Where each angle of the ``gates`` comes from.
        phases: The same for the terms of the global phase.
        matrix_steps: The steps that take a matrix.
        prepared: The wires of each given state.
    """

    wires: Labels
    number_of: Mapping[Hashable, int]
    gates: tuple[Gate, ...]
    sources: tuple[Source, ...]
    phases: tuple[Source, ...]
    matrix_steps: tuple[TapeStep, ...]
    prepared: tuple[tuple[int, ...], ...]


@cached(MANY_CIRCUITS)
def layout_of(
    steps: tuple[TapeStep, ...], declared: Labels | None, measured: Labels, keeps_idle: bool
) -> Layout:
    """Lay the steps out on the device's ``declared`` wires, or without any on those they use."""
    used = dict.fromkeys(_wires_of(steps))
    flags = [wire for wire in used if isinstance(wire, PostselectionFlag)]
    wires = _register([wire for wire in used if wire not in flags], declared, measured, keeps_idle)
    number_of = {wire: number for number, wire in enumerate((*wires, *flags))}
    pieces = list(_pieces(steps, number_of, ((number, 0, 1.0) for number in count())))
    return Layout(
        wires,
        number_of,
        tuple(each for each, _ in pieces if each is not None),
        tuple(source for each, some in pieces if each is not None for source in some),
        tuple(source for each, some in pieces if each is None for source in some),
        tuple(step for step in steps if step[0] in WITH_MATRIX),
        tuple(tuple(map(number_of.__getitem__, s[1])) for s in steps if s[0] is Kind.STATE),
    )


@cached(MANY_CIRCUITS)
def wiring_of(layout: Layout, forms: tuple[Form, ...], of_phases: bool = False) -> Wiring:
    """Return the layout's gates with their columns, or one RZ for each of its global phases.

    Each table is its parameters side by side, and the plain numbers end the shared table.
    """
    starts = {}
    for by_row in (False, True):
        sizes = (form[1] if form and form[0] == by_row else 0 for form in forms)
        starts[by_row] = list(accumulate(sizes, initial=0))
    numbers = list(accumulate((form is None for form in forms), initial=starts[False][-1]))
    slots = []
    for number, entry, factor in layout.phases if of_phases else layout.sources:
        if number is None:
            slots.append((False, -1, factor, False))
        elif (form := forms[number]) is None:
            slots.append((False, numbers[number], factor, False))
        else:
            by_row, _, is_trained = form
            slots.append((by_row, starts[by_row][number] + entry, factor, is_trained))
    gates = (gate("rz", 0),) * len(slots) if of_phases else layout.gates
    return Wiring.of_slots(max(len(layout.number_of), 1), gates, slots)


def _wires_of(steps: Sequence[TapeStep]) -> Iterator[Hashable]:
    for kind, wires, controls, _ in steps:
        if isinstance(kind, Template):
            yield from _wires_of(kind.steps)
        else:
            yield from (wire for wire, _ in controls)
            yield from wires


def _register(
    used: list[Hashable], declared: Labels | None, measured: Labels, keeps_idle: bool
) -> Labels:
    needed = dict.fromkeys((*used, *measured))
    if declared is None:
        # As on default.qubit, the labels 0, 1, 2 and so on keep their order.
        is_numbered = set(used) == set(range(len(used))) and set(needed) == set(range(len(needed)))
        return tuple(range(len(needed) or 1) if is_numbered else needed)
    if unknown := set(needed).difference(declared):
        raise WireError(
            f"Cannot run the circuit on qgnn.qubit, since it has wires not found on the device: "
            f"{unknown}. The device's wires are {list(declared)}."
        )
    return tuple(wire for wire in declared if keeps_idle or wire in needed)


def _pieces(
    steps: Sequence[TapeStep], number_of: Mapping[Hashable, int], parameters: Iterator[Source]
) -> Iterator[tuple[Gate | None, list[Source]]]:
    """Yield each elementary gate with its angles' sources. None stands for a global phase."""
    for kind, labels, labelled_controls, inverse in steps:
        if isinstance(kind, Template):
            given = [next(parameters) for _ in range(kind.n_parameters)]
            yield from _pieces(kind.steps, number_of, (_within(given, s) for s in kind.sources))
            continue
        wires = tuple(number_of[label] for label in labels)
        controls = tuple((number_of[label], bit) for label, bit in labelled_controls)
        if isinstance(kind, GateRecord):
            angles = [next(parameters) for _ in range(kind.n_angles)]
            for each, number, factor in controlled_pieces(kind, wires, controls, inverse):
                yield each, [_within(angles, (number, 0, factor))] if each.n_angles else []
        elif kind is Kind.GLOBAL_PHASE:
            # PennyLane's GlobalPhase(φ) is exp(-iφ).
            angle = next(parameters)
            for phase_gate, factor in phase_gates(1.0 if inverse else -1.0, controls):
                yield phase_gate, [_within([angle], (0, 0, factor))]
        elif kind is Kind.MULTIPLEXED_RZ:
            given, patterns = [next(parameters)], range(2 ** (len(wires) - 1))
            sources = [_within(given, (0, entry, -1.0 if inverse else 1.0)) for entry in patterns]
            yield Gate("rz", wires[-1:], wires[:-1], patterns), sources
        elif kind in WITH_MATRIX:
            name = "channel" if kind is Kind.CHANNEL else "unitary"
            yield gate(name, *dict(controls), *wires), []


def _within(parameters: Sequence[Source], source: Source) -> Source:
    """Return a source that counts among one step's ``parameters`` as one of the whole circuit."""
    number, entry, factor = source
    if number is None:
        return source
    outer_number, first_entry, outer_factor = parameters[number]
    return outer_number, first_entry + entry, outer_factor * factor
