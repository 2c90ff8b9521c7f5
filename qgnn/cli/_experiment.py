"""Turn configs and flags into a model, its data and a trainer, through LightningCLI."""

import copy
import json
import re
import traceback
import warnings
from argparse import ArgumentError
from collections import ChainMap
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import jsonargparse
import lightning
import yaml
from lightning.pytorch.callbacks import (
    Callback,
    Checkpoint,
    DeviceStatsMonitor,
    LearningRateMonitor,
    ModelCheckpoint,
    ProgressBar,
)
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from qgnn._support.attached import start_run
from qgnn._support.files import replacing
from qgnn._support.inputs import is_input, protect_named
from qgnn._support.messages import message_of
from qgnn._support.warnings import warn
from qgnn.backends import Backend, ProviderBackend
from qgnn.backends._holders import backends_of
from qgnn.backends._rehearsal import RehearsalFinished, counted, depends_on_counts
from qgnn.cli._backends import BUDGETS, BackendChoice
from qgnn.cli._configs import VERSION, VERSION_KEY, backend_settings, class_path, value_in
from qgnn.cli._edits import FILES_KEY
from qgnn.cli._inheritance import without_stale_settings
from qgnn.cli._links import links_of
from qgnn.cli._spending import JOURNALS_KEY, enrol, journal_files
from qgnn.cli._threads import report_batch, start_experiment
from qgnn.training import Trainer
from qgnn.training._checkpoints import ENTRY, ResumableModule
from qgnn.training._data_arguments import FROM_DATA_KEY, storable_arguments
from qgnn.training._progress import EpochBar
from qgnn.training._trainer import quiet_lightning

# Lightning refuses each of these callbacks if that argument of the trainer is False.
_NEEDS = {
    Checkpoint: "enable_checkpointing",
    ProgressBar: "enable_progress_bar",
    LearningRateMonitor: "logger",
    DeviceStatsMonitor: "logger",
}


class Experiment(LightningCLI):
    """A model, its data and its trainer, as ``configs`` and ``flags`` describe them.

    Later ``configs`` override earlier ones, and ``flags`` override them all. Checkpoints also keep
    ``files``, the user's config files by name.
    """

    def __init__(
        self,
        configs: Sequence[dict[str, Any]],
        flags: Sequence[str] = (),
        files: dict[str, Any] | None = None,
    ) -> None:
        start_experiment()
        self._links = links_of(configs, flags)
        self._linked: dict[str, Any] = {}
        _require_data(configs, flags, self._links)
        layers = without_stale_settings(configs, flags)
        args = [f"--config={json.dumps(config, default=str)}" for config in layers]
        with quiet_lightning(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="LightningCLI's args parameter")
            warnings.filterwarnings(
                "ignore", module="lightning.pytorch.cli", category=DeprecationWarning
            )
            try:
                super().__init__(
                    trainer_class=Trainer,
                    save_config_callback=None,
                    seed_everything_default=0,
                    parser_kwargs={"exit_on_error": False, "prog": "qgnn"},
                    args=[*args, *flags],
                    run=False,
                    auto_configure_optimizers=False,
                )
            except (ArgumentError, ValueError) as error:
                raise ValueError(_qgnn_cause(error) or _cause(str(error))) from error
        report_batch(self.model, self.datamodule)
        protect_named(self.settings)
        self._assign_backend(self.settings, flags)
        self._warn_of_a_lost_budget(configs)
        enrol(self.backends)
        pinned: dict[str, Any] = getattr(self.datamodule, "_for_checkpoints", dict)()
        from_data = storable_arguments(self.settings["model"], self._linked)
        self.add_callback(_KeepConfig(self.settings, pinned, files, from_data))

    def _dumped(self) -> dict[str, Any]:
        """Return the config as plain values. Parsing has validated it, which is slow to repeat."""
        # The parser has renamed this argument, and warns of the old name.
        is_new = tuple(map(int, jsonargparse.__version__.split(".")[:2])) >= (4, 49)
        options: dict[str, Any] = {"skip_unset" if is_new else "skip_none": False}
        text = self.parser.dump(
            self.config, skip_validation=True, skip_link_targets=False, **options
        )
        return yaml.safe_load(text)

    def _to_store(self, dump: dict[str, Any]) -> dict[str, Any]:
        """Leave out what the data supplies, and what is not set."""
        for target in self._links:
            owner, _, argument = f"model.{target}".rpartition(".")
            if isinstance(part := value_in(dump, owner), dict):
                part.get("init_args", {}).pop(argument, None)
        # None can be a setting too: pooling=None differs from its default.
        settings = {
            key: value if key in ("model", "data") else _without_none(value)
            for key, value in dump.items()
            if value is not None
        }
        # Lightning's own defaults stay out, so that stored configs outlive its renamed arguments.
        settings["trainer"] = {
            key: value
            for key, value in settings["trainer"].items()
            if key != "version" and value != self.parser.get_default(f"trainer.{key}")
        }
        return settings

    def _assign_backend(self, settings: dict[str, Any], flags: Sequence[str]) -> None:
        start_run(self.model, int(self.config.seed_everything))
        choice = BackendChoice(**settings["backend"])
        if choice == BackendChoice():
            del settings["backend"]
            return
        choice.assign(self.model, int(self.config.seed_everything), flags)

    def _warn_of_a_lost_budget(self, configs: Sequence[dict[str, Any]]) -> None:
        stated = ChainMap(*map(backend_settings, reversed(configs)))
        had, has = (
            any(each.get(key) is not None for key in BUDGETS)
            for each in (stated, backend_settings(self.settings))
        )
        if had and not has and any(isinstance(each, ProviderBackend) for each in self.backends):
            warn(
                "The flags drop the budget of the config or checkpoint. To keep a limit, add "
                "--budget or --budget-seconds."
            )

    @property
    def backends(self) -> list[Backend]:
        return backends_of(self.model)

    def rehearse(self, *stages: str, **fit_options: Any) -> None:
        """Run these stages for a quote: in one process, and without writing any file."""
        alone = {"devices": 1, "num_nodes": 1, "strategy": "auto", "callbacks": []}
        silent = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar"), False)
        for stage in stages:
            trainer, epochs = self.instantiate_trainer(**alone, **silent), 1
            options = {"fit": fit_options, "predict": {}}.get(stage, {"verbose": False})
            if stage == "fit" and not isinstance(self.model, ResumableModule):
                # Only qgnn's tasks can count their later epochs. Here one epoch is multiplied.
                epochs, trainer.fit_loop.max_epochs = max(trainer.max_epochs or 1, 1), 1
                options = {}
                depends_on_counts()
            with suppress(RehearsalFinished), counted(epochs):
                getattr(trainer, stage)(self.model, datamodule=self.datamodule, **options)

    def report_progress_on_stdout(self) -> None:
        """For a command whose output is prose. Its standard error then holds only problems."""
        if isinstance(bar := self.trainer.progress_bar_callback, EpochBar):
            bar.may_use_stdout = True

    def add_callback(self, callback: Callback) -> None:
        self.trainer.callbacks.insert(0, callback)  # type: ignore[attr-defined]

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        """Leave out the config's callbacks that need what a command has switched off."""
        settings = vars(self.config_init.trainer) | kwargs
        given = settings["callbacks"] or []
        given = given if isinstance(given, list) else [given]
        idle = tuple(kind for kind, key in _NEEDS.items() if settings[key] is False)
        kept = [each for each in given if not isinstance(each, idle)]
        trainer: Any = super().instantiate_trainer(**kwargs | {"callbacks": kept})
        savers = (each for each in given if isinstance(each, ModelCheckpoint) and each.monitor)
        trainer._best_by = next(((each.monitor, each.mode) for each in savers), None)
        return trainer

    def before_instantiate_classes(self) -> None:
        """Dump the config, once for Lightning's hyperparameters and for ``settings``."""
        self.config_dump = self._dumped()
        self.settings = self._to_store(copy.deepcopy(self.config_dump))
        # Lightning writes linked values into a class's init_args.
        for part in (self.config_dump.get("model") or {}).get("init_args", {}).values():
            if isinstance(part, dict) and "class_path" in part:
                part.setdefault("init_args", {})

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(f"--{VERSION_KEY}", type=int, default=VERSION)
        parser.add_class_arguments(BackendChoice, "backend", instantiate=False)
        for target, source in self._links.items():
            key = f"model.init_args.{target.replace('.', '.init_args.')}"
            supply = partial(_from_data, self._linked, target, source)
            parser.link_arguments("data", key, supply, apply_on="instantiate")


def _without_none(arguments: Any) -> Any:
    """Leave out the arguments that are None, also those of the classes among the arguments."""

    def inner(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(inner, value))
        if isinstance(value, dict) and "class_path" in value and "init_args" in value:
            return value | {"init_args": _without_none(value["init_args"])}
        return value

    if not isinstance(arguments, dict):
        return arguments
    return {key: inner(value) for key, value in arguments.items() if value is not None}


def _require_data(
    configs: Sequence[dict[str, Any]], flags: Sequence[str], links: dict[str, str]
) -> None:
    names_data = any(config.get("data") for config in configs) or class_path((), flags, "data")
    if links and not names_data and "--print_config" not in " ".join(flags):
        raise ValueError(
            "The config names no data. Add the key data with a class_path, such as "
            "qgnn.data.NodeDataModule or qgnn.data.GraphDataModule."
        )


def _qgnn_cause(error: BaseException | None) -> str | None:
    """If the parser has wrapped an error that qgnn raised, return that error's message."""
    while error is not None:
        frames = traceback.extract_tb(error.__traceback__)
        if frames and Path(frames[-1].filename).is_relative_to(Path(__file__).parents[1]):
            return message_of(error)
        error = error.__cause__ or error.__context__
    return None


def _cause(message: str) -> str:
    """Drop the parser's list of the types that it tried, and keep what went wrong."""
    clutter = (
        r"Does not validate against any of the Union subtypes|Subtypes: .*|Errors:"
        r"|- Expected a <class 'NoneType'>|Given value( type)?: (<class|Namespace|\{).*"
        r"|Problem with given class_path '.*':"
    )
    cause = re.sub(r"(?m)^\s*- ", "", re.sub(clutter, "", message))
    if "No module named" in cause:
        return (
            f"{cause.rstrip().rstrip('.')}. If that module is yours, put its folder on PYTHONPATH."
        )
    if re.search(r'(?s)key "network":.*required', cause):
        return (
            f"{cause.rstrip().rstrip('.')}. Give them in the network's init_args. The data "
            "supplies only arguments named in_channels, out_channels and edge_dim."
        )
    return cause


def _from_data(linked: dict[str, Any], target: str, source: str, data: Any) -> Any:
    linked[target] = attrgetter(source)(data)
    return linked[target]


class _KeepConfig(Callback):
    """Puts the whole config in the run's folder and in each checkpoint.

    A checkpoint's copy adds the ``pinned`` data arguments, so that it can predict without a config.
    With ``from_data``, the arguments that the model took from its data, it needs no data either.
    """

    def __init__(
        self,
        settings: dict[str, Any],
        pinned: dict[str, Any],
        files: dict[str, Any] | None,
        from_data: dict[str, Any],
    ) -> None:
        self.from_data = from_data
        self.settings, self.stored, self.files = settings, copy.deepcopy(settings), files
        self.journals = journal_files()
        # A user's subclass of a DataModule may lack some of its arguments.
        arguments = self.stored.get("data", {}).get("init_args", {})
        arguments.update({key: value for key, value in pinned.items() if key in arguments})

    def on_fit_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        folder = trainer.log_dir
        if trainer.is_global_zero and trainer.logger and folder and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            self._save(Path(folder) / "config.yaml")

    def _save(self, path: Path) -> None:
        # A run may be resumed with this very file as its config.
        if not is_input(path):
            with replacing(path) as scratch:
                scratch.write_text(yaml.safe_dump(self.settings, sort_keys=False), "utf-8")

    def on_save_checkpoint(
        self,
        trainer: lightning.Trainer,
        module: lightning.LightningModule,
        checkpoint: dict[str, Any],
    ) -> None:
        checkpoint.setdefault(ENTRY, {})["config"] = self.stored
        checkpoint[ENTRY][FROM_DATA_KEY] = self.from_data
        if self.files is not None:
            checkpoint[ENTRY][FILES_KEY] = self.files
        if self.journals:
            checkpoint[ENTRY][JOURNALS_KEY] = self.journals
