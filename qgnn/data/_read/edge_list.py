"""Edge lists."""

import re

import numpy as np

from qgnn.data._read.listing import Listing, index_names
from qgnn.data._read.numbers import numbers
from qgnn.data._read.options import WEIGHT_KEYS, Options
from qgnn.data._read.table import MOST_TITLE_ROWS, Table, find_column, is_number, key_of

_END_KEYS = [
    (f"{a}{suffix}", f"{b}{suffix}")
    for a, b in (
        *[("source", target) for target in ("target", "destination", "dest", "sink")],
        *[("src", target) for target in ("dst", "dest", "tgt", "trg")],
        ("from", "to"),
        ("start", "end"),
        ("origin", "destination"),
        ("sender", "receiver"),
        ("sender", "recipient"),
        ("parent", "child"),
        ("tail", "head"),
        ("u", "v"),
        ("i", "j"),
    )
    for suffix in ("", "id", "node", "nodeid", "name")
] + [
    (f"{stem}{a}", f"{stem}{b}")
    for stem in ("node", "id", "vertex", "name")
    for a, b in ("12", "ab")
]


class LooksLikePointsError(ValueError):
    """The table's first columns hold measurements, not names."""


def flatten_attributes(text: str) -> str:
    """Turn NetworkX's ``a b {'weight': 2}`` into ``a b 2``."""
    if not re.search(r"[ \t,;]\{('.*)?\}$", text[:2000], re.M):
        return text
    weighted = "'weight':" in text

    def weight(match: re.Match[str]) -> str:
        found = re.search(r"'weight': (?:np\.\w+\()?([^,})]+)", match[0])
        return match[1] + (found[1] if found else "1") if weighted else ""

    return re.sub(r"([ \t,;])\{.*\}$", weight, text, flags=re.M)


def read_edge_list(table: Table, options: Options) -> Listing:
    header, body = _header(table, options)
    if header is None and options.target is None:
        _refuse_lost_targets(body)
    ends = _end_columns(body, header, options)
    if header:
        beyond = [column for column, name in enumerate(header) if not name and column > max(ends)]
        if beyond and (rows := np.flatnonzero((body.cells[:, beyond] != "").any(1))).size:
            body.refuse(
                rows[0],
                "the row has more cells than the header. Quote cells that hold the delimiter, or "
                "name the column.",
            )
    names, edges = index_names(body.cells[:, ends])
    if "" in names:
        row = int((body.cells[:, ends] == "").any(1).argmax())
        body.refuse(
            row,
            "the row does not name two nodes. Mend or remove it, list isolated nodes in a node "
            "table, or pass delimiter.",
        )
    if options.format is None and not _named_ends(header) and _are_measurements(names, edges.size):
        body.refuse(
            0,
            "the first columns look like measurements, not names of nodes. Read the file as "
            "points, or pass format='edges'.",
            LooksLikePointsError,
        )
    weight = _weight_column(body, header, ends, options)
    weights = None if weight is None else numbers(body, [weight], options.decimal)[:, 0]
    listing = Listing(names, edges, weights, _stated_direction(table))
    kind = find_column(header, ("type",))
    if kind is not None and {own.casefold() for own in set(body.cells[:, kind])} <= {
        "directed",
        "undirected",
    }:
        _follow_types(listing, np.char.lower(body.cells[:, kind].astype(str)) == "directed")
    else:
        kind = None
    unused = [c for c in range(body.cells.shape[1]) if c not in (*ends, weight, kind)]
    if unused:
        shown = ", ".join(body.title(column, header) for column in unused[:8])
        listing.notes.append(f"column(s) {shown} left out")
    return listing


def _named_ends(header: list[str] | None) -> list[int] | None:
    keys = [key_of(name) for name in header or ()]
    pair = next((pair for pair in _END_KEYS if pair[0] in keys and pair[1] in keys), None)
    return pair and [keys.index(pair[0]), keys.index(pair[1])]


def _header(table: Table, options: Options) -> tuple[list[str] | None, Table]:
    if options.header is False:
        return None, table.without_titles()
    asked = [
        key_of(own)
        for own in (options.source, options.target, options.weight)
        if isinstance(own, str) and not own.isdecimal()
    ]
    for row, cells in enumerate(table.cells[:MOST_TITLE_ROWS].tolist()):
        ends = _named_ends(cells)
        if ends or (asked and set(asked) <= set(map(key_of, cells))):
            header, body = table.rows(slice(row, None)).trimmed().split_header()
            # Nodes may be called u and v, or i and j.
            short = ends and len(cells[ends[0]]) == 1 and not options.header
            if not (short and (row or any((body.cells == cells[end]).any() for end in ends or ()))):
                return header, body
    table = table.without_titles()
    if table.cells.shape[1] < 2:
        table.refuse(0, "the rows have one cell, and an edge takes two. Pass delimiter.")
    for remark in reversed(table.comments):
        cells = remark.split() if table.delimiter in " \t" else remark.split(table.delimiter)
        if len(cells) == table.cells.shape[1] and _named_ends(cells):
            return cells, table
    if options.header or _first_row_is_header(table):
        header, body = table.split_header()
        # A title can look like a header, and be followed by the real one.
        again = options.header is None and len(body) > 1 and _text_over_numbers(body)
        return _header(body, options) if again else (header, body)
    return None, table


def _text_over_numbers(table: Table) -> bool:
    first, below = table.cells[0], table.cells[1:200]
    below = below[-max(1, len(below) - 3) :]
    numeric = [any(column) and all(is_number(c) for c in column if c) for column in below.T]
    wordy = not any(map(is_number, first))
    return wordy and any(own and cell for own, cell in zip(numeric, first, strict=True))


def _first_row_is_header(table: Table) -> bool:
    first, ends = table.cells[0], table.cells[1:, :2]
    if len(table) == 1 and (
        table.places[0] > 1 or (len(first) > 2 and not any(map(is_number, first)))
    ):
        table.refuse(
            0,
            "the only row looks like the header of a table that was cut short. Pass the whole "
            "file, or header=False if the row is an edge.",
        )
    if len(table) < 2 or any(map(is_number, first[:2])):
        # A data frame without column names is saved with 0, 1, ... and an empty corner.
        return not first[0] and first[1:3].tolist() == ["0", "1"]
    if not first[0]:
        return True
    if (ends == first[0]).any() or (ends == first[1]).any():
        return False
    if _text_over_numbers(table):
        return True
    if any(map(is_number, first)):
        return False
    stems = [re.sub(r"(?i)(?<=\w\w)[ _]?[12]$|[ _][ab]$", "", cell) for cell in first[:2]]
    paired = stems[0] == stems[1] != first[0] and not any(
        c.startswith(stems[0]) for c in ends[:50].flat
    )
    if paired or len(set(ends[:5000].flat)) < 0.6 * ends[:5000].size:
        table.refuse(
            0,
            f"{first[0]!r} and {first[1]!r} occur nowhere else, so this could be a header or an "
            "edge. Pass header=True or header=False.",
        )
    return False


def _refuse_lost_targets(body: Table) -> None:
    """In ``a,,1`` the empty column may only make room, or it has lost the edges' targets."""
    if len(body.places) != 2 or body.places[1] == body.places[0] + 1:
        return
    first, second = body.cells[:5000].T
    # Tabs are often doubled to line columns up.
    lined_up = body.delimiter == "\t" and set(first) & set(second)
    if all(map(is_number, second)) and not lined_up:
        body.refuse(
            0,
            f"column {body.places[0] + 1} is empty, so column {body.places[1]} could hold nodes or "
            f"weights. Fill in the targets, or pass target={body.places[1]}.",
        )


def _end_columns(body: Table, header: list[str] | None, options: Options) -> list[int]:
    # A saved data frame has its row numbers first, under an empty name.
    offset = int(bool(header and not header[0] and len(header) > 2))
    usual = _named_ends(header) or [offset, offset + 1]
    ends = [
        default if given is None else body.column(given, header, option)
        for default, given, option in zip(
            usual, (options.source, options.target), ("source", "target"), strict=True
        )
    ]
    unnamed = header and not _named_ends(header) and None in (options.source, options.target)
    if ends[0] == ends[1] or (
        unnamed and find_column(header, ("id", "edgeid", "index", *WEIGHT_KEYS)) in ends
    ):
        raise ValueError(
            f"{body.name}: it is not clear which columns of {header} name the two nodes. Pass "
            "source and target."
        )
    return ends


def _weight_column(
    body: Table, header: list[str] | None, ends: list[int], options: Options
) -> int | None:
    if options.weight is False:
        return None
    if options.weight not in (None, True) or type(options.weight) is int:
        return body.column(options.weight, header, "weight")
    if header and not all(map(is_number, header[1:])):
        return find_column(header, WEIGHT_KEYS)
    others = range(max(ends) + 1, body.cells.shape[1])
    numeric = [column for column in others if any(map(is_number, body.cells[:200, column]))]
    if len(numeric) > 1:
        places = body.places[numeric].tolist()
        body.refuse(
            0,
            f"there is no header to say which of columns {places} is the weight. "
            f"Pass weight={places[0]}, another column's number, or weight=False.",
        )
    return numeric[0] if numeric else None


def _are_measurements(names: list[str], mentions: int) -> bool:
    fractions = sum(is_number(n) and bool(re.search(r"[.,]\d*[1-9]", n)) for n in names[:200])
    return (
        mentions >= 16
        and fractions > 0.7 * len(names[:200])
        and all(map(is_number, names[:200]))
        and len(names) > 0.1 * mentions
    )


def _stated_direction(table: Table) -> bool | None:
    """SNAP and KONECT say it at the start of a comment."""
    for remark in table.comments:
        if said := re.match(r"(?i)(un)?directed\b|(a)?sym (un|pos|multi|sign|w)", remark):
            return bool(said[2]) or said[0].lower() == "directed"
    return None


def _follow_types(listing: Listing, one_way: np.ndarray) -> None:
    """Gephi gives each edge a type. Among arcs, an undirected edge goes both ways."""
    listing.directed = bool(one_way.any())
    both = ~one_way & (listing.edges[0] != listing.edges[1]) & listing.directed
    listing.edges = np.hstack([listing.edges, listing.edges[::-1, both]])
    if listing.weights is not None:
        listing.weights = np.append(listing.weights, listing.weights[both])
