"""The count of circuits and shots."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Usage:
    """The circuits and shots that a backend has spent, as ``backend.usage`` gives them.

    Subtract an earlier ``Usage`` from a later one to get the cost of the work between them.

    Attributes:
        circuits: The number of circuits that were run. Each row of angles, each measurement setting
            and each repetition counts as one circuit.
        shots: The total shots of those circuits, including shots that post-selection discarded.
            Exact values take no shots.

    >>> Usage(circuits=5, shots=500) - Usage(circuits=2, shots=200)
    Usage(circuits=3, shots=300)
    """

    circuits: int = 0
    shots: int = 0

    def __sub__(self, earlier: "Usage") -> "Usage":
        return Usage(self.circuits - earlier.circuits, self.shots - earlier.shots)


class Bill(NamedTuple):
    """What a device charges. A circuit that is split over jobs counts as a fraction in each."""

    circuits: float = 0
    shots: float = 0
    seconds: float = 0

    @classmethod
    def total(cls, bills: Iterable["Bill"]) -> "Bill":
        return cls(*map(sum, zip(*bills, strict=True)))

    def scaled(self, factor: float) -> "Bill":
        return Bill(*(factor * amount for amount in self))
