"""The table that predict writes, in the names and units of the user's files."""

from typing import Any

import numpy as np

from qgnn.cli._output import label_column, numbered_columns
from qgnn.data._targets import FLAGS, VALUES
from qgnn.training import ClusteringTask, VariationalTask

Columns = dict[str, Any]


def prediction_columns(model: Any, datamodule: Any, values: np.ndarray) -> Columns:
    data = getattr(datamodule, "data", None)
    if hasattr(datamodule, "_source") and data is None:
        columns: Columns = datamodule._source.identifiers(
            datamodule._described().get("targets") or ()
        )
    else:
        names = getattr(data, "node_names", None) or range(len(values))
        columns = {"graph" if data is None else "node": names}
    if isinstance(model, ClusteringTask):
        found: Columns = {"cluster": values.tolist()}
    elif isinstance(model, VariationalTask):
        found = numbered_columns("dim_", values)
    else:
        found = _supervised(model, datamodule, values)
    # A target may have the name of a column that is already there.
    last = label_column(data)
    found = {f"predicted {n}" if n in columns | last else n: column for n, column in found.items()}
    return columns | found | last


def _supervised(model: Any, datamodule: Any, values: np.ndarray) -> Columns:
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
