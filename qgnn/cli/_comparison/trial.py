"""A fair trial: tune every row on each split's validation data, and then test its choice once.

Tuning is nested within the splits. Settings that were chosen on one split's validation data would
have seen rows that another split tests on.
"""

import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qgnn.cli._comparison.entrants import MODEL, Entrant, Field, check_same_tests
from qgnn.cli._ranges import Space, value_at
from qgnn.cli._runner.runner import Runner
from qgnn.cli._series import ERRORS, Call, Result, quote_series

Simulation = Mapping[str, Any]


@dataclass(frozen=True)
class Choice:
    """The trial that did best on one split's validation data."""

    seed: int
    values: dict[str, Any]
    fit: Call
    result: Result
    n_trials: int
    n_failed: int


@dataclass(frozen=True)
class Outcome:
    """Each entrant's choice and test for each seed, and the model's tests in each simulation."""

    choices: dict[Entrant, list[Choice]]
    tests: dict[Entrant, list[Result]]
    simulated: list[list[Result]]


def run_trial(
    field: Field, seeds: int, trials: int, simulations: Sequence[Simulation], runner: Runner
) -> Outcome:
    """Run it all. An entrant whose every trial fails on some split is moved to ``left_out``."""
    fits = {each: [_fits(each, s, trials) for s in range(seeds)] for each in field.entrants}
    _announce(fits, len(simulations), runner)
    results = iter(runner.run([fit for row in fits.values() for split in row for _, fit in split]))
    choices = {}
    for entrant, row in fits.items():
        done = [[(values, fit, next(results)) for values, fit in split] for split in row]
        if failure := _failure_in(done):
            if not entrant.series.may_fail:
                raise ValueError(f"Every trial of {entrant.name} failed on a split: {failure}.")
            field.left_out[entrant.name] = f"Every trial failed on a split: {failure}."
        else:
            choices[entrant] = [_best(entrant, seed, split) for seed, split in enumerate(done)]

    model = next(each for each in choices if each.group == MODEL)
    tested: list[tuple[Entrant, Simulation]] = [(each, {}) for each in choices]
    tested += [(model, simulation) for simulation in simulations]
    works = [_test(each, choice, how, runner) for each, how in tested for choice in choices[each]]
    results = iter(runner.run(works))
    rows = [[next(results) for _ in range(seeds)] for _ in tested]
    tests = dict(zip(choices, rows, strict=False))
    for entrant, runs in tests.items():
        check_same_tests(entrant.series, runs, tests[model])
    return Outcome(choices, tests, rows[len(choices) :])


def trial_values(space: Space, trials: int, seed: int) -> list[dict[str, Any]]:
    """Return no change for trial 0, and a Latin hypercube for the others.

    Each key has its own random stream, so all rows try a key that they share at the same places
    within its range. A row that has nothing to vary gets one trial.
    """
    count, columns = trials - 1 if space else 0, {}
    for key, values in space.items():
        stream = random.Random(f"{key} {seed}")
        cells = stream.sample(range(count), count)
        columns[key] = [value_at(values, (cell + stream.random()) / count) for cell in cells]
    return [{}, *({key: columns[key][trial] for key in space} for trial in range(count))]


def _fits(entrant: Entrant, seed: int, trials: int) -> list[tuple[dict[str, Any], Call]]:
    series = entrant.series
    return [
        (values, series.work(series.fit, seed, seed, values=values, keep=True))
        for values in trial_values(entrant.space, trials, series.first_seed + seed)
    ]


def _announce(fits: Mapping[Entrant, list[list[Any]]], n_simulations: int, runner: Runner) -> None:
    """Say what is to run, quote a device's cost, and tell the runner of the later tests."""
    model, stages = next(iter(fits)), {}
    n_fits = sum(len(split) for row in fits.values() for split in row)
    n_tests = (len(fits) + n_simulations) * len(fits[model])
    print(f"{len(fits)} rows take {n_fits:,} fits and {n_tests:,} tests.", flush=True)
    if len(fits[model][0]) > 1:
        print(f"The trials of {model.name} vary {', '.join(model.space)}.", flush=True)
    for entrant, row in fits.items():
        series, n_runs = entrant.series, 1 + (n_simulations if entrant.group == MODEL else 0)
        left = sum(not runner.finished(fit) for split in row for _, fit in split)
        stages[series] = {"fit validate": left, "test": len(row)}
        runner.expect(series.kind_of(series.test), len(row) * n_runs)
    quote_series(stages, is_estimate=True)


def _failure_in(splits: Sequence[Sequence[tuple[Any, Call, Result]]]) -> str | None:
    failed = (split for split in splits if all("failure" in result for *_, result in split))
    return next((split[0][2]["failure"] for split in failed), None)


def _best(entrant: Entrant, seed: int, trials: Sequence[tuple[Any, Call, Result]]) -> Choice:
    """Of equally good trials, the first is chosen."""
    series, sign = entrant.series, -1 if entrant.series.metric in ERRORS else 1

    def merit(trial: tuple[Any, Call, Result]) -> float:
        scores = trial[2].get("scores")
        return sign * scores[f"val_{series.criterion}"] if scores else -math.inf

    n_failed = sum("failure" in result for *_, result in trials)
    return Choice(seed, *max(trials, key=merit), len(trials), n_failed)


def _test(entrant: Entrant, choice: Choice, simulation: Simulation, runner: Runner) -> Call:
    series = entrant.series
    return series.work(
        series.test,
        choice.seed,
        choice.seed,
        values=choice.values,
        weights=runner.weights(choice.fit),
        validated=choice.result["scores"][f"val_{series.criterion}"],
        simulation=simulation,
    )
