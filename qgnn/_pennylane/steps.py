"""A tape's operations without their values. Equal steps share one wiring and one plan."""

from collections.abc import Hashable
from dataclasses import dataclass
from enum import Enum, auto

from qgnn.sim._description.gate_record import GateRecord

Labels = tuple[Hashable, ...]
# Wires by their labels, each with the bit that it must hold.
LabelledControls = tuple[tuple[Hashable, int], ...]
# Each wire of a Pauli string by its label, with its letter.
Word = tuple[tuple[Hashable, str], ...]
# An angle is a factor times one entry of a flattened parameter: the parameter's number, the
# entry's number and the factor. Without a parameter, the angle is the factor itself.
Source = tuple[int | None, int, float]


class Kind(Enum):
    """The steps that are neither a named gate nor a template."""

    GLOBAL_PHASE = auto()
    # An RZ on the last wire, with one angle for each value of the others.
    MULTIPLEXED_RZ = auto()
    MATRIX = auto()
    # The matrix is the exponential of the one that is given.
    EXPONENTIAL = auto()
    CHANNEL = auto()
    STATE = auto()
    # It only makes its wires part of the register.
    IDLE = auto()


WITH_MATRIX = Kind.MATRIX, Kind.EXPONENTIAL, Kind.CHANNEL


@dataclass(frozen=True, eq=False)
class Template:
    """A decomposition that holds for any values of its ``n_parameters`` parameters.

    ``sources`` has one entry for each angle of the ``steps``.
    """

    steps: tuple["TapeStep", ...]
    sources: tuple[Source, ...]
    n_parameters: int


@dataclass(frozen=True)
class PostselectionFlag:
    """The label of an extra wire that holds a copy of a postselected one."""

    number: int


# What is applied, to which wires, under which controls, and whether it is inverted. It is a plain
# tuple because every call of a QNode makes one for each gate.
TapeStep = tuple[GateRecord | Template | Kind, Labels, LabelledControls, bool]
