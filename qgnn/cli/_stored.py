"""Merge the config that is stored in a checkpoint with the configs of a command."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from qgnn._support.inputs import protect_named
from qgnn._support.warnings import warn
from qgnn.cli._configs import class_path, read_config, shipped_configs
from qgnn.data._graph_module import record_of_named
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.training._checkpoints import ENTRY

_SPLIT_ARGUMENTS = "fold", "folds", "seed", "split", "split_seed", "val_share", "test_share"


def with_checkpoint(
    configs: list[dict[str, Any]],
    checkpoint: dict[str, Any],
    path: str | Path,
    resumes: bool = False,
) -> list[dict[str, Any]]:
    """Add the checkpoint's config, which gives the model and whatever ``configs`` leave out."""
    entry = checkpoint[ENTRY]
    stored, record = copy.deepcopy(entry.get("config")), entry.get("trained_on")
    if stored is None and not configs:
        raise ValueError(f"{path} was trained from Python and holds no config. Pass --config too.")
    if stored is None:
        return [*configs, *_record_for_data(configs, record)]
    # The training files stay safe even if this command reads others in their place.
    protect_named(stored)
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
    # The model is the stored one alone. A config may have gained arguments that it never had.
    configs = [{key: value for key, value in each.items() if key != "model"} for each in configs]
    # The stored data settings come first, so that new files are read as the training files were.
    return [stored, *configs]


def _record_for_data(
    configs: list[dict[str, Any]], record: dict[str, Any] | None
) -> list[dict[str, Any]]:
    """Give the DataModule the checkpoint's record, since the network's widths come from it."""
    labelled = "GraphDataModule", "LinkDataModule", "NodeDataModule"
    is_ours = class_path(configs, (), "data").endswith(labelled)
    has_widths = record is not None and "outputs" in record
    return [{"data": {"init_args": {"trained_on": record}}}] if is_ours and has_widths else []


def _add_record(arguments: dict[str, Any]) -> None:
    """Version 1 kept nothing of a collection's columns, so its training files are read again."""
    try:
        settings = arguments.get("dataset", "MUTAG"), arguments.get("root")
        arguments["trained_on"] = record_of_named(*settings, arguments.get("attributes", True))
    except (OSError, ValueError):
        warn(
            "This older checkpoint does not record its node types or its classes, and its training "
            "files cannot be found. Use it only on graphs with the same node types and classes."
        )


def check_same_data(entry: dict[str, Any], path: str | Path, settings: dict[str, Any]) -> None:
    """Check that a resumed run keeps its target and split, so that its scores stay comparable."""
    then, now = map(_data_arguments, (entry.get("config"), settings))
    targets = (then.get("trained_on") or {}).get("targets")
    if then and now.get("target") not in (then.get("target"), targets, ",".join(targets or ())):
        raise ValueError(f"{path} was trained on another target. Start a new run for this one.")
    if changed := [key for key in _SPLIT_ARGUMENTS if key in then and then[key] != now.get(key)]:
        warn(
            f"The run resumes with another {' and '.join(changed)}, so the model may already have "
            "trained on its validation or test data. Start a new run for a fair score."
        )


def hold_out_all_new_data(data: Any, entry: dict[str, Any], flags: Sequence[str]) -> None:
    """Test on all of a file that the model was not trained on, unless a flag asks for a split.

    The training file keeps its split if it has been moved, and also if it has been edited.
    """
    if not isinstance(data, LabelledDataModule):
        return
    if _data_keys(flags).intersection(_SPLIT_ARGUMENTS) or not data._can_test_everything:
        return
    then, now = _data_arguments(entry.get("config")), data._for_checkpoints()
    is_elsewhere = any(then.get(key) != now[key] for key in ("dataset", "nodes") if key in now)
    if then and is_elsewhere and data._is_new_to(entry.get("trained_on") or {}):
        data._test_everything()
        print(
            "This is not the training data, so all of it is tested. Any training samples within "
            "it make the score too good."
        )


def warn_of_the_old_node_table(entry: dict[str, Any], flags: Sequence[str]) -> None:
    """Another graph file may have features and labels of its own, which that table would hide."""
    table, keys = _data_arguments(entry.get("config")).get("nodes"), _data_keys(flags)
    if table and "dataset" in keys and "nodes" not in keys:
        warn(
            f"Features and labels still come from the training's node table, {table}. Pass "
            "--data.nodes with another table, or --data.nodes null to use the graph file's own."
        )


def _data_arguments(config: dict[str, Any] | None) -> dict[str, Any]:
    return (config or {}).get("data", {}).get("init_args", {})


def _data_keys(flags: Sequence[str]) -> set[str]:
    """Return the names of the DataModule's arguments that the flags set."""
    return {f.partition("=")[0].rpartition(".")[2] for f in flags if f.startswith("--data.")}
