"""The graph classification data sets of TUDataset."""

import re

import torch
from torch_geometric.data import Data, InMemoryDataset
from torch_geometric.datasets import TUDataset
from torch_geometric.io import read_tu_data

from qgnn._support.files import PathLike
from qgnn.data._sources import download_zip, raw_folder


def load_graphs(name: str, root: PathLike | None = None, attributes: bool = True) -> list[Data]:
    """Return the graphs of a TU data set such as ``"MUTAG"``, each with ``x`` and a class ``y``.

    Files are found or downloaded as by :func:`load_dataset`. Nodes without features get a constant.
    ``attributes=False`` keeps only their one-hot labels, as most published results do.
    """
    if not re.fullmatch(r"\w[\w-]*", name):
        raise ValueError(f"{name!r} is not the name of a TU data set; pass one such as 'MUTAG'.")
    name = name.upper() if name.upper() in ("MUTAG", "PROTEINS") else name
    files = [f"{name}_{part}.txt" for part in ("A", "graph_indicator", "graph_labels")]
    folder = raw_folder(name, files, f"{TUDataset.url}/{name}.zip", root, download_zip)
    collection = InMemoryDataset()
    try:
        collection._data, collection.slices, sizes = read_tu_data(str(folder), name)
        graphs = [collection.get(index) for index in range(len(collection))]
    except (AssertionError, IndexError, RuntimeError, ValueError) as error:
        raise ValueError(f"The files in {folder} are damaged ({error}). Get them again.") from error
    first = 0 if attributes else sizes["num_node_attributes"]
    features = [graph.x[:, first:] if graph.num_features > first else None for graph in graphs]
    return [
        Data(torch.ones(graph.num_nodes, 1) if x is None else x, graph.edge_index, y=graph.y)
        for graph, x in zip(graphs, features, strict=True)
    ]
