"""From two models' paired scores to a difference, an interval and a verdict.

For the differences d on n test sets, the interval is Nadeau and Bengio's corrected resampled t
("Inference for the generalization error", 2003), with Bonferroni's correction for m comparisons:

    mean(d) ± t(n - 1, 1 - 0.05 / 2m) · std(d) · sqrt(1 / n + overlap)

The term ``overlap``, the number of test rows over the number of other rows, allows for the data
that the splits share. It does not shrink with n, so more runs cannot make up for little data.
"""

import math
import statistics
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from scipy import stats

CONFIDENCE = 0.95
WIN, LOSS, TIE, UNDECIDED = "win", "loss", "tie", "undecided"
MOST_RUNS = 1000
# With fewer runs than these, an estimate of the data needed would mostly show their lack.
_ENOUGH_RUNS = 10


@dataclass(frozen=True)
class Judgement:
    difference: float
    interval: tuple[float, float] | None
    verdict: str
    runs_needed: int | None = None
    data_needed: float | None = None


@dataclass(frozen=True)
class Judge:
    """The rules that all comparisons of one table share.

    Attributes:
        test_sets: What tells each run's test set from the others'.
        overlap: As in the equation above. It is 0 if the runs differ only in their seeds.
        margin: The largest difference that does not matter.
        least_spread: A lower bound on std(d), for scores that move in steps.
        most_runs: How many different runs there can be.
        largest: The largest difference that two scores can have.
    """

    test_sets: Sequence[Hashable]
    overlap: float
    n_comparisons: int
    margin: float
    higher_is_better: bool
    least_spread: float = 0.0
    most_runs: int = MOST_RUNS
    largest: float = math.inf

    def __call__(self, model: Sequence[float], other: Sequence[float]) -> Judgement:
        differences = self._per_test_set([a - b for a, b in zip(model, other, strict=True)])
        mean, count = statistics.fmean(differences), len(differences)
        if count == 1:
            return Judgement(mean, None, UNDECIDED)
        spread = max(statistics.stdev(differences), self.least_spread)
        reach = spread * self._half_width(count)
        interval = max(mean - reach, -self.largest), min(mean + reach, self.largest)
        if abs(mean) + reach <= self.margin:
            return Judgement(mean, interval, TIE)
        if abs(mean) > reach:
            return Judgement(mean, interval, WIN if (mean > 0) == self.higher_is_better else LOSS)
        # An interval that reaches less far than this leaves out zero, or lies within the margin.
        decisive = max(abs(mean), self.margin - abs(mean))
        more = range(count + 1, self.most_runs + 1)
        if runs := next((n for n in more if spread * self._half_width(n) < decisive), None):
            return Judgement(mean, interval, UNDECIDED, runs_needed=runs)
        # The variance of a score falls in proportion to the number of test rows.
        reach = spread * self._half_width(max(count, _ENOUGH_RUNS))
        return Judgement(mean, interval, UNDECIDED, data_needed=max(reach / decisive, 1) ** 2)

    def _per_test_set(self, differences: list[float]) -> list[float]:
        """A second run on the same test set is no new sample of the data."""
        if len(set(self.test_sets)) == 1:
            return differences
        groups: dict[Hashable, list[float]] = {}
        for test_set, difference in zip(self.test_sets, differences, strict=True):
            groups.setdefault(test_set, []).append(difference)
        return [statistics.fmean(group) for group in groups.values()]

    def _half_width(self, count: int) -> float:
        """Return half the interval's width, in units of std(d)."""
        tail = (1 - CONFIDENCE) / (2 * self.n_comparisons)
        return float(stats.t.isf(tail, count - 1)) * math.sqrt(1 / count + self.overlap)
