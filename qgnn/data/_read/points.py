"""``read_points``."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._files import PathLike
from qgnn._neighbors import as_points
from qgnn._npz import is_numpy, load_arrays
from qgnn.data._read.listing import numbered_names
from qgnn.data._read.options import Options
from qgnn.data._read.records import encode_labels, read_records
from qgnn.data._read.text import read_bytes


def read_points(path: PathLike, **options: Any) -> Tensor:
    """Return the points ``[N, D]`` of a table or NPY file, in double precision.

    The options are those of :func:`read_labelled_points`, which also gives names and classes.

    >>> from pathlib import Path
    >>> _ = Path("points.csv").write_text("name,x,y\\na,1,2\\nb,3,4\\n")
    >>> read_points("points.csv").tolist()
    [[1.0, 2.0], [3.0, 4.0]]
    """
    return read_labelled_points(path, **options).x


def read_labelled_points(
    path: PathLike,
    *,
    features: Sequence[str | int] | None = None,
    node_id: str | int | None = None,
    label: str | int | bool | None = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    comments: str | None = None,
) -> Data:
    """Return the points as ``x``, with ``node_names``, a ``summary`` and any classes ``y``.

    The coordinates are the numeric columns, except one of ids and one of classes. The options mean
    what they do in :func:`read_graph`.
    """
    content, points, note = read_bytes(path), Data(), ""
    if is_numpy(content):
        arrays = load_arrays(content, str(path))
        keys = [
            key
            for key in ("x", "X", "points", *(arrays if len(arrays) == 1 else ()))
            if key in arrays
        ]
        if not keys:
            raise ValueError(f"{path} holds the arrays {sorted(arrays)}. Save the points as x.")
        values, names = arrays[keys[0]], None
        values = as_points(values[:, None] if values.ndim == 1 else values)
    else:
        options = Options(None, header, delimiter, decimal, encoding, comments)
        records = read_records(options.table(path, content), options, node_id, label, features)
        if not records.columns:
            records.table.refuse(0, "no column holds numbers. Pass features, or delimiter.")
        values, names, points.feature_names = records.values, records.names, records.columns
        note = f"; column(s) {', '.join(records.left_out[:8])} left out" * bool(records.left_out)
        if records.labels is not None:
            labels, points.class_names = encode_labels(records.labels)
            points.y, note = torch.from_numpy(labels), f", {len(points.class_names)} classes{note}"
    points.x, points.node_names = (
        torch.tensor(values),
        names or numbered_names(len(values), str(path)),
    )
    points.summary = f"{len(values):,} points, {values.shape[1]} coordinates{note}"
    logging.getLogger("qgnn").info("%s: %s", path, points.summary)
    return points
