"""Columns that hold a whole vector in each cell, as Geom-GCN's node tables do."""

import re
from dataclasses import replace

import numpy as np

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.data._read.table import Table

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_VECTOR = re.compile(rf"\[?\s*{_NUMBER}(?:[,; ]\s*{_NUMBER}){{2,}}\s*\]?|\[{_NUMBER}, ?{_NUMBER}\]")
_GROUPED = re.compile(r"[-+]?\d{1,3}([, ]\d{3})+([.,]\d+)?")


def expand_vectors(
    body: Table, header: list[str] | None, spared: int | None
) -> tuple[Table, list[str] | None]:
    """Give each entry a column of its own, such as ``feature_1``, except in column ``spared``."""
    for column in reversed(range(body.cells.shape[1])):
        title, first = body.title(column, header), body.cells[0, column]
        # Actor's table lists the places of the ones, and says in its header how many there can be.
        amount = re.search(r"\(feature_amount:(\d+)\)", title)
        is_vector = amount or (_VECTOR.fullmatch(first) and not _GROUPED.fullmatch(first))
        if not is_vector or column == spared:
            continue
        rows = [re.findall(r"[^\s,;\[\]]+", cell) for cell in body.cells[:, column]]
        width = int(amount[1]) + 1 if amount else len(rows[0])
        what = f"{body.name}, with {width:,} features,"
        require_memory(width * (32 * len(rows) + 1000), what, "Save it as NPZ")
        cells = _ones_at(rows, width, body) if amount else _side_by_side(rows, width, body)
        header = header or [""] * body.cells.shape[1]
        names = [f"{title.partition('(')[0]}_{place}" for place in range(1, width + 1)]
        header = [*header[:column], *names, *header[column + 1 :]]
        body = replace(
            body,
            cells=np.hstack([body.cells[:, :column], cells, body.cells[:, column + 1 :]]),
            places=np.insert(body.places, column, [body.places[column]] * (width - 1)),
        )
    return body, header


def _side_by_side(rows: list[list[str]], width: int, body: Table) -> np.ndarray:
    for place, row in enumerate(rows):
        if row and len(row) != width:
            problem = f"the cell has {len(row):,} numbers, and the first row's has {width:,}"
            remedy = Message(
                "Give every row the same number, or pass `label_separator` if they are labels"
            )
            body.refuse(place, f"{problem}. " + remedy + ".")
    return np.array([row or [""] * width for row in rows], object)


def _ones_at(rows: list[list[str]], width: int, body: Table) -> np.ndarray:
    cells = np.full((len(rows), width), "0", object)
    for place, row in enumerate(rows):
        if not all(cell.isdecimal() and int(cell) < width for cell in row):
            body.refuse(place, f"the features must be whole numbers below {width}. Fix the row.")
        cells[place, list(map(int, row))] = "1"
    return cells
