"""The command ``qgnn evaluate``."""

import statistics
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from qgnn._support.warnings import warn
from qgnn.cli._configs import config_name, read_config
from qgnn.cli._output import print_table, write_json
from qgnn.cli._runner.runner import Runner
from qgnn.cli._series import (
    ERRORS,
    METRIC_NAMES,
    Result,
    Series,
    check_names,
    quote_series,
    root_of,
    warn_of_one_split,
)

Scores = dict[str, float]


def evaluate(args: Namespace) -> None:
    check_names(args.configs)
    every = [
        Series(config_name(given), read_config(given), "evaluate", args.overrides, args.splits)
        for given in args.configs
    ]
    if args.splits:
        warn_of_one_split(every)
    works = {
        series: [
            series.work(series.evaluate, seed, seed, test_shots=args.test_shots)
            for seed in range(args.seeds)
        ]
        for series in every
    }
    folder = root_of(every[0]) / "evaluate" / "unfinished"
    with Runner("evaluate", folder, args.jobs, args.cluster) as runner:
        left = {series: sum(not runner.finished(w) for w in works[series]) for series in every}
        stages = {series: {"fit validate test": count} for series, count in left.items()}
        quote_series(stages, is_estimate=False)
        done = iter(runner.run([work for series in every for work in works[series]]))
        results = {series: [next(done) for _ in works[series]] for series in every}
        _report(results, args)
        if args.json:
            write_json(args.json, {series.name: _columns(results[series]) for series in every})
        runner.clear()


def _columns(runs: list[Result]) -> dict[str, list[float | None]]:
    return {key: [run["scores"].get(key) for run in runs] for key in runs[0]["scores"]}


def _report(results: dict[Series, list[Result]], args: Namespace) -> None:
    _warn_of_other_test_sets(results)
    seeds = [run["seed"] for run in next(iter(results.values()))]
    splits = {series.name: _splits_text(series, runs) for series, runs in results.items()}
    if len(texts := set(splits.values())) > 1:
        texts = {"; ".join(f"for {name} {text}" for name, text in splits.items())}
    print(
        f"Seeds {seeds[0]} to {seeds[-1]}, {texts.pop()}. Scores are mean ± standard deviation, at "
        "the epoch that did best on validation."
    )
    metric = " or ".join(dict.fromkeys(METRIC_NAMES[series.metric] for series in results))
    columns = {"test_{}": f"test {metric}", "val_{}": "validation"}
    if args.test_shots:
        columns["test_{}_from_shots"] = f"test from {args.test_shots:,} shots"
    rows = [
        row
        for series, runs in results.items()
        for row in _rows(series, [run["scores"] for run in runs], list(columns))
    ]
    print_table(("config", *columns.values(), "trained parameters", "seconds per fit"), rows)
    for series, runs in results.items():
        print(f"{series.name}, seed {runs[-1]['seed']}: {runs[-1]['how']}")


def _splits_text(series: Series, runs: list[Result]) -> str:
    count, varied = len({run["test_set"] for run in runs}), series.split_arguments(0)
    if varied and count == len(runs):
        return f"each with its own {next(iter(varied))}"
    return "all on one split" if count == 1 else f"on {count} different splits"


def _warn_of_other_test_sets(results: dict[Series, list[Result]]) -> None:
    test_sets = {series: [run["test_set"] for run in runs] for series, runs in results.items()}
    first, *others = results
    for other in (each for each in others if test_sets[each] != test_sets[first]):
        warn(
            f"{first.name} and {other.name} are tested on different data, so their scores cannot "
            "be compared. Give both the same data set, targets and split."
        )


def _rows(series: Series, runs: list[Scores], columns: list[str]) -> list[list[str]]:
    """Return a config's row, and a row for each of several targets, whose units may differ."""

    def scores(metric: str) -> list[str]:
        return [spread([run.get(c.format(metric)) for run in runs], series.metric) for c in columns]

    prefix = f"test_{series.metric}/"
    keys = [key for key in runs[0] if key.startswith(prefix) and not key.endswith("_from_shots")]
    targets = [key.removeprefix(prefix) for key in keys]
    seconds = statistics.mean(run["seconds"] for run in runs)
    name = f"{series.name}, mean of the targets" if targets else series.name
    rows = [[name, *scores(series.metric), f"{runs[0]['parameters']:,}", f"{seconds:.1f}"]]
    for target in targets if series.metric in ERRORS else ():
        rows.append([f"{series.name}, {target}", *scores(f"{series.metric}/{target}"), "", ""])
    return rows


def spread(scores: Sequence[Any], metric: str = "acc") -> str:
    if None in scores:
        return ""
    if metric in ERRORS:
        deviation = f" ± {statistics.stdev(scores):.2g}" if scores[1:] else ""
        return f"{statistics.mean(scores):.4g}{deviation}"
    mean = f"{100 * statistics.mean(scores):.2f}"
    return f"{mean} ± {100 * statistics.stdev(scores):.2f}%" if scores[1:] else f"{mean}%"
