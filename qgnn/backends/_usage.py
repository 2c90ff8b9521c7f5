"""The count of circuits and shots."""

from dataclasses import dataclass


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
