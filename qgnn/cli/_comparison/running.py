"""Run a whole comparison, for the command and for the function alike."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from qgnn._support.attached import other_devices
from qgnn._support.checks import check_count, check_range
from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.cli._comparison.entrants import Field, field_of
from qgnn.cli._comparison.findings import findings_of
from qgnn.cli._comparison.report import Comparison
from qgnn.cli._comparison.trial import Simulation, run_trial
from qgnn.cli._configs import Config
from qgnn.cli._ranges import given_space
from qgnn.cli._runner.runner import Runner
from qgnn.cli._series import Control, Series, root_of, warn_of_one_split
from qgnn.sim._description.noise import noise_from


@dataclass(frozen=True)
class Options:
    """The arguments of ``qgnn.comparison.compare``, with each config read."""

    name: str
    config: Config
    flags: Sequence[str]
    seeds: int
    trials: int
    splits: bool | None
    vary: Sequence[str]
    margin: float | None
    controls: Mapping[str, Control]
    baselines: Sequence[tuple[str, Config]]
    test_shots: Sequence[int]
    test_noise: Sequence[Any]
    jobs: int | None
    cluster: str | None

    def __post_init__(self) -> None:
        check_count("seeds", self.seeds)
        check_count("trials", self.trials)
        if self.margin is not None:
            check_range("margin", self.margin)
            if not self.margin:
                raise ValueError(Message("`margin` is 0, so nothing could tie. Give a larger one."))
        for shots in self.test_shots:
            check_count("test_shots", shots)
        for noise in self.test_noise:
            noise_from(noise)


@contextmanager
def comparing(options: Options) -> Iterator[Comparison]:
    """Yield the comparison. Its fits stay on disk until the caller has written its report."""
    simulations: list[Simulation] = [{"shots": shots} for shots in sorted({*options.test_shots})]
    simulations += [{"noise": noise} for noise in options.test_noise]
    field = field_of(
        options.name,
        options.config,
        options.flags,
        options.splits,
        given_space(options.vary),
        options.controls,
        options.baselines,
    )
    if simulations:
        _check_can_simulate(field.model)
    _warn_of_weaknesses(field, options)
    folder = root_of(field.model) / "compare" / "unfinished"
    with Runner("compare", folder, options.jobs, options.cluster) as runner:
        outcome = run_trial(field, options.seeds, options.trials, simulations, runner)
        yield Comparison(**vars(findings_of(field, outcome, simulations, options.margin)))
        runner.clear()


def _check_can_simulate(model: Series) -> None:
    assert model.sample is not None
    if others := other_devices(model.sample.model):
        raise ValueError(
            Message("`test_shots` and `test_noise` cannot reach {}. ", ", ".join(others))
            + 'Give the QNodes the device "qgnn.qubit".'
        )
    if not model.sample.backends:
        raise ValueError(
            Message("`test_shots` and `test_noise` need circuits, and {} has none.", model.name)
        )


def _warn_of_weaknesses(field: Field, options: Options) -> None:
    """These limit what the table can show, so the user hears of them before the long wait."""
    if options.seeds > 1 and options.splits is not False:
        warn_of_one_split([field.model])
    if options.trials > 1 and not field.entrants[0].space:
        warn(
            f"The config of {options.name} has no setting that is tuned by default, such as "
            "model.lr, so only the baselines are tuned. " + Message("Name some with `vary`.")
        )
