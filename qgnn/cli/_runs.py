"""The commands fit, validate, test and predict."""

import re
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qgnn._support.inputs import allow_updates
from qgnn._support.messages import message_of
from qgnn.backends import BudgetError
from qgnn.backends._holders import holders
from qgnn.cli._backends import how_computed
from qgnn.cli._configs import Config, config_name, given_value, read_config
from qgnn.cli._destinations import check_destination
from qgnn.cli._edits import FILES_KEY, backend_edits, files_among
from qgnn.cli._experiment import Experiment
from qgnn.cli._inputs import description
from qgnn.cli._output import write_table
from qgnn.cli._predictions import prediction_columns
from qgnn.cli._spending import JOURNALS_KEY, continue_journals, show_quote
from qgnn.cli._stored import (
    check_same_data,
    hold_out_all_new_data,
    warn_of_the_old_node_table,
    with_checkpoint,
)
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._link_module import LinkDataModule
from qgnn.training._checkpoints import ENTRY, read_checkpoint
from qgnn.training._columns import pair_columns
from qgnn.training._links import LinkPredictor
from qgnn.training._record import RecordingModule

_ALONE_WITHOUT_FILES = (
    "--trainer.logger=false",
    "--trainer.enable_checkpointing=false",
    "--trainer.devices=1",
    "--trainer.num_nodes=1",
    "--trainer.strategy=auto",
)


def fit(args: Namespace) -> None:
    configs, files = _configs(args)
    if args.resume and not args.ckpt_path:
        args.ckpt_path = _latest(configs, args.overrides, "last")[0]
    if args.ckpt_path:
        run = _resumed(args, configs, files)
    else:
        run = Experiment(configs, args.overrides, files)
    _announced(run)
    for part in holders(run.model):
        if hasattr(part, "measure_again") and "backend" in run.settings and not args.ckpt_path:
            part.measure_again()
    quoted = partial(run.rehearse, "fit", ckpt_path=args.ckpt_path)
    show_quote(run.backends, quoted, is_estimate=run.trainer.world_size > 1)
    run.report_progress_on_stdout()
    try:
        run.trainer.fit(run.model, datamodule=run.datamodule, ckpt_path=args.ckpt_path)
    except BudgetError as error:
        if not (run.trainer.current_epoch and run.trainer.checkpoint_callback):
            raise
        raise BudgetError(
            message_of(error) + " Add --resume to keep the finished epochs."
        ) from error
    best: Any = run.trainer.checkpoint_callback
    if run.trainer.is_global_zero and best and best.best_model_score is not None:
        score = _figure(best.monitor, float(best.best_model_score))
        print(f"Best {best.monitor} {score}: {best.best_model_path}")
    if run.trainer.is_global_zero:
        print(how_computed(run.model))
    if run.trainer.is_global_zero and run.trainer.logger:
        print(f"To see the curves: tensorboard --logdir {run.trainer.default_root_dir}")


def _resumed(args: Namespace, configs: list[Config], files: dict[str, Config]) -> Experiment:
    allow_updates(path := args.ckpt_path)
    checkpoint = read_checkpoint(path)
    configs = [*with_checkpoint(configs, checkpoint, path, args.resume), _same_folder(path)]
    continue_journals(checkpoint[ENTRY].get(JOURNALS_KEY, {}))
    earlier = checkpoint[ENTRY].get(FILES_KEY)
    # If the run's files are not known, none may later seem to have been edited.
    run = Experiment(configs, args.overrides, None if earlier is None else earlier | files)
    check_same_data(checkpoint[ENTRY], path, run.settings)
    return run


def validate(args: Namespace) -> None:
    _score(args, "validate")


def test(args: Namespace) -> None:
    _score(args, "test")


def _score(args: Namespace, stage: str) -> None:
    run, checkpoint = trained(args, stage)
    show_quote(run.backends, partial(run.rehearse, stage))
    (scores,) = getattr(run.trainer, stage)(run.model, datamodule=run.datamodule, verbose=False)
    if run.trainer.is_global_zero:
        print(
            f"{checkpoint}: " + ", ".join(f"{k} {_figure(k, v)}" for k, v in sorted(scores.items()))
        )
        if isinstance(run.datamodule, LabelledDataModule):
            print(f"Scored {run.datamodule._scored('val' if stage == 'validate' else stage)}.")
        print(how_computed(run.model))


def predict(args: Namespace) -> None:
    run, checkpoint = trained(args, "predict")
    folder = checkpoint.parents[1] if checkpoint.parent.name == "checkpoints" else checkpoint.parent
    output = args.output or folder / "predictions.csv"
    if not args.output:
        check_destination(output)
    if args.pairs is not None or args.top is not None:
        if not isinstance(run.datamodule, LinkDataModule):
            raise ValueError(
                "--pairs and --top are for a model that predicts links or edges. Leave them out, "
                "or train one, as with qgnn fit -c links_qgcn."
            )
        run.datamodule.pairs, run.datamodule.top = args.pairs, args.top
    show_quote(run.backends, partial(run.rehearse, "predict"))
    batches: Any = run.trainer.predict(run.model, datamodule=run.datamodule)
    if isinstance(run.model, LinkPredictor):
        pairs, of_pairs = zip(*batches, strict=True)
        values = torch.cat(of_pairs).numpy(force=True)
        columns = pair_columns(run.model, run.datamodule, torch.cat(pairs, 1), values)
    else:
        values = torch.cat(batches).numpy(force=True)
        columns = prediction_columns(run.model, run.datamodule, values)
    write_table(output, columns)
    print(how_computed(run.model))
    predicted = len(values) - int(np.isnan(values).any(tuple(range(1, values.ndim))).sum())
    print(f"Wrote {predicted:,} predictions from {checkpoint} to {output}")


def _figure(name: str, value: float) -> str:
    """Format a score. An RMSE or MAE is in the targets' units, and so can be tiny."""
    return f"{value:.4g}" if re.search("_(rmse|mae)", name) and value < 0.01 else f"{value:.4f}"


def _announced(run: Experiment, with_split: bool = True) -> None:
    data = getattr(run.datamodule, "data", None)
    if hasattr(data, "summary") and run.trainer.is_global_zero:
        print(f"Read {description(data)}", flush=True)
    elif hasattr(run.datamodule, "_summary") and run.trainer.is_global_zero:
        print(f"Read {run.datamodule._summary(with_split)}", flush=True)


def _configs(args: Namespace) -> tuple[list[Config], dict[str, Config]]:
    """Return the command's configs in order, and those that are the user's files by name."""
    if not (args.config or args.ckpt_path or args.overrides):
        raise ValueError(
            "No model was named. Pass --config, as in --config digits_qgcn, or --ckpt_path."
        )
    if args.seed is not None:
        args.overrides.append(f"--seed_everything={args.seed}")
    named = [{"trainer": {"name": config_name(args.config[0])}}] if args.config else []
    configs = list(map(read_config, args.config))
    return [*named, *configs], files_among(args.config, configs)


def _same_folder(path: str) -> Config:
    """Keep a resumed run in its folder, so that its best checkpoint and its curves carry over."""
    parents = Path(path).resolve().parents
    if parents[0].name != "checkpoints" or not parents[1].name.startswith("version_"):
        return {"trainer": {}}
    place = {"default_root_dir": parents[3], "name": parents[2].name, "version": parents[1].name}
    return {"trainer": place}


def trained(args: Namespace, stage: str | None = None) -> tuple[Experiment, Path]:
    configs, files = _configs(args)
    flags = [*args.overrides, *_ALONE_WITHOUT_FILES]
    checkpoint = args.ckpt_path and Path(args.ckpt_path)
    if not checkpoint:
        (checkpoint, folder), configs = _latest(configs, flags, "best"), []
        if checkpoint is None:
            raise FileNotFoundError(
                f"There is no trained checkpoint in {folder}. Run qgnn fit first, or pass "
                "--ckpt_path."
            )
    stored = read_checkpoint(checkpoint)
    configs = with_checkpoint(configs, stored, checkpoint)
    if not args.ckpt_path and FILES_KEY in stored[ENTRY]:
        configs += backend_edits(configs[0], stored[ENTRY][FILES_KEY], files)
    warn_of_the_old_node_table(stored[ENTRY], args.overrides)
    run = Experiment(configs, flags)
    if isinstance(run.model, RecordingModule):
        run.model.on_load_checkpoint(stored)
    if stage == "test":
        hold_out_all_new_data(run.datamodule, stored[ENTRY], args.overrides)
    _announced(run, with_split=stage != "predict")
    try:
        run.model.load_state_dict(stored["state_dict"])
    except RuntimeError as error:
        raise ValueError(
            f"The weights in {checkpoint} do not match this model and data. Use the config and "
            f"the data that it was trained with. {error}"
        ) from error
    return run, checkpoint


def _latest(configs: list[Config], flags: list[str], name: str) -> tuple[Path | None, Path]:
    """Return the config's newest checkpoint of that name, and the folder that was searched."""
    configs = [{"trainer": {"default_root_dir": "runs", "name": "qgnn"}}, *configs]
    root, run = (
        given_value(configs, flags, f"trainer.{key}") for key in ("default_root_dir", "name")
    )
    folder = Path(root, str(run))
    found = folder.glob(f"*/checkpoints/{name}.ckpt")
    return max(found, key=lambda path: path.stat().st_mtime_ns, default=None), folder
