"""Turn configs and flags into a model, its data and a trainer, through LightningCLI."""

import json
import warnings
from argparse import ArgumentError
from collections.abc import Sequence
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
        self.trainer.callbacks.insert(0, _KeepConfig(settings))

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument(f"--{VERSION_KEY}", type=int, default=VERSION)
        for source, target in (("num_features", "in_channels"), ("num_classes", "out_channels")):
            key = f"model.init_args.network.init_args.{target}"
            parser.link_arguments(f"data.{source}", key, apply_on="instantiate")


class _KeepConfig(Callback):
    """Puts the whole config in the run's folder and in each checkpoint."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings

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
        checkpoint.setdefault(ENTRY, {})["config"] = self.settings
