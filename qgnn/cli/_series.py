"""What evaluate and tune share: numbered runs of configs, each with its seed and its split."""

import hashlib
import json
import os
from argparse import Namespace
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from qgnn.backends import ProviderBackend
from qgnn.backends._rehearsal import counted
from qgnn.cli._configs import config_name, read_config
from qgnn.cli._experiment import Experiment
from qgnn.cli._spending import show_quote
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._targets import REGRESSION

WITHOUT_FILES = ("--trainer.logger=false", "--trainer.enable_checkpointing=false")

# These are errors in the targets' units. All other scores are fractions, and higher is better.
ERRORS = "rmse", "mae"


class Series:
    """The runs of one config. Building it checks the config, so that a mistake shows at once.

    Attributes:
        metric: ``"acc"``, ``"auc"``, ``"ap"``, ``"rmse"`` or ``"mae"``.
        criterion: What trials are compared by: the metric, or ``"loss"`` for several numbers.
        varies: The DataModule's argument that gives each run a different split, or None.
        fingerprint: A digest that changes whenever a setting or a data file does.
    """

    def __init__(self, given: str, args: Namespace, flags: Sequence[str] = ()) -> None:
        self.name, self.config = config_name(given), read_config(given)
        self._folder, self._flags = f"{args.command}/{self.name}", [*args.overrides, *flags]
        self.varies: str | None = None
        self._first = first = self.experiment(0)
        if not hasattr(first.model, "network"):
            raise ValueError(
                f"{self.name} trains no classifier or regressor, so it has no score. Use qgnn fit."
            )
        data, self.settings = first.datamodule, first.settings
        if isinstance(data, LabelledDataModule):
            data._follow(getattr(first.model, "_task", None), {})
        usual = "rmse" if getattr(first.model, "_task", None) == REGRESSION else "acc"
        self.metric = getattr(data, "metric", usual)
        self.criterion = getattr(data, "_criterion", self.metric)
        self._arguments = self.settings["data"].get("init_args", {})
        is_published = getattr(data, "num_splits", 1) > 1 and self._arguments.get("split") is None
        if is_published if args.splits is None else args.splits:
            if not hasattr(data, "_split_argument"):
                raise ValueError(f"{self.name}'s data has no splits to vary. Leave out --splits.")
            self.varies, self._count = data._split_argument()
        paths = [Path(value) for value in self._arguments.values() if isinstance(value, str)]
        if os.path.isdir(folder := str(self._arguments.get("dataset"))):
            paths += sorted(Path(folder).glob("*.*")) + sorted(Path(folder).glob("raw/*"))
        stamps = [(p.stat().st_size, p.stat().st_mtime) for p in paths if os.path.isfile(p)]
        self.fingerprint = digest([self.settings, self.varies, stamps])

    def experiment(self, seed: int, split: int = 0, flags: Sequence[str] = ()) -> Experiment:
        trainer = {"name": self._folder, "enable_progress_bar": False}
        varied = [f"--data.{self.varies}={split % self._count}"] if self.varies else []
        configs = [self.config, {"seed_everything": seed, "trainer": trainer}]
        return Experiment(configs, [*self._flags, *varied, *flags])


def quote_series(fits: Mapping[Series, int], stages: Sequence[str], is_estimate: bool) -> None:
    """Quote ``fits[series]`` runs of each series, from a rehearsal of its first seed and split."""
    runs = [(series._first, count) for series, count in fits.items() if count]
    runs = [
        (run, n) for run, n in runs if any(isinstance(b, ProviderBackend) for b in run.backends)
    ]

    def work() -> None:
        for run, count in runs:
            with counted(count, as_new_backends=True):
                run.rehearse(*stages)

    varies = any(series.varies for series in fits)
    show_quote([b for run, _ in runs for b in run.backends], work, is_estimate or varies)
    for series in fits:
        del series._first


def check_names(configs: Sequence[str]) -> None:
    if len(set(map(config_name, configs))) < len(configs):
        raise ValueError("Two configs have the same name, so their results would mix. Rename one.")


def digest(values: Any) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:12]
