"""The targets of edges: from columns of an edge list, from edge attributes, or from weights."""

from typing import Any

import numpy as np

from qgnn._support.files import PathLike
from qgnn._support.messages import Message, message_of
from qgnn.data._read.listing import WEIGHT_KEYS, Listing
from qgnn.data._read.source import Options
from qgnn.data._read.table import Table
from qgnn.data._read.targets import MissingLabelError, asked_labels, label_fields
from qgnn.data._read.text import listed, shown
from qgnn.data._read.titles import find_title, key_of


def label_columns(
    body: Table, header: list[str] | None, ends: list[int], options: Options
) -> list[int]:
    try:
        columns = [body.column(c, header, "edge_label") for c in asked_labels(options.edge_label)]
    except ValueError as error:
        raise MissingLabelError(message_of(error)) from None
    if taken := set(columns).intersection(ends):
        raise ValueError(
            f"{body.name}: column {shown(body.title(min(taken), header))} is read as the edges' "
            + Message(
                "nodes. Set `edge_label` to another column, or pass `source` and `reader.target`."
            )
        )
    return columns


def labels_of_columns(
    body: Table, header: list[str] | None, columns: list[int], options: Options
) -> dict[str, Any]:
    if not columns:
        return {}
    body = body.with_gaps(options.gaps, columns)
    fields = label_fields(body, header, columns, options.edge_label, options)
    return {"target_names": [body.title(column, header) for column in columns]} | fields


def labels_of_attributes(listing: Listing, path: PathLike, options: Options) -> dict[str, Any]:
    """Return the labels of a format that is no edge list. Weights that become labels are taken."""
    attributes, count = dict(listing.edge_attributes), listing.edges.shape[1]
    has_bare_weights = not any(key_of(key) in WEIGHT_KEYS for key in attributes)
    if has_bare_weights and listing.weights is not None:
        texts = (repr(weight).removesuffix(".0") for weight in listing.weights.tolist())
        attributes["weight"] = dict(enumerate(texts))
    if "weight" in attributes and listing.read_as.startswith("GEXF"):
        # Gephi leaves out a weight of 1, which is this format's default.
        attributes["weight"] = dict.fromkeys(range(count), "1") | attributes["weight"]
    present, titles = list(attributes), []
    for wanted in map(str, asked_labels(options.edge_label)):
        if (place := find_title(present, wanted, str(path))) is None:
            remedy = Message("Set `edge_label` to one of {}.", listed(present))
            raise MissingLabelError(
                f"{path} has no edge attribute {wanted!r}. " + (remedy if present else "Add it.")
            )
        titles.append(present[place])
    if has_bare_weights and "weight" in titles:
        listing.weights = None
    cells = [[attributes[title].get(edge, "") for edge in range(count)] for title in titles]
    table = Table.numbered(f"{path}, counting edges as lines", np.array(cells, object).T, ",")
    return labels_of_columns(table, titles, list(range(len(titles))), options)


def edge_label_fields(listing: Listing) -> dict[str, Any]:
    """Return the fields of a ``Data``. Repeated edges are not merged, so no label is lost."""
    labels = listing.edge_labels
    names = {f"edge_{key}": labels.get(key) for key in ("target_names", "class_names")}
    return {"edge_label_index": listing.edges, "edge_label": labels.get("y")} | names
