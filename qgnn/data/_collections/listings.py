"""Several graphs in one file of graph6, GraphML, GML or JSON."""

import numpy as np

from qgnn.data._collections.collection import Collection, Column, with_reverse_edges
from qgnn.data._read.label_kinds import holds_quantities
from qgnn.data._read.listing import Listing
from qgnn.data._read.numbers import numbers
from qgnn.data._read.source import Options
from qgnn.data._read.table import MISSING, Table
from qgnn.data._read.targets import encode_labels
from qgnn.data._read.titles import key_of

# Whole numbers under these names are codes, and not amounts.
_KIND_KEYS = ("label", "type", "kind", "class", "category", "element", "atom", "bond")
_NAME_KEYS = ("id", "name", "key", "title")


def collected(name: str, listings: list[Listing], options: Options) -> Collection:
    """Attributes of nodes and edges become features: numbers as they are, and words as kinds."""
    sizes = np.array([len(listing.names) for listing in listings])
    starts = sizes.cumsum() - sizes
    edges = np.hstack([each.edges + start for each, start in zip(listings, starts, strict=True)])
    counts = [listing.edges.shape[1] for listing in listings]
    is_undirected = np.repeat([not listing.directed for listing in listings], counts)
    edges, rows = with_reverse_edges(edges, sizes.sum(), is_undirected)

    attributes = [each.attributes for each in listings]
    if all([*each.attributes.get("label", {}).values()] == each.names for each in listings):
        # These labels are the nodes' names.
        attributes = [{k: v for k, v in each.items() if k != "label"} for each in attributes]
    of_nodes = _columns(name, "node", attributes, sizes, options)
    of_edges = _columns(name, "edge", [each.edge_attributes for each in listings], counts, options)
    of_edges = [column._replace(values=column.values[rows]) for column in of_edges]
    found = Collection(name, listings[0].read_as, sizes, edges, of_nodes, of_edges)
    found.add_records([listing.about for listing in listings])
    return found


def _columns(
    name: str,
    part: str,
    attributes: list[dict[str, dict[int, str]]],
    counts: list[int] | np.ndarray,
    options: Options,
) -> list[Column]:
    columns = []
    for key in sorted({key for each in attributes for key in each}):
        texts = [
            each.get(key, {}).get(index, "")
            for each, count in zip(attributes, counts, strict=True)
            for index in range(count)
        ]
        where = f"{name}, attribute {key}, counting {part}s as lines"
        table = Table.numbered(where, np.array(texts, object)[:, None], ",")
        table = table.with_gaps(options.gaps, [0])
        texts = table.cells[:, 0].tolist()
        given = [text for text in texts if text.casefold() not in MISSING]
        if not given or key_of(key) in _NAME_KEYS:
            continue
        is_code = key_of(key).endswith(_KIND_KEYS) and all(t.lstrip("-").isdecimal() for t in given)
        if is_code or not holds_quantities(given):
            columns.append(Column(f"{part} {key}", *encode_labels(texts)))
            continue
        columns.append(Column(f"{part} {key}", numbers(table, [0], options.decimal)[:, 0]))
    return columns
