"""Numbers from cells, with decimal points or decimal commas."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from qgnn._support.checks import check_choice
from qgnn._support.messages import Message
from qgnn.data._read.table import MISSING, Table, is_number
from qgnn.data._read.text import shown

_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
# Blanks and apostrophes may group digits in threes. Elsewhere between digits they divide numbers.
_SPACING = re.compile(r"[' \xa0\u202f]+(?=\d{3}(?!\d)|\D|$)|(?<![\d' \xa0\u202f])[' \xa0\u202f]+")


def is_one_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark, unlike 1.2.3 or 4 5."""
    text = _without_spacing(cell)
    return any(not np.isnan(_value(text, decimal)) for decimal in ".,")


def numbers(
    table: Table,
    columns: Sequence[int],
    decimal: str | None,
    blank: float | None = None,
    droppable: bool = False,
    remedy: Callable[[str], str] | None = None,
) -> np.ndarray:
    """Return ``columns`` as finite numbers. An empty cell is ``blank``, or else an error.

    ``remedy`` gives the advice for a cell that is no number.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    cells = table.cells[:, columns]
    if blank is not None:
        cells = np.where(cells == "", str(int(blank)), cells)
    try:
        if decimal == "," or (decimal is None and table.delimiter == ";"):
            raise ValueError
        values = cells.astype(float)
    except ValueError:
        values = _localised(table, cells, decimal)
    if not np.isfinite(values).all():
        row, column = np.argwhere(~np.isfinite(values))[0]
        cell = cells[row, column]
        found = repr(shown(cell)) if cell else "an empty cell"
        advice = remedy(cell) if remedy else "Correct it"
        if droppable and cell.casefold() in MISSING:
            advice = Message("Fill it in, or pass `drop_missing=True`")
        elif droppable and not any(map(str.isdecimal, cell)):
            advice += Message(", or pass `missing={!r}` if it marks a gap", shown(cell))
        place = table.places[columns[column]]
        table.refuse(
            row,
            f"{found} stands in column {place}, where a finite number is needed. " + advice + ".",
        )
    return values


def _localised(table: Table, cells: np.ndarray, decimal: str | None) -> np.ndarray:
    texts = [_without_spacing(cell) for cell in cells.ravel()]
    decimal = decimal or _decimal_mark(table, texts, cells.shape[1])
    return np.array([_value(text, decimal) for text in texts]).reshape(cells.shape)


def _without_spacing(cell: str) -> str:
    return _SPACING.sub("", cell).replace("−", "-")


def _value(text: str, decimal: str) -> float:
    other = "," if decimal == "." else "."
    if other in text:
        if not _GROUPED[decimal].fullmatch(text):
            return np.nan
        text = text.replace(other, "")
    try:
        # Python would read the code 1_2 as 12.
        return np.nan if "_" in text else float(text.replace(",", "."))
    except ValueError:
        return np.nan


def _decimal_mark(table: Table, texts: list[str], width: int) -> str:
    """Infer the decimal mark. A number such as 0,5 settles it, but 1,250 is ambiguous."""
    unclear = None
    for index, text in enumerate(texts):
        if ("," in text or "." in text) and is_number(text):
            last = "," if text.rfind(",") > text.rfind(".") else "."
            other = "," if last == "." else "."
            if text.count(last) > 1:
                return other
            if not _GROUPED[other].fullmatch(text):
                return last
            unclear = unclear or (index, last)
    if unclear is None:
        return "."
    index, mark = unclear
    if (mark == ",") != (table.delimiter == ";"):
        table.refuse(
            index // width,
            f"in {shown(texts[index])!r} the {mark!r} could mark decimals or thousands. "
            + Message("Pass `decimal='.'` or `decimal=','`."),
        )
    return mark
