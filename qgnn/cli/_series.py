"""What evaluate, tune and compare share: numbered runs of a config, each with a seed and a split.

A run reports its own seed and test set, and tables are written from those reports.
"""

import io
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities.model_helpers import is_overridden
from torch.nn.parameter import is_lazy

from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.backends import BudgetError, JobError, ProviderBackend
from qgnn.backends._rehearsal import counted
from qgnn.baselines._controls.counts import trained_count
from qgnn.baselines._shallow.constant import constant_score
from qgnn.cli._backends import BUDGETS, ENGINES, BackendChoice, how_computed
from qgnn.cli._configs import Config, backend_settings, config_name
from qgnn.cli._experiment import Experiment
from qgnn.cli._fingerprints import (
    contents,
    data_files,
    digest,
    graphs_in_memory,
    named_code,
    source_files,
    sources_without_a_file,
    stamps,
)
from qgnn.cli._ranges import Space, as_flags, value_at
from qgnn.cli._spending import show_quote
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._splits import by_split_seed
from qgnn.data._targets import REGRESSION
from qgnn.training import ClusteringTask, VariationalTask
from qgnn.training._evaluation import fit_and_test, fit_to_best
from qgnn.training._optimizers import angles_of

Result = dict[str, Any]
Control = Callable[[Any, Any], str | None]
WITHOUT_FILES = ("--trainer.logger=false", "--trainer.enable_checkpointing=false")
METRIC_NAMES = {
    "acc": "accuracy",
    "auc": "ROC AUC",
    "ap": "average precision",
    "rmse": "RMSE",
    "mae": "MAE",
}
# These are errors in the targets' units. All other scores are fractions, and higher is better.
ERRORS = "rmse", "mae"

# The series whose code this process has loaded. An edit after that no longer reaches it.
_LOADED: set[str] = set()


@dataclass
class Call:
    """A method of a series with its arguments, as a work for a ``Runner``."""

    key: str
    kind: str
    function: Callable[[], Result]

    def __call__(self) -> Result:
        return self.function()


class Series:
    """The runs of one config. Building it checks the config, so that a mistake shows at once.

    Args:
        folder: Where the runs' logs go, within ``runs``.
        flags: The overrides of the config. ``--seed_everything`` gives the seed of run 0.
        splits: Whether each run gets another split. None is True for several published splits.
        control: A function that edits each run's model and data, and says what it did.
        description: What the model is, unless a control says so.

    Attributes:
        metric: A key of ``METRIC_NAMES``.
        criterion: What trials are compared by: the metric, or ``"loss"`` for several numbers.
        fingerprint: A digest that changes whenever a setting, a data file or any code does.
        has_angle_lr: Whether any circuit of the model is one that a task's ``angle_lr`` reaches.
        may_fail: Whether ``fit`` reports even a failure of the config's own settings as a result.
    """

    def __init__(
        self,
        name: str,
        config: Config,
        folder: str,
        flags: Sequence[str] = (),
        splits: bool | None = None,
        control: Control | None = None,
        description: str = "",
    ) -> None:
        self.name, self.config, self._flags = name, config, list(flags)
        self._folder, self.control, self.may_fail = f"{folder}/{name}", control, False
        first = self._built(None, {})
        self.first_seed = first.config.seed_everything
        if isinstance(self.first_seed, bool):
            raise ValueError("--seed_everything is no number. Give the first seed as a whole one.")
        model, data, self.settings = first.model, first.datamodule, first.settings
        is_scored = is_overridden("test_step", model) and data is not None
        if not is_scored or isinstance(model, ClusteringTask | VariationalTask):
            raise ValueError(
                f"{name} trains no classifier or regressor, so it has no score. Use qgnn fit."
            )
        if isinstance(data, LabelledDataModule):
            data._follow(getattr(model, "_task", None), {})
        usual = "rmse" if getattr(model, "_task", None) == REGRESSION else "acc"
        self.metric = getattr(data, "metric", usual)
        self.criterion = getattr(data, "_criterion", self.metric)
        self._arguments = self.settings["data"].get("init_args", {})
        self._split_of = _splits_of(data, self._arguments, splits)
        self.description = (control(model, data) or "") if control else description
        self.has_angle_lr = bool(first.backends or angles_of(model))
        self.uses_device = any(isinstance(each, ProviderBackend) for each in first.backends)

        code = [*named_code(self.settings), *([control] if control else [])]
        self._files = data_files(self.settings), source_files(code)
        self._versions = stamps(self._files[0]), contents(self._files[1])
        shapes = [each.shape for each in model.parameters() if not is_lazy(each)]
        edit = getattr(control, "__qualname__", type(control).__name__)
        settings, sources = _without_budgets(self.settings), sources_without_a_file(code)
        self.fingerprint = digest(
            [name, settings, self._versions, sources, shapes, edit, graphs_in_memory(data)]
        )
        _LOADED.add(self.fingerprint)
        self.sample: Experiment | None = first

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"sample": None}

    def split_arguments(self, number: int) -> dict[str, int]:
        """Return the DataModule's arguments for a split, or none if the split is fixed."""
        arguments = self._split_of(number) if self._split_of else {}
        return {key: value for key, value in arguments.items() if key in self._arguments}

    def work(self, method: Callable[..., Result], seed: int, split: int, **options: Any) -> Call:
        settings = {key: value for key, value in options.items() if key != "weights"}
        key = digest(
            [self.fingerprint, method.__name__, seed, self.split_arguments(split), settings]
        )
        return Call(key, self.kind_of(method), partial(method, seed, split, **options))

    def kind_of(self, method: Callable[..., Result]) -> str:
        return f"{self.name}, {method.__name__}"

    def experiment(self, seed: int, split: int, values: Mapping[str, Any]) -> Experiment:
        """Build a run, whose seed is ``first_seed + seed``. ``values`` replace the config's."""
        self._check_unchanged()
        varied = {f"data.{key}": value for key, value in self.split_arguments(split).items()}
        run = self._built(seed, {**varied, **values})
        if self.control is not None:
            self.control(run.model, run.datamodule)
        return run

    def check_takes(self, space: Space) -> None:
        try:
            self._built(0, {key: value_at(values, 0.5) for key, values in space.items()})
        except ValueError as error:
            raise ValueError(
                Message("{} does not take a key or value given to `vary`: {}", self.name, error)
            ) from error

    def evaluate(self, seed: int, split: int, test_shots: int | None) -> Result:
        """Fit and test the config as it stands."""
        run = self.experiment(seed, split, {})
        how = _usage_from_now(run)
        scores = fit_and_test(run.trainer, run.model, run.datamodule)
        result = {"scores": scores, "how": how(), **self.facts(run)}
        if test_shots and run.backends:
            _simulate_with(run, shots=test_shots)
            (sampled,) = run.trainer.test(run.model, datamodule=run.datamodule, verbose=False)
            scores |= {f"{key}_from_shots": value for key, value in sampled.items()}
        return result

    def fit(self, seed: int, split: int, values: Mapping[str, Any], keep: bool = False) -> Result:
        """Fit one trial, and return its validation scores or its failure. No test batch is read."""
        self._check_unchanged()
        try:
            return self._fit(seed, split, values, keep)
        except (ArithmeticError, ValueError, RuntimeError) as error:
            # If the config's own settings fail for another reason, so would every trial.
            is_mistake = not (values or self.may_fail or isinstance(error, FloatingPointError))
            if is_mistake or isinstance(error, BudgetError | JobError):
                raise
            return {"failure": str(error).partition(". ")[0].partition("\n")[0]}

    def _fit(self, seed: int, split: int, values: Mapping[str, Any], keep: bool) -> Result:
        run = self.experiment(seed, split, values)
        how = _usage_from_now(run)
        scores = fit_to_best(run.trainer, run.model, run.datamodule)
        scores["parameters"] = min(scores["parameters"], trained_count(run.model))
        _require(scores, f"val_{self.criterion}")
        result: Result = {"scores": scores, "how": how(), "epochs": run.trainer.current_epoch}
        if keep:
            torch.save(run.model.state_dict(), file := io.BytesIO())
            result["weights"] = file.getvalue()
        return result

    def test(
        self,
        seed: int,
        split: int,
        values: Mapping[str, Any],
        weights: bytes,
        validated: float,
        simulation: Mapping[str, Any] | None = None,
    ) -> Result:
        """Test the ``weights`` of a fit, which scored ``validated`` on the validation data.

        ``simulation`` gives shots or noise to test with. If those cannot be simulated, the result
        is the failure.
        """
        run = self.experiment(seed, split, values)
        run.model.load_state_dict(torch.load(io.BytesIO(weights), weights_only=True))
        if not simulation:
            if not any(each.capabilities.has_shots for each in run.backends):
                self._check_restored(run, validated)
            return self._tested(run)
        try:
            _simulate_with(run, **simulation)
            return self._tested(run)
        except ValueError as error:
            return {"failure": str(error)}

    def _tested(self, run: Experiment) -> Result:
        how = _usage_from_now(run)
        (scores,) = run.trainer.test(run.model, datamodule=run.datamodule, verbose=False)
        _require(scores, f"test_{self.metric}")
        constant = constant_score(run.datamodule, self.metric)
        return {"scores": scores, "how": how(), "constant": constant, **self.facts(run)}

    def facts(self, run: Experiment) -> Result:
        """Return a run's seed, a digest of its test set, and the sizes of its three sets."""
        data, facts = run.datamodule, {"seed": int(run.config.seed_everything)}
        if isinstance(data, LabelledDataModule):
            sizes = [data._size_of(stage) for stage in ("train", "val", "test")]
            return facts | {"test_set": data._test_digest(), "sizes": sizes}
        return facts | {"test_set": digest(run.settings["data"]), "sizes": _loader_sizes(data)}

    def _built(self, seed: int | None, values: Mapping[str, Any]) -> Experiment:
        """Without a ``seed``, the run has that of the flags, or else 0."""
        trainer = {"name": self._folder, "enable_progress_bar": False}
        seeded = {} if seed is None else {"seed_everything": self.first_seed + seed}
        configs = [self.config, {"trainer": trainer, "seed_everything": 0}]
        return Experiment(configs, [*self._flags, *as_flags({**values, **seeded})])

    def _check_unchanged(self) -> None:
        """Each run reads the data anew, and each worker imports the code for itself."""
        (data, code), (stamped, hashed) = self._files, self._versions
        changed = [p for p, old, new in zip(data, stamped, stamps(data), strict=True) if old != new]
        if self.fingerprint not in _LOADED:
            versions = zip(code, hashed, contents(code), strict=True)
            changed += [path for path, old, new in versions if old != new]
        if changed:
            raise ValueError(
                f"{changed[0]} has changed since the command began, so its runs would mix two "
                "versions. Run the command again."
            )
        _LOADED.add(self.fingerprint)

    def _check_restored(self, run: Experiment, validated: float) -> None:
        (scores,) = run.trainer.validate(run.model, datamodule=run.datamodule, verbose=False)
        if abs(scores[f"val_{self.criterion}"] - validated) > 1e-4 * abs(validated):
            warn(
                f"{self.name} scores differently on the validation data once it is rebuilt from "
                "its state_dict. Unless it draws random numbers in evaluation too, it has learned "
                "something that it keeps elsewhere, and its test score is too low. Register that "
                "as a buffer."
            )


def _without_budgets(settings: Config) -> Config:
    """A command that has run out of budget is repeated with a larger one, and keeps its fits."""
    backend = {k: value for k, value in backend_settings(settings).items() if k not in BUDGETS}
    return settings | {"backend": backend}


def _splits_of(data: Any, arguments: Config, splits: bool | None) -> Any:
    """Return the function from a split's number to the DataModule's arguments, if splits vary."""
    if splits is None:
        splits = getattr(data, "num_splits", 1) > 1 and arguments.get("split") is None
    if not splits:
        return None
    return data._splits() if isinstance(data, LabelledDataModule) else by_split_seed


def _simulate_with(run: Experiment, **settings: Any) -> None:
    """Give the model a simulator with these shots or this noise. It keeps its engine."""
    name = run.settings.get("backend", {}).get("name")
    choice = BackendChoice(name if name in ENGINES else None, **settings)
    choice.assign(run.model, int(run.config.seed_everything))


def _usage_from_now(run: Experiment) -> Callable[[], str]:
    # A device counts the usage of the whole command, so earlier runs are subtracted.
    backends = run.backends
    is_one_device = len(backends) == 1 and isinstance(backends[0], ProviderBackend)
    return partial(how_computed, run.model, backends[0].usage if is_one_device else None)


def _require(scores: Mapping[str, float], name: str) -> None:
    if name not in scores:
        raise ValueError(
            Message("The task logs {}, but no {}. Log that, or name ", ", ".join(scores), name)
            + Message("another score with `metric`.")
        )


def _loader_sizes(data: Any) -> list[int] | None:
    """A user's loaders tell the sizes only if their items are the rows, and not one graph."""
    try:
        loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
        sizes = [len(loader.dataset) for loader in loaders]
    except (AttributeError, TypeError):
        return None
    return sizes if min(sizes) > 1 else None


def quote_series(stages: Mapping[Series, Mapping[str, int]], is_estimate: bool) -> None:
    """Quote this many runs of each stage of each series, from a rehearsal of its first run."""
    runs = [(series.sample, counts) for series, counts in stages.items() if series.uses_device]

    def work() -> None:
        for run, counts in runs:
            for stage in filter(counts.get, counts):
                with counted(counts[stage], as_new_backends=True):
                    run.rehearse(*stage.split())  # type: ignore[union-attr]

    varies = any(series.split_arguments(0) for series in stages)
    backends = [
        each for run, counts in runs if run and any(counts.values()) for each in run.backends
    ]
    show_quote(backends, work, is_estimate or varies)
    for series in stages:
        series.sample = None


def root_of(series: Series) -> Path:
    return Path(series.settings["trainer"].get("default_root_dir") or "runs")


def check_names(configs: Sequence[str]) -> None:
    if len(set(map(config_name, configs))) < len(configs):
        raise ValueError("Two configs have the same name, so their results would mix. Rename one.")


def warn_of_one_split(every: Sequence[Series]) -> None:
    for series in (each for each in every if not each.split_arguments(0)):
        remedy = Message("Pass `split='random'` to draw one for each seed.")
        if not series.settings["data"]["class_path"].startswith("qgnn."):
            remedy = Message("A DataModule of your own needs an argument named split_seed.")
        warn(
            f"The data of {series.name} has only one split, so the results hold for that test set "
            "alone. " + remedy
        )
