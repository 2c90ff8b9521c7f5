"""The raw folder of an Open Graph Benchmark data set for graph properties."""

import posixpath

import numpy as np

from qgnn._support.memory import require_memory
from qgnn.data._collections.collection import Collection, Column, numbered_kinds, with_reverse_edges
from qgnn.data._collections.folder import Folder
from qgnn.data._read.table import Table

MARK = "num-node-list.csv"
_STAGES = {"train": "train", "valid": "val", "test": "test"}


def read(folder: Folder, prefix: str) -> Collection:
    (sizes,) = folder.columns(prefix + MARK, 1)
    (counts,) = folder.columns(f"{prefix}num-edge-list.csv", 1)
    folder.check_rows(f"{prefix}num-edge-list.csv", len(counts), len(sizes), "graphs")
    if not len(sizes) or min(sizes.min(), counts.min()) < 0:
        raise folder.damaged(prefix + MARK, "and num-edge-list.csv must each hold counts")
    what = f"{folder.name}, with the nodes that it states,"
    require_memory(40 * sizes.sum(dtype=float), what, f"Check {MARK}")
    edges = folder.columns(f"{prefix}edge.csv", 2)
    folder.check_rows(f"{prefix}edge.csv", edges.shape[1], sum(counts.tolist()), "edges")
    if (outside := np.flatnonzero(((edges < 0) | (edges >= sizes.repeat(counts))).any(0))).size:
        problem = f"names a node in row {outside[0] + 1:,} that its graph does not have"
        raise folder.damaged(f"{prefix}edge.csv", problem)
    edges = edges + (sizes.cumsum() - sizes).repeat(counts)

    edge_columns = _columns(folder, prefix, "edge", edges.shape[1])
    node_columns = _columns(folder, prefix, "node", int(sizes.sum()))
    # OGB lists an undirected edge once, and its loaders add the other direction.
    edges, rows = with_reverse_edges(edges, sizes.sum())
    edge_columns = [column._replace(values=column.values[rows]) for column in edge_columns]
    found = Collection(folder.name, "OGB's raw files", sizes, edges, node_columns, edge_columns)
    if (member := f"{prefix}graph-label.csv") in folder.members:
        found.table = _labels(folder, member, len(sizes))
        found.usual_targets = list(range(found.table.cells.shape[1]))
        found.titles = [f"label {column + 1}" for column in found.usual_targets]
        found.titles = ["label"] if len(found.titles) == 1 else found.titles
    found.extras |= _published_split(folder, prefix, len(sizes))
    return found


def _columns(folder: Folder, prefix: str, part: str, count: int) -> list[Column]:
    """Features that are all written as whole numbers are codes, as for OGB's molecules."""
    if (member := f"{prefix}{part}-feat.csv") not in folder.members:
        return []
    values = folder.numbers(member, count, f"{part}s").T
    is_fractional = (values % 1).any() or "." in folder.text(member)
    column_of = Column if is_fractional else numbered_kinds
    return [column_of(f"{part} feature {n}", column) for n, column in enumerate(values, 1)]


def _labels(folder: Folder, member: str, count: int) -> Table:
    """An empty row is a graph without labels, and an empty column a target without any."""
    table, lines = folder.table(member), folder.text(member).splitlines()
    rows = np.arange(count) if len(table) == count else table.lines - 1
    folder.check_rows(member, count if len(table) == count else len(lines), count, "graphs")
    width = max(table.places[-1], lines[table.lines[0] - 1].count(table.delimiter) + 1)
    cells = np.full((count, width), "", object)
    cells[np.ix_(rows, table.places - 1)] = table.cells
    return Table.numbered(table.name, cells, table.delimiter)


def _published_split(folder: Folder, prefix: str, count: int) -> dict[str, list[str]]:
    start = posixpath.join(posixpath.dirname(prefix.rstrip("/")), "split/")
    trains = [m for m in folder.members if m.startswith(start) and m.endswith("/train.csv")]
    if len(trains) != 1:
        return {}
    stages = np.full(count, "", object)
    for stem, stage in _STAGES.items():
        (rows,) = folder.columns(member := f"{trains[0].removesuffix('train.csv')}{stem}.csv", 1)
        if rows.size and (rows.min() < 0 or rows.max() >= count or (stages[rows] != "").any()):
            raise folder.damaged(
                member, f"must list graphs from 0 to {count - 1} that are in no other split"
            )
        stages[rows] = stage
    return {"split": stages.tolist()}
