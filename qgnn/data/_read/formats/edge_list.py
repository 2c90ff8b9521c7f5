"""Edge lists."""

import re
from dataclasses import replace

import numpy as np

from qgnn._support.messages import Message
from qgnn.data._read.edge_header import split_header
from qgnn.data._read.edge_labels import label_columns, labels_of_columns
from qgnn.data._read.ends import LooksLikePointsError, guess_ends, has_row_names, usual_ends
from qgnn.data._read.listing import WEIGHT_KEYS, Listing, index_names
from qgnn.data._read.numbers import numbers
from qgnn.data._read.several import refuse_graph_ids
from qgnn.data._read.source import Options, Source
from qgnn.data._read.table import MISSING, TOO_MANY_CELLS, Table, find_column, is_number
from qgnn.data._read.text import READ_AS_POINTS, left_out, listed, shown
from qgnn.data._read.titles import key_of

_NO_NAMES = {"-", *MISSING} - {"none"}


def flatten_attributes(text: str) -> str:
    """Turn NetworkX's ``a b {'weight': 2}`` into ``a b 2``."""
    if not re.search(r"[ \t,;]\{('.*)?\}$", text[:2000], re.M):
        return text
    weighted = "'weight':" in text

    def weight(match: re.Match[str]) -> str:
        found = re.search(r"'weight': (?:np\.\w+\()?([^,})]+)", match[0])
        return match[1] + (found[1] if found else "1") if weighted else ""

    return re.sub(r"([ \t,;])\{.*\}$", weight, text, flags=re.M)


def read(table: Table, source: Source) -> Listing:
    return edges_of(table, source.options)


def edges_of(table: Table, options: Options) -> Listing:
    options = replace(options, header=True) if table.has_header else options
    header, body = split_header(table, options)
    if header and has_row_names(body, header):
        header = ["", *header[:-1]]
    if header is None and options.target is None:
        _refuse_empty_target_column(body)
    ends = _end_columns(body, header, options)
    _refuse_unnamed_cells(body, header, ends)
    if options.source is None and options.target is None:
        refuse_graph_ids(body, header, ends)
    labels = label_columns(body, header, ends, options)
    weight = _weight_column(body, header, ends, labels, options)
    # What is to be predicted must not be given away as a weight.
    weight = None if weight in labels else weight
    if weight is not None:
        body = body.with_gaps(options.gaps, [weight])
    if options.drop_missing and len(body):
        body = body.without_missing(ends, _NO_NAMES).without_missing(
            [] if weight is None else [weight]
        )

    listing = Listing(*_named_edges(body, ends), None, _stated_direction(table))
    if weight is not None:
        listing.weights = numbers(body, [weight], options.decimal, droppable=True)[:, 0]
    listing.edge_labels = labels_of_columns(body, header, labels, options)
    if header:
        listing.end_columns = [header[column] for column in ends]
    if header and ends != usual_ends(header) and len(body) and not np.isin(*listing.edges).any():
        listing.set_sides(np.isin(np.arange(len(listing.names)), listing.edges[1]))
    if (kind := _type_column(body, header)) not in (None, *labels):
        _follow_types(listing, np.char.lower(body.cells[:, kind].astype(str)) == "directed")
    unused = [c for c in range(body.cells.shape[1]) if c not in (*ends, weight, kind, *labels)]
    _refuse_a_total(body, ends, unused)

    listing.notes += left_out("column", [body.title(column, header) for column in unused])
    listing.notes += body.notes_beside(table) + _notes_on_names(listing)
    first, second = (shown(body.title(column, header)) for column in ends)
    weighted = "" if weight is None else f", weight {shown(body.title(weight, header))}"
    listing.read_as = f"an edge list (columns {first} and {second}{weighted})"
    listing.is_evident = ends == usual_ends(header)
    return listing


def _named_edges(body: Table, ends: list[int]) -> tuple[list[str], np.ndarray]:
    names, edges = index_names(body.cells[:, ends])
    if "" in names:
        body.refuse(
            int((body.cells[:, ends] == "").any(1).argmax()),
            Message(
                "the row does not name two nodes. Fix it, list isolated nodes in a node table, "
                "pass `delimiter`, or pass `drop_missing=True`."
            ),
        )
    return names, edges


def _notes_on_names(listing: Listing) -> list[str]:
    like_missing = (
        name for name in listing.names if len(name) < 5 and name.casefold() in _NO_NAMES
    )
    notes = [f"{name!r} is taken for a name" for name in like_missing]
    if listing.sides:
        notes.append("no name is in both columns, so they are taken for two kinds of node")
    return notes


def _refuse_unnamed_cells(body: Table, header: list[str] | None, ends: list[int]) -> None:
    beyond = [column for column, name in enumerate(header or ()) if not name and column > max(ends)]
    if beyond and (rows := np.flatnonzero((body.cells[:, beyond] != "").any(1))).size:
        body.refuse(rows[0], TOO_MANY_CELLS)


def _refuse_a_total(body: Table, ends: list[int], unused: list[int]) -> None:
    """A last row that is headed Total, and names no node of another row, is not an edge."""
    if len(body) > 2 and unused and key_of(body.cells[-1, unused[0]]) in ("total", "totals"):
        others, last = body.cells[:-1, ends], body.cells[-1, ends]
        if set(last).isdisjoint(others.flat):
            body.refuse(-1, "the row sums up the others. Remove it.")


def _refuse_empty_target_column(body: Table) -> None:
    """In ``a,,1`` the empty column may be padding, or the edges' targets may be missing."""
    if len(body.places) != 2 or body.places[1] == body.places[0] + 1:
        return
    first, second = body.cells[:5000].T
    # Tabs are often doubled to line columns up.
    lined_up = body.delimiter == "\t" and set(first) & set(second)
    if all(map(is_number, second)) and not lined_up:
        body.refuse(
            0,
            f"column {body.places[0] + 1} is empty, so column {body.places[1]} could hold nodes or "
            "weights. "
            + Message("Fill in the targets, or pass `reader.target={}`.", body.places[1]),
        )


def _end_columns(body: Table, header: list[str] | None, options: Options) -> list[int]:
    # A saved data frame has its row numbers first, under an empty name.
    offset = int(bool(header and not header[0] and len(header) > 2))
    usual = usual_ends(header) or [offset, offset + 1]
    if body.cells.shape[1] < 2:
        raise ValueError(
            f"{body.name} has one column, but an edge needs two. " + Message("Pass `delimiter`.")
        )
    if len(body) and not usual_ends(header) and options.source is None and options.target is None:
        if body.words and options.format != "edges":
            problem = "no columns are named source and target. " + READ_AS_POINTS + "."
            body.refuse(0, problem, LooksLikePointsError)
        usual = guess_ends(body, header, offset, options.format == "edges")
    ends = [
        default if given is None else body.column(given, header, argument)
        for default, given, argument in zip(
            usual, (options.source, options.target), ("source", "reader.target"), strict=True
        )
    ]
    unnamed = header and not usual_ends(header) and None in (options.source, options.target)
    if ends[0] == ends[1] or (
        unnamed and find_column(header, ("id", "edgeid", "index", *WEIGHT_KEYS)) in ends
    ):
        raise ValueError(
            f"{body.name}: it is not clear which of the columns "
            f"{listed(header or body.places.tolist())} name the two nodes. "
            + Message("Pass `source` and `reader.target`.")
        )
    return ends


def _weight_column(
    body: Table, header: list[str] | None, ends: list[int], labels: list[int], options: Options
) -> int | None:
    if options.weight is False:
        return None
    if options.weight not in (None, True) or type(options.weight) is int:
        return body.column(options.weight, header, "weight")
    if header and not all(map(is_number, header[1:])):
        return find_column(header, WEIGHT_KEYS)
    others = [c for c in range(max(ends) + 1, body.cells.shape[1]) if c not in labels]
    numeric = [column for column in others if any(map(is_number, body.cells[:200, column]))]
    if len(numeric) > 1:
        places = body.places[numeric].tolist()
        body.refuse(
            0,
            f"there is no header to say which of columns {places[:12]} is the weight. "
            + Message(
                "Pass `weight={}`, another column's number, or `weight=False`. If the columns list "
                "neighbours, pass `format='adjlist'`.",
                places[0],
            ),
        )
    return numeric[0] if numeric else None


def _stated_direction(table: Table) -> bool | None:
    """Return whether the graph is directed, if a comment says so, as in SNAP's files."""
    for remark in table.comments:
        if said := re.match(r"(?i)(un)?directed\b", remark):
            return not said[1]
    return None


def _type_column(body: Table, header: list[str] | None) -> int | None:
    column = find_column(header, ("type",))
    if column is None:
        return None
    kinds = {cell.casefold() for cell in set(body.cells[:, column])}
    return column if kinds <= {"directed", "undirected"} else None


def _follow_types(listing: Listing, one_way: np.ndarray) -> None:
    """Apply Gephi's edge types. In a directed graph, an undirected edge goes both ways."""
    listing.directed = bool(one_way.any())
    both = ~one_way & (listing.edges[0] != listing.edges[1]) & listing.directed
    listing.pick_edges(np.append(np.arange(len(both)), np.flatnonzero(both)))
    listing.edges[:, len(both) :] = listing.edges[::-1, len(both) :].copy()
