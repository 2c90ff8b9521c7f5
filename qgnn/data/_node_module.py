"""Feed one graph with labelled nodes to Lightning."""

import copy

import torch
from lightning import LightningDataModule
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

from qgnn._checks import check_finite
from qgnn._sparse import is_sparse, to_csr
from qgnn.data._datasets import load_dataset


class NodeDataModule(LightningDataModule):
    """Serves the whole graph as each epoch's one batch; its masks pick the nodes of each stage.

    Args:
        dataset: A name for ``load_dataset``, or a ``Data`` with ``x``, ``y`` and masks.
        root: Where to look for a named data set.
        normalize_features: Scale each node's features so that their magnitudes sum to one.
        sparse_features: Serve ``x`` as a CSR matrix, which is much quicker for bags of words.
    """

    def __init__(
        self,
        dataset: str | Data = "digits",
        root: str | None = None,
        normalize_features: bool = False,
        sparse_features: bool = False,
    ) -> None:
        super().__init__()
        self.data = copy.copy(dataset) if isinstance(dataset, Data) else load_dataset(dataset, root)
        for field in ("x", "y"):
            self._require(field)
        x = self.data.x.to_dense() if is_sparse(self.data.x) else self.data.x
        check_finite("x", x)
        if normalize_features:
            x = torch.nn.functional.normalize(x, p=1, dim=1)
        self.data.x = to_csr(x) if sparse_features else x

    @property
    def num_features(self) -> int:
        return int(self.data.x.shape[1])

    @property
    def num_classes(self) -> int:
        return int(self.data.y.max()) + 1

    def train_dataloader(self) -> DataLoader:
        return self._loader("train_mask")

    def val_dataloader(self) -> DataLoader:
        return self._loader("val_mask")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test_mask")

    def predict_dataloader(self) -> DataLoader:
        return self._loader()

    def _require(self, field: str) -> None:
        if field not in self.data:
            raise ValueError(f"The graph has no {field}. Set data.{field}, one entry per node.")

    def _loader(self, mask: str | None = None) -> DataLoader:
        if mask is not None:
            self._require(mask)
            if self.data[mask].dtype != torch.bool or not self.data[mask].any():
                raise ValueError(f"{mask} must be a boolean tensor that selects some nodes.")
        # A generator of its own keeps the loader from drawing on the stream that dropout uses.
        loader = DataLoader([self.data], generator=torch.Generator())
        # Collating a batch of one would copy the whole graph on every epoch.
        loader.collate_fn = _only
        return loader


def _only(graphs: list[Data]) -> Data:
    return copy.copy(graphs[0])
