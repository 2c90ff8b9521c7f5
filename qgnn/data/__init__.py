"""Data sets, file readers and Lightning DataModules. Nothing here depends on circuits."""

from qgnn.data._collections.read import read_graphs
from qgnn.data._datasets import load_dataset
from qgnn.data._graph_module import GraphDataModule
from qgnn.data._hard_graphs import cycle_graphs, skip_link_graphs
from qgnn.data._node_module import NodeDataModule
from qgnn.data._read.graph import read_graph
from qgnn.data._read.points import read_labelled_points, read_points
from qgnn.data._synthetic import make_points, planted_communities
from qgnn.data._tu import load_graphs
from qgnn.data._unlabelled_module import UnlabelledDataModule

__all__ = [
    "GraphDataModule",
    "NodeDataModule",
    "UnlabelledDataModule",
    "cycle_graphs",
    "load_dataset",
    "load_graphs",
    "make_points",
    "planted_communities",
    "read_graph",
    "read_graphs",
    "read_labelled_points",
    "read_points",
    "skip_link_graphs",
]
