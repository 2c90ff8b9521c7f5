"""Show the options that a message names as the flags of a command."""

import shlex
from argparse import Namespace
from collections.abc import Mapping

from qgnn._support.messages import Alternatives, Option, Part, parts_of

_MOST_CHARACTERS = 900
_READER_OPTIONS = (
    *("format", "directed", "source", "weight", "repeats", "node_id", "label", "features"),
    *("header", "delimiter", "decimal", "comments", "select", "negative", "drop_missing"),
    *("smiles", "one_hot", "missing", "bounds", "label_separator"),
)
_CONFIG_FLAGS = {name: f"--data.reader.{name}" for name in _READER_OPTIONS} | {
    "reader.target": "--data.reader.target",
    "reader.encoding": "--data.reader.encoding",
    "nodes": "--data.nodes",
    "target": "--data.target",
    "split": "--data.split",
    "val_share": "--data.val_share",
    "test_share": "--data.test_share",
    "keep_edges": "--data.keep_edges",
    "transform": "--data.transform",
    "edge_label": "--data.target",
    "decoder": "--model.decoder",
    "task": "--data.task",
    "metric": "--data.metric",
    "download": "--data.download",
    "data.points": "--data.points",
    "undirected": "--data.undirected",
    "standardize": "--data.standardize_features",
    "model": "--model",
    "pooling": "--model.pooling",
    "steps_per_epoch": "--model.steps_per_epoch",
    "max_epochs": "--trainer.max_epochs",
    "trainer.precision": "--trainer.precision",
}


def advice(message: object, args: Namespace) -> str:
    """Return a message, an error or a warning on one line, in the terms of this command."""
    text = " ".join(with_flags(message, flags_of(args)).split())
    half = _MOST_CHARACTERS // 2
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:half]} ... {text[-half:]}"


def flags_of(args: Namespace) -> Mapping[str, str]:
    """Map the names of options to the command's flags, which may include a config's keys."""
    return _CONFIG_FLAGS | args.flags if args.takes_overrides else args.flags


def with_flags(message: object, flags: Mapping[str, str]) -> str:
    """Return the text with flags for its options. One without a flag keeps Python's words."""
    return "".join(_shown(part, flags) for part in parts_of(message))


def _shown(part: Part, flags: Mapping[str, str]) -> str:
    if isinstance(part, Option):
        return _as_flag(part, flags) or str(part)
    if isinstance(part, Alternatives):
        for words in part.in_commands:
            if all(_as_flag(each, flags) for each in words.parts if isinstance(each, Option)):
                return with_flags(words, flags)
        return with_flags(part.in_python, flags)
    return part


def _as_flag(option: Option, flags: Mapping[str, str]) -> str | None:
    """Return the flag and its value as they are typed, or None if no flag can say this."""
    flag, value = flags.get(option.name), option.value
    if flag is None or option.spelling is None:
        return flag
    if isinstance(value, str):
        return f"{flag} {shlex.quote(value)}"
    if value is not None and not isinstance(value, bool):
        return f"{flag} {option.spelling}"
    is_config_key = "." in flag
    if is_config_key:
        return f"{flag} {'null' if value is None else str(value).lower()}"
    if value is False:
        return flags.get(f"no_{option.name}")
    return flag if value else None
