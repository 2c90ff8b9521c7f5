"""DIMACS graphs: a line ``p edge N M``, then ``e u v`` or, for a directed edge, ``a u v w``."""

import re

from qgnn.data._read.listing import Listing, from_numbers
from qgnn.data._read.source import Source
from qgnn.data._read.table import parse_table
from qgnn.data._read.text import shown

_PROBLEM = r"\A(?:\s*c\b.*\n)*\s*p[ \t]+([a-z]+)[ \t]+(\d+)[ \t]+(\d+)[ \t]*$"


def recognises(source: Source) -> bool:
    return source.has(_PROBLEM)


def read(source: Source) -> Listing:
    stated = re.match(_PROBLEM, source.text, re.I | re.M)
    if not stated or stated[1].lower() in ("cnf", "sat", "wcnf"):
        raise ValueError(
            f"{source.name} is not a DIMACS graph. Give it a line such as 'p edge 4 5'."
        )
    body = "\n" * stated[0].count("\n") + source.text[stated.end() :]
    body, of_nodes = re.subn(r"(?im)^[ \t]*[nv]\b.*", "", re.sub(r"(?im)^[ \t]*c\b.*", "", body))
    if odd := re.search(r"(?im)^[ \t]*[^\dea\s].*", body):
        problem = f"{shown(odd[0])!r} is not a DIMACS edge. Fix or remove it."
        raise source.error_at(body.count("\n", 0, odd.start()) + 1, problem)
    body, n_directed = re.subn(r"(?im)^[ \t]*a\b", "", body)
    table = parse_table(re.sub(r"(?im)^[ \t]*e\b", "", body), source.name, " ")
    listing = from_numbers(table, int(stated[2]), int(stated[3]), source)
    # Road networks list each road as two directed edges.
    listing.directed = n_directed > 0 and not listing.is_symmetric
    if of_nodes:
        listing.notes.append(f"{of_nodes:,} line(s) on nodes left out")
    return listing
