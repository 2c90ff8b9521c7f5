"""Turn the columns that are to be predicted into classes or numbers.

Every reader gets its targets from here, so that each cell is used as written or is reported.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import islice, product
from typing import Any, TypeAlias

import numpy as np

from qgnn._support.memory import MemoryLimitError, require_memory
from qgnn._support.messages import Message, message_of
from qgnn._support.warnings import warn
from qgnn.data._read.label_kinds import (
    BOUND,
    MOST_CLASSES,
    could_be_pairs,
    first_list,
    holds_quantities,
    labels_in,
)
from qgnn.data._read.numbers import is_one_number, numbers
from qgnn.data._read.qualifiers import BOUNDS_REMEDY, Qualifiers
from qgnn.data._read.source import Options
from qgnn.data._read.table import MISSING, TRUTHS, Table
from qgnn.data._read.text import listed, look_alikes, shown
from qgnn.data._targets import CLASSIFICATION, REGRESSION

FRACTION = re.compile(r"[-+−<>$€£ ]*\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?[ %€]*")
Label: TypeAlias = str | int | bool | Sequence[str | int] | None
# None is a likely name for a class.
_NO_CLASS = frozenset(MISSING - {"none"})


class LabelError(ValueError):
    """The labels cannot be read, though the rest of the file may be."""


class MissingLabelError(LabelError):
    """The column or attribute that ``label`` names is not in the file."""

    @classmethod
    def after(cls, problem: object) -> "MissingLabelError":
        return cls(Message("{} If the file has no labels, pass `label=False`.", problem))


def asked_labels(label: Label) -> Sequence[str | int]:
    if label is None or label is False:
        return []
    return [label] if isinstance(label, str) or not isinstance(label, Sequence) else label


def label_fields(
    body: Table, header: list[str] | None, columns: list[int], label: Label, options: Options
) -> dict[str, Any]:
    """Return the ``y`` of nodes or points with its names. Whole numbers are classes by default."""
    if not columns:
        return {}
    titles = [body.title(column, header) for column in range(body.cells.shape[1])]
    is_list = isinstance(label, Sequence) and not isinstance(label, str)
    try:
        options = replace(options, task=REGRESSION) if is_list else options
        fields = target_fields(body, titles, columns, options, whole_numbers_are_classes=True)
    except MemoryLimitError:
        raise
    except ValueError as error:
        raise LabelError(message_of(error)) from None
    for _, problem in islice(second_spellings(fields.get("class_names", ())), 1):
        warn(f"{body.name}: {problem}. They count as two classes, unless you write them one way.")
    if "class_names" in fields and not (header and header[columns[0]]):
        del fields["target_names"]
    elif fields["y"].ndim == 2 and not (is_list or options.label_separator):
        fields["y"] = fields["y"][:, 0]
    return fields


def target_fields(
    table: Table,
    titles: Sequence[str],
    columns: list[int],
    options: Options,
    whole_numbers_are_classes: bool = False,
) -> dict[str, Any]:
    """Return ``target_names``, and ``y`` as classes ``[n]`` or as numbers ``[n, T]``."""
    names, cells = [titles[column] for column in columns], table.cells[:, columns[0]]
    _warn_of_namesakes(table, titles, columns)
    if options.label_separator:
        return _listed_labels(table, columns, options.label_separator)
    if len(columns) > 1 or options.task == REGRESSION:
        return {"target_names": names, "y": _numbers(table, titles, columns, options)}
    if options.task is None:
        _report_lists(table, cells.tolist(), names[0], options)
    if _are_numbers(table, columns[0], options, whole_numbers_are_classes):
        y = _numbers(table, titles, columns, options)
        if not whole_numbers_are_classes or np.nan_to_num(y % 1).any():
            return {"target_names": names, "y": y}
        cells = np.where(np.isnan(y[:, 0]), "", cells)
    y, classes = encode_labels(cells.tolist(), {""} if options.missing is False else _NO_CLASS)
    _report_doubtful_classes(table, cells.tolist(), names[0], classes, options)
    return {"target_names": names, "y": y, "class_names": classes}


def _warn_of_namesakes(table: Table, titles: Sequence[str], columns: list[int]) -> None:
    """Files that were merged may hold one target under two spellings of its title."""
    for column, (other, title) in product(columns, enumerate(titles)):
        if other not in columns and title.casefold() == titles[column].casefold():
            only_there = (table.cells[:, column] == "") & (table.cells[:, other] != "")
            if only_there.any():
                warn(
                    f"{table.name}: {only_there.sum():,} row(s) lack {shown(titles[column])}, but "
                    f"have {shown(title)}, which is not used. If it is the same, write it one way."
                )


def _are_numbers(table: Table, column: int, options: Options, whole_are_classes: bool) -> bool:
    given = [cell for cell in table.cells[:, column] if cell.casefold() not in MISSING]
    if table.places[column] in table.words:
        return False
    if all(map(is_one_number, set(given))):
        # Codes such as 1.1 and 1.10 recur, unlike measurements.
        are_codes = any(map(FRACTION.fullmatch, given)) and len(set(given)) <= len(given) / 3
        if are_codes and options.task == CLASSIFICATION:
            return False
        are_whole = all(cell.lstrip("-").isdecimal() for cell in given)
        return not (are_whole and whole_are_classes)
    return options.task != CLASSIFICATION and holds_quantities(given, whole_are_classes)


def _numbers(
    table: Table, titles: Sequence[str], columns: list[int], options: Options
) -> np.ndarray:
    """Return ``columns`` as numbers, with NaN for missing values and 1 or 0 for yes or no."""

    def digits(cell: str) -> str:
        if options.bounds and (bound := BOUND.match(cell)):
            return cell[bound.end() :] if options.bounds == "keep" else ""
        return "" if cell.casefold() in MISSING else TRUTHS.get(cell.casefold(), cell)

    def remedy(cell: str) -> str:
        if BOUND.match(cell):
            return BOUNDS_REMEDY
        advice: str = Message("Correct it, or pass `missing={!r}` if it marks a gap", shown(cell))
        if any(map(str.isdecimal, cell)):
            advice = "Write one number without a unit, or leave the cell empty"
        if options.task is None and len(columns) == 1:
            advice += Message(". If the column holds classes, pass `task='classification'`")
        return advice

    cells = np.frompyfunc(digits, 1, 1)(table.cells[:, columns])
    picked = replace(table, cells=cells, places=table.places[columns])
    values = numbers(picked, range(len(columns)), options.decimal, blank=0, remedy=remedy)
    is_given, qualifiers = cells != "", Qualifiers(table, titles)
    for column, has_value in zip(columns, is_given.T, strict=True):
        is_bound = qualifiers.bounded_rows(column, has_value, options.bounds)
        if options.bounds == "drop":
            has_value &= ~is_bound
        qualifiers.warn_of_mixed_units(column, has_value)
        if not has_value.any():
            warn(f"{table.name}: the target {shown(titles[column])} has no value in any row.")
    return np.where(is_given, values, np.nan)


def _listed_labels(table: Table, columns: list[int], separator: str) -> dict[str, Any]:
    """Give each label that occurs in the lists a column of 0 and 1."""
    if len(columns) > 1:
        raise ValueError(
            Message("`label_separator` applies to one column of lists. Name only that column.")
        )
    cells = table.cells[:, columns[0]]
    lists = [None if cell.casefold() in _NO_CLASS else labels_in(cell, separator) for cell in cells]
    names = sorted({label for labels in lists for label in labels or ()})
    for _, problem in islice(second_spellings(names), 1):
        warn(f"{table.name}: {problem}. They count as two labels, unless you write them one way.")
    what = f"{table.name}, with {len(names):,} labels,"
    require_memory(12 * len(names) * len(lists), what, Message("Check `label_separator`"))
    places, y = {name: n for n, name in enumerate(names)}, np.zeros((len(lists), len(names)))
    for row, labels in zip(y, lists, strict=True):
        if labels is None:
            row[:] = np.nan
        else:
            row[[places[label] for label in labels]] = 1
    return {"target_names": names, "y": y}


def _report_lists(table: Table, cells: list[str], title: str, options: Options) -> None:
    """Refuse cells that evidently list several labels, and warn of those that may."""
    distinct, where = dict.fromkeys(cells), f"{table.name}: in column {shown(title)}"
    if found := first_list(distinct, ";|,/+& "):
        cell, separator = found
        problem = f"{shown(cell)!r} looks like a list of labels. " + Message(
            "Pass `label_separator={!r}` for a yes-or-no target for each label, or "
            "`task='classification'` to keep it as one class.",
            separator,
        )
        if separator in ";|,":
            table.refuse(cells.index(cell), problem)
        warn(f"{where}, " + problem)
    elif options.decimal is None and table.delimiter != ";" and could_be_pairs(distinct):
        warn(
            f"{where}, commas are read as decimal marks. "
            + Message(
                "Pass `label_separator=','` if they divide labels, and otherwise `decimal=','`."
            )
        )


def _report_doubtful_classes(
    table: Table, cells: list[str], title: str, classes: list[str], options: Options
) -> None:
    """Warn of signs that a cell is not simply a class."""
    where = f"{table.name}: column {shown(title)}"
    words = [name for name in classes if not is_one_number(name)]
    if words and len(classes) - len(words) > 1:
        warn(
            f"{where} has numbers and also {listed(words)}, which all count as classes. "
            + Message("Pass `missing={!r}` if that marks a gap.", shown(words[0]))
        )
    if "NA" in cells and "NA" not in classes and any(re.fullmatch("[A-Z]{2}", c) for c in classes):
        warn(
            f"{where} has NA, which counts as no label. "
            + Message("If it is a class, pass `missing=False`.")
        )
    if options.task is None and words and len(classes) > max(MOST_CLASSES, len(cells) / 2):
        warn(
            f"{where} is read as {len(classes):,} classes for {len(cells):,} rows, such as "
            f"{shown(words[0])!r}. If they are measurements, write them as plain numbers."
        )


def encode_labels(
    labels: Sequence[str], missing: Collection[str] = _NO_CLASS
) -> tuple[np.ndarray, list[str]]:
    """Return each label's class, or -1 for a missing one, and the classes in order."""
    classes = sorted({label for label in labels if label.casefold() not in missing})
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in classes):
        classes.sort(key=float)
    index = {label: number for number, label in enumerate(classes)}
    return np.array([index.get(label, -1) for label in labels], dtype=np.int64), classes


def second_spellings(classes: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield each class that looks like an earlier one, with a description of the problem."""
    for earlier, name in look_alikes(classes):
        if len(name) > 1:
            yield name, f"the class {name!r} is also written {earlier!r}"
