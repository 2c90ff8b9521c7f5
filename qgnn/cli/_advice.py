"""Reword the library's messages for the command line, so that each remedy is a flag."""

import re
import shlex
from argparse import Namespace

from qgnn.cli._flags import with_flags
from qgnn.cli._parser import BACKEND_FLAGS

_MOST_CHARACTERS = 900
_QUOTES = "'\""
_READER_OPTIONS = (
    *("format", "directed", "source", "target", "weight", "repeats", "node_id", "label"),
    *("features", "header", "delimiter", "decimal", "encoding", "comments", "select"),
    *("negative", "drop_missing", "smiles", "one_hot", "missing", "bounds", "label_separator"),
)
_CONFIG_FLAGS = {name: f"--data.reader.{name}" for name in _READER_OPTIONS} | {
    "reader.target": "--data.reader.target",
    "reader.encoding": "--data.reader.encoding",
    "data.points": "--data.points",
    "model": "--model",
    "nodes": "--data.nodes",
    "split": "--data.split",
    "task": "--data.task",
    "metric": "--data.metric",
    "download": "--data.download",
    "pooling": "--model.pooling",
    "undirected": "--data.undirected",
    "standardize": "--data.standardize_features",
    "max_epochs": "--trainer.max_epochs",
    "steps_per_epoch": "--model.steps_per_epoch",
}
# Remedies that a command cannot follow as they stand, and what to say in their place. Options in
# the replacements become flags afterwards, as all others do.
_FOR_BOTH = {
    r"Take their magnitudes, or drop those edges": "Pass negative='absolute' or negative='drop'",
    r"Simulator\('belief-propagation'\)": "--backend belief-propagation",
    r"Pass 'aer', ": "Pass a class of your own with its module, as in mine.MyBackend, or 'aer', ",
}
_FOR_FILES = _FOR_BOTH | {
    r"PyG's LargestConnectedComponents": "largest_component",
    r"[Rr]ead the file as points": "use qgnn cluster --points or qgnn reduce",
    r"(on |use )?the default Simulator": r"\1--backend simulator",
    r"use the default ansatz and optimizer": "use optimizer='auto'",
    r"Use weight_optimizer='newton', or raise reg": "Raise reg",
    r"Use resources\(\) to count the gates instead, or": "Leave out --qasm, or",
    r"Pass normalized_adjacency\(graph\)": "Leave out --raw",
    r"Symmetrise the graph": "Pass directed=False",
    r"Embed a sample of them": "Embed a sample of them, use method='vqe'",
    r"Use a smaller matrix or a variational method": "Use simulation='subspace' and exact values",
    r"(?:block_encode with )?\bmethod '(\w+)' or '": r"method='\1' or method='",
    r"\bmethod '": "method='",
    r"\ba reg of": "a --reg of",
}
_FOR_CONFIGS = _FOR_BOTH | {
    r"Make it undirected, as PyG's to_undirected does": "Pass undirected=True or negative='drop'",
    r"[Rr]ead the file as points": "pass --data.points true to a config without classes",
    r"Use (?=qgnn\.training\.)": "Pass --model ",
}
# The first alternative passes over a repr, such as QiskitBackend('aer', shots=100).
_WITH_VALUE = r"\b[A-Z]\w+\([^()]*\)|(?<![\w.'\"-])(\w+)=('[^']*'|\"[^\"]*\"|[\w.]*\w)"
# A snake_case word may be an option anywhere, but a plain word only where it is the remedy.
_ALONE = (
    r"(?<![\w.'\"/-])([a-z]+(?:_[a-z]+)+)\b(?![\w.]\w|[('\"])"
    r"|(?:(?<=[Pp]ass )|(?<=Set )|(?<=[Rr]aise )|(?<=source and )|(?<=neighbors or ))"
    r"([a-z]+)\b(?!_)"
)


def with_backend_flags(summary: str) -> str:
    """Return a backend's summary with ``--zne`` in place of ``zne=True``, and so on."""
    summary = with_flags(summary, {key: f"--{key.replace('_', '-')}" for key in BACKEND_FLAGS})
    for option in BACKEND_FLAGS:
        summary = summary.replace(f" {option}=True", f" --{option.replace('_', '-')}")
    return summary


def advice(message: object, args: Namespace) -> str:
    """Return ``message`` on one line, with the flags of ``args.flags`` in place of options."""
    of_file = "file" in args
    flags = args.flags if of_file else _CONFIG_FLAGS | args.flags
    exact = {"reader.target": "--target", "reader.encoding": "--encoding"} | flags
    exact |= {} if of_file else {"target": "--data.target"}
    text = " ".join(with_flags(message, exact).split())
    if not of_file and "source" not in text:
        # In a message that does not speak of an edge's source, the target is the column to predict.
        flags = flags | {"target": "--data.target"}
    for pattern, words in (_FOR_FILES if of_file else _FOR_CONFIGS).items():
        text = re.sub(pattern, words, text)

    def with_value(found: re.Match[str]) -> str:
        flag, value = flags.get(found[1]), found[2]
        if flag is None:
            return found[0]
        if value == "None" and "." in flag:
            return f"{flag} null"
        if value not in ("True", "False"):
            return f"{flag} {shlex.quote(value[1:-1]) if value[0] in _QUOTES else value}"
        if "." in flag:
            return f"{flag} {value.lower()}"
        return flag if value == "True" else f"--no-{flag[2:]}"

    text = re.sub(_WITH_VALUE, with_value, text)
    text = re.sub(_ALONE, lambda found: flags.get(found[0], found[0]), text)
    text = re.sub(r"(?<=\. )(use|pass) ", lambda found: found[0].capitalize(), text)
    half = _MOST_CHARACTERS // 2
    return text if len(text) <= _MOST_CHARACTERS else f"{text[:half]} ... {text[-half:]}"
