"""The distribution of phase estimation's outcomes, without listing all 2^t of them.

A *reading* is one such outcome: the integer that is measured on the t clock qubits.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from qgnn._support.checks import check_count

# Beyond this, double precision no longer places a phase within one reading.
_MOST_CLOCK_QUBITS = 48
_WINDOW = 64
_NODES = 8
_CHUNK = 512


def check_clock(name: str, qubits: int, most: int = _MOST_CLOCK_QUBITS) -> None:
    check_count(name, qubits, 2)
    if qubits > most:
        raise ValueError(
            f"{name} is {qubits}, but the simulator handles at most {most}. Use fewer qubits."
        )


class ClockDistribution:
    """Reading x has probability sin²(πδ)/(M·sin(πδ/M))², where δ = x - M·phase and M = 2^t."""

    def __init__(self, phases: np.ndarray, clock_qubits: int) -> None:
        self.size = 2**clock_qubits
        self._peaks = np.rint(phases * self.size).astype(np.int64)[:, None]
        self._rests = phases[:, None] * self.size - self._peaks

    def amplitudes(self, readings: np.ndarray) -> np.ndarray:
        """Return the amplitude ``[phases, readings]`` that each eigenvector gives each reading."""
        offsets = self._centred(readings - self._peaks)
        angles_over_pi = self._rests + (offsets - self._rests) / self.size
        return np.exp(1j * np.pi * angles_over_pi) * self._root(offsets, self._rests)

    def probabilities(self) -> np.ndarray:
        """Return the whole distribution ``[phases, M]``."""
        return self._root(self._centred(np.arange(self.size) - self._peaks), self._rests) ** 2

    def below(self, bound: int) -> np.ndarray:
        """Return each eigenvector's probability of a reading less than ``bound``."""
        return np.clip(self._cumulative(bound - self._peaks) - self._before_zero, 0, 1)[:, 0]

    def mean(
        self, function: Callable[[np.ndarray], np.ndarray], kinks: Sequence[int]
    ) -> np.ndarray:
        """Return each eigenvector's expectation value of a function of the reading.

        The function must be smooth except at 0 and the ``kinks``. The readings are cut into
        intervals no longer than their distance from a peak or a kink. On such an interval, Gauss's
        rule for sums is exact to rounding error.
        """
        reach = 2 ** np.arange(self.size.bit_length() - 1)
        cuts, means = np.concatenate([-reach, [0], reach]), []
        for first in range(0, len(self._peaks), _CHUNK):
            peaks, rests = (column[first : first + _CHUNK] for column in (self._peaks, self._rests))
            anchors = np.hstack([peaks, np.tile([0, *kinks], (len(peaks), 1))])
            starts = np.sort((anchors[..., None] + cuts).reshape(len(peaks), -1) % self.size)
            nodes, weights = _gauss_sums(np.diff(starts, append=self.size))
            offsets = self._centred(starts - peaks)[..., None] + nodes
            probabilities = weights * self._root(offsets, rests[..., None]) ** 2
            means.append((probabilities * function(starts[..., None] + nodes)).sum((1, 2)))
        return np.concatenate(means)

    def _centred(self, offsets: np.ndarray) -> np.ndarray:
        return (offsets + self.size // 2) % self.size - self.size // 2

    def _root(self, offsets: np.ndarray, rests: np.ndarray) -> np.ndarray:
        below = self.size * np.sin(np.pi * (rests - offsets) / self.size)
        return np.where(below != 0, np.sin(np.pi * rests) / np.where(below != 0, below, 1), 1)

    @cached_property
    def _near(self) -> np.ndarray:
        half = min(_WINDOW, self.size // 2)
        probabilities = self._root(np.arange(-half, half), self._rests) ** 2
        return np.pad(probabilities.cumsum(1), ((0, 0), (1, 0)))

    @cached_property
    def _before_zero(self) -> np.ndarray:
        return self._cumulative(-self._peaks)

    def _cumulative(self, offsets: np.ndarray) -> np.ndarray:
        """Sum the probabilities up to ``offsets`` from the peak, the far ones in closed form."""
        half = self._near.shape[1] // 2
        laps, place = np.divmod(offsets + half, self.size)
        total = laps + np.take_along_axis(self._near, np.minimum(place, 2 * half), 1)
        if 2 * half == self.size:
            return total
        return total + self._far(self._centred(np.maximum(place - half, half))) - self._far(half)

    def _far(self, offsets: np.ndarray | int) -> np.ndarray:
        """The Euler-Maclaurin sum of the tail, to 1e-11."""
        step = np.pi / self.size
        cotangent = 1 / np.tan(step * (offsets - 0.5 - self._rests))
        series = -cotangent / step + step * cotangent * (1 + cotangent**2) / 12
        return (np.sin(np.pi * self._rests) / self.size) ** 2 * series


def _gauss_sums(lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes and weights for sums over 0, ..., length - 1 (Golub and Welsch)."""
    unique, index = np.unique(lengths, return_inverse=True)
    size, order = unique[:, None].astype(float), np.arange(1, _NODES)
    jacobi = np.zeros((len(unique), _NODES, _NODES))
    jacobi[:, order, order - 1] = order * np.sqrt(
        (size**2 - order**2).clip(0) / (16 * order**2 - 4)
    )
    nodes, vectors = np.linalg.eigh(jacobi)
    nodes, weights = nodes + (size - 1).clip(0) / 2, size * vectors[:, 0] ** 2
    # A short interval is summed term by term, and its nodes must be whole numbers.
    return np.where(size <= _NODES, np.rint(nodes), nodes)[index], weights[index]
