"""The format of TUDataset: NAME_A.txt, NAME_graph_indicator.txt and optional others."""

import numpy as np

from qgnn._support.memory import require_memory
from qgnn.data._collections.collection import Collection, Column, numbered_kinds
from qgnn.data._collections.folder import Folder
from qgnn.data._read.table import Table

MARK = "_graph_indicator.txt"


def read(folder: Folder, prefix: str, attributes: bool = True) -> Collection:
    """As in PyG's reader, self-loops are left out and a repeated edge counts once."""
    (graph_of,) = folder.columns(prefix + MARK, 1) - 1
    if not len(graph_of) or graph_of[0] < 0 or (np.diff(graph_of) < 0).any():
        raise folder.damaged(prefix + MARK, "must number the graphs from 1, in order")
    require_memory(
        2000 * float(graph_of[-1]), f"Reading {folder.name}", "Check its graphs' numbers"
    )
    edges = folder.columns(f"{prefix}_A.txt", 2) - 1
    if not edges.size:
        raise folder.damaged(f"{prefix}_A.txt", "has no edges")
    if edges.min() < 0 or edges.max() >= len(graph_of):
        raise folder.damaged(
            f"{prefix}_A.txt", f"must number the nodes from 1 to {len(graph_of):,}"
        )
    if (crossing := np.flatnonzero(graph_of[edges[0]] != graph_of[edges[1]])).size:
        raise folder.damaged(f"{prefix}_A.txt", f"joins two graphs in row {crossing[0] + 1:,}")
    kept = np.unique(edges[0] * len(graph_of) + edges[1], return_index=True)[1]
    kept = kept[edges[0, kept] != edges[1, kept]]

    sizes = np.bincount(graph_of)
    node_columns = _columns(folder, prefix, "node", len(graph_of), attributes)
    edge_columns = _columns(folder, prefix, "edge", edges.shape[1], attributes)
    edge_columns = [column._replace(values=column.values[kept]) for column in edge_columns]
    found = Collection(folder.name, "TU files", sizes, edges[:, kept], node_columns, edge_columns)
    if len(kept) < edges.shape[1]:
        found.notes.append(f"{edges.shape[1] - len(kept):,} self-loop(s) or repeat(s) left out")
    _add_graph_columns(found, folder, prefix)
    return found


def _columns(folder: Folder, prefix: str, part: str, count: int, attributes: bool) -> list[Column]:
    columns: list[Column] = []
    if attributes and (member := f"{prefix}_{part}_attributes.txt") in folder.members:
        values = folder.numbers(member, count, f"{part}s").T
        columns += map(Column, _titles(f"{part} attribute", len(values)), values)
    if (member := f"{prefix}_{part}_labels.txt") in folder.members:
        codes = folder.whole_numbers(member, count, f"{part}s").T
        columns += map(numbered_kinds, _titles(f"{part} label", len(codes)), codes)
    return columns


def _add_graph_columns(found: Collection, folder: Folder, prefix: str) -> None:
    """The labels are the usual targets, or without them the attributes."""
    blocks = []
    for stem in ("label", "attribute"):
        if (member := f"{prefix}_graph_{stem}s.txt") in folder.members:
            blocks.append(table := folder.table(member))
            folder.check_rows(member, len(table), len(found.sizes), "graphs")
            found.titles += _titles(stem, table.cells.shape[1])
    if blocks:
        found.table = Table.numbered(blocks[0].name, np.hstack([b.cells for b in blocks]), ",")
        found.usual_targets = list(range(blocks[0].cells.shape[1]))
        found.whole_numbers_are_classes = found.titles[0] == "label"


def _titles(stem: str, count: int) -> list[str]:
    return [stem] if count == 1 else [f"{stem} {number}" for number in range(1, count + 1)]
