"""Feed one graph or one set of points, which need no labels, to Lightning."""

from pathlib import Path
from typing import Any

import torch
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.transforms import LargestConnectedComponents

from qgnn._support.files import absolute
from qgnn.data._datasets import is_file, load_graph
from qgnn.data._loading import single_loader
from qgnn.data._module import DataModule
from qgnn.data._read.points import read_labelled_points
from qgnn.data._synthetic import POINT_SETS, make_points


class UnlabelledDataModule(DataModule):
    """A Lightning DataModule for embedding or clustering one graph or one set of points.

    Every stage gets the same single batch, which holds all the data. Labels are optional, and are
    used only to score the result.

    Args:
        dataset: A name for :func:`load_dataset` or :func:`make_points`, a file, or a PyG ``Data``.
        root: The folder of named data sets, as in :func:`load_dataset`.
        points: Whether to read a file as points, or to use a graph's features without its edges.
        reader: Arguments for :func:`read_graph`, or with ``points`` for
            :func:`read_labelled_points`.
        largest_component: Whether to keep only the graph's largest connected component.
        num_points: The number of points, if ``dataset`` is a name for :func:`make_points`.
        seed: The seed of those points.

    Attributes:
        data: The graph or the points, as a PyG ``Data``.

    >>> UnlabelledDataModule("moons", num_points=20).data.x.shape
    torch.Size([20, 2])
    """

    def __init__(
        self,
        dataset: str | Path | Data = "karate",
        root: str | None = None,
        points: bool = False,
        reader: dict[str, Any] | None = None,
        largest_component: bool = False,
        num_points: int = 256,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self._file = dataset if is_file(dataset) else None
        if isinstance(dataset, str) and dataset in POINT_SETS:
            self.data = make_points(dataset, num_points, seed)
        elif points and self._file:
            self.data = read_labelled_points(self._file, **(reader or {}))
        else:
            self.data = load_graph(dataset, root, **(reader or {}))
        if points:
            self.data.edge_index = None
        elif largest_component:
            self.data = largest_component_of(self.data)

    def train_dataloader(self) -> DataLoader:
        """Return a loader whose one batch is all the data. Every stage uses the same loader."""
        tensors = {key: value for key, value in self.data if isinstance(value, torch.Tensor)}
        return single_loader(Data(**tensors, num_nodes=self.data.num_nodes))

    val_dataloader = test_dataloader = predict_dataloader = train_dataloader

    def _for_checkpoints(self) -> dict[str, Any]:
        return {"dataset": absolute(self._file)} if self._file else {}


def largest_component_of(graph: Data) -> Data:
    """Return the largest component. A node keeps its name, or is named by its old index."""
    names = graph.get("node_names") or [str(node) for node in range(graph.num_nodes)]
    tensors = {key: value for key, value in graph if isinstance(value, torch.Tensor)}
    numbered = Data(**tensors, n_id=torch.arange(len(names)), num_nodes=len(names))
    kept = LargestConnectedComponents()(numbered)
    kept.node_names = [names[node] for node in kept.n_id.tolist()]
    if "display_names" in graph:
        kept.display_names = [graph.display_names[node] for node in kept.n_id.tolist()]
    described = "class_names", "target_names", "summary", "read_as"
    return kept.update({key: graph[key] for key in described if key in graph})
