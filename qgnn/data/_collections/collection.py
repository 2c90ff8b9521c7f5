"""Many graphs as a file lists them: the one form that every format is read into."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.memory import require_memory
from qgnn.data._read.table import Table

# The suffix of a column that holds integer codes for categories.
CODE = " (code)"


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
    problems: dict[int, str] = field(default_factory=dict)
    lines: np.ndarray | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        for index in np.flatnonzero(self.sizes == 0).tolist():
            self.problems.setdefault(index, "no nodes")

    @property
    def summary(self) -> str:
        invalid = f" and {len(self.problems):,} invalid" * bool(self.problems)
        return f"{len(self.sizes) - len(self.problems):,} graphs{invalid}, from {self.read_as}"

    def add_records(self, records: Sequence[dict[str, str]]) -> None:
        """Take the table from one record of named texts for each graph."""
        self.titles = list(dict.fromkeys(key for record in records for key in record))
        if self.titles:
            cells = np.array(
                [[each.get(key, "") for key in self.titles] for each in records], object
            )
            self.table = Table.numbered(f"{self.name}, counting graphs as lines", cells, ",")

    def graphs(self, one_hot: bool = True) -> list[Data]:
        """Return every graph, also the invalid ones, without its targets."""
        ends = self.sizes.cumsum()
        require_memory(2000 * len(ends) + 40 * int(ends[-1]), f"Reading {self.name}", "Split it")
        graph_of_edge = np.searchsorted(ends, self.edges[0], side="right")
        order = np.lexsort(self.edges[::-1])
        local = torch.from_numpy((self.edges - (ends - self.sizes)[graph_of_edge])[:, order])
        edge_counts = np.bincount(graph_of_edge, minlength=len(ends)).tolist()

        # Nodes of which the file says nothing get a constant.
        columns = self.node_columns or [Column("constant", np.ones(ends[-1]))]
        x, names = self._matrix(columns, one_hot)
        shared = {"feature_names": names}
        parts = {"x": x.split(self.sizes.tolist()), "edge_index": local.split(edge_counts, 1)}
        if self.edge_columns:
            edge_attr, shared["edge_feature_names"] = self._matrix(self.edge_columns, one_hot)
            parts["edge_attr"] = edge_attr[order].split(edge_counts)
        # Copies, since saving a view would store all graphs with each one.
        each = {key: [part.clone() for part in split] for key, split in parts.items()} | self.extras
        return [
            Data(**{key: values[row] for key, values in each.items()}, **shared, row=row)
            for row in range(len(ends))
        ]

    def _matrix(self, columns: list[Column], one_hot: bool) -> tuple[Tensor, list[str]]:
        """Return the feature matrix and its columns' names, such as ``property=kind``."""
        widths = [len(c.kinds) if one_hot and c.kinds is not None else 1 for c in columns]
        what = f"{self.name}, with {sum(widths):,} features,"
        require_memory(12 * sum(widths) * len(columns[0].values), what, "Pass one_hot=False")
        is_whole = not one_hot and all(column.values.dtype.kind == "i" for column in columns)
        dtype = torch.long if is_whole else torch.get_default_dtype()
        blocks, names = [], []
        for name, values, kinds in columns:
            block = torch.tensor(values)[:, None]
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
                "from file to file. Write them as whole numbers in the file, or pass one_hot=True."
            )
        return torch.tensor([*map(int, kinds)])[places]
