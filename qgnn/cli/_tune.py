"""The command ``qgnn tune``. It never loads a test batch."""

import json
import math
import re
import statistics
from argparse import Namespace
from itertools import product
from pathlib import Path
from typing import Any

import optuna
import yaml
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution
from optuna.storages.journal import JournalStorage
from optuna.trial import TrialState

from qgnn._support.files import replacing
from qgnn._support.messages import Message
from qgnn.backends import BudgetError, JobError
from qgnn.cli._configs import Config, value_in
from qgnn.cli._destinations import check_destination
from qgnn.cli._experiment import Experiment
from qgnn.cli._output import print_table
from qgnn.cli._series import ERRORS, WITHOUT_FILES, Series, check_names, digest, quote_series
from qgnn.cli._trials import trials_in
from qgnn.training._evaluation import fit_to_best

Space = dict[str, BaseDistribution]
# Tuning uses other seeds than those that evaluate reports, which start at 0.
_FIRST_SEED = 100
# A term that a config leaves at zero is part of its design, and stays out of the search.
_IF_USED = ("model.consistency",)
_USUAL: Space = {
    "model.lr": FloatDistribution(5e-3, 0.1, log=True),
    "model.weight_decay": FloatDistribution(1e-4, 1e-2, log=True),
    "model.network.dropout": FloatDistribution(0, 0.8),
    "model.network.input_dropout": FloatDistribution(0, 0.8),
    "model.consistency": FloatDistribution(0.3, 6, log=True),
}


def tune(args: Namespace) -> None:
    check_names(args.configs)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    datasets = [[f"--data.dataset={name}"] for name in args.datasets] or [[]]
    every = [
        [Series(given, args, [*flags, *WITHOUT_FILES]) for flags in datasets]
        for given in args.configs
    ]
    if any(len({each.metric in ERRORS for each in series}) > 1 for series in every):
        raise ValueError(
            "--datasets mixes regression and classification, whose scores cannot be averaged. "
            "Tune the two kinds separately."
        )
    space = _space(args.vary, [series[0] for series in every])
    outputs = [Path(args.out, f"{series[0].name}.yaml") for series in every]
    for output in outputs:
        check_destination(output)
    fits = {each: args.trials * args.seeds for series in every for each in series}
    quote_series(fits, ("fit", "validate"), is_estimate=True)
    storage = trials_in(Path(args.out, "trials.log"))
    rows = []
    for series, output in zip(every, outputs, strict=True):
        best = _search(series, space, storage, args)
        _write_config(
            series[0].config, [*args.overrides, *datasets[0], *_flags(best.params)], output
        )
        rows.append((series[0].name, _shown(best.value, series[0]), str(best.number), str(output)))
    print(f"{args.trials} trials each, scored on validation data with {args.seeds} seed(s)")
    print_table(("config", "validation", "chosen trial", "written to"), rows)


def _search(series: list[Series], space: Space, storage: JournalStorage, args: Namespace) -> Any:
    """Return the chosen trial. Each is seeded by its number, so a search resumes unchanged."""
    name = series[0].name
    key = digest([[on_dataset.fingerprint for on_dataset in series], repr(space), args.seeds])
    study = optuna.create_study(
        storage=storage, study_name=f"{name} {key}", direction="maximize", load_if_exists=True
    )
    while (count := len(study.get_trials(False, [TrialState.COMPLETE]))) < args.trials:
        # Drawn in a copy, so that a trial that is interrupted leaves nothing behind.
        scratch = optuna.create_study(
            direction="maximize", sampler=optuna.samplers.TPESampler(seed=count, n_startup_trials=5)
        )
        scratch.add_trials(study.trials)
        # The first trial is the config as it stands.
        values = scratch.ask(space).params if count else {}
        score, outcome = _trial(series, args.seeds, values)
        drawn = {key: space[key] for key in values}
        study.add_trial(optuna.trial.create_trial(params=values, distributions=drawn, value=score))
        shown = ", ".join(f"{k.rpartition('.')[2]} {_rounded(v)}" for k, v in values.items())
        print(
            f"{name}, trial {count}: {outcome} with {shown or 'its settings unchanged'}", flush=True
        )
    first, *others = study.trials[: args.trials]
    best: Any = max([first, *others], key=lambda trial: trial.value or 0)
    if best.value == -math.inf:
        raise ValueError(f"Every trial of {name} failed. Search lower learning rates.")
    # The best of several noisy scores nearly always beats the first by a little.
    point = abs(best.value) / 100 if series[0].metric in ERRORS else 0.01
    return best if best.value - first.value > args.margin * point else first


def _trial(series: list[Series], seeds: int, values: dict[str, Any]) -> tuple[float, str]:
    """Return the mean score (higher is better) and its text. A failed fit scores -inf."""
    scores = []
    for on_dataset, seed in product(series, range(seeds)):
        run = on_dataset.experiment(_FIRST_SEED + seed, seed, _flags(values))
        try:
            found = fit_to_best(run.trainer, run.model, run.datamodule)
        except (ArithmeticError, ValueError, RuntimeError) as error:
            # If the config's own settings fail for another reason, so would every trial.
            if isinstance(error, BudgetError | JobError) or not (
                values or isinstance(error, FloatingPointError)
            ):
                raise
            return -math.inf, f"failed ({str(error).partition('. ')[0].splitlines()[0]})"
        score = found[f"val_{on_dataset.criterion}"]
        scores.append(-score if on_dataset.metric in ERRORS else score)
    return statistics.mean(scores), _shown(statistics.mean(scores), series[0])


def _shown(score: float, series: Series) -> str:
    name = "loss" if series.criterion == "loss" else series.metric.upper()
    return f"{name} {-score:.4g}" if series.metric in ERRORS else f"{score:.2%}"


def _space(given: list[str], series: list[Series]) -> Space:
    """Return one search space for all configs, so that the comparison is fair."""

    def is_set(config: Series, key: str) -> bool:
        value = value_in(config.settings, key)
        return bool(value) if key in _IF_USED else value is not None

    if not given:
        return {
            key: values for key, values in _USUAL.items() if all(is_set(s, key) for s in series)
        }
    space = dict(map(_parsed, given))
    drawn = optuna.create_study().ask(space).params
    for config in series:
        try:
            config.experiment(0, 0, _flags(drawn))
        except ValueError as error:
            raise ValueError(
                Message("{} does not take a key or value given to --vary: {}", config.name, error)
            ) from error
    return space


def _flags(values: dict[str, Any]) -> list[str]:
    return [f"--{key}={json.dumps(_rounded(value))}" for key, value in values.items()]


def _parsed(text: str) -> tuple[str, BaseDistribution]:
    key, _, values = text.partition("=")
    try:
        if ranged := re.fullmatch(r"([^:,]+):([^:,]+)(:log)?", values):
            return key, FloatDistribution(float(ranged[1]), float(ranged[2]), log=bool(ranged[3]))
        if "," in values:
            return key, CategoricalDistribution([_value(choice) for choice in values.split(",")])
    except ValueError:
        pass
    raise ValueError(f"--vary is {text!r}. Write KEY=LOW:HIGH, KEY=LOW:HIGH:log or KEY=A,B,C.")


def _value(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _rounded(value: Any) -> Any:
    return float(f"{value:.3g}") if isinstance(value, float) else value


def _write_config(config: Config, flags: list[str], path: Path) -> None:
    settings = Experiment([config], flags).settings
    with replacing(path) as scratch:
        scratch.write_text(yaml.safe_dump(settings, sort_keys=False), "utf-8")
