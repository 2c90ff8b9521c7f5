"""Data sets, file readers and Lightning DataModules. Nothing here depends on circuits."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qgnn.data._collections.read import read_graphs
    from qgnn.data._datasets import load_dataset
    from qgnn.data._graph_module import GraphDataModule
    from qgnn.data._hard_graphs import cycle_graphs, skip_link_graphs
    from qgnn.data._link_module import LinkDataModule
    from qgnn.data._node_module import NodeDataModule
    from qgnn.data._read.graph import read_graph
    from qgnn.data._read.points import read_labelled_points, read_points
    from qgnn.data._synthetic import make_points, planted_communities
    from qgnn.data._tu import load_graphs
    from qgnn.data._unlabelled_module import UnlabelledDataModule

__all__ = [
    "GraphDataModule",
    "LinkDataModule",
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
# Each name is imported on first use, since a reader needs neither Lightning nor scikit-learn.
_HOMES = {
    "read_graphs": "_collections.read",
    "load_dataset": "_datasets",
    "GraphDataModule": "_graph_module",
    "cycle_graphs": "_hard_graphs",
    "skip_link_graphs": "_hard_graphs",
    "LinkDataModule": "_link_module",
    "NodeDataModule": "_node_module",
    "read_graph": "_read.graph",
    "read_labelled_points": "_read.points",
    "read_points": "_read.points",
    "make_points": "_synthetic",
    "planted_communities": "_synthetic",
    "load_graphs": "_tu",
    "UnlabelledDataModule": "_unlabelled_module",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
