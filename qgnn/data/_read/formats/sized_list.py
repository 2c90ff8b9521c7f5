"""Edge lists whose first row gives the numbers of nodes and edges, as Gset's do."""

import numpy as np

from qgnn._support.messages import Message
from qgnn.data._read.listing import Listing, from_numbers
from qgnn.data._read.source import Source
from qgnn.data._read.table import Table


def read(table: Table, source: Source) -> Listing | None:
    """The row is ``N M``, ``N N M`` or ``N``. Return None if it is an edge like the others."""
    is_forced = source.options.format == "gset"
    sizes = [cell for cell in table.cells[0] if cell]
    body = table.rows(slice(1, None)).trimmed() if len(table) > 1 else table
    is_numbered = all(
        cell.isdecimal() and len(cell) < 16 for cell in (*sizes, *body.cells[:9, :2].flat)
    )
    if not (is_numbered and len(table) > 1 and len(sizes) <= 3 and body.cells.shape[1] > 1):
        if is_forced:
            table.refuse(
                0,
                Message(
                    "this row does not give the numbers of nodes and edges. Pass `format='edges'`."
                ),
            )
        return None
    nodes, edges = int(sizes[0]), int(sizes[-1]) if sizes[1:] else len(body)
    if not is_forced and (source.options.header is not None or not _are_sizes(table, body, sizes)):
        return None
    listing = from_numbers(body, nodes, edges, source)
    listing.read_as = f"an edge list after its sizes on line {table.lines[0]}, as in Gset"
    return listing


def _are_sizes(table: Table, body: Table, sizes: list[str]) -> bool:
    nodes, edges = int(sizes[0]), int(sizes[-1])
    if len(sizes) == 3 and sizes[0] != sizes[1]:
        return False
    for rows in (body.cells[:200, :2], body.cells[:, :2]):
        if not all(cell.isdecimal() and int(cell) <= nodes for cell in set(rows.flat)):
            return False
    is_shorter = len(sizes) < np.count_nonzero(body.cells[:200] != "", 1).min()
    fits = len(body) in (edges, 2 * edges, edges / 2)
    if is_shorter or (fits and (edges > nodes or len(sizes) == 3)):
        return True
    if len(body) > 2 and (edges == len(body) or (len(sizes) == 2 and edges > nodes + 1)):
        table.refuse(
            0,
            f"{' '.join(sizes)} could be an edge, or the numbers of nodes and edges. "
            + Message("Pass `format='edges'` or `format='gset'`."),
        )
    return False
