"""Read a set of points from a table or from arrays."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.files import PathLike
from qgnn._support.messages import Message
from qgnn._support.points import as_points
from qgnn.data._read.columns import counted_labels, standardised, warn_about_columns
from qgnn.data._read.formats.arrays import Arrays, points_of
from qgnn.data._read.listing import numbered_names
from qgnn.data._read.recognise import read_rows
from qgnn.data._read.records import Records, read_records
from qgnn.data._read.source import Missing, Options, Source
from qgnn.data._read.table import Table
from qgnn.data._read.targets import Label, asked_labels
from qgnn.data._read.text import left_out, listed


def read_points(path: PathLike, **options: Any) -> Tensor:
    """Read points from a table or a file of arrays, and return only their coordinates.

    Args:
        path: A file with one row for each point, as for :func:`read_labelled_points`.
        **options: The options of :func:`read_labelled_points`.

    Returns:
        The points ``[N, D]``, in double precision.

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
    missing: Missing = None,
    task: str | None = None,
    bounds: str | None = None,
    label_separator: str | None = None,
) -> Data:
    """Read points from a table or a file of arrays, together with their names and labels.

    An option that is None is inferred from the file. A column is given by its name, in any letter
    case, or by its number from 1.

    Args:
        path: A text table, a workbook, or an ARFF, LINQS, NumPy or MATLAB file, with one row for
            each point. It may be compressed with gzip, bzip2 or xz.
        features: The columns of coordinates. The default is every numeric column other than those
            of ids and labels.
        node_id: The column of the points' names.
        label: The column of classes or targets, a list of columns, or False for none, as in
            :func:`read_graph`.
        header: Whether the table's first row names its columns.
        delimiter: The character between cells. ``" "`` stands for any amount of white space.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The text encoding, such as ``"cp1251"``.
        comments: The characters that start a comment line. The default is ``"#%"``.
        select: Which sheet or array to read, given by its name or by its number from 1.
        drop_missing: Whether to leave out points with a missing coordinate, which is otherwise an
            error.
        standardize: Whether to give each coordinate mean 0 and standard deviation 1.
        missing: Further texts that mark a missing value, such as ``"n.d."``.
        task: Whether the labels are classes or numbers, as in :func:`read_graph`.
        bounds: What to do with a target that is only a bound, as in :func:`read_graph`.
        label_separator: The text between the labels in a cell, as in :func:`read_graph`.

    Returns:
        A PyG ``Data`` without edges. It has the points ``x`` ``[N, D]`` in double precision,
        ``node_names``, ``read_as`` and ``summary``. If the file has labels, it also has ``y``, in
        the form that :func:`read_graph` gives.

    >>> from pathlib import Path
    >>> _ = Path("pets.csv").write_text("name,x,y,class\\na,1,2,dog\\nb,3,4,cat\\n")
    >>> points = read_labelled_points("pets.csv")
    >>> points.node_names, points.y.tolist(), points.class_names
    (['a', 'b'], [1, 0], ['cat', 'dog'])
    """
    options = Options(
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        comments=comments,
        select=select,
        drop_missing=drop_missing,
        missing=missing,
        task=task,
        bounds=bounds,
        label_separator=label_separator,
        columns=(node_id, *asked_labels(label), *(features or ())),
    )
    source = Source(path, options, of_nodes=True)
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
    notes += warn_about_columns(
        values, titles, str(path), scales=None if standardize else "ranges", roles=roles
    )
    fields["x"] = standardised(values) if standardize else values

    points = Data(node_names=numbered_names(len(values), str(path)))
    for key, value in fields.items():
        points[key] = torch.tensor(value) if isinstance(value, np.ndarray) else value
    points.read_as = f"{title} ({taken})" if taken else title
    sizes = f"{len(values):,} points, {values.shape[1]} coordinates"
    counts = ", ".join([sizes, *counted_labels(points)])
    points.summary = "; ".join([counts, *notes, f"read as {points.read_as}"])
    logging.getLogger("qgnn").info("%s: %s", path, points.summary)
    return points


def _of_table(records: Records) -> dict[str, Any]:
    if not records.columns:
        records.table.refuse(
            0, Message("no column holds numbers. Pass `features`, or pass `delimiter`.")
        )
    fields = {"x": records.values, "feature_names": records.columns}
    fields |= {"node_names": records.names, "display_names": records.display_names}
    fields |= records.labels
    return {key: value for key, value in fields.items() if value is not None}


def _of_arrays(arrays: Arrays, source: Source) -> tuple[dict[str, Any], list[str], str]:
    values, fields, stored = points_of(arrays, source)
    notes, is_real = stored.notes, values.ndim == 2 and values.dtype.kind == "f"
    if is_real and (is_missing := np.isnan(values).any(1)).any():
        if not source.options.drop_missing:
            raise ValueError(
                f"{source.name}: row {is_missing.argmax()} has NaN. "
                + Message("Fill it in, or pass `drop_missing=True`.")
            )
        values = values[~is_missing]
        fields["node_names"] = [str(row) for row in np.flatnonzero(~is_missing)]
        fields |= {"y": fields["y"][~is_missing]} if "y" in fields else {}
        notes += left_out("row", np.flatnonzero(is_missing).tolist())
    return {**fields, "x": as_points(values)}, notes, listed(stored.taken)
