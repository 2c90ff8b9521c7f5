"""Find the threshold from quantum counting alone; nothing here sees an eigenvalue."""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from qgnn._support.warnings import warn

# A single reading is within one step with probability about 4/5. The median of several almost
# always is.
READINGS = 11
CLEAN = 0.3
# The ratio of an eigenvalue to an exact zero is infinite. Capping it lets a later gap win, such as
# that of clusters joined by a few edges.
_FROM_ZERO = 8


def counter_width(num_nodes: int, most: int, step: float) -> int:
    """Return the counter qubits that space readings ``step`` apart, for counts up to ``most``."""
    return math.ceil(
        math.log2(2 * math.pi / step * math.sqrt(num_nodes * min(most, num_nodes / 4)))
    )


class Counter:
    """Estimates how many eigenvalues are read below a bound from 1 to ``n_readings`` - 1."""

    def __init__(
        self,
        read: Callable[[int, int, int, np.random.Generator], np.ndarray],
        num_nodes: int,
        n_readings: int,
        width: int,
        random: np.random.Generator,
    ) -> None:
        self._read, self._random = read, random
        self.num_nodes, self.n_readings, self.width = num_nodes, n_readings, width
        self.counts: dict[int, float] = {}
        self._rough: dict[int, float] = {}
        # The shots taken so far, by the width of the counter.
        self.runs: dict[int, int] = {}

    @staticmethod
    def planned_runs(edges: int, n_readings: int) -> int:
        """Return the full-width shots to locate ``edges`` eigenvalues and check a threshold."""
        return READINGS * (1 + edges * math.ceil(math.log2(n_readings)))

    @property
    def oracle_calls(self) -> int:
        return sum(shots * (2**width - 1) for width, shots in self.runs.items())

    def __call__(self, bound: int) -> float:
        if bound not in self.counts:
            self.counts[bound] = self._estimate(bound, self.width, READINGS)
        return self.counts[bound]

    def _estimate(self, bound: int, width: int, shots: int) -> float:
        self.runs[width] = self.runs.get(width, 0) + shots
        fractions = np.sin(np.pi * self._read(bound, width, shots, self._random) / 2**width) ** 2
        return self.num_nodes * float(np.median(fractions))

    def edge(self, rank: int) -> int:
        """Return, by binary search, the first bound with ``rank`` eigenvalues below it."""
        return 1 + bisect_left(range(1, self.n_readings - 1), rank - 0.5, key=self)

    def largest_gap(self, most: int, power: int) -> int:
        """Return the count, at least 2, after which the eigenvalues jump by the largest ratio.

        Eigenvalues grow as the readings to the given ``power``.
        """
        most = min(most, self.num_nodes - 1)
        if most < 2:
            return self.num_nodes if self.edge(self.num_nodes) == 1 else 1
        edges = np.array([self.edge(rank) for rank in range(2, most + 2)])
        if edges[-1] == 1:
            return round(self(1))
        ratios = (edges[1:] / edges[:-1]) ** power
        return 2 + int(np.argmax(np.where(edges[:-1] == 1, ratios.clip(max=_FROM_ZERO), ratios)))

    def separating(self, count: int) -> int:
        """Return a bound midway between eigenvalue ``count`` and the next; warn if none fits."""
        low, high = self.edge(count), self.edge(count + 1)
        return self._warned((low + high) // 2, count)

    def _warned(self, bound: int, count: int) -> int:
        if abs(self(bound) - count) > CLEAN:
            below = round(self(bound - 1)) if bound > 1 else 0
            warn(
                f"No threshold separates exactly {count} eigenvalues: the count goes from {below} "
                f"to {round(self(min(bound + 1, self.n_readings - 1)))}, so the clusters are "
                "partly arbitrary. Either eigenvalues are equal, as they are for separate "
                "components (change n_clusters, keep the largest with PyG's "
                "LargestConnectedComponents, or join points with more n_neighbors), or the "
                "phase register is too coarse (raise phase_qubits above "
                f"{self.n_readings.bit_length() - 1})."
            )
        return bound

    def count_below(self, bound: int) -> int:
        """Return the whole number of eigenvalues below ``bound``, and warn if it is not clear."""
        estimate = self(bound)
        if abs(estimate - round(estimate)) > CLEAN:
            warn(
                f"Counting finds {estimate:.1f} eigenvalues below the threshold, so one lies too "
                "near it for the phase register. Move the threshold, or raise phase_qubits above "
                f"{self.n_readings.bit_length() - 1}."
            )
        return max(1, round(estimate))
