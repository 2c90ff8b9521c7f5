"""Turn the columns that are to be predicted into classes or numbers."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from qgnn._support.warnings import warn
from qgnn.data._read.numbers import numbers
from qgnn.data._read.table import MISSING, TRUTHS, Table, is_number

FRACTION = re.compile(r"[-+−<>$€£ ]*\d*[.,]\d*[1-9]\d*([eE][-+]?\d+)?[ %€]*")
Label: TypeAlias = str | int | bool | Sequence[str | int] | None


class MissingLabelError(ValueError):
    """The column or attribute that ``label`` names is not in the file."""

    @classmethod
    def after(cls, problem: object) -> "MissingLabelError":
        return cls(f"{problem} If the file has no labels, pass label=False.")


def asked_labels(label: Label) -> Sequence[str | int]:
    if label is None or label is False:
        return []
    return [label] if isinstance(label, str) or not isinstance(label, Sequence) else label


def label_fields(
    body: Table, header: list[str] | None, columns: list[int], label: Label, decimal: str | None
) -> dict[str, Any]:
    """Return ``y`` with its names. It holds classes, or targets if ``label`` is a list."""
    if not columns:
        return {}
    named = {"target_names": [body.title(column, header) for column in columns]}
    if isinstance(label, Sequence) and not isinstance(label, str):
        return {"y": numeric_targets(body, columns, decimal), **named}
    if (values := measurements(body, columns[0], decimal)) is not None:
        return {"y": values, **named}
    y, classes = encode_labels(body.cells[:, columns[0]].tolist())
    for _, problem in islice(second_spellings(classes), 1):
        warn(f"{body.name}: {problem}. They count as two classes, unless you write them one way.")
    return {"y": y, "class_names": classes, **(named if header and header[columns[0]] else {})}


def encode_labels(labels: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Return each label's class, or -1 for a missing one, and the classes in order."""
    missing = MISSING - {"none"}
    classes = sorted({label for label in labels if label.casefold() not in missing})
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in classes):
        classes.sort(key=float)
    index = {label: number for number, label in enumerate(classes)}
    return np.array([index.get(label, -1) for label in labels], dtype=np.int64), classes


def second_spellings(classes: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield each class that looks like an earlier one, with a description of the problem."""
    seen: dict[str, str] = {}
    for name in classes:
        key = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if (other := seen.setdefault(key, name)) != name and len(name) > 1:
            yield name, f"the class {name!r} is also written {other!r}"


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
