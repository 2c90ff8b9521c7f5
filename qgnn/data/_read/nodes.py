"""Features and labels of nodes: from a table joined by id, or from the graph file's attributes."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from qgnn.data._read.listing import Listing
from qgnn.data._read.numbers import numbers
from qgnn.data._read.records import LABEL_KEYS, Records, encode_labels
from qgnn.data._read.table import Table, key_of

_SPLITS = {
    "train": "train",
    "training": "train",
    "val": "val",
    "valid": "val",
    "validation": "val",
    "test": "test",
}


def join(listing: Listing, records: Records) -> dict[str, Any]:
    """Return the fields of a ``Data``. A row for a node without edges adds that node."""
    ids, table = records.names or [], records.table
    rows = {node: row for row, node in enumerate(ids)}
    if "" in rows:
        table.refuse(rows[""], "the row has no id. Add it, or remove the row.")
    for row, node in enumerate(ids if len(rows) < len(ids) else ()):
        if (table.cells[row] != table.cells[rows[node]]).any():
            table.refuse(
                rows[node],
                f"{node!r} already has a row, on line {table.lines[row]}. Keep one of them.",
            )
    if rows.keys().isdisjoint(listing.names) and "id" in listing.attributes:
        keys = [listing.attributes["id"][index] for index in range(len(listing.names))]
    else:
        keys = list(listing.names)
    absent, added = (
        [key for key in keys if key not in rows],
        sorted(rows.keys() - set(keys), key=rows.__getitem__),
    )
    if absent and (records.columns or len(absent) == len(keys)):
        raise ValueError(
            f"{table.name} has no row for {len(absent):,} of the graph's nodes, such as "
            f"{absent[0]!r}; its ids look like {ids[0]!r}. Ids must match as written. Add the "
            "rows, or pass node_id."
        )
    listing.names += added
    listing.notes += [f"{len(added):,} node(s) only in the node table"] * bool(added)
    listing.notes += [f"{len(absent):,} node(s) not in the node table"] * bool(absent)
    listing.notes += [f"node column(s) {', '.join(records.left_out[:8])} left out"] * bool(
        records.left_out
    )
    order = [rows.get(key, -1) for key in keys + added]
    fields: dict[str, Any] = {}
    if records.columns:
        fields |= {"x": records.values[order], "feature_names": records.columns}
    if records.labels is not None:
        labels = [*records.labels, ""]
        fields["y"], fields["class_names"] = encode_labels([labels[row] for row in order])
    if records.splits is not None:
        for row, text in enumerate(records.splits):
            if text and text.casefold() not in _SPLITS:
                table.refuse(row, f"the split is {text!r}. Write train, val or test, or nothing.")
        splits = np.array([_SPLITS.get(text.casefold(), "") for text in (*records.splits, "")])[
            order
        ]
        fields |= {f"{stage}_mask": splits == stage for stage in ("train", "val", "test")}
    return fields


def from_attributes(
    listing: Listing,
    name: str,
    label: str | int | bool | None,
    features: Sequence[str | int] | None,
) -> dict[str, Any]:
    size, by_key = len(listing.names), {key_of(key): own for key, own in listing.attributes.items()}

    def column(wanted: str | int) -> list[str]:
        if key_of(str(wanted)) not in by_key:
            raise ValueError(
                f"{name} has no node attribute {wanted!r}. Pass one of "
                f"{sorted(listing.attributes)}, or a node table as nodes."
            )
        return [by_key[key_of(str(wanted))].get(index, "") for index in range(size)]

    fields: dict[str, Any] = dict(listing.arrays)
    if label is None:
        # A class is shared by several nodes; an attribute that is not must be a name or a measure.
        keys = (key for key in (*LABEL_KEYS, "value") if key in by_key)
        label = next((k for k in keys if 1 < len(Counter(by_key[k].values())) <= size / 2), False)
    if label is not False:
        fields["y"], fields["class_names"] = encode_labels(column(label))
    if features:
        cells = np.array([column(wanted) for wanted in features], dtype=object).T
        table = Table.numbered(f"{name}, counting nodes as lines", cells, ",")
        fields["x"] = numbers(table, range(len(features)), None)
        fields["feature_names"] = [str(wanted) for wanted in features]
    return fields
