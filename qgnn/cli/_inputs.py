"""Read the file that a command was given, and say what it held."""

from argparse import Namespace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch_geometric.data import Data

from qgnn.data._read.graph import read_graph
from qgnn.data._read.points import read_labelled_points
from qgnn.data._unlabelled_module import largest_component_of
from qgnn.operators._graphs import adjacency_matrix

_TABLE_OPTIONS = (
    "node_id",
    "label",
    "features",
    "header",
    "delimiter",
    "decimal",
    "encoding",
    "comments",
    "select",
    "drop_missing",
    "standardize",
    "missing",
    "task",
    "bounds",
    "label_separator",
)
_GRAPH_OPTIONS = (
    "format",
    "directed",
    "source",
    "target",
    "weight",
    "repeats",
    "nodes",
    "negative",
    "split",
)


def given_graph(args: Namespace) -> Data:
    graph = read_graph(
        args.file, dtype=torch.float64, **_options(args, _TABLE_OPTIONS + _GRAPH_OPTIONS)
    )
    print(f"Read {args.file}: {description(graph)}", flush=True)
    return largest_component(graph) if args.largest_component else graph


def description(data: Data) -> str:
    """Return the data's summary, and the file's format if the summary does not name it."""
    names_format = "read_as" not in data or data.read_as in data.summary
    return data.summary if names_format else f"{data.summary}; read as {data.read_as}"


def largest_component(graph: Data) -> Data:
    kept = largest_component_of(graph)
    rest = graph.num_nodes - kept.num_nodes
    print(f"Kept the largest component: {kept.num_nodes:,} nodes; {rest:,} left out", flush=True)
    return kept


def shown_names(data: Data) -> list[str]:
    return data.get("display_names") or data.node_names


def given_points(args: Namespace) -> Data:
    points = read_labelled_points(args.file, **_options(args, _TABLE_OPTIONS))
    print(f"Read {args.file}: {points.summary}", flush=True)
    return points


def symmetric_matrix(graph: Data) -> sp.csr_array:
    """Return the adjacency as that of an undirected graph, and say so if that changes it."""
    matrix = adjacency_matrix(graph)
    if not (matrix != matrix.T).nnz:
        return matrix
    weighted = graph.edge_weight is not None
    how = "the weights of opposite edges are added" if weighted else "directions are ignored"
    print(f"Symmetrised the graph, since this method needs an undirected one: {how}.", flush=True)
    return sp.csr_array(
        matrix + matrix.T - sp.diags_array(matrix.diagonal())
        if weighted
        else matrix.maximum(matrix.T)
    )


def classes_of(data: Data) -> np.ndarray | None:
    return np.array([*data.class_names, "?"])[data.y.numpy()] if "class_names" in data else None


def _options(args: Namespace, names: tuple[str, ...]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}
