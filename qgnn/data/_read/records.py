"""Tables with one row per node or point: a name, a label and numbers."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from qgnn.data._read.columns import like_classes
from qgnn.data._read.numbers import numbers
from qgnn.data._read.several import holds_smiles
from qgnn.data._read.source import Options
from qgnn.data._read.table import (
    MISSING,
    MOST_TITLE_ROWS,
    TOO_MANY_CELLS,
    Table,
    find_column,
    is_number,
)
from qgnn.data._read.targets import measurements, numeric_targets
from qgnn.data._read.text import left_out, listed, shown
from qgnn.data._read.titles import key_of
from qgnn.data._read.vector_cells import expand_vectors

_ID_KEYS = ("id", "nodeid", "node", "name", "nodename", "vertex", "index", "sample", "sampleid")
LABEL_KEYS = ("class", "label", "target", "category", "community", "club", "group", "department")
_TOTAL_KEYS = ("total", "totals", "grandtotal", "sum", "mean", "average")
DISPLAY_KEYS = ("label", "name", "title")
# These name the classes of points only if they hold text.
_KIND_KEYS = ("species", "variety", "cultivar", "diagnosis", "type", "kind")
Label: TypeAlias = str | int | bool | Sequence[str | int] | None


class MissingLabelError(ValueError):
    """The column or attribute that ``label`` names is not in the file."""

    @classmethod
    def after(cls, problem: object) -> "MissingLabelError":
        return cls(f"{problem} If the file has no labels, pass label=False.")


@dataclass(frozen=True)
class Records:
    """A table's columns by their roles.

    Attributes:
        labels: The fields that :func:`label_fields` gives, or none.
        unused: Columns that could be passed as ``label``, the likeliest classes first.
        roles: Names the used columns.
    """

    table: Table
    names: list[str] | None
    labels: dict[str, Any]
    splits: list[str] | None
    values: np.ndarray
    columns: list[str]
    display_names: list[str] | None
    unused: list[str]
    notes: list[str]
    roles: str


def read_records(
    table: Table,
    options: Options,
    id_column: str | int | None,
    label: Label,
    columns: Sequence[str | int] | None,
    known: set[str] | None = None,
) -> Records:
    """Assign each column a role: ids, labels, split or features.

    For a graph's node table, ``known`` holds the graph's node names, and the table must have ids.
    """
    options = replace(options, header=True) if table.has_header else options
    header, body = _header(table, options, known)
    if not len(body):
        table.refuse(0, "there are no rows below the header. Pass a file that holds data.")
    file_header, file_body = header, body
    body, header = expand_vectors(body, header)
    free, roles = list(range(body.cells.shape[1])), dict[str, int]()

    def take(role: str, column: int | None) -> None:
        if column in free:
            free.remove(column)
            roles[role] = column

    def named(wanted: str | int) -> list[int]:
        """A column of vectors stands for all its entries."""
        if file_body is body or find_column(file_header, [key_of(str(wanted))]) is None:
            return [body.column(wanted, header, "features")]
        place = file_body.places[file_body.column(wanted, file_header, "features")]
        return np.flatnonzero(body.places == place).tolist()

    try:
        labelled = [body.column(wanted, header, "label") for wanted in asked_labels(label)]
    except ValueError as error:
        raise MissingLabelError.after(error) from None
    if _starts_with_row_numbers(body, header, known is not None):
        take("row numbers", 0)
    if id_column is None:
        take("names", _id_column(body, header, [c for c in free if c not in labelled], known))
    else:
        take("names", body.column(id_column, header, "node_id"))
    take("splits", find_column(header, ("split",)))
    if label is None:
        found = _label_column(body, header, free, known is not None, options.decimal)
        labelled = [] if found is None else [found]
    free = [column for column in free if column not in labelled]
    if columns is None:
        picked = [column for column in free if not _holds_words(body, column)]
        if header is None and known is not None:
            _refuse_lists(body, picked)
    else:
        wanted = [columns] if isinstance(columns, str) else columns
        picked = [column for name in wanted for column in named(name)]
    free = sorted(set(free) - set(picked))
    take("labels", next((c for k in DISPLAY_KEYS if (c := find_column(header, [k])) in free), None))

    body = body.without_missing(picked) if options.drop_missing else body
    truths = [c for c in picked if body.cells[0, c].casefold() in ("true", "false")]
    values = numbers(_with_truths_as_numbers(body, truths), picked, options.decimal, droppable=True)
    _refuse_a_total(body, values, known)
    titles = [body.title(column, header) for column in range(body.cells.shape[1])]
    texts = {role: body.cells[:, column].tolist() for role, column in roles.items()}
    labels = label_fields(body, header, labelled, label, options.decimal)
    said = {role: shown(titles[column]) for role, column in roles.items()}
    if labels:
        role = "classes" if "class_names" in labels else "targets"
        said[role] = listed([titles[column] for column in labelled])
    flags = [] if labels else [*truths[::-1], *(picked[c] for c in like_classes(values))]
    of_nodes = "node " * (known is not None)
    return Records(
        body,
        texts.get("names"),
        labels,
        texts.get("splits"),
        values,
        [titles[column] for column in picked],
        texts.get("labels"),
        [titles[column] for column in _likeliest_classes(body, free, flags)],
        left_out(f"{of_nodes}column", [titles[column] for column in free])
        + [of_nodes + note for note in (*body.notes_beside(table), *table.notes)],
        ", ".join(f"{role} in column {title}" for role, title in said.items()),
    )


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
    return {"y": y, "class_names": classes, **(named if header and header[columns[0]] else {})}


def _likeliest_classes(body: Table, free: list[int], flags: list[int]) -> list[int]:
    """Columns that were left out come before ``flags``, unless they are constant or like names."""
    kinds = {column: len(set(body.cells[:, column])) for column in free}
    ranked = sorted(free, key=lambda column: (kinds[column] < 2, kinds[column]))
    likely = [column for column in ranked if 1 < kinds[column] <= max(2, len(body) / 2)]
    return list(dict.fromkeys([*likely, *flags, *ranked]))


def _starts_with_row_numbers(body: Table, header: list[str] | None, of_nodes: bool) -> bool:
    """Return whether the first column is a saved data frame's index.

    In a node table that has no other ids, those numbers are the ids instead.
    """
    if not header or header[0] or (of_nodes and find_column(header, _ID_KEYS) is None):
        return False
    counts = ([str(start + row) for row in range(len(body))] for start in (0, 1))
    return body.cells[:, 0].tolist() in counts


def _holds_words(body: Table, column: int) -> bool:
    return body.places[column] in body.words or not _is_numeric(body.cells[:, column])


def _refuse_lists(body: Table, columns: list[int]) -> None:
    """Refuse a table whose many short rows are lists, such as of each node's classes."""
    if len(columns) < 2 or (body.cells[:, columns[-1]] == "").mean() < 0.1:
        return
    cells = body.cells[:, columns]
    rows = [[cell for cell in row if cell] for row in cells[:300].tolist()]
    stop_early = ((cells[:, :-1] != "") >= (cells[:, 1:] != "")).all()
    if stop_early and all(
        len(set(row)) == len(row) == sum(map(str.isdecimal, row)) for row in rows
    ):
        raise ValueError(
            f"{body.name} has rows of different lengths, as if it listed several labels or "
            "features for each node. Give each label a column of 0 and 1, and pass label as a list "
            "of those columns. If the short rows only have missing values, pass features."
        )


def _refuse_a_total(body: Table, values: np.ndarray, known: set[str] | None) -> None:
    words = [cell for cell in body.cells[-1] if key_of(cell) in _TOTAL_KEYS]
    if words and words[0] not in (known or ()) and len(values) > 2 and values.size:
        figures = values[:-1].sum(0), values[:-1].mean(0)
        if any(np.allclose(values[-1], figure, rtol=1e-2) for figure in figures):
            body.refuse(-1, f"the row {words[0]!r} sums up the others. Remove it, or rename it.")


def _is_numeric(cells: np.ndarray) -> bool:
    """Return whether most cells are numbers. The others are later reported as mistakes."""
    sample = [cell for cell in cells[:300] if cell.casefold() not in MISSING]
    numeric = sum(
        is_number(re.sub(r"^[$€£] ?| ?[%€]$", "", c)) or c.casefold() in ("true", "false")
        for c in sample
    )
    return 2 * numeric > len(sample)


def _with_truths_as_numbers(table: Table, columns: list[int]) -> Table:
    digits = {"true": "1", "false": "0"}
    for column in columns:
        table.cells[:, column] = [digits.get(c.casefold(), c) for c in table.cells[:, column]]
    return table


def _header(
    table: Table, options: Options, known: set[str] | None
) -> tuple[list[str] | None, Table]:
    table = table.without_titles()
    if options.header is not None:
        return table.split_header() if options.header else (None, table)
    numeric = [_is_numeric(column) for column in table.cells[1:].T]

    def is_data(cells: np.ndarray) -> bool:
        if find_column(cells.tolist(), _ID_KEYS) is not None and not any(map(is_number, cells[:1])):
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
    could_be_ids = key_of(header[0]) in _ID_KEYS and is_number(body.cells[0, 1])
    counts = body.cells[:, 0].tolist() == [str(row + 1) for row in range(len(body))]
    return counts and body.delimiter != "," and not could_be_ids


def _id_column(
    body: Table, header: list[str] | None, free: list[int], known: set[str] | None
) -> int | None:
    named = find_column(header, _ID_KEYS)
    if known is None:
        texts = (
            c
            for c in free
            if not _is_numeric(body.cells[:, c]) and len(set(body.cells[:, c])) == len(body)
        )
        texts = (column for column in texts if column != find_column(header, ("class", "target")))
        return named if named is not None else next(texts, None)
    candidates = [
        c
        for c in (named, *free[:1], *(c for c in free if not _is_numeric(body.cells[:, c])))
        if c is not None
    ]
    return max(candidates, key=lambda column: len(known.intersection(body.cells[:, column])))


def _label_column(
    body: Table, header: list[str] | None, free: list[int], of_nodes: bool, decimal: str | None
) -> int | None:
    for key in (*LABEL_KEYS, *["y"] * (of_nodes and find_column(header, ("x",)) is None)):
        column = find_column(header, (key,))
        # In Gephi's tables, Label is what a node is called.
        if column in free and not (
            key == "label"
            and 3 < len(body) == len(set(body.cells[:, column]))
            and measurements(body, column, decimal) is None
        ):
            return column
    kinds = {
        c: len(set(body.cells[:, c]))
        for c in free
        if _holds_words(body, c) and not holds_smiles(body.cells[:, c], body.title(c, header))
    }
    # Names of points are not classes just because a few of them repeat.
    most = len(body) if of_nodes or len(body) < 8 else 0.75 * len(body)
    texts = [column for column, count in kinds.items() if count < most]
    texts = [column for column in texts if kinds[column] > 1] or texts
    if not of_nodes and (column := find_column(header, _KIND_KEYS)) in texts:
        return column
    if body.words and texts:
        # ARFF's class comes last.
        return texts[-1]
    # In the .content files of LINQS, the class comes last.
    is_last = ".content" in Path(body.name).suffixes or (of_nodes and len(free) == 1)
    if (
        header is None
        and is_last
        and free
        and all(c.lstrip("-").isdecimal() for c in body.cells[:, free[-1]] if c)
    ):
        return free[-1]
    return (
        texts[0] if len(texts) == 1 and (header is None or not of_nodes or len(free) == 1) else None
    )


def encode_labels(labels: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """Return each label's class, or -1 for a missing one, and the classes in order."""
    missing = MISSING - {"none"}
    classes = sorted({label for label in labels if label.casefold() not in missing})
    if all(re.fullmatch(r"-?\d+(\.\d+)?", label) for label in classes):
        classes.sort(key=float)
    index = {label: number for number, label in enumerate(classes)}
    return np.array([index.get(label, -1) for label in labels], dtype=np.int64), classes
