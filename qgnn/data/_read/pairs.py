"""Pairs of a graph's nodes, given by their names in a table or in a list."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from qgnn._support.files import PathLike
from qgnn.data._read.ends import has_row_names, paired_columns, usual_ends
from qgnn.data._read.recognise import read_rows
from qgnn.data._read.source import Options, Source
from qgnn.data._read.table import MOST_TITLE_ROWS, Table
from qgnn.data._read.text import composed, listed, shown
from qgnn.data._read.titles import key_of

Pairs: TypeAlias = PathLike | pd.DataFrame | Sequence[Sequence[Any]]


def numbered_pairs(
    pairs: Pairs, names: Sequence[Any], titles: list[str] | None, encoding: str | None
) -> np.ndarray:
    """Return the nodes' numbers ``[2, P]``, with every pair in its place and its direction.

    ``titles`` are those of the two columns of nodes in the graph's own file.
    """
    nodes = pd.Index([composed(str(name)) for name in names])
    if isinstance(pairs, str | os.PathLike):
        table, has_header = _read(pairs, nodes, titles, encoding)
    else:
        table, has_header = _as_table(pairs, titles), True
    numbers = nodes.get_indexer(table.cells.ravel()).reshape(-1, 2)
    if len(unknown := np.argwhere(numbers < 0)):
        row, name = unknown[0, 0], table.cells[tuple(unknown[0])]
        if not name:
            table.refuse(row, "the row does not name two nodes. Complete it, or remove it.")
        others = len(set(unknown[:, 0])) - 1
        problem = f"the graph has no node {shown(name)!r}"
        problem += f", and {others:,} more pair(s) name an unknown node. " if others else ". "
        problem += f"Write the names as the graph does, such as {listed(nodes[:3].tolist())}."
        if not (has_header or row) and (numbers[0] < 0).all():
            problem += " If this row is a header, call its columns source and target."
        table.refuse(row, problem)
    return np.ascontiguousarray(numbers.T, np.int64)


def _as_table(pairs: Any, titles: list[str] | None) -> Table:
    if isinstance(pairs, pd.DataFrame):
        ends = _named_ends(list(map(str, pairs.columns)), titles)
        pairs = pairs if ends is None else pairs.iloc[:, list(ends)]
    cells = np.array(pairs.tolist() if hasattr(pairs, "tolist") else pairs, object)
    if cells.ndim != 2 or cells.shape[1] != 2 or not len(cells):
        raise ValueError(
            f"The pairs have the shape {list(cells.shape)}. Pass a list of pairs of node names, "
            "such as [('a', 'b')], and transpose an edge_index."
        )
    texts = np.frompyfunc(lambda name: composed(str(name)), 1, 1)(cells)
    return Table.numbered("The pairs, counted as lines", texts, ",")


def _read(
    path: PathLike, nodes: pd.Index, titles: list[str] | None, encoding: str | None
) -> tuple[Table, bool]:
    """Return the two columns of nodes, and whether a header named them."""
    # A row that starts with a node such as #physics is no comment.
    marks = {"#", "%"} & {name[:1] for name in nodes}
    options = Options(encoding=encoding, comments="".join({"#", "%"} - marks) if marks else None)
    _, table = read_rows(Source(path, options), "pair", "node")
    if not isinstance(table, Table):
        raise ValueError(f"{path} holds arrays. Pass a table with two columns of node names.")
    for row, cells in enumerate(table.cells[:MOST_TITLE_ROWS].tolist()):
        ends = _named_ends(cells, titles)
        # Nodes may be called u and v, or a1 and a2.
        if ends and not all(cells[end] in nodes for end in ends):
            if nodes.isin(table.cells[:row, :2].ravel()).any():
                break
            header, body = table.rows(slice(row, None)).trimmed().split_header()
            if not len(body):
                raise ValueError(f"{path} has a header and no pairs. Add a row for each pair.")
            header = ["", *header[:-1]] if has_row_names(body, header) else header
            return body.columns(_named_ends(header, titles) or ends), True
        if any(cell in nodes for cell in cells[:2]):
            break
    body = table if table.cells[0, 0] in nodes else table.without_titles()
    if body.cells.shape[1] < 2:
        body.refuse(0, "the rows have one cell, but a pair needs two. Separate them by commas.")
    return body.columns([0, 1]), False


def _named_ends(cells: list[str], titles: list[str] | None) -> list[int] | None:
    keys, wanted = list(map(key_of, cells)), list(map(key_of, titles or ()))
    if len(set(wanted)) == 2 and all(key and key in keys for key in wanted):
        return list(map(keys.index, wanted))
    return usual_ends(cells) or next(iter(paired_columns(cells)), None)
