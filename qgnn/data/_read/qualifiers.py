"""Columns that say how a column of values is meant: as bounds, or in which unit."""

import re
from collections.abc import Sequence

import numpy as np

from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._read.label_kinds import BOUND, holds_quantities
from qgnn.data._read.table import MISSING, Table
from qgnn.data._read.text import listed, shown

BOUNDS_REMEDY = Message(
    "Pass `bounds='drop'` to count such values as missing, or `bounds='keep'` to take them as exact"
)
_EXACT = {"=", "==", "~", "≈", *MISSING}
_RELATION_WORDS = {"relation", "rel", "qualifier", "qual", "operator", "op", "modifier", "prefix"}
_UNIT_WORDS = {"unit", "units", "uom"}


class Qualifiers:
    """The columns of relations and of units in a table, as ChEMBL and PubChem export them."""

    def __init__(self, table: Table, titles: Sequence[str]) -> None:
        self._table, self._titles = table, titles
        relations = [column for column, cells in enumerate(table.cells.T) if _are_relations(cells)]
        units = [column for column, title in enumerate(titles) if _UNIT_WORDS & _words(title)]
        self._relations = {column: self._qualified_by(column, +1) for column in relations}
        self._units = {column: self._qualified_by(column, -1) for column in units}

    def bounded_rows(self, target: int, is_given: np.ndarray, bounds: str | None) -> np.ndarray:
        """Return where ``target`` is only a bound. Unless ``bounds`` is set, that is reported."""
        its_own = [column for column, value in self._relations.items() if value == target]
        is_bound = np.zeros(len(is_given), bool)
        # A target without relations of its own may be computed from one that has them.
        for column in its_own or self._relations:
            marks = is_given & [_is_bound(cell) for cell in self._table.cells[:, column]]
            is_bound |= marks
            if bounds is None and marks.any():
                problem = f"{shown(self._titles[column])} marks {marks.sum():,} row(s) as bounds"
                name = shown(self._titles[target])
                if its_own:
                    problem += f", and not as exact values of {name}. "
                    self._table.refuse(int(marks.argmax()), problem + BOUNDS_REMEDY + ".")
                warn(
                    f"{self._table.name}: {problem}, which may hold for {name}. "
                    + BOUNDS_REMEDY
                    + "."
                )
        return is_bound

    def warn_of_mixed_units(self, target: int, is_given: np.ndarray) -> None:
        for column in (column for column, value in self._units.items() if value == target):
            if len(units := sorted(set(self._table.cells[is_given, column]) - {""})) > 1:
                warn(
                    f"{self._table.name}: {shown(self._titles[target])} is read as written, though "
                    f"{shown(self._titles[column])} has {listed(units)}. Convert it to one unit."
                )

    def _qualified_by(self, column: int, side: int) -> int | None:
        """Return the nearest column of numbers with the same stem in its title, or a neighbour.

        ``side`` is where the values usually stand: +1 after their relation, -1 before their unit.
        """
        stem = _words(self._titles[column]) - _RELATION_WORDS - _UNIT_WORDS
        others = [other for other in range(len(self._titles)) if other != column]
        others.sort(key=lambda other: abs(other - column - side / 4))
        alike = [other for other in others if stem and stem <= _words(self._titles[other])]
        beside = [other for other in others if abs(other - column) == 1]
        return next((c for c in alike + beside if holds_quantities(self._table.cells[:, c])), None)


def _words(title: str) -> set[str]:
    return set(re.findall(r"[^\W_]+", title.casefold()))


def _is_bound(cell: str) -> bool:
    return bool(BOUND.fullmatch(cell.strip("'\"")))


def _are_relations(cells: np.ndarray) -> bool:
    are_signs = all(cell.strip("'\"").casefold() in _EXACT or _is_bound(cell) for cell in cells)
    return are_signs and any(cell.casefold() not in MISSING for cell in cells)
