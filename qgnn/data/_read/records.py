"""Tables with one row per node or point: a name, a label and numbers."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qgnn._support.messages import Message
from qgnn.data._read.columns import like_classes
from qgnn.data._read.numbers import numbers
from qgnn.data._read.record_header import split_record_header
from qgnn.data._read.roles import (
    DISPLAY_KEYS,
    LABEL_KEYS,
    guess_id_column,
    guess_label_column,
    holds_words,
    likeliest_classes,
    starts_with_row_numbers,
)
from qgnn.data._read.source import Options
from qgnn.data._read.table import Table, find_column
from qgnn.data._read.targets import Label, MissingLabelError, asked_labels, label_fields
from qgnn.data._read.text import left_out, listed, shown
from qgnn.data._read.titles import key_of
from qgnn.data._read.vector_cells import expand_vectors

_TOTAL_KEYS = ("total", "totals", "grandtotal", "sum", "mean", "average")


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
    header, body = split_record_header(table, options, known)
    if not len(body):
        table.refuse(0, "there are no rows below the header. Pass a file that holds data.")
    file_header, file_body = header, body
    # A list of numbered labels looks like a vector.
    keys = [key_of(str(name)) for name in asked_labels(label)] or LABEL_KEYS
    lists = find_column(header, keys) if options.label_separator else None
    body, header = expand_vectors(body, header, lists)
    has_vectors = body is not file_body
    free, roles = list(range(body.cells.shape[1])), dict[str, int]()

    def take(role: str, column: int | None) -> None:
        if column in free:
            free.remove(column)
            roles[role] = column

    def named(wanted: str | int) -> list[int]:
        """A column of vectors stands for all its entries."""
        if not has_vectors or find_column(file_header, [key_of(str(wanted))]) is None:
            return [body.column(wanted, header, "features")]
        place = file_body.places[file_body.column(wanted, file_header, "features")]
        return np.flatnonzero(body.places == place).tolist()

    try:
        labelled = [body.column(wanted, header, "label") for wanted in asked_labels(label)]
    except ValueError as error:
        raise MissingLabelError.after(error) from None
    if starts_with_row_numbers(body, header, known is not None):
        take("row numbers", 0)
    if id_column is None:
        take("names", guess_id_column(body, header, [c for c in free if c not in labelled], known))
    else:
        take("names", body.column(id_column, header, "node_id"))
    take("splits", find_column(header, ("split",)))
    body = body.with_gaps(options.gaps, free)
    if label is None:
        found = guess_label_column(body, header, free, known is not None)
        labelled = [] if found is None else [found]
    free = [column for column in free if column not in labelled]
    if columns is None:
        picked = [column for column in free if not holds_words(body, column)]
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
    labels = label_fields(body, header, labelled, label, options)
    said = {role: shown(titles[column]) for role, column in roles.items()}
    if labels:
        role = "classes" if "class_names" in labels else "targets"
        said[role] = listed([titles[column] for column in labelled])
    flags = [] if labels else [*truths[::-1], *(picked[c] for c in like_classes(values))]
    of_nodes = "" if known is None else "node "
    return Records(
        body,
        texts.get("names"),
        labels,
        texts.get("splits"),
        values,
        [titles[column] for column in picked],
        texts.get("labels"),
        [titles[column] for column in likeliest_classes(body, free, flags)],
        left_out(f"{of_nodes}column", [titles[column] for column in free])
        + [of_nodes + note for note in (*body.notes_beside(table), *table.notes)],
        ", ".join(f"{role} in column {title}" for role, title in said.items()),
    )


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
            "features for each node. "
            + Message(
                "Give each label a column of 0 and 1, and pass `label` as a list of those columns. "
                "If the short rows only have missing values, pass `features`."
            )
        )


def _refuse_a_total(body: Table, values: np.ndarray, known: set[str] | None) -> None:
    words = [cell for cell in body.cells[-1] if key_of(cell) in _TOTAL_KEYS]
    if words and words[0] not in (known or ()) and len(values) > 2 and values.size:
        figures = values[:-1].sum(0), values[:-1].mean(0)
        if any(np.allclose(values[-1], figure, rtol=1e-2) for figure in figures):
            body.refuse(-1, f"the row {words[0]!r} sums up the others. Remove it, or rename it.")


def _with_truths_as_numbers(table: Table, columns: list[int]) -> Table:
    digits = {"true": "1", "false": "0"}
    for column in columns:
        table.cells[:, column] = [digits.get(c.casefold(), c) for c in table.cells[:, column]]
    return table
