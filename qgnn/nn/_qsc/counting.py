"""Find the threshold from quantum counting alone; nothing here sees an eigenvalue."""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np

from qgnn._support.messages import LARGEST_COMPONENT, Message
from qgnn._support.warnings import warn

# An estimated count is taken as a whole number if it is this close to one.
CLEAN = 0.3
# The ratio of an eigenvalue to an exact zero is infinite. Capping it lets a later gap win, such as
# that of clusters joined by a few edges.
_FROM_ZERO = 8


def counter_width(num_nodes: int, most: int, step: float) -> int:
    """Return the counter qubits that space readings ``step`` apart, for counts up to ``most``."""
    return math.ceil(
        math.log2(2 * math.pi / step * math.sqrt(num_nodes * min(most, num_nodes / 4)))
    )


class EigenvalueCounter:
    """Estimates how many eigenvalues give a reading below a bound, 1 ≤ bound < n_readings."""

    # One shot is within one step of the count with a probability of about 4/5. The median of
    # several almost always is.
    shots_per_count = 11

    def __init__(
        self,
        sample: Callable[[int, int, int, np.random.Generator], np.ndarray],
        num_nodes: int,
        n_readings: int,
        width: int,
        random: np.random.Generator,
    ) -> None:
        self._sample, self._random = sample, random
        self.num_nodes, self.n_readings, self.width = num_nodes, n_readings, width
        self.counts: dict[int, float] = {}
        self._rough: dict[int, float] = {}
        self.shots_by_width: dict[int, int] = {}

    @classmethod
    def planned_shots(cls, edges: int, n_readings: int) -> int:
        """Return the full-width shots to locate ``edges`` eigenvalues and check a threshold."""
        return cls.shots_per_count * (1 + edges * math.ceil(math.log2(n_readings)))

    @property
    def oracle_calls(self) -> int:
        return sum(shots * (2**width - 1) for width, shots in self.shots_by_width.items())

    def __call__(self, bound: int) -> float:
        if bound not in self.counts:
            self.counts[bound] = self._estimate(bound, self.width, self.shots_per_count)
        return self.counts[bound]

    def _estimate(self, bound: int, width: int, shots: int) -> float:
        self.shots_by_width[width] = self.shots_by_width.get(width, 0) + shots
        fractions = np.sin(np.pi * self._sample(bound, width, shots, self._random) / 2**width) ** 2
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
                "partly arbitrary. The eigenvalues may be equal, as they are in a disconnected "
                "graph. "
                + Message(
                    "In that case change `n_clusters`, keep the largest component with {}, or join "
                    "points with more `n_neighbors`. Otherwise the phase register is too coarse, "
                    "so raise `phase_qubits` above {}.",
                    LARGEST_COMPONENT,
                    self.n_readings.bit_length() - 1,
                )
            )
        return bound

    def count_below(self, bound: int) -> int:
        """Return the whole number of eigenvalues below ``bound``, and warn if it is not clear."""
        estimate = self(bound)
        if abs(estimate - round(estimate)) > CLEAN:
            warn(
                f"Counting finds {estimate:.1f} eigenvalues below the threshold, so the phase "
                "register cannot tell on which side one of them lies. "
                + Message(
                    "Move the threshold, or raise `phase_qubits` above {}.",
                    self.n_readings.bit_length() - 1,
                )
            )
        return max(1, round(estimate))
