"""Turn what the runs of a trial reported into rows, and judge the model against each."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from qgnn.cli._backends import CLASSICALLY
from qgnn.cli._comparison.baselines import ShallowSeries
from qgnn.cli._comparison.entrants import BASELINES, CONTROLS, Entrant, Field
from qgnn.cli._comparison.rows import Design, Findings, Row, simulation_name
from qgnn.cli._comparison.trial import Outcome, Simulation
from qgnn.cli._comparison.verdicts import CONFIDENCE, MOST_RUNS, Judge
from qgnn.cli._configs import value_in
from qgnn.cli._ranges import range_text
from qgnn.cli._series import ERRORS, Result, Series

# In percentage points of a fraction, and in percent of an error.
_USUAL_MARGIN, _USUAL_MARGIN_OF_ERRORS = 1, 5
# If a user's DataModule does not tell its sizes, a fifth of the data is taken to be its test set.
_ASSUMED_OVERLAP = 0.25


def findings_of(
    field: Field, outcome: Outcome, simulations: Sequence[Simulation], margin: float | None
) -> Findings:
    model, *others = outcome.tests
    first, runs = _row(model, outcome), outcome.tests[model]
    design = _design(model.series, runs, first.scores, margin)
    judge = Judge(
        [run["test_set"] for run in runs],
        design.overlap,
        max(len(others), 1),
        design.margin,
        not design.is_error,
        design.least_spread,
        _most_runs(model.series, design),
        math.inf if design.is_error else 1,
    )
    groups: dict[str, dict[str, Row]] = {CONTROLS: {}, BASELINES: {}}
    for entrant in others:
        row = _row(entrant, outcome)
        groups[entrant.group][row.name] = replace(row, **asdict(judge(first.scores, row.scores)))

    left_out = {name: str(reason) for name, reason in field.left_out.items()}
    points: dict[str, list[dict[str, Any]]] = {"shots": [], "noise": []}
    for simulation, tests in zip(map(dict, simulations), outcome.simulated, strict=True):
        if failure := next((run["failure"] for run in tests if "failure" in run), None):
            left_out[f"the test with {simulation_name(simulation)}"] = failure
        else:
            found = {"scores": _scores(model.series, tests), "computed": tests[0]["how"]}
            points[next(iter(simulation))].append(simulation | found)
    return Findings(design, first, groups[CONTROLS], groups[BASELINES], left_out, **points)


def _row(entrant: Entrant, outcome: Outcome) -> Row:
    series, choices = entrant.series, outcome.choices[entrant]
    is_shallow = isinstance(series, ShallowSeries)
    return Row(
        entrant.name,
        series.description or _classes_of(series),
        _computed(entrant, choices[0].result),
        _scores(series, outcome.tests[entrant]),
        [each.result["scores"][f"val_{series.metric}"] for each in choices],
        choices[0].result["scores"]["parameters"],
        None if is_shallow else series.settings,
        None if is_shallow else [each.result["epochs"] for each in choices],
        {key: range_text(values) for key, values in entrant.space.items()},
        [each.values for each in choices],
        choices[0].n_trials,
        sum(each.n_failed for each in choices),
    )


def _computed(entrant: Entrant, fit: Result) -> str:
    """A twin may still hold its model's device, and a model may simulate its circuits itself."""
    if not entrant.is_quantum:
        return CLASSICALLY
    return "Computed by the model's own simulation." if fit["how"] == CLASSICALLY else fit["how"]


def _classes_of(series: Series) -> str:
    """Name a config's network and task, each with the numbers and words that it is given."""
    if series.control is not None:
        return ""
    parts = (value_in(series.settings, key) for key in ("model.network", "model"))
    return ", trained by ".join(_as_call(part) for part in parts if isinstance(part, dict)) + "."


def _as_call(part: dict[str, Any]) -> str:
    given = part.get("init_args", {}).items()
    plain = (f"{k}={value}" for k, value in given if value and isinstance(value, int | float | str))
    return f"{part['class_path'].rpartition('.')[2]}({', '.join(plain)})"


def _scores(series: Series, runs: Sequence[Result]) -> list[float]:
    scores = [run["scores"][f"test_{series.metric}"] for run in runs]
    if not all(map(math.isfinite, scores)):
        raise FloatingPointError(
            f"A test score of {series.name} is not a finite number. Check the test rows' features."
        )
    return scores


def _design(
    series: Series, runs: Sequence[Result], scores: Sequence[float], margin: float | None
) -> Design:
    data, is_error = series.settings["data"], series.metric in ERRORS
    arguments, sizes = data.get("init_args", {}), [run["sizes"] for run in runs]
    n_test_sets = len({run["test_set"] for run in runs})
    overlap = _ASSUMED_OVERLAP if n_test_sets > 1 else 0
    if overlap and all(sizes):
        overlap = statistics.fmean(test / (train + val) for train, val, test in sizes)
    if margin is None:
        margin = _USUAL_MARGIN_OF_ERRORS if is_error else _USUAL_MARGIN
    transform, constants = arguments.get("transform"), [run["constant"] for run in runs]
    return Design(
        Path(str(arguments.get("dataset") or data["class_path"].rpartition(".")[2])).name,
        transform["class_path"] if isinstance(transform, dict) else transform and str(transform),
        series.metric,
        series.criterion,
        [run["seed"] for run in runs],
        n_test_sets,
        next(iter(series.split_arguments(0)), None),
        sizes[0],
        overlap,
        margin / 100 * (statistics.fmean(scores) if is_error else 1),
        CONFIDENCE,
        0 if is_error or not sizes[0] else _least_spread(sizes[0][2]),
        None if None in constants else statistics.fmean(constants),
    )


def _least_spread(n_test: int) -> float:
    """A few runs on a small test set may all differ by the same number of rows, and prove nothing.

    A fraction moves in steps of 1 / n_test. Rounding two scores to such steps gives their
    difference a standard deviation of a step over √6.
    """
    return 1 / (n_test * math.sqrt(6))


def _most_runs(series: Series, design: Design) -> int:
    """Published splits run out, and then repeat."""
    if design.split_by != "split":
        return MOST_RUNS
    return len({series.split_arguments(number)["split"] for number in range(MOST_RUNS)})
