"""A graph as a file lists it, and the forms in which formats give one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.data._read.numbers import numbers
from qgnn.data._read.source import Source
from qgnn.data._read.table import Table
from qgnn.data._read.targets import asked_labels
from qgnn.data._read.text import AS_POINTS, composed, left_out, listed, shown
from qgnn.data._read.titles import find_title, key_of

WEIGHT_KEYS = ("weight", "weights", "edgeweight", "w", "wt", "strength", "value")
# Source, target, attributes, and whether it is directed.
Edge = tuple[str, str, dict[str, str], bool]


@dataclass
class Listing:
    """One graph as its file lists it, before repeated edges are merged.

    Attributes:
        edges: ``[2, E]``, with indices into ``names``.
        directed: None if the file does not say.
        attributes: What the file says of its nodes, as text.
        fields: Arrays that go into the ``Data`` as they are.
        read_as: The format and the columns that were taken.
        is_evident: Whether the file's own header says all of that.
        has_asked_labels: Whether ``fields`` already holds the labels that the caller named.
        about: What the file says of the whole graph, as text.
        edge_attributes: Likewise of its edges, by their places in ``edges`` as they were listed.
        edge_labels: The edges' ``y`` with its names, if the caller has asked for that.
        sides: The side of each node by its name, if the graph has two kinds of node.
        end_columns: The titles of the two columns that name the nodes, if there is a header.
    """

    names: list[str]
    edges: np.ndarray
    weights: np.ndarray | None
    directed: bool | None
    attributes: dict[str, dict[int, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    fields: dict[str, Any] = field(default_factory=dict)
    read_as: str = ""
    is_evident: bool = False
    has_asked_labels: bool = False
    about: dict[str, str] = field(default_factory=dict)
    edge_attributes: dict[str, dict[int, str]] = field(default_factory=dict)
    edge_labels: dict[str, Any] = field(default_factory=dict)
    sides: dict[str, int] = field(default_factory=dict)
    end_columns: list[str] = field(default_factory=list)

    def pick_edges(self, picked: np.ndarray) -> None:
        """Keep the edges of a mask or a list of places, with their weights and labels."""
        self.edges = self.edges[:, picked]
        self.weights = None if self.weights is None else self.weights[picked]
        if self.edge_labels:
            self.edge_labels["y"] = self.edge_labels["y"][picked]

    def set_sides(self, is_second: np.ndarray) -> None:
        """Note each node's side, unless an edge stays within one."""
        if (is_second[self.edges[0]] != is_second[self.edges[1]]).all():
            self.sides = dict(zip(self.names, is_second.astype(int).tolist(), strict=True))

    @property
    def is_symmetric(self) -> bool:
        values = np.ones(self.edges.shape[1]) if self.weights is None else self.weights
        matrix = sp.csr_array((values, tuple(self.edges)), (len(self.names),) * 2)
        return not (matrix != matrix.T).nnz


@dataclass(frozen=True)
class Graphs:
    """A format that may hold several graphs. ``read`` parses one of the ``parts``."""

    parts: Sequence[Any]
    read: Callable[[Any], Listing]


def check_size(size: int, name: str, node_bytes: int = 200) -> None:
    what = f"{name}, with {size:,} nodes,"
    require_memory(node_bytes * size, what, "Check the size that it states")


def numbered_names(size: int, name: str, first: int = 0) -> list[str]:
    check_size(size, name)
    return [str(index) for index in range(first, first + size)]


def index_names(ends: np.ndarray) -> tuple[list[str], np.ndarray]:
    """Number the names in ``ends`` ``[E, 2]`` as they appear, or by value if all are integers."""
    codes, unique = pd.factorize(ends.ravel())
    names = unique.tolist()
    if all(name.isascii() and name.isdigit() and len(name) < 19 for name in names):
        order = unique.astype(np.int64).argsort(kind="stable")
        names, codes = unique[order].tolist(), order.argsort()[codes]
    return names, codes.reshape(-1, 2).T


def from_matrix(matrix: sp.coo_array, name: str, first: int = 0) -> Listing:
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} holds {matrix.dtype} of shape {list(matrix.shape)}, but an adjacency matrix "
            "must be square and real. Pass such a matrix, or " + AS_POINTS + "."
        )
    names = numbered_names(matrix.shape[0], name, first)
    matrix = matrix.astype(float)
    if not np.isfinite(matrix.data).all():
        raise ValueError(f"{name} holds NaN or infinite weights. Replace them with numbers.")
    matrix.eliminate_zeros()
    weights = None if (matrix.data == 1).all() else matrix.data
    return Listing(names, np.array(matrix.coords), weights, bool((matrix != matrix.T).nnz))


def from_lists(rows: Sequence[tuple[str, list[str]]]) -> Listing:
    """Take each node with its neighbours, of which it may have none."""
    # A temporary self-loop for each row's first node numbers all nodes as they appear.
    pairs = [(node, end) for node, others in rows for end in (node, *others)]
    names, edges = index_names(np.array(pairs, object).reshape(-1, 2))
    stand_ins = np.cumsum([0, *(len(others) + 1 for _, others in rows)])[:-1]
    return Listing(names, np.delete(edges, stand_ins, 1), None, None)


def from_numbers(body: Table, size: int, count: int, source: Source) -> Listing:
    """Take rows of two node numbers and perhaps a weight, for a stated number of each."""
    if len(body) not in (count, 2 * count, count / 2) or body.cells.shape[1] < 2:
        raise ValueError(
            f"{body.name} states {count:,} edges, and lists {len(body):,}. Get the whole file, or "
            "correct the stated number."
        )
    ends = numbers(body, [0, 1], ".")
    first = int(ends.min() > 0)
    if (odd := ((ends % 1 != 0) | (ends < first) | (ends >= size + first)).any(1)).any():
        body.refuse(
            int(odd.argmax()), f"nodes run from {first} to {size + first - 1}. Fix the row."
        )
    wanted, free = source.options.weight, list(range(2, body.cells.shape[1]))
    if wanted is None or isinstance(wanted, bool):
        taken = [] if wanted is False else free[:1]
    else:
        taken = [body.column(str(wanted), None, "weight")]
    weights = numbers(body, taken, source.options.decimal)[:, 0] if taken else None
    names = numbered_names(size, body.name, first)
    listing = Listing(names, ends.astype(np.int64).T - first, weights, None)
    listing.notes += left_out(
        "column", [body.places[column] for column in free if column not in taken]
    )
    return listing


def from_attributed(
    source: Source, nodes: Sequence[tuple[str, dict[str, str]]], edges: list[Edge], directed: bool
) -> Listing:
    """Build a listing from nodes and edges that have attributes.

    An edge may name a node that is not declared. In a directed graph, an undirected edge is listed
    in both directions.
    """
    index: dict[str, int] = {}
    attributes: dict[str, dict[int, str]] = {}
    of_edges: dict[str, dict[int, str]] = {}

    def number(node: str) -> int:
        # Escapes hide an accent from the decoding of the file.
        return index.setdefault(composed(node), len(index))

    for node, node_attributes in nodes:
        _enter(attributes, number(node), node_attributes)
    directed = any(edge[3] for edge in edges) if edges else directed
    present = sorted({key for edge in edges for key in edge[2]})
    labels = {key_of(str(key)) for key in asked_labels(source.options.edge_label)}
    taken = _weight_key(source, present)
    taken = None if taken and key_of(taken) in labels else taken
    pairs, weights = list[tuple[int, int]](), []
    for start, end, edge_attributes, one_way in edges:
        pair = number(start), number(end)
        both = directed and not one_way and pair[0] != pair[1]
        for ordered in [pair, pair[::-1]] if both else [pair]:
            _enter(of_edges, len(pairs), edge_attributes)
            pairs.append(ordered)
        if taken:
            where = f"{source.name}: the edge from {shown(start)!r} to {shown(end)!r}"
            weights += [_weight(edge_attributes.get(taken), where)] * (1 + both)
    ends = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    listing = Listing(list(index), ends, np.array(weights) if taken else None, directed, attributes)
    listing.edge_attributes = of_edges
    unused = [key for key in present if key not in (taken, "id") and key_of(key) not in labels]
    listing.notes += left_out("edge attribute", unused)
    # This is how NetworkX marks the two sides.
    marks = [attributes.get("bipartite", {}).get(node) for node in range(len(index))]
    if set(marks) == {"0", "1"}:
        listing.set_sides(np.array(marks) == "1")
    listing.read_as = "" if taken in (None, "weight") else f" (weight {shown(taken)})"
    return listing


def _enter(columns: dict[str, dict[int, str]], place: int, texts: dict[str, str]) -> None:
    for key, text in texts.items():
        columns.setdefault(composed(key), {})[place] = composed(text)


def texts_of(attributes: dict[str, Any]) -> dict[str, str]:
    return {key: _text(value) for key, value in attributes.items() if value is not None}


def _text(value: Any) -> str:
    return f"[{', '.join(map(_text, value))}]" if isinstance(value, list) else composed(str(value))


def named_by_labels(listing: Listing) -> Listing:
    """In GML and Pajek, ids only number the nodes, so labels are the names if they are distinct."""
    labels = listing.attributes.get("label", {})
    names = [labels.get(index, node) for index, node in enumerate(listing.names)]
    if len(set(names)) == len(names):
        listing.attributes["id"] = dict(enumerate(listing.names))
        listing.sides = dict(zip(names, listing.sides.values(), strict=False))
        listing.names = names
    else:
        listing.notes.append("nodes named by id since labels repeat")
    return listing


def _weight_key(source: Source, present: list[str]) -> str | None:
    by_key, wanted = {key_of(key): key for key in present}, source.options.weight
    if not isinstance(wanted, str):
        usual = (by_key[key] for key in WEIGHT_KEYS if key in by_key)
        return None if wanted is False else next(usual, None)
    if (place := find_title(present, wanted, source.name)) is None:
        raise ValueError(
            f"{source.name} has no edge attribute {wanted!r}. "
            + (
                Message("Set `weight` to one of {}.", listed(present))
                if present
                else "Omit the option."
            )
        )
    return present[place]


def _weight(text: str | None, where: str) -> float:
    try:
        value = 1.0 if text is None else float(text.replace(",", "."))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise ValueError(
            f"{where} has the weight {shown(text)!r}. " + Message("Fix it, or pass `weight=False`.")
        )
    return value
