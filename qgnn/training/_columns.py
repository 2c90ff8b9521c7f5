"""The columns of a table of predictions, in the names and units of the user's files."""

from typing import Any

import numpy as np
from torch import Tensor

from qgnn.data._targets import FLAGS, VALUES

Columns = dict[str, Any]


def side_by_side(first: Columns, predicted: Columns, last: Columns) -> Columns:
    """A target may have the name of a column that is already there."""
    taken = first | last
    return first | {f"predicted {n}" if n in taken else n: v for n, v in predicted.items()} | last


def target_columns(model: Any, datamodule: Any, values: np.ndarray) -> Columns:
    """Return the predicted columns. The row of an invalid molecule is NaN, and is left empty."""
    record = getattr(datamodule, "_described", dict)() | getattr(model, "_record", {})
    kind, count = getattr(model, "_recorded_kind", None), values.shape[1]
    if kind in (FLAGS, VALUES):
        unnamed = ["value"] if count == 1 else [f"target_{n + 1}" for n in range(count)]
        names = record.get("targets") or unnamed
        titles = names if kind == VALUES else [f"p_{name}" for name in names]
        columns = dict(zip(titles, values.T.tolist(), strict=True))
    else:
        # A single output is the probability of the second of two classes.
        values = np.hstack([1 - values, values]) if count == 1 else values
        classes = record.get("classes") or range(values.shape[1])
        columns = {"class": [classes[index] for index in values.argmax(1)]}
        columns |= {f"p_{name}": p for name, p in zip(classes, values.T.tolist(), strict=True)}
    is_invalid = np.isnan(values).any(1)
    return {
        title: [None if empty else cell for cell, empty in zip(column, is_invalid, strict=True)]
        for title, column in columns.items()
    }


def pair_columns(model: Any, datamodule: Any, pairs: Tensor, values: np.ndarray) -> Columns:
    """Return the names of each pair's two nodes, its prediction, and any names for display."""
    graph = getattr(datamodule, "data", None)
    ends = dict(zip(("source", "target"), pairs.tolist(), strict=True))
    names, labels = getattr(graph, "node_names", None), getattr(graph, "display_names", None)
    first = {end: [names[n] for n in nodes] if names else nodes for end, nodes in ends.items()}
    last = {f"{end}_label": [labels[n] for n in nodes] for end, nodes in ends.items() if labels}
    return side_by_side(first, target_columns(model, datamodule, values), last)
