"""From a request's counts to its answer, with any mitigation, and to that answer's errors.

Each shot adds a vector W[outcome] to its row of the answer, and each noise level's mean is weighed
by its coefficient. That is linear, so three independent errors add up: those of the shots, of the
readout's calibration, and of the extrapolation itself.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from qgnn.backends._jobs.counts import Counts, bits_of, integers
from qgnn.backends._jobs.readout import Calibration
from qgnn.backends._jobs.richardson import coefficients, error_coefficients
from qgnn.backends._observables import ShotAverages
from qgnn.backends._request import Request

_WEIGHTS_AT_ONCE = 2**22
_PRIOR_SHOTS = 2
# The standard errors by which each calibration's rates are taken to be off.
Moves = Mapping[Calibration, np.ndarray]


@dataclass(frozen=True)
class _Sample:
    """One setting at one noise level, with the ``frequencies`` ``[rows, outcomes]``."""

    columns: np.ndarray
    level: int
    calibration: Calibration | None
    outcomes: np.ndarray
    frequencies: sp.csc_array
    shots: np.ndarray


class Estimates:
    """``counts[setting][level]`` were measured at the noise ``factors``."""

    def __init__(
        self,
        request: Request,
        counts: Sequence[Sequence[Counts]],
        calibrations: Sequence[Calibration | None],
        factors: Sequence[int],
    ) -> None:
        self.request, self._samples = request, []
        self._coefficients = coefficients(factors)
        self._error_coefficients = error_coefficients(factors)
        settings = zip(request.bases.members, counts, calibrations, strict=True)
        for members, by_level, calibration in settings:
            for level, each in enumerate(by_level):
                outcomes, table = each.table()
                shots = table.sum(1)
                table.data /= shots[table.indices]
                sample = _Sample(members.numpy(), level, calibration, outcomes, table, shots)
                self._samples.append(sample)

    def answer(self) -> np.ndarray:
        return self._combined(self._coefficients, {})

    def redrawn(self, random: np.random.Generator, moves: dict[Any, np.ndarray]) -> np.ndarray:
        """Return the answer as another experiment might have given it.

        ``moves`` collects the errors that all requests of that experiment share.
        """
        for calibration in self._calibrations():
            if calibration not in moves:
                moves[calibration] = random.standard_normal(calibration.rates.shape)
        move = moves.setdefault("extrapolation", random.standard_normal(1))
        error = move * self._error_coefficients
        return self._combined(self._coefficients, moves, random) + self._combined(error, {})

    def variance(self, rows: np.ndarray, values: np.ndarray, with_bias: bool) -> np.ndarray:
        """Return the variance of ``(answer[rows] * values).sum(-1)``.

        Without ``with_bias`` it is that of the shots alone, which more of them would lower.
        """
        total = np.zeros(len(rows))
        for sample in self._samples:
            means, squares = np.zeros(len(rows), values.dtype), np.zeros(len(rows))
            for frequencies, weights in self._blocks(sample, {}):
                seen, of_shots = frequencies.toarray()[rows], values[:, sample.columns] @ weights.T
                means += (seen * of_shots).sum(1)
                squares += (seen * abs(of_shots) ** 2).sum(1)
            shots = sample.shots[rows]
            spread = np.where(shots > 1, (squares - abs(means) ** 2).clip(0), squares)
            total += self._coefficients[sample.level] ** 2 * spread / (shots - 1).clip(1)
        for bias in self._biases() if with_bias else ():
            total += abs((bias[rows] * values).sum(1)) ** 2
        return total

    def _biases(self) -> Iterator[np.ndarray]:
        """Yield how the answer changes by one standard error of each step of the mitigation."""
        yield self._combined(self._error_coefficients, {})
        answer = self.answer()
        for calibration in self._calibrations():
            for move in np.eye(calibration.rates.size).reshape(-1, *calibration.rates.shape):
                yield self._combined(self._coefficients, {calibration: move}) - answer

    def _calibrations(self) -> list[Calibration]:
        return list(dict.fromkeys(s.calibration for s in self._samples if s.calibration))

    def _combined(
        self, by_level: np.ndarray, moves: Moves, random: np.random.Generator | None = None
    ) -> np.ndarray:
        answer = np.zeros((self.request.n_rows, len(self.request.bases.outcomes)))
        for sample in (sample for sample in self._samples if by_level[sample.level]):
            width = len(self.request.measured)
            for part in [sample] if random is None else _resampled(sample, width, random):
                for frequencies, weights in self._blocks(part, moves):
                    mean = frequencies @ weights
                    mean = mean.toarray() if sp.issparse(mean) else mean
                    answer[:, sample.columns] += by_level[sample.level] * mean
        return answer

    def _blocks(self, sample: _Sample, moves: Moves) -> Iterator[tuple[sp.csc_array, Any]]:
        """Yield the frequencies of some outcomes at a time, with their vectors W."""
        bases, calibration, table = self.request.bases, sample.calibration, sample.frequencies
        if calibration is not None and calibration in moves:
            calibration = calibration.moved(moves[calibration])
        if calibration is None and not isinstance(bases, ShotAverages):
            yield table, _matches(integers(sample.outcomes), self.request.listed[sample.columns])
            return
        step = max(1, _WEIGHTS_AT_ONCE // (len(sample.columns) + bases.width))
        for first in range(0, len(sample.outcomes), step):
            outcomes = sample.outcomes[first : first + step]
            if isinstance(bases, ShotAverages):
                signs = calibration.signs() if calibration else None
                weights = bases.of_bits(sample.columns, bits_of(outcomes, bases.width), signs).T
            else:
                assert calibration is not None
                listed = self.request.listed[sample.columns]
                weights = calibration.weights(integers(outcomes), listed)
            yield table if step >= table.shape[1] else table[:, first : first + step], weights


def _matches(read: np.ndarray, listed: np.ndarray) -> sp.csr_array:
    """Return ones ``[read, listed]`` where the two are equal. ``read`` is ascending."""
    places = np.searchsorted(read, listed).clip(max=len(read) - 1)
    ones = (read[places] == listed).astype(float)
    return sp.csr_array((ones, (places, np.arange(len(listed)))), (len(read), len(listed)))


def _resampled(sample: _Sample, width: int, random: np.random.Generator) -> list[_Sample]:
    """Weigh each shot at random, which is the Bayesian bootstrap.

    Shots that all agree do not prove an outcome certain, so a random outcome gets some weight too.
    """
    table = sample.frequencies.copy()
    table.data = random.gamma(table.data * sample.shots[table.indices])
    prior = random.gamma(_PRIOR_SHOTS, size=len(sample.shots))
    totals = table.sum(1) + prior
    table.data /= totals[table.indices]
    bits = np.pad(random.integers(2, size=(1, width)), ((0, 0), (-width % 8, 0)))
    unseen = {
        "outcomes": np.packbits(bits, 1),
        "frequencies": sp.csc_array((prior / totals)[:, None]),
    }
    return [replace(sample, frequencies=table), replace(sample, **unseen)]
