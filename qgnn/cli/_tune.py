"""The command ``qgnn tune``. It never loads a test batch."""

import math
import statistics
from argparse import Namespace
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import optuna
import yaml

from qgnn._support.files import replacing
from qgnn.cli._configs import Config, config_name, read_config
from qgnn.cli._destinations import check_destination
from qgnn.cli._experiment import Experiment
from qgnn.cli._output import print_table
from qgnn.cli._ranges import Space, as_flags, default_space, given_space, rounded
from qgnn.cli._runner.runner import Runner
from qgnn.cli._series import (
    ERRORS,
    WITHOUT_FILES,
    Call,
    Result,
    Series,
    check_names,
    quote_series,
    warn_of_one_split,
)

# Tuning uses other seeds than those that evaluate reports, which start at 0.
_FIRST_SEED = 100
# These trials are drawn at random, so they need not wait for one another's scores.
_RANDOM_TRIALS = 5


@dataclass
class _Search:
    """The search for one config, which has a series for each data set.

    Each trial is seeded by its number, so a search that is started again draws the same trials, and
    finds their fits finished.
    """

    series: list[Series]
    space: Space
    seeds: int
    trials: list[Any] = field(default_factory=list)

    def draw(self, number: int) -> dict[str, Any]:
        """The first trial is the config as it stands."""
        sampler = optuna.samplers.TPESampler(seed=number, n_startup_trials=_RANDOM_TRIALS)
        study = optuna.create_study(direction="maximize", sampler=sampler)
        study.add_trials(self.trials)
        return study.ask(self.space).params if number else {}

    def fits(self, values: dict[str, Any]) -> list[Call]:
        return [
            each.work(each.fit, _FIRST_SEED + seed, seed, values=values)
            for each in self.series
            for seed in range(self.seeds)
        ]

    def add(self, values: dict[str, Any], results: list[Result]) -> None:
        """Record a trial's mean score, for which higher is better. A failed fit scores -inf."""
        first, failures = self.series[0], [r["failure"] for r in results if "failure" in r]
        if failures:
            score, outcome = -math.inf, f"failed ({failures[0]})"
        else:
            names = [f"val_{each.criterion}" for each in self.series for _ in range(self.seeds)]
            score = statistics.mean(r["scores"][n] for r, n in zip(results, names, strict=True))
            score = -score if first.metric in ERRORS else score
            outcome = _shown(score, first)
        shown = ", ".join(f"{k.rpartition('.')[2]} {rounded(v)}" for k, v in values.items())
        trial = f"{first.name}, trial {len(self.trials)}"
        print(f"{trial}: {outcome} with {shown or 'its settings unchanged'}", flush=True)
        drawn = {key: self.space[key] for key in values}
        self.trials.append(
            optuna.trial.create_trial(params=values, distributions=drawn, value=score)
        )

    def chosen(self, margin: float) -> int:
        scores = [trial.value for trial in self.trials]
        if (best := max(scores)) == -math.inf:
            name = self.series[0].name
            raise ValueError(f"Every trial of {name} failed. Search lower learning rates.")
        # The best of several noisy scores nearly always beats the first by a little.
        point = abs(best) / 100 if self.series[0].metric in ERRORS else 0.01
        return scores.index(best) if best - scores[0] > margin * point else 0


def tune(args: Namespace) -> None:
    check_names(args.configs)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    datasets = [[f"--data.dataset={name}"] for name in args.datasets] or [[]]
    searches = [_search_for(given, datasets, args) for given in args.configs]
    outputs = [Path(args.out, f"{search.series[0].name}.yaml") for search in searches]
    for output in outputs:
        check_destination(output)
    every, fits = [each for search in searches for each in search.series], args.trials * args.seeds
    if args.splits:
        warn_of_one_split(every)
    quote_series({series: {"fit validate": fits} for series in every}, is_estimate=True)
    # The fits stay on disk, so that a later search with more trials continues this one.
    with Runner("tune", Path(args.out, "trials"), args.jobs, args.cluster) as runner:
        for series in every:
            runner.expect(series.kind_of(series.fit), fits)
        _run_trials(searches, range(min(_RANDOM_TRIALS, args.trials)), runner)
        for number in range(_RANDOM_TRIALS, args.trials):
            _run_trials(searches, range(number, number + 1), runner)
    rows = []
    for search, output in zip(searches, outputs, strict=True):
        first, best = search.series[0], search.trials[number := search.chosen(args.margin)]
        _write_config(first.config, [*args.overrides, *datasets[0], *as_flags(best.params)], output)
        rows.append((first.name, _shown(best.value, first), str(number), str(output)))
    print(f"{args.trials} trials each, scored on validation data with {args.seeds} seed(s)")
    print_table(("config", "validation", "chosen trial", "written to"), rows)


def _search_for(given: str, datasets: list[list[str]], args: Namespace) -> _Search:
    name, config = config_name(given), read_config(given)
    series = [
        Series(name, config, "tune", [*args.overrides, *flags, *WITHOUT_FILES], args.splits)
        for flags in datasets
    ]
    if len({each.metric in ERRORS for each in series}) > 1:
        raise ValueError(
            "--datasets mixes regression and classification, whose scores cannot be averaged. "
            "Tune the two kinds separately."
        )
    if not args.vary:
        space = default_space(series[0].settings, series[0].has_angle_lr)
    else:
        series[0].check_takes(space := given_space(args.vary))
    return _Search(series, space, args.seeds)


def _run_trials(searches: list[_Search], numbers: range, runner: Runner) -> None:
    trials = [(search, search.draw(number)) for search in searches for number in numbers]
    fits = [search.fits(values) for search, values in trials]
    results = iter(runner.run([fit for of_trial in fits for fit in of_trial]))
    for (search, values), of_trial in zip(trials, fits, strict=True):
        search.add(values, [next(results) for _ in of_trial])


def _shown(score: float, series: Series) -> str:
    name = "loss" if series.criterion == "loss" else series.metric.upper()
    return f"{name} {-score:.4g}" if series.metric in ERRORS else f"{score:.2%}"


def _write_config(config: Config, flags: list[str], path: Path) -> None:
    settings = Experiment([config], flags).settings
    with replacing(path) as scratch:
        scratch.write_text(yaml.safe_dump(settings, sort_keys=False), "utf-8")
