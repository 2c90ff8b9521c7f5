"""Many graphs as a file lists them: the one form that every format is read into."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data
from tqdm.auto import tqdm

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.data._read.precision import warn_if_rounded
from qgnn.data._read.source import Options
from qgnn.data._read.table import Table

# The suffix of a column that holds integer codes for categories.
CODE = " (code)"
# Features are expanded for this many graphs at a time, so that they are never held twice.
_GRAPHS_AT_ONCE = 500
_SECONDS_WITHOUT_PROGRESS = 3
_NO_ONE_HOT = Message("Pass `one_hot=False`")


def progress(items: Iterable[Any], label: str, count: int) -> Iterable[Any]:
    """Show a bar on standard error if going through the graphs takes more than a moment."""
    return tqdm(items, label, count, unit=" graphs", delay=_SECONDS_WITHOUT_PROGRESS, mininterval=1)


class Column(NamedTuple):
    """One property of every node or edge.

    For a categorical property, ``values`` are indices into ``kinds``, and -1 is a missing value.
    """

    name: str
    values: np.ndarray
    kinds: Sequence[Any] | None = None


def numbered_kinds(name: str, codes: np.ndarray) -> Column:
    """Every number from the lowest to the highest is a kind, as in PyG's reader of TU files."""
    codes = codes.astype(np.int64)
    kinds = range(int(codes.min()), int(codes.max()) + 1) if len(codes) else range(0)
    return Column(name, codes - kinds.start, kinds)


def with_reverse_edges(
    edges: np.ndarray, n_nodes: int, is_undirected: np.ndarray | bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """Add the missing direction of each undirected edge. Return each edge's former place too."""
    forwards, backwards = (ends[0] * n_nodes + ends[1] for ends in (edges, edges[::-1]))
    mirrored = np.flatnonzero(is_undirected & ~np.isin(backwards, forwards))
    return np.hstack([edges, edges[::-1, mirrored]]), np.append(np.arange(len(forwards)), mirrored)


@dataclass
class Collection:
    """The graphs of one file or folder.

    Attributes:
        sizes: The number of nodes in each graph.
        edges: ``[2, E]``, with the nodes numbered consecutively across all graphs.
        table, titles: What the file says of each graph, as text, and the columns' names.
        has_titles: Whether those names are the file's, and not the columns' numbers.
        reserved: The columns that hold a graph's structure, its name or its split.
        usual_targets: The columns that the format itself marks as targets.
        whole_numbers_are_classes: Whether the format defines those targets as classes.
        identifiers: Texts by which the file knows each graph, under their titles.
        extras: Further attributes, with one value for each graph.
        node_extras: Further attributes, with one row for each node.
        possible_names: A column of numbers in the place where the format has the graphs' names.
        notes: What was left out, for the summary.
        problems: What is wrong with each invalid graph, by its index. It then has no nodes.
        lines: The graphs' lines in the file, if each has one.
    """

    name: str
    read_as: str
    sizes: np.ndarray
    edges: np.ndarray
    node_columns: list[Column] = field(default_factory=list)
    edge_columns: list[Column] = field(default_factory=list)
    table: Table | None = None
    titles: list[str] = field(default_factory=list)
    has_titles: bool = True
    reserved: list[int] = field(default_factory=list)
    usual_targets: list[int] | None = None
    whole_numbers_are_classes: bool = False
    identifiers: dict[str, list[str]] = field(default_factory=dict)
    extras: dict[str, Sequence[Any]] = field(default_factory=dict)
    node_extras: dict[str, np.ndarray] = field(default_factory=dict)
    possible_names: int | None = None
    notes: list[str] = field(default_factory=list)
    problems: dict[int, str] = field(default_factory=dict)
    lines: np.ndarray | None = None
    options: Options = field(default_factory=Options)

    def __post_init__(self) -> None:
        for index in np.flatnonzero(self.sizes == 0).tolist():
            self.problems.setdefault(index, "no nodes")
        # Sorted, each graph's edges lie together.
        order = np.lexsort(self.edges[::-1])
        self.edges = self.edges[:, order].astype(np.min_scalar_type(int(self.sizes.sum())))
        self.edge_columns = [each._replace(values=each.values[order]) for each in self.edge_columns]

    @property
    def summary(self) -> str:
        invalid = f" and {len(self.problems):,} invalid" if self.problems else ""
        counts = f"{len(self.sizes) - len(self.problems):,} graphs{invalid}, from {self.read_as}"
        return "; ".join([counts, *self.notes])

    @cached_property
    def valid_table(self) -> Table:
        """The rows of the valid graphs, with declared gaps emptied. Only they shape the targets."""
        assert self.table is not None
        table = self.table.rows(np.setdiff1d(np.arange(len(self.sizes)), list(self.problems)))
        return table.with_gaps(self.options.gaps, range(len(self.titles)))

    def add_records(self, records: Sequence[dict[str, str]]) -> None:
        """Take the table from one record of named texts for each graph."""
        self.titles = list(dict.fromkeys(key for record in records for key in record))
        if self.titles:
            cells = np.array(
                [[each.get(key, "") for key in self.titles] for each in records], object
            )
            self.table = Table.numbered(f"{self.name}, counting graphs as lines", cells, ",")
            if self.lines is not None:
                self.table = replace(self.table, name=self.name, lines=self.lines)

    def take_graphs(self, one_hot: bool = True) -> list[Data]:
        """Return the valid graphs without their targets, and let go of the arrays behind them."""
        # Nodes of which the file says nothing get a constant.
        self.node_columns = self.node_columns or [Column("constant", np.ones(self.sizes.sum()))]
        self._check_sizes(one_hot)
        every = progress(self._each_graph(one_hot), "Making PyG graphs", len(self.sizes))
        graphs = [graph for graph in every if graph.row not in self.problems]
        del self.edges, self.node_columns, self.edge_columns, self.node_extras
        return graphs

    def _each_graph(self, one_hot: bool) -> Iterator[Data]:
        node_starts = np.append(0, self.sizes.cumsum())
        edge_starts = np.searchsorted(self.edges[0], node_starts.astype(self.edges.dtype))
        for first in range(0, len(self.sizes), _GRAPHS_AT_ONCE):
            span = slice(first, first + _GRAPHS_AT_ONCE + 1)
            parts, names = self._tensors(node_starts[span], edge_starts[span], one_hot)
            for row, tensors in enumerate(zip(*parts.values(), strict=True), first):
                # Copies, since saving a view would store all these graphs with each one.
                copies = dict(zip(parts, map(Tensor.clone, tensors), strict=True))
                extras = {key: values[row] for key, values in self.extras.items()}
                yield Data(**copies, **extras, **names, row=row)

    def _tensors(
        self, node_starts: np.ndarray, edge_starts: np.ndarray, one_hot: bool
    ) -> tuple[dict[str, Sequence[Tensor]], dict[str, list[str]]]:
        """Return each attribute of some consecutive graphs, and the names of their features.

        Both lists of starts end with that of the next graph.
        """
        nodes, edges = slice(*node_starts[[0, -1]]), slice(*edge_starts[[0, -1]])
        sizes, counts = np.diff(node_starts).tolist(), np.diff(edge_starts).tolist()
        ends = self.edges[:, edges].astype(np.int64)
        edge_index = torch.from_numpy(ends - node_starts[:-1].repeat(counts))
        names = {}
        x, names["feature_names"] = self._matrix(self.node_columns, nodes, one_hot)
        parts = {"x": x.split(sizes), "edge_index": edge_index.split(counts, 1)}
        if self.edge_columns:
            edge_attr, names["edge_feature_names"] = self._matrix(self.edge_columns, edges, one_hot)
            parts["edge_attr"] = edge_attr.split(counts)
        for key, values in self.node_extras.items():
            dtype = torch.get_default_dtype() if values.dtype.kind == "f" else torch.long
            parts[key] = torch.tensor(values[nodes], dtype=dtype).split(sizes)
        return parts, names

    def _check_sizes(self, one_hot: bool) -> None:
        """Check that the graphs fit in memory, and their numbers in torch's default type."""
        dtype, count = torch.get_default_dtype(), len(self.sizes)
        n_bytes = 4000.0 * count + 40 * int(self.sizes.sum()) + 16 * self.edges.size
        require_memory(n_bytes, f"Reading {self.name}", "Split it")
        copies = 1 + 2 * min(1, _GRAPHS_AT_ONCE / count)
        for columns in filter(None, (self.node_columns, self.edge_columns)):
            width = sum(len(c.kinds) if one_hot and c.kinds is not None else 1 for c in columns)
            n_bytes += copies * dtype.itemsize * width * len(columns[0].values)
            what = f"{self.name}, with {width:,} features,"
            require_memory(n_bytes, what, _NO_ONE_HOT)
            if amounts := [column.values for column in columns if column.values.dtype.kind == "f"]:
                values = torch.from_numpy(np.stack(amounts, 1))
                warn_if_rounded(values, dtype, self.name, "numeric feature")

    def _matrix(
        self, columns: list[Column], rows: slice, one_hot: bool
    ) -> tuple[Tensor, list[str]]:
        """Return these rows of the features, and the columns' names, such as ``property=kind``."""
        is_whole = not one_hot and all(column.values.dtype.kind == "i" for column in columns)
        dtype = torch.long if is_whole else torch.get_default_dtype()
        blocks, names = [], []
        for name, values, kinds in columns:
            block = torch.tensor(values[rows])[:, None]
            if kinds is not None and one_hot:
                block = block == torch.arange(len(kinds))
                names += [f"{name}={kind}" for kind in kinds]
            elif kinds is not None:
                block = self._codes(name, block, kinds)
                names.append(name + CODE)
            else:
                names.append(name)
            blocks.append(block.to(dtype))
        matrix = torch.cat(blocks, 1)
        if not matrix.isfinite().all():
            raise ValueError(f"{self.name} has features that {dtype} cannot hold. Rescale them.")
        return matrix, names

    def _codes(self, name: str, places: Tensor, kinds: Sequence[Any]) -> Tensor:
        """Return integer codes that mean the same in every file. A tuple of kinds is fixed."""
        if isinstance(kinds, tuple):
            return places
        if isinstance(kinds, range):
            return places + kinds.start
        if not all(kind.lstrip("-").isdecimal() for kind in kinds) or (places < 0).any():
            raise ValueError(
                f"{self.name} has words or missing values in {name}, so their codes would differ "
                "from file to file. "
                + Message("Write them as whole numbers in the file, or pass `one_hot=True`.")
            )
        return torch.tensor([*map(int, kinds)])[places]
