"""KONECT's edge lists, whose first comment gives the kind of graph and the next its sizes."""

import re
from dataclasses import replace

import numpy as np

from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._read.formats.edge_list import edges_of
from qgnn.data._read.listing import Listing, numbered_names
from qgnn.data._read.source import Options, Source
from qgnn.data._read.table import Table
from qgnn.data._read.text import shown

_KINDS = r"(?:un|pos|multi|multipos)?weighted|positive|(?:multi)?signed|dynamic"
_HEADER = rf'(?m)^(a?sym|bip)(?:[ \t,;"]+({_KINDS})\b.*|\W*?$)(?:\n(\d+)\W+(\d+)\W+(\d+)\W*?$)?'


def recognises(source: Source) -> bool:
    return source.has(r"\A\s*%\s*(a?sym|bip)\b")


def read(table: Table, options: Options) -> Listing | None:
    """A row has two nodes, then perhaps a weight and a time. Return None for another table."""
    header = re.search(_HEADER, "\n".join(table.comments).lower())
    if header is None:
        return None
    structure, kind = header[1], header[2] or ""
    count, *sizes = (int(size or 0) for size in header.groups()[2:])
    if options.weight is None:
        if kind == "dynamic":
            raise ValueError(
                f"{table.name} is a dynamic KONECT network, whose rows add and remove edges. "
                + Message(
                    "Pass `weight=3` to give removed edges the weight 0, or `weight=False` to keep "
                    "them all."
                )
            )
        is_weighted = kind != "unweighted" and len(table.places) > 2
        options = replace(options, weight=int(table.places[2]) if is_weighted else False)
    listing = edges_of(table, replace(options, format="edges"))
    odd = [name for name in listing.names if not (name.isascii() and name.isdecimal())]
    if 0 < len(odd) < len(listing.names) / 2:
        row = int((table.cells == odd[0]).any(1).argmax())
        table.refuse(
            row, f"KONECT numbers its nodes, and {shown(odd[0])!r} is not a number. Fix it."
        )
    listing.directed, listing.sides = structure == "asym", {}
    listing.read_as += f", in KONECT's format ({structure})"
    listing.is_evident = False
    if len(table) < count:
        mismatch = f"{count:,} edges are stated and {len(table):,} listed"
        warn(f"{table.name}: {mismatch}. If the file was cut short, get a fresh copy.")
        listing.notes.append(mismatch)
    if structure == "bip":
        left, right = (_side(listing, row, size, table.name) for row, size in enumerate(sizes))
        listing.names = [f"L{name}" for name in left] + [f"R{name}" for name in right]
        listing.edges[1] += len(left)
        listing.set_sides(np.arange(len(listing.names)) >= len(left))
        listing.notes.append(f"two kinds of node, {len(left):,} named L and {len(right):,} named R")
    else:
        listing.names = _side(listing, slice(None), max(sizes), table.name)
    if structure == "sym" and kind.startswith(("positive", "multi", "dynamic")):
        # Each row is an event of its own, even if another lists the same pair the other way.
        listing.edges = np.sort(listing.edges, 0)
    return listing


def _side(listing: Listing, rows: int | slice, size: int, name: str) -> list[str]:
    """Return the nodes of these rows of the edges, and renumber the rows to index them.

    A stated size brings isolated nodes along, if the nodes are numbered from 1 up to it.
    """
    used = np.unique(listing.edges[rows])
    names, places = [listing.names[node] for node in used], np.arange(len(used))
    if all(re.fullmatch(r"[1-9]\d*", node) and int(node) <= size for node in names):
        names, places = numbered_names(size, name, 1), np.array(names, np.int64) - 1
    listing.edges[rows] = places[np.searchsorted(used, listing.edges[rows])]
    return names
