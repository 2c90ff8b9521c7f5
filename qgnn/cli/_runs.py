"""The commands fit, test and predict."""

import csv
from argparse import Namespace
from pathlib import Path
from typing import Any

import torch

from qgnn._files import replacing
from qgnn.cli._configs import config_name, read_config
from qgnn.cli._experiment import Experiment
from qgnn.training._checkpoints import ENTRY, read_checkpoint

_NO_FILES = ("--trainer.logger=false", "--trainer.enable_checkpointing=false")


def fit(args: Namespace) -> None:
    configs = _configs(args)
    if args.ckpt_path:
        configs = [*_with_checkpoint(configs, args.ckpt_path), _same_folder(args.ckpt_path)]
    run = Experiment(configs, args.overrides)
    run.trainer.fit(run.model, datamodule=run.datamodule, ckpt_path=args.ckpt_path)
    best: Any = run.trainer.checkpoint_callback
    if run.trainer.is_global_zero and best and best.best_model_score is not None:
        print(f"Best {best.monitor} {best.best_model_score:.4f}: {best.best_model_path}")
    if run.trainer.is_global_zero and run.trainer.logger:
        print(f"To see the curves: tensorboard --logdir {run.trainer.default_root_dir}")


def test(args: Namespace) -> None:
    run, checkpoint = _trained(args)
    (scores,) = run.trainer.test(run.model, datamodule=run.datamodule, verbose=False)
    if run.trainer.is_global_zero:
        print(f"{checkpoint}: " + ", ".join(f"{k} {v:.4f}" for k, v in sorted(scores.items())))


def predict(args: Namespace) -> None:
    run, checkpoint = _trained(args)
    batches: Any = run.trainer.predict(run.model, datamodule=run.datamodule)
    probabilities = torch.cat(batches)
    folder = checkpoint.parents[1] if checkpoint.parent.name == "checkpoints" else checkpoint.parent
    output = args.output or folder / "predictions.csv"
    with replacing(output) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(["node", "class", *(f"p_{c}" for c in range(probabilities.shape[1]))])
        for node, row in enumerate(probabilities.tolist()):
            writer.writerow([node, row.index(max(row)), *(f"{p:.6g}" for p in row)])
    print(f"Wrote {len(probabilities):,} predictions from {checkpoint} to {output}")


def _configs(args: Namespace) -> list[dict[str, Any]]:
    if not (args.config or args.ckpt_path or args.overrides):
        raise ValueError("Pass --config, for instance --config digits_qgcn, or --ckpt_path.")
    named = [{"trainer": {"name": config_name(args.config[0])}}] if args.config else []
    return [*named, *map(read_config, args.config)]


def _with_checkpoint(configs: list[dict[str, Any]], path: str | Path) -> list[dict[str, Any]]:
    """The checkpoint's config stands in for a missing one, and always says what the model is."""
    stored = read_checkpoint(path)[ENTRY].get("config")
    if stored is None and not configs:
        raise ValueError(f"{path} was trained from Python and holds no config. Pass --config too.")
    return configs if stored is None else [*(configs or [stored]), {"model": stored["model"]}]


def _same_folder(path: str) -> dict[str, Any]:
    """A resumed run goes on where it was, so that its best checkpoint and its curves carry over."""
    parents = Path(path).resolve().parents
    if parents[0].name != "checkpoints" or not parents[1].name.startswith("version_"):
        return {"trainer": {}}
    place = {"default_root_dir": parents[3], "name": parents[2].name, "version": parents[1].name}
    return {"trainer": place}


def _trained(args: Namespace) -> tuple[Experiment, Path]:
    configs, flags = _configs(args), [*args.overrides, *_NO_FILES]
    if args.ckpt_path:
        checkpoint = Path(args.ckpt_path)
    else:
        checkpoint, configs = _latest_best(Experiment(configs, flags)), []
    run = Experiment(_with_checkpoint(configs, checkpoint), flags)
    try:
        run.model.load_state_dict(read_checkpoint(checkpoint)["state_dict"])
    except RuntimeError as error:
        raise ValueError(
            f"{checkpoint} does not fit this model and data; use those it was trained with. {error}"
        ) from error
    return run, checkpoint


def _latest_best(run: Experiment) -> Path:
    folder = Path(run.trainer.default_root_dir) / run.config.trainer.name
    found = list(folder.glob("*/checkpoints/best.ckpt"))
    if not found:
        raise FileNotFoundError(
            f"There is no trained checkpoint in {folder}. Run qgnn fit first, or pass --ckpt_path."
        )
    return max(found, key=lambda path: path.stat().st_mtime_ns)
