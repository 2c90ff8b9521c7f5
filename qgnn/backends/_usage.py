"""The count of circuits and shots."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Usage:
    """What a backend has spent. Subtract an earlier one to get the cost of some work.

    Attributes:
        circuits: Circuits run, counting each row of angles, measurement setting and repetition.
        shots: Their shots in all, those lost to post-selection included. Exact values take none.
    """

    circuits: int = 0
    shots: int = 0

    def __sub__(self, earlier: "Usage") -> "Usage":
        return Usage(self.circuits - earlier.circuits, self.shots - earlier.shots)


class Bill(NamedTuple):
    """What a device charges. A circuit whose shots take several jobs is a fraction of each."""

    circuits: float = 0
    shots: float = 0
    seconds: float = 0

    @classmethod
    def total(cls, bills: Iterable["Bill"]) -> "Bill":
        return cls(*map(sum, zip(*bills, strict=True)))

    def scaled(self, factor: float) -> "Bill":
        return Bill(*(factor * amount for amount in self))
