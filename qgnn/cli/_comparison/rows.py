"""What a finished comparison holds, as plain records that its tables are written from."""

from dataclasses import dataclass
from typing import Any

from qgnn.cli._series import ERRORS, METRIC_NAMES


@dataclass(frozen=True)
class Row:
    """One model's results in a comparison. Each list has an entry for each seed.

    The last five attributes judge your model against this row, and are None in its own row.

    Attributes:
        name: The config's, the control's or the baseline's name.
        description: What the model is, or what the control changed.
        computed: How its circuits were run, such as exactly or with shots.
        scores: The test scores: fractions from 0 to 1, or errors in the targets' units.
        validation: The validation scores of the chosen trials.
        parameters: The number of trained parameters with the first seed, for a network.
        settings: The config that its trials start from, for a network.
        epochs: How many epochs each chosen fit ran for, for a network.
        ranges: The range that each tuned setting was drawn from.
        chosen: The settings that validation chose. None are listed if it chose the config's own.
        trials: The number of trials on each split.
        failed_trials: How many trials diverged or failed, over all splits.
        difference: The mean of your model's score minus this row's.
        interval: The difference's confidence interval, or None after a single run.
        verdict: ``"win"``, ``"loss"``, ``"tie"`` or ``"undecided"``.
        runs_needed: If it is undecided, the number of seeds that would probably settle it.
        data_needed: If no number of seeds would, how many times as much data would, with at
            least ten seeds.
    """

    name: str
    description: str
    computed: str
    scores: list[float]
    validation: list[float]
    parameters: int | None
    settings: dict[str, Any] | None
    epochs: list[int] | None
    ranges: dict[str, str]
    chosen: list[dict[str, Any]]
    trials: int
    failed_trials: int
    difference: float | None = None
    interval: tuple[float, float] | None = None
    verdict: str | None = None
    runs_needed: int | None = None
    data_needed: float | None = None


@dataclass(frozen=True)
class Design:
    """What all rows share.

    Attributes:
        sizes: The first split's numbers of training, validation and test rows, if they are known.
        split_by: The DataModule's argument that differs between the runs, if any does.
        margin: The largest difference that counts as a tie, in the scores' units.
        least_spread: The least standard deviation that differences are taken to have.
        constant_score: The mean test score of always predicting the same, if it is known.
    """

    dataset: str
    transform: str | None
    metric: str
    criterion: str
    seeds: list[int]
    test_sets: int
    split_by: str | None
    sizes: list[int] | None
    overlap: float
    margin: float
    confidence: float
    least_spread: float
    constant_score: float | None

    @property
    def is_error(self) -> bool:
        return self.metric in ERRORS

    @property
    def metric_name(self) -> str:
        return METRIC_NAMES[self.metric]

    @property
    def scale(self) -> int:
        """Fractions are shown as percentages."""
        return 1 if self.is_error else 100

    def amount(self, difference: float) -> str:
        if self.is_error:
            return f"{difference:.2g}"
        return f"{100 * difference:.2g} percentage point" + ("" if difference == 0.01 else "s")


@dataclass(frozen=True)
class Findings:
    design: Design
    model: Row
    controls: dict[str, Row]
    baselines: dict[str, Row]
    left_out: dict[str, str]
    shots: list[dict[str, Any]]
    noise: list[dict[str, Any]]

    @property
    def others(self) -> list[Row]:
        return [*self.controls.values(), *self.baselines.values()]


def simulation_name(simulation: dict[str, Any]) -> str:
    """Name the ``shots`` or the ``noise`` that a model was tested with."""
    if "shots" in simulation:
        return f"{simulation['shots']:,} shots"
    noise = simulation["noise"]
    rates = noise if isinstance(noise, str) else ", ".join(f"{k}={v:g}" for k, v in noise.items())
    return f"noise {rates}"
