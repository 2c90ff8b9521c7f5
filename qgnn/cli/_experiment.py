"""Turn configs and flags into a model, its data and a trainer, through LightningCLI."""

import copy
import json
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
from functools import partial, reduce
from pathlib import Path
from typing import Any

import lightning
import yaml
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from qgnn._files import replacing
from qgnn.cli._configs import VERSION, VERSION_KEY
from qgnn.training import Trainer
from qgnn.training._checkpoints import ENTRY
from qgnn.training._trainer import quieten

# The model's arguments that come from the data.
_LINKS = {
    "network.in_channels": "num_features",
    "network.out_channels": "num_classes",
    "num_classes": "num_classes",
    "embedding.graph": "data",
    "embedding.points": "data.x",
    "solver.graph": "data",
    "solver.matrix": "data",
    "solver.points": "data.x",
}


class Experiment(LightningCLI):
    """Later ``configs`` override earlier ones, and ``flags`` override them all."""

    def __init__(self, configs: Sequence[dict[str, Any]], flags: Sequence[str] = ()) -> None:
        quieten()
        args = [f"--config={json.dumps(config, default=str)}" for config in configs]
        with warnings.catch_warnings():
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
            except ArgumentError as error:
                raise ValueError(str(error)) from error
        settings = yaml.safe_load(self.parser.dump(self.config))
        # Lightning's own defaults stay out, so that stored configs outlive its renamed arguments.
        settings["trainer"] = {
            key: value
            for key, value in settings["trainer"].items()
            if key != "version" and value != self.parser.get_default(f"trainer.{key}")
        }
        pinned = getattr(self.datamodule, "_for_checkpoints", dict)()
        self.add_callback(_KeepConfig(settings, pinned))

    def add_callback(self, callback: Callback) -> None:
        self.trainer.callbacks.insert(0, callback)  # type: ignore[attr-defined]

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(f"--{VERSION_KEY}", type=int, default=VERSION)
        for target, source in _LINKS.items():
            key = f"model.init_args.{target.replace('.', '.init_args.')}"
            parser.link_arguments("data", key, partial(_from_data, source), apply_on="instantiate")


def _from_data(source: str, data: Any) -> Any:
    """Every link is worked out for every model, though each takes only some."""
    return reduce(lambda held, name: getattr(held, name, None), source.split("."), data)


class _KeepConfig(Callback):
    """Puts the whole config in the run's folder and in each checkpoint.

    A checkpoint's copy has the ``pinned`` arguments for the data, with which it predicts alone.
    """

    def __init__(self, settings: dict[str, Any], pinned: dict[str, Any]) -> None:
        self.settings, self.stored = settings, copy.deepcopy(settings)
        if pinned:
            self.stored["data"]["init_args"].update(pinned)

    def on_fit_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        folder = trainer.log_dir
        if trainer.is_global_zero and trainer.logger and folder and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            with replacing(Path(folder) / "config.yaml") as scratch:
                scratch.write_text(yaml.safe_dump(self.settings, sort_keys=False), "utf-8")

    def on_save_checkpoint(
        self,
        trainer: lightning.Trainer,
        module: lightning.LightningModule,
        checkpoint: dict[str, Any],
    ) -> None:
        checkpoint.setdefault(ENTRY, {})["config"] = self.stored
