"""``read_points``."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.files import PathLike
from qgnn._support.points import as_points
from qgnn.data._read.columns import counted_labels, doubts, standardised
from qgnn.data._read.formats.arrays import Arrays, points_of
from qgnn.data._read.listing import numbered_names
from qgnn.data._read.recognise import read_rows
from qgnn.data._read.records import Label, Records, asked_labels, read_records
from qgnn.data._read.source import Options, Source
from qgnn.data._read.table import Table
from qgnn.data._read.text import left_out, listed


def read_points(path: PathLike, **options: Any) -> Tensor:
    """Return the points ``[N, D]`` of a table or of arrays, in double precision.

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
    label: Label = None,
    header: bool | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    comments: str | None = None,
    select: str | int | None = None,
    drop_missing: bool = False,
    standardize: bool = False,
) -> Data:
    """Return the points as ``x``, with ``node_names``, a ``summary`` and any labels ``y``.

    The coordinates are the numeric columns, except those of ids and labels. The options mean
    what they do in :func:`read_graph`.
    """
    options = Options(None, header, delimiter, decimal, encoding, comments)
    options = replace(options, columns=(node_id, *asked_labels(label), *(features or ())))
    source = Source(path, replace(options, select=select, drop_missing=drop_missing), of_nodes=True)
    title, found = read_rows(source)
    if isinstance(found, Table):
        records = read_records(found, source.options, node_id, label, features)
        fields, notes, taken = _of_table(records), records.notes, records.roles
        unfilled = {"node_id": records.names is None, "label": label is None and not records.labels}
        roles = [] if features else ["features", *(role for role in unfilled if unfilled[role])]
    elif (features, node_id, label or None) != (None, None, None):
        raise ValueError(f"{path} holds {title}, whose columns have no names. Save it as CSV.")
    else:
        (fields, notes, taken), roles = _of_arrays(found, source), []
    values = fields["x"]
    titles = fields.get("feature_names") or [str(column + 1) for column in range(values.shape[1])]
    notes += doubts(
        values, titles, str(path), scales=None if standardize else "ranges", roles=roles
    )
    fields["x"] = standardised(values) if standardize else values

    points = Data(node_names=numbered_names(len(values), str(path)))
    for key, value in fields.items():
        points[key] = torch.tensor(value) if isinstance(value, np.ndarray) else value
    points.read_as = title + f" ({taken})" * bool(taken)
    sizes = f"{len(values):,} points, {values.shape[1]} coordinates"
    counts = ", ".join([sizes, *counted_labels(points)])
    points.summary = "; ".join([counts, *notes, f"read as {points.read_as}"])
    logging.getLogger("qgnn").info("%s: %s", path, points.summary)
    return points


def _of_table(records: Records) -> dict[str, Any]:
    if not records.columns:
        records.table.refuse(0, "no column holds numbers. Pass features, or pass delimiter.")
    fields = {"x": records.values, "feature_names": records.columns}
    fields |= {"node_names": records.names, "display_names": records.display_names}
    fields |= records.labels
    return {key: value for key, value in fields.items() if value is not None}


def _of_arrays(arrays: Arrays, source: Source) -> tuple[dict[str, Any], list[str], str]:
    values, fields, shelf = points_of(arrays, source)
    notes, is_real = shelf.notes, values.ndim == 2 and values.dtype.kind == "f"
    if is_real and (gaps := np.isnan(values).any(1)).any():
        if not source.options.drop_missing:
            problem = f"row {gaps.argmax()} has NaN. Fill it in, or pass drop_missing=True."
            raise ValueError(f"{source.name}: {problem}")
        values, fields["node_names"] = values[~gaps], [str(row) for row in np.flatnonzero(~gaps)]
        fields |= {"y": fields["y"][~gaps]} if "y" in fields else {}
        notes += left_out("row", np.flatnonzero(gaps).tolist())
    return {**fields, "x": as_points(values)}, notes, listed(shelf.taken)
