"""Columns of measurements that are to be predicted, as opposed to classes."""

import re
from dataclasses import replace

import numpy as np

from qgnn.data._read.numbers import numbers
from qgnn.data._read.table import MISSING, TRUTHS, Table, is_number

FRACTION = re.compile(r"[-+−<>$€£ ]*\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?[ %€]*")


def numeric_targets(table: Table, columns: list[int], decimal: str | None) -> np.ndarray:
    """Return ``columns`` as numbers, with NaN for missing values and 1 or 0 for yes or no."""
    cells = table.cells[:, columns]
    missing = np.frompyfunc(lambda cell: cell.casefold() in MISSING, 1, 1)(cells).astype(bool)
    cells = np.frompyfunc(lambda cell: TRUTHS.get(cell.casefold(), cell), 1, 1)(cells)
    filled = replace(table, cells=np.where(missing, "0", cells), places=table.places[columns])
    remedy = "Correct it, or leave the cell empty if the value is missing"
    return np.where(missing, np.nan, numbers(filled, range(len(columns)), decimal, remedy=remedy))


def measurements(table: Table, column: int, decimal: str | None) -> np.ndarray | None:
    """Return a column's numbers if some are not whole, or None if it holds classes."""
    cells = [cell for cell in table.cells[:, column] if cell.casefold() not in MISSING]
    numeric = sum(bool(is_number(cell) or FRACTION.fullmatch(cell)) for cell in cells)
    if table.places[column] in table.words or 2 * numeric <= len(cells):
        return None
    try:
        values = numeric_targets(table, [column], decimal)[:, 0]
    except ValueError:
        # One typing mistake must not turn a column of measurements into classes.
        if any(map(FRACTION.fullmatch, cells)):
            raise
        return None
    return values if np.nan_to_num(values % 1).any() else None
