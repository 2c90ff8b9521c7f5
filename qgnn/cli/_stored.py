"""The settings that a checkpoint brings along, and how they meet those of a command."""

from pathlib import Path
from typing import Any

from qgnn._support.warnings import warn
from qgnn.cli._configs import read_config, shipped_configs
from qgnn.cli._links import class_path
from qgnn.data._graph_module import record_of_named
from qgnn.training._checkpoints import ENTRY, read_checkpoint

_OF_THE_SPLIT = "fold", "folds", "seed", "split", "split_seed", "val_share", "test_share"


def with_checkpoint(
    configs: list[dict[str, Any]], path: str | Path, resumes: bool = False
) -> list[dict[str, Any]]:
    """The checkpoint's config fills in what others leave out, and always gives the model."""
    checkpoint = read_checkpoint(path)
    entry = checkpoint[ENTRY]
    stored, record = entry.get("config"), entry.get("trained_on")
    if stored is None and not configs:
        raise ValueError(f"{path} was trained from Python and holds no config. Pass --config too.")
    if stored is None:
        return [*configs, *_following(configs, record)]
    if entry["version"] == 1 and class_path([stored], (), "data").endswith(".GraphDataModule"):
        _add_record(stored["data"].setdefault("init_args", {}))
        # That version's config left out a setting of None.
        if checkpoint.get("hyper_parameters", {}).get("pooling", "") is None:
            stored["model"]["init_args"]["pooling"] = None
    # A shipped config's data is only a default, which the run's flags may have replaced.
    shipped = [read_config(str(file)) for file in shipped_configs().values()] if configs else []
    configs = [
        {key: value for key, value in config.items() if key != "data"}
        if config in shipped
        else config
        for config in configs
        if not (resumes and config in shipped)
    ]
    # The stored data settings come first, so that other files are read as those of the training.
    return [stored, *configs, {"model": stored["model"]}]


def _following(
    configs: list[dict[str, Any]], record: dict[str, Any] | None
) -> list[dict[str, Any]]:
    """The network's widths come from the data, which must so know a script's checkpoint first."""
    is_ours = class_path(configs, (), "data").endswith(("GraphDataModule", "NodeDataModule"))
    has_widths = record is not None and "outputs" in record
    return [{"data": {"init_args": {"trained_on": record}}}] if is_ours and has_widths else []


def _add_record(arguments: dict[str, Any]) -> None:
    """Version 1 kept nothing of a collection's columns, so its training files are read again."""
    try:
        settings = arguments.get("dataset", "MUTAG"), arguments.get("root")
        arguments["trained_on"] = record_of_named(*settings, arguments.get("attributes", True))
    except (OSError, ValueError):
        warn(
            "The checkpoint does not record its kinds of nodes or its classes, and its training "
            "files are not where they were. Use it only on graphs with the same kinds and classes."
        )


def check_same_data(path: str | Path, settings: dict[str, Any]) -> None:
    """A resumed run overwrites its checkpoints, and compares its scores with the earlier ones."""
    stored = read_checkpoint(path)[ENTRY].get("config") or {}
    then, now = (each.get("data", {}).get("init_args", {}) for each in (stored, settings))
    targets = (then.get("trained_on") or {}).get("targets")
    if then and now.get("target") not in (then.get("target"), targets, ",".join(targets or ())):
        raise ValueError(f"{path} was trained on another target. Start a new run for this one.")
    if changed := [key for key in _OF_THE_SPLIT if key in then and then[key] != now.get(key)]:
        warn(
            f"The run goes on with another {' and '.join(changed)}, so its held-out data may have "
            "been trained on. Start a new run for a fair score."
        )
