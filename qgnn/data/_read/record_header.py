"""Find the header of a table of nodes or points, if it has one."""

from dataclasses import replace

import numpy as np

from qgnn.data._read.roles import ID_KEYS, LABEL_KEYS, holds_numbers
from qgnn.data._read.source import Options
from qgnn.data._read.table import MOST_TITLE_ROWS, TOO_MANY_CELLS, Table, find_column, is_number
from qgnn.data._read.titles import key_of


def split_record_header(
    table: Table, options: Options, known: set[str] | None
) -> tuple[list[str] | None, Table]:
    table = table.without_titles()
    if options.header is not None:
        return table.split_header() if options.header else (None, table)
    numeric = [holds_numbers(column) for column in table.cells[1:].T]

    def is_data(cells: np.ndarray) -> bool:
        if find_column(cells.tolist(), ID_KEYS) is not None and not any(map(is_number, cells[:1])):
            return False
        if known is not None and cells[0] in known:
            return True
        # A data frame without column names is saved with 0, 1, ... as its header.
        counting = [cell for cell in cells if cell] == [
            str(n) for n in range(np.count_nonzero(cells))
        ]
        if counting and not cells[0]:
            return False
        if (
            counting
            and len(cells) > 1
            and not all(c.lstrip("-").isdecimal() for c in table.cells[1:9].flat)
        ):
            return False
        if not any(numeric):
            return find_column(cells.tolist(), LABEL_KEYS) is None
        return any(
            is_numeric and is_number(cell) for is_numeric, cell in zip(numeric, cells, strict=True)
        )

    first = next(
        (row for row, cells in enumerate(table.cells[:MOST_TITLE_ROWS]) if is_data(cells)), 1
    )
    if not first:
        return None, table
    # Of several rows above the data, the header is the last with the most cells.
    filled = (table.cells[:first] != "").sum(1)
    row = first - 1 - int(filled[::-1].argmax())
    header = table.cells[row].tolist()
    body = table.rows(slice(first - 1, None))
    body.cells[0] = header
    header, body = body.trimmed().split_header()
    body = replace(body, header_line=int(table.lines[row]))
    if not header[-1] and header[0] and all(body.cells[:, -1]) and _has_row_names(body, header):
        # R leaves out the corner cell.
        header = ["", *header[:-1]]
    if not header[-1] and len(header) > 1:
        body.refuse(int((body.cells[:, -1] != "").argmax()), TOO_MANY_CELLS)
    return header, body


def _has_row_names(body: Table, header: list[str]) -> bool:
    """Return whether the first column holds R's row names, which shift the header by one."""
    if not is_number(body.cells[0, 0]):
        return True
    could_be_ids = key_of(header[0]) in ID_KEYS and is_number(body.cells[0, 1])
    counts = body.cells[:, 0].tolist() == [str(row + 1) for row in range(len(body))]
    return counts and body.delimiter != "," and not could_be_ids
