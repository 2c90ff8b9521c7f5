"""Where an edge list's header is, and whether it has one."""

import re

import numpy as np

from qgnn._support.messages import Message
from qgnn.data._read.ends import paired_columns, usual_ends
from qgnn.data._read.source import Options
from qgnn.data._read.table import MOST_TITLE_ROWS, Table, is_number
from qgnn.data._read.targets import asked_labels
from qgnn.data._read.text import shown
from qgnn.data._read.titles import key_of


def split_header(table: Table, options: Options) -> tuple[list[str] | None, Table]:
    """Look for the names of the two ends, then for a header in a comment, then at the first row."""
    if options.header is False:
        return None, table.without_titles()
    asked = [
        key_of(option)
        for option in (
            options.source,
            options.target,
            options.weight,
            *asked_labels(options.edge_label),
        )
        if isinstance(option, str) and not option.isdecimal()
    ]
    for row, cells in enumerate(table.cells[:MOST_TITLE_ROWS].tolist()):
        ends = usual_ends(cells)
        if ends or (asked and set(asked) <= set(map(key_of, cells))):
            header, body = table.rows(slice(row, None)).trimmed().split_header()
            # Nodes may be called u and v, or i and j.
            short = ends and len(cells[ends[0]]) == 1 and not options.header
            if not (short and (row or any((body.cells == cells[end]).any() for end in ends or ()))):
                return header, body
    table = table.without_titles()
    if table.cells.shape[1] < 2:
        table.refuse(0, Message("the rows have one cell, but an edge needs two. Pass `delimiter`."))
    for remark in reversed(table.comments):
        cells = remark.rstrip(table.delimiter).split(table.delimiter)
        cells = remark.split() if table.delimiter == " " or len(cells) == 1 else cells
        if len(cells) == table.cells.shape[1] and (usual_ends(cells) or paired_columns(cells)):
            return cells, table
    if options.header or _first_row_is_header(table):
        header, body = table.split_header()
        # A title can look like a header, and be followed by the real one.
        again = options.header is None and len(body) > 1 and _text_over_numbers(body)
        return split_header(body, options) if again else (header, body)
    return None, table


def _text_over_numbers(table: Table) -> bool:
    first, below = table.cells[0], table.cells[1:200]
    below = below[-max(1, len(below) - 3) :]
    numeric = [any(column) and all(is_number(c) for c in column if c) for column in below.T]
    wordy = not any(map(is_number, first))
    return wordy and any(
        is_numeric and cell for is_numeric, cell in zip(numeric, first, strict=True)
    )


def _first_row_is_header(table: Table) -> bool:
    first, ends = table.cells[0], table.cells[1:, :2]
    if len(table) == 1 and (
        table.places[0] > 1 or (len(first) > 2 and not any(map(is_number, first)))
    ):
        table.refuse(
            0,
            Message(
                "the only row looks like the header of a table that was cut short. Pass the whole "
                "file, or `header=False` if the row is an edge."
            ),
        )
    if len(table) < 2 or any(map(is_number, first[:2])):
        # A data frame without column names is saved with 0, 1, ... and an empty corner.
        return not first[0] and first[1:3].tolist() == ["0", "1"]
    if not first[0]:
        return True
    if (ends == first[0]).any() or (ends == first[1]).any():
        return False
    names_molecules = any("smiles" in key_of(cell) for cell in first[2:])
    if (
        names_molecules
        or _text_over_numbers(table)
        or (
            len(first) > 2
            and paired_columns(first.tolist())
            and not any(map(is_number, first))
            and not np.isin(first, table.cells[1:200]).any()
        )
    ):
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
            f"{shown(first[0])!r} and {shown(first[1])!r} occur nowhere else, so this could be a "
            "header or an edge. " + Message("Pass `header=True` or `header=False`."),
        )
    return False
