"""The command ``qgnn evaluate``."""

import json
import statistics
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from qgnn._support.files import replacing
from qgnn._support.inputs import allow_updates
from qgnn.backends import ProviderBackend
from qgnn.cli._backends import BackendChoice, how_computed
from qgnn.cli._output import print_table
from qgnn.cli._series import ERRORS, Series, check_names, digest, quote_series
from qgnn.training._evaluation import fit_and_test

Run = dict[str, Any]
_TITLES = {
    "acc": "accuracy",
    "auc": "ROC AUC",
    "ap": "average precision",
    "rmse": "RMSE",
    "mae": "MAE",
}


def evaluate(args: Namespace) -> None:
    check_names(args.configs)
    every = [Series(given, args) for given in args.configs]
    # Finished runs are kept here until all are done, so that an interrupted command can resume.
    journals = {
        series: Path(
            series.settings["trainer"].get("default_root_dir") or "runs", "evaluate", series.name
        )
        / f"unfinished_{digest([series.fingerprint, args.test_shots])}.json"
        for series in every
    }
    results = {series: _finished(journals[series])[: args.seeds] for series in every}
    if done := sum(map(len, results.values())):
        print(f"Resuming after {done} finished training run(s).", flush=True)
    left = {series: args.seeds - len(runs) for series, runs in results.items()}
    quote_series(left, ("fit", "validate", "test"), is_estimate=False)
    waiting = [
        (series, seed) for series in every for seed in range(len(results[series]), args.seeds)
    ]
    for series, seed in tqdm(waiting, desc="evaluate", unit="run", disable=None):
        results[series].append(_run(series, seed, args.test_shots))
        _write(journals[series], results[series])

    _report(results, args)
    if args.json:
        scores = {
            series.name: {key: [run.get(key) for run in runs] for key in runs[0] if key != "how"}
            for series, runs in results.items()
        }
        _write(args.json, scores)
    for journal in journals.values():
        journal.unlink(missing_ok=True)


def _run(series: Series, seed: int, test_shots: int | None) -> Run:
    run = series.experiment(seed, seed)
    # A device counts the usage of the whole command, so earlier runs are subtracted.
    devices = [each for each in run.backends if isinstance(each, ProviderBackend)]
    before = devices[0].usage if devices and len(run.backends) == 1 else None
    scores: Run = fit_and_test(run.trainer, run.model, run.datamodule)
    scores["how"] = f"{series.name}, seed {seed}: {how_computed(run.model, before)}"
    if test_shots and run.backends:
        BackendChoice(shots=test_shots).assign(run.model, seed)
        (sampled,) = run.trainer.test(run.model, datamodule=run.datamodule, verbose=False)
        scores |= {f"{key}_from_shots": value for key, value in sampled.items()}
    return scores


def _report(results: dict[Series, list[Run]], args: Namespace) -> None:
    varied = " and ".join(sorted({series.varies for series in results if series.varies}))
    splits = f", each with its own {varied}" if varied else ""
    print(
        f"Seeds 0 to {args.seeds - 1}{splits}. Scores are mean ± standard deviation, at the epoch "
        "that did best on validation."
    )
    metric = " or ".join(dict.fromkeys(_TITLES[series.metric] for series in results))
    columns = {"test_{}": f"test {metric}", "val_{}": "validation"}
    columns |= (
        {"test_{}_from_shots": f"test from {args.test_shots:,} shots"} if args.test_shots else {}
    )
    rows = [row for series, runs in results.items() for row in _rows(series, runs, list(columns))]
    print_table(("config", *columns.values(), "parameters", "seconds per fit"), rows)
    print(*(runs[-1]["how"] for runs in results.values()), sep="\n")


def _rows(series: Series, runs: list[Run], columns: list[str]) -> list[list[str]]:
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


def _finished(journal: Path) -> list[Run]:
    allow_updates(journal)
    if not journal.is_file():
        return []
    with suppress(ValueError, TypeError):
        runs = json.loads(journal.read_text("utf-8"))
        if isinstance(runs, list) and all({"how", "seconds", "parameters"} <= {*r} for r in runs):
            return runs
    raise ValueError(f"{journal} is damaged. Delete it, and its finished runs are trained again.")


def _write(path: str | Path, values: Any) -> None:
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(values, indent=2) + "\n", "utf-8")
