"""Adjacency matrices as tables."""

import numpy as np
import scipy.sparse as sp

from qgnn._support.messages import Message
from qgnn.data._read.listing import Listing, from_matrix, numbered_names
from qgnn.data._read.numbers import numbers
from qgnn.data._read.source import Options, Source
from qgnn.data._read.table import MOST_TITLE_ROWS, Table, is_number
from qgnn.data._read.text import left_out, shown


def read(table: Table, source: Source) -> Listing | None:
    """Return None if the table is not square, and so an edge list."""
    if listing := _square(table, source.options):
        listing.read_as = "an adjacency matrix"
        # Rows of titles come before the matrix and its labels.
        is_labelled = listing.names != numbered_names(len(listing.names), table.name)
        titles = table.lines[: len(table) - len(listing.names)]
        has_header = is_labelled or not table.cells[len(titles) - 1, 0]
        listing.notes += left_out("line", titles[: max(0, len(titles) - has_header)].tolist())
    return listing


def _square(table: Table, options: Options) -> Listing | None:
    width = table.cells.shape[1]
    if width <= len(table) <= width + MOST_TITLE_ROWS:
        square = table.rows(slice(len(table) - width, None))
        top, side = square.cells[0].tolist(), square.cells[1:, 0].tolist()
        # R leaves out the corner cell.
        top = top[1:] if top[-1] else top[:-1]
        distinct = len(set(side)) == len(side) == len(set(top) & set(side))
        # Without labels, a matrix of three rows can begin with the same numbers across and down.
        plain = is_number(square.cells[0, 0]) and bool(square.cells[0, -1])
        body = square.rows(slice(1, None))
        if side and distinct and (not plain or options.header) and _is_numeric(body.cells[:, 1:]):
            place = {name: column for column, name in enumerate(top, 1)}
            return _from_cells(body, [place[name] for name in side], side, options)
        if len(table) == width and _looks_labelled(table) and set(top) & set(side):
            odd = sorted(set(top) ^ set(side)) or [name for name in side if side.count(name) > 1]
            square.refuse(
                0,
                f"the labels {[shown(cell) for cell in odd[:6]]} do not appear once across and "
                "once down, as an adjacency matrix needs. "
                + Message("Spell them the same way in both places, or pass `format='edges'`."),
            )
    table = table.without_titles()
    width, forced = table.cells.shape[1], options.format == "matrix"
    wide = width > 3 or forced
    if (
        wide
        and len(table) == width + 1
        and _is_numeric(table.cells[1:])
        and (options.header or not any(map(is_number, table.cells[0])))
    ):
        header, body = table.split_header()
        if forced or (len(set(header)) == width and not _reads_as_edges(header)):
            return _from_cells(body, list(range(width)), header, options)
    if len(table) == width and _is_numeric(table.cells):
        if wide:
            return _from_cells(
                table, list(range(width)), numbered_names(width, table.name), options
            )
        if (
            width > 1
            and (table.cells == table.cells.T).all()
            and set(table.cells.diagonal()) <= {"0", "0.0"}
        ):
            table.refuse(
                0,
                Message(
                    "this could be an adjacency matrix or an edge list. Pass `format='matrix'` or "
                    "`format='edges'`."
                ),
            )
    if forced or _looks_labelled(table):
        table.refuse(
            0,
            f"{len(table)} rows of {width} cells are not an adjacency matrix. "
            + Message("Give it the same labels across and down, or pass `format='edges'`."),
        )
    return None


def _looks_labelled(table: Table) -> bool:
    """An empty corner, with numbers below and beside the first row and column."""
    return (
        not table.cells[0, 0]
        and table.cells.shape[1] > 4
        and _is_numeric(table.cells[1:, 1:])
        and not _reads_as_edges(table.cells[0].tolist())
    )


def _reads_as_edges(header: list[str]) -> bool:
    return bool({"source", "from", "src", "node1"} & {name.casefold() for name in header})


def _is_numeric(cells: np.ndarray) -> bool:
    sample = [cell for cell in cells[:30, :30].flat if cell not in ("", "-")]
    has_words = any(
        all(column) and not any(map(is_number, column)) and set(column) != {"-"}
        for column in cells[:30, :30].T
    )
    return sum(map(is_number, sample)) >= 0.7 * len(sample) and not has_words


def _from_cells(table: Table, columns: list[int], names: list[str], options: Options) -> Listing:
    table.cells[table.cells == "-"] = ""
    listing = from_matrix(sp.coo_array(numbers(table, columns, options.decimal, 0)), table.name)
    filled = table.cells[:, columns] != ""
    if not (np.triu(filled, 1).any() and np.tril(filled, -1).any()):
        listing.directed = False
    listing.names = names
    return listing
