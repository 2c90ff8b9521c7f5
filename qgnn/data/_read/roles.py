"""Guess which columns of a table of nodes or points hold the ids and the classes."""

import re
from itertools import islice
from pathlib import Path

import numpy as np

from qgnn.data._read.several import holds_smiles
from qgnn.data._read.table import MISSING, Table, find_column, is_number
from qgnn.data._read.targets import FRACTION

ID_KEYS = ("id", "nodeid", "node", "name", "nodename", "vertex", "index", "sample", "sampleid")
LABEL_KEYS = ("class", "label", "target", "category", "community", "club", "group", "department")
DISPLAY_KEYS = ("label", "name", "title")
# These name the classes of points only if they hold text.
_KIND_KEYS = ("species", "variety", "cultivar", "diagnosis", "type", "kind")


def holds_numbers(cells: np.ndarray) -> bool:
    """Return whether most cells are numbers. The others are later reported as mistakes."""
    sample = list(islice((cell for cell in cells if cell.casefold() not in MISSING), 300))
    numeric = sum(
        is_number(re.sub(r"^[$€£] ?| ?[%€]$", "", c)) or c.casefold() in ("true", "false")
        for c in sample
    )
    return 2 * numeric > len(sample)


def holds_words(body: Table, column: int) -> bool:
    return body.places[column] in body.words or not holds_numbers(body.cells[:, column])


def starts_with_row_numbers(body: Table, header: list[str] | None, of_nodes: bool) -> bool:
    """Return whether the first column is a saved data frame's index.

    In a node table that has no other ids, those numbers are the ids instead.
    """
    if not header or header[0] or (of_nodes and find_column(header, ID_KEYS) is None):
        return False
    counts = ([str(start + row) for row in range(len(body))] for start in (0, 1))
    return body.cells[:, 0].tolist() in counts


def guess_id_column(
    body: Table, header: list[str] | None, free: list[int], known: set[str] | None
) -> int | None:
    named = find_column(header, ID_KEYS)
    if known is None:
        texts = (
            c
            for c in free
            if not holds_numbers(body.cells[:, c]) and len(set(body.cells[:, c])) == len(body)
        )
        texts = (column for column in texts if column != find_column(header, ("class", "target")))
        return named if named is not None else next(texts, None)
    candidates = [
        c
        for c in (named, *free[:1], *(c for c in free if not holds_numbers(body.cells[:, c])))
        if c is not None
    ]
    return max(candidates, key=lambda column: len(known.intersection(body.cells[:, column])))


def guess_label_column(
    body: Table, header: list[str] | None, free: list[int], of_nodes: bool
) -> int | None:
    y_is_a_label = of_nodes and find_column(header, ("x",)) is None
    for key in (*LABEL_KEYS, "y") if y_is_a_label else LABEL_KEYS:
        column = find_column(header, (key,))
        # In Gephi's tables, Label is what a node is called.
        if column in free and not (
            key == "label"
            and 3 < len(body) == len(set(body.cells[:, column]))
            and not any(map(FRACTION.fullmatch, body.cells[:, column]))
        ):
            return column
    kinds = {
        c: len(set(body.cells[:, c]))
        for c in free
        if holds_words(body, c) and not holds_smiles(body.cells[:, c], body.title(c, header))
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


def likeliest_classes(body: Table, free: list[int], flags: list[int]) -> list[int]:
    """Columns that were left out come before ``flags``, unless they are constant or like names."""
    kinds = {column: len(set(body.cells[:, column])) for column in free}
    ranked = sorted(free, key=lambda column: (kinds[column] < 2, kinds[column]))
    likely = [column for column in ranked if 1 < kinds[column] <= max(2, len(body) / 2)]
    return list(dict.fromkeys([*likely, *flags, *ranked]))
