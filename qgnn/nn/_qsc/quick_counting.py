"""Find the threshold with far fewer oracle calls, by counting only as precisely as needed."""

import math

import numpy as np

from qgnn.nn._qsc.counting import CLEAN, EigenvalueCounter

# An eigenvalue is located only to within this ratio, unless two eigenvalues are that close.
_NEAR = 1.3
# A rough first count uses this many fewer qubits. Each qubit saved halves the oracle calls.
_FEWER_QUBITS = 3


class QuickCounter(EigenvalueCounter):
    """Bisects the bounds on a logarithmic scale, and tries a rough count before a full one."""

    shots_per_count = 5

    @classmethod
    def planned_shots(cls, edges: int, n_readings: int) -> int:
        bisections = math.ceil(math.log2(math.log(2 * n_readings, _NEAR)))
        return cls.shots_per_count * (1 + edges * bisections)

    def edge(self, rank: int, ratio: float = _NEAR) -> int:
        return self._bracket(rank, ratio)[1]

    def separating(self, count: int) -> int:
        for ratio in (2 * _NEAR, _NEAR, 1.0):
            low, high = self._bracket(count, ratio)[1], self._bracket(count + 1, ratio)[0]
            bound = max(round(math.sqrt(low * high)), 1)
            if low <= high and abs(self(bound) - count) <= CLEAN:
                return bound
        return self._warned(bound, count)

    def _bracket(self, rank: int, ratio: float) -> tuple[int, int]:
        """Return a bound with fewer than ``rank`` eigenvalues below it, or 0, and one with more."""
        low, high = 0, self.n_readings - 1
        while high > max(low + 1, low * ratio):
            middle = min(max(round(math.sqrt(max(low, 0.5) * high)), low + 1), high - 1)
            low, high = (low, middle) if self._reaches(middle, rank) else (middle, high)
        return low, high

    def _reaches(self, bound: int, rank: int) -> bool:
        width = self.width - _FEWER_QUBITS
        if bound not in self.counts and width >= 3:
            if bound not in self._rough:
                self._rough[bound] = self._estimate(bound, width, 3)
            fractions = np.array([self._rough[bound], rank - 0.5]) / self.num_nodes
            phases = np.arcsin(np.sqrt(fractions.clip(0, 1))) / np.pi
            # A median more than two readings from the target is almost never on the wrong side.
            if abs(phases[0] - phases[1]) * 2**width > 2:
                return bool(phases[0] > phases[1])
        return self(bound) >= rank - 0.5
