"""Feed many labelled graphs to Lightning."""

from collections.abc import Sequence

import numpy as np
from lightning import LightningDataModule
from sklearn.model_selection import StratifiedKFold
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

from qgnn._support.checks import check_count
from qgnn.data._loading import sharded_loader, whole_loader
from qgnn.data._tu import load_graphs


class GraphDataModule(LightningDataModule):
    """Serves batches of graphs: a stratified fold tests, the next validates and the rest train.

    Args:
        dataset: The name of a TU data set, or graphs that each have ``x`` and one class ``y``.
        root: Where to look for a named data set.
        batch_size: Graphs in one step, over all processes.
        fold: The test fold, from 0.
        folds: The number of folds.
        seed: Seeds the folds and the order of batches.
        attributes: As in ``load_graphs``.
    """

    def __init__(
        self,
        dataset: str | Sequence[Data] = "MUTAG",
        root: str | None = None,
        batch_size: int = 32,
        fold: int = 0,
        folds: int = 10,
        seed: int = 0,
        attributes: bool = True,
    ) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        check_count("folds", folds, 3)
        if fold not in range(folds):
            raise ValueError(f"fold is {fold}; pass one from 0 to {folds - 1}.")
        self.graphs: list[Data]
        self.graphs = (
            load_graphs(dataset, root, attributes) if isinstance(dataset, str) else list(dataset)
        )
        if not all(
            "x" in graph and "y" in graph and np.size(graph.y.tolist()) == 1
            for graph in self.graphs
        ):
            raise ValueError("Give every graph features x and a tensor y that holds its one class.")
        self.batch_size, self.seed, self._folds = batch_size, seed, folds
        self._labels = np.array([int(graph.y) for graph in self.graphs])
        self._fold_of = np.zeros_like(self._labels)
        splitter = StratifiedKFold(folds, shuffle=True, random_state=seed)
        for index, (_, members) in enumerate(splitter.split(self._labels, self._labels)):
            self._fold_of[members] = (index - fold) % folds

    @property
    def num_features(self) -> int:
        return int(self.graphs[0].x.shape[1])

    @property
    def num_classes(self) -> int:
        return int(self._labels.max()) + 1

    def train_dataloader(self) -> DataLoader:
        return self._loader(self._fold_of > 1, self.seed)

    def val_dataloader(self) -> DataLoader:
        return self._loader(self._fold_of == 1)

    def test_dataloader(self) -> DataLoader:
        return self._loader(self._fold_of == 0)

    def predict_dataloader(self) -> DataLoader:
        return whole_loader(self.graphs, self.batch_size)

    def _split_argument(self) -> tuple[str, int]:
        """Return the argument that gives another split, and how many there are."""
        return "fold", self._folds

    def _loader(self, picked: np.ndarray, seed: int | None = None) -> DataLoader:
        return sharded_loader(
            self, self.graphs.__getitem__, picked.astype(int).tolist(), self.batch_size, seed
        )
