"""METIS graphs: a line ``N M [code]``, then on line i the neighbours of node i."""

import re

import numpy as np

from qgnn.data._read.listing import Listing, numbered_names
from qgnn.data._read.source import Source

_HEADER = r"\A(?:\s*%.*\n)*\s*(\d+)[ \t]+(\d+)(?:[ \t]+([01]{1,3}))?(?:[ \t]+(\d+))?[ \t]*$"


def recognises(source: Source) -> bool:
    """Only its content tells it from an edge list: each edge is listed at both its ends."""
    return source.ends_in(".metis") or (source.has(_HEADER) and _parsed(source) is not None)


def read(source: Source) -> Listing:
    if (listing := _parsed(source)) is None:
        raise ValueError(
            f"{source.name} is not valid METIS. Give it the numbers of nodes and edges, and then "
            "one line for each node, which lists all its neighbours."
        )
    return listing


def _parsed(source: Source) -> Listing | None:
    header = re.match(_HEADER, source.text, re.M)
    if header is None:
        return None
    size, count, code = int(header[1]), int(header[2]), (header[3] or "").zfill(3)
    lines = source.text.count("\n", header.end()) - source.text.count("\n%", header.end())
    if not (count and size <= lines <= size + 100):
        return None
    rows = [line.split() for line in source.text[header.end() + 1 :].split("\n") if line[:1] != "%"]
    # The code says whether nodes have sizes, nodes have weights, and edges have weights.
    skipped, step = int(code[0]) + int(code[1]) * int(header[4] or 1), 1 + int(code[2])
    lengths = [len(row[skipped::step]) for row in rows]
    try:
        entries = np.array([cell for row in rows for cell in row[skipped:]], np.int64)
        targets, *weights = entries.reshape(2 * count, step).T
        edges = np.stack([np.arange(len(rows)).repeat(lengths), targets - 1])
    except (ValueError, OverflowError):
        return None
    if edges.min() < 0 or edges.max() >= size or (edges[0] == edges[1]).any():
        return None
    names = numbered_names(size, source.name, 1)
    listing = Listing(names, edges, weights[0].astype(float) if weights else None, False)
    if skipped:
        listing.notes.append("the nodes' weights left out")
    return listing if listing.is_symmetric else None
