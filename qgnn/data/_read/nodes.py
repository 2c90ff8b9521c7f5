"""Features and labels of nodes: from a table joined by id, or from the graph file's attributes."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np

from qgnn._support.messages import Message
from qgnn.data._read.columns import like_classes
from qgnn.data._read.listing import Listing
from qgnn.data._read.numbers import numbers
from qgnn.data._read.records import Records
from qgnn.data._read.roles import DISPLAY_KEYS, LABEL_KEYS
from qgnn.data._read.source import Options
from qgnn.data._read.table import STAGES, Table
from qgnn.data._read.targets import Label, MissingLabelError, asked_labels, label_fields
from qgnn.data._read.text import left_out, listed, shown
from qgnn.data._read.titles import find_title, key_of


def join(listing: Listing, records: Records, drop_missing: bool) -> dict[str, Any]:
    """Return the fields of a ``Data``. A row for a node without edges adds that node."""
    ids, table = records.names or [], records.table
    rows = {node: row for row, node in enumerate(ids)}
    if "" in rows:
        table.refuse(rows[""], "the row has no id. Add it, or remove the row.")
    is_long = len(ids) - len(rows) > max(1, len(rows) / 20) and table.cells.shape[1] <= 3
    remedy = (
        "The table seems to be in the long layout, with a row for each of a node's features or "
        "labels. Pivot it to a row for each node and a column for each feature or label."
        if is_long
        else "Keep only one of the two rows."
    )
    for row, node in enumerate(ids if len(rows) < len(ids) else ()):
        if (table.cells[row] != table.cells[rows[node]]).any():
            table.refuse(
                rows[node],
                f"{shown(node)!r} already has a row, on line {table.lines[row]}. {remedy}",
            )
    if rows.keys().isdisjoint(listing.names) and "id" in listing.attributes:
        keys = [listing.attributes["id"][index] for index in range(len(listing.names))]
    else:
        keys = list(listing.names)
    absent = [key for key in keys if key not in rows]
    added = sorted(rows.keys() - set(keys), key=rows.__getitem__)
    if absent and drop_missing and len(absent) < len(keys):
        kept = np.array([key in rows for key in keys])
        _keep(listing, kept)
        listing.notes.append(f"{len(absent):,} node(s) without a whole row left out")
        keys, absent = list(compress(keys, kept)), []
    if absent and (records.columns or len(absent) == len(keys)):
        raise ValueError(
            f"{table.name} has no row for {len(absent):,} of the graph's nodes, such as "
            f"{shown(absent[0])!r}; its ids look like {shown(ids[0])!r}. Ids must match as "
            "written. "
            + Message(
                "Add the rows, pass `node_id`, or pass `drop_missing=True` to leave them out."
            )
        )
    listing.names += added
    if added:
        listing.notes.append(f"{len(added):,} node(s) only in the node table")
    if absent:
        listing.notes.append(f"{len(absent):,} node(s) not in the node table")
    listing.notes += records.notes + left_out("the graph file's field", list(listing.fields))
    listing.notes += left_out("node attribute", _unused(listing, ()))
    order = [rows.get(key, -1) for key in keys + added]
    fields = _display_names(listing)
    if records.display_names is not None:
        fields["display_names"] = [records.display_names[row] if row >= 0 else "" for row in order]
    if not records.labels and records.unused:
        fields["unused_columns"] = records.unused
    if records.columns:
        fields |= {"x": records.values[order], "feature_names": records.columns}
    if records.labels:
        y = records.labels["y"][order]
        y[np.array(order) < 0] = -1 if "class_names" in records.labels else np.nan
        fields |= records.labels | {"y": y}
    if records.splits is not None:
        for row, text in enumerate(records.splits):
            if text.casefold() not in STAGES:
                table.refuse(
                    row, f"the split is {shown(text)!r}. Write train, val or test, or nothing."
                )
        splits = np.array([STAGES[text.casefold()] for text in (*records.splits, "")])[order]
        fields |= {f"{stage}_mask": splits == stage for stage in ("train", "val", "test")}
    return fields


def from_attributes(
    listing: Listing,
    name: str,
    label: Label,
    features: Sequence[str | int] | None,
    options: Options,
) -> dict[str, Any]:
    size, by_key = len(listing.names), {key_of(key): key for key in listing.attributes}

    used: list[str] = []

    def table_of(wanted: Sequence[str | int]) -> tuple[Table, list[str]]:
        titles = [_attribute_named(listing, str(key), name) for key in wanted]
        used.extend(titles)
        cells = [[listing.attributes[key].get(node, "") for node in range(size)] for key in titles]
        where = f"{name}, counting nodes as lines"
        table = Table.numbered(where, np.array(cells, object).T, ",")
        return table.with_gaps(options.gaps, range(len(titles))), titles

    def kinds(key: str) -> int:
        return len({*listing.attributes[key].values()})

    fields: dict[str, Any] = dict(listing.fields)
    if label is None:
        # Several nodes have each class. An attribute that rarely repeats is a name or a quantity.
        keys = (key for key in (*LABEL_KEYS, "value") if key in by_key)
        usual = (by_key[k] for k in keys if k == "target" or 1 < kinds(by_key[k]) <= size / 2)
        label = next(usual, False)
    if (asked := asked_labels(label)) and not listing.has_asked_labels:
        try:
            table, titles = table_of(asked)
        except ValueError as error:
            raise MissingLabelError.after(error) from None
        fields |= label_fields(table, titles, list(range(len(titles))), label, options)
        role = "classes" if "class_names" in fields else "targets"
        listing.read_as += f", with {role} in {listed(asked)}"
    flags = []
    if features:
        table, titles = table_of(features)
        fields["x"] = numbers(table, range(len(features)), options.decimal)
        fields["feature_names"] = [str(wanted) for wanted in features]
        flags = [titles[column] for column in like_classes(fields["x"])]
    unused = _unused(listing, used)
    listing.notes += left_out("node attribute", unused)
    if (unused or flags) and "y" not in fields:
        fields["unused_columns"] = sorted(unused + flags, key=lambda k: (kinds(k) < 2, kinds(k)))
    return fields | _display_names(listing, used)


def _attribute_named(listing: Listing, wanted: str, file: str) -> str:
    present = list(listing.attributes)
    if (place := find_title(present, wanted, file)) is None:
        raise ValueError(
            f"{file} has no node attribute {wanted!r}. "
            + (f"Pass one of {listed(sorted(present))}. " if present else "")
            + Message("To read them from a separate table, pass `nodes`.")
        )
    return present[place]


def _display_key(listing: Listing, used: Sequence[str]) -> str | None:
    by_key = {key_of(key): key for key in listing.attributes}
    titles = (by_key[key] for key in DISPLAY_KEYS if key in by_key)
    return next((title for title in titles if title not in used), None)


def _display_names(listing: Listing, used: Sequence[str] = ()) -> dict[str, Any]:
    texts = listing.attributes.get(_display_key(listing, used) or "", {})
    names = [texts.get(index, name) for index, name in enumerate(listing.names)]
    return {} if names == listing.names else {"display_names": names}


def _unused(listing: Listing, used: Sequence[str]) -> list[str]:
    taken = "id", _display_key(listing, used)
    return [key for key in listing.attributes if key not in used and key not in taken]


def _keep(listing: Listing, kept: np.ndarray) -> None:
    places = kept.cumsum() - 1
    listing.pick_edges(kept[listing.edges].all(0))
    listing.names, listing.edges = list(compress(listing.names, kept)), places[listing.edges]
    listing.attributes = {
        key: {int(places[index]): text for index, text in texts.items() if kept[index]}
        for key, texts in listing.attributes.items()
    }
