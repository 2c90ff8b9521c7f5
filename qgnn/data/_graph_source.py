"""The graphs of a ``GraphDataModule`` as they were given: in a file, or as a list."""

import copy
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch_geometric.data import Data

from qgnn._support.digests import short_digest
from qgnn._support.files import absolute
from qgnn.data._collections.collection import Collection
from qgnn.data._collections.labels import Wanted, naming_columns
from qgnn.data._collections.read import lack_of_targets, read_collection, targets_of, valid_graphs
from qgnn.data._read.text import listed
from qgnn.data._targets import CLASSES, CLASSIFICATION, REGRESSION, VALUES
from qgnn.data._tu import is_name, named_collection

_READER = (
    *("smiles", "one_hot", "select", "header", "delimiter", "decimal", "encoding", "comments"),
    *("missing", "bounds", "label_separator"),
)


class ListedGraphs:
    """Graphs that were passed as a list.

    ``paths`` holds the arguments that find the same graphs again from any working directory.
    """

    def __init__(self, graphs: Sequence[Data]) -> None:
        self.graphs = [graphs] if isinstance(graphs, Data) else list(graphs)
        if not self.graphs or not all(isinstance(g, Data) and "x" in g for g in self.graphs):
            raise ValueError("Pass at least one PyG Data, and give every graph features x.")
        self.paths: dict[str, str] = {}

    @property
    def summary(self) -> str:
        return f"{len(self.graphs):,} graphs"

    @cached_property
    def digest(self) -> str:
        """A short hash that distinguishes these graphs from others."""
        sizes = [(graph.num_nodes, graph.num_edges, float(graph.x.sum())) for graph in self.graphs]
        return short_digest(repr([sizes, self.graphs[0].get("feature_names")]).encode())

    def identifiers(self, targets: Sequence[str]) -> dict[str, Sequence[Any]]:
        """Return the columns by which a table of predictions names the graphs."""
        return {"graph": range(len(self.graphs))}

    def located(self, rows: Sequence[int]) -> str:
        """Name the graphs in these rows, for a message."""
        return f"graph(s) {listed([row + 1 for row in rows])}, counting from 1"

    def targets(self, record: dict[str, Any]) -> dict[str, Any]:
        """Return ``y`` with one row for each graph, and the names that go with it."""
        rows = [torch.as_tensor(graph.y).flatten() for graph in self.graphs if "y" in graph]
        if len(rows) < len(self.graphs) or len({len(row) for row in rows}) > 1:
            raise ValueError(
                "Give every graph a tensor y that holds one class, or the same number of targets "
                "as the other graphs. Write NaN where a target is unknown."
            )
        names = {}
        for key in ("target_names", "class_names"):
            names[key] = self.graphs[0].get(key)
            if any(graph.get(key) != names[key] for graph in self.graphs):
                raise ValueError(f"The graphs differ in their {key}. Read them from one file.")
        return {"y": torch.stack(rows), **names}

    def with_invalid_rows(self, graphs: list[Data]) -> list[Data]:
        return graphs


class FileGraphs(ListedGraphs):
    def __init__(self, found: Collection, target: Wanted, task: str | None, one_hot: bool) -> None:
        super().__init__(valid_graphs(found, {}, one_hot))
        self._found, self._target, self._task = found, target, task

    @property
    def summary(self) -> str:
        return f"{self._found.name}: {self._found.summary}"

    def identifiers(self, targets: Sequence[str]) -> dict[str, Sequence[Any]]:
        return {**naming_columns(self._found, targets)} or {"graph": range(len(self._found.sizes))}

    def located(self, rows: Sequence[int]) -> str:
        if (lines := self._found.lines) is None:
            return super().located(rows)
        return f"the graph(s) on line(s) {listed(lines[list(rows)].tolist())}"

    def targets(self, record: dict[str, Any]) -> dict[str, Any]:
        """Return the targets. Those of a trained model are looked up by their names."""
        found, wanted = self._found, self._target
        if wanted is None and not found.options.label_separator:
            wanted = record.get("targets")
        tasks = {CLASSES: CLASSIFICATION, VALUES: REGRESSION}
        reading = tasks.get(record.get("kind", ""), self._task)
        fields = targets_of(found, wanted, reading)
        if not fields:
            raise ValueError(lack_of_targets(found))
        return fields | {"are_classes": reading == CLASSIFICATION}

    def with_invalid_rows(self, graphs: list[Data]) -> list[Data]:
        """Put a placeholder graph in each invalid row, marked so that it gets no prediction."""
        if not self._found.problems:
            return graphs
        by_row, smallest = {g.row: g for g in graphs}, min(graphs, key=lambda g: g.num_nodes)
        return [
            copy.copy(by_row.get(row, smallest)).update({"is_invalid": row not in by_row})
            for row in range(len(self._found.sizes))
        ]


def source_of(
    dataset: Any,
    root: str | None,
    attributes: bool,
    target: Wanted,
    task: str | None,
    reader: dict[str, Any],
    download: bool | None,
) -> ListedGraphs:
    if unknown := sorted(set(reader) - set(_READER)):
        raise ValueError(
            f"reader has the unknown option(s) {', '.join(map(repr, unknown))}. "
            f"It takes only {', '.join(map(repr, _READER))}."
        )
    if not isinstance(dataset, str | Path | pd.DataFrame | Data):
        dataset = list(dataset)
    if isinstance(dataset, Data) or (isinstance(dataset, list) and not _has_texts(dataset)):
        if reader or target is not None:
            raise ValueError(
                "target and reader apply to a file only. Omit them, or pass a file as dataset."
            )
        return ListedGraphs(dataset)
    options = {key: value for key, value in reader.items() if key != "one_hot"}
    paths: dict[str, Any] = {"dataset": dataset} if isinstance(dataset, str | Path) else {}
    if isinstance(dataset, str) and is_name(dataset) and not _is_here(dataset, root):
        found, paths = named_collection(dataset, root, attributes, download), {"root": root}
    else:
        found = read_collection(dataset, attributes=attributes, **options)
    source = FileGraphs(found, target, task, reader.get("one_hot", True))
    source.paths = {key: absolute(path) for key, path in paths.items() if path}
    return source


def _has_texts(items: list[Any]) -> bool:
    return any(isinstance(item, str) for item in items)


def _is_here(name: str, root: str | None) -> bool:
    """Return whether a bare word names a local file or folder, and not a TU data set."""
    marks = ("*_graph_indicator.txt", "num-node-list.csv*", "*.xyz", "*.extxyz")
    found = (
        file for inner in ("", "*/") for mark in marks for file in Path(name).glob(inner + mark)
    )
    is_in_root = root is not None and Path(root, name).expanduser().is_dir()
    return not is_in_root and (Path(name).is_file() or any(found))
