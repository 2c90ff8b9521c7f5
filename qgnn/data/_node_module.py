"""Feed one graph with labelled nodes to Lightning."""

import hashlib
import warnings
from pathlib import Path
from typing import Any

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.utils import is_undirected, to_undirected

from qgnn._support.checks import check_choice, check_count, check_finite
from qgnn._support.sparse import is_sparse, to_csr
from qgnn.data._datasets import is_file, load_graph
from qgnn.data._features import column_moments, is_bag_of_words, normalised, standardised
from qgnn.data._loading import only, process_count, sharded_loader, single_loader
from qgnn.data._partitions import partition
from qgnn.data._read.text import listed, shown
from qgnn.data._splits import split_by_fraction
from qgnn.data._synthetic import one_hot_features


class NodeDataModule(LightningDataModule):
    """Serves a graph, whole or in parts; its masks pick the nodes of each stage.

    Args:
        dataset: A name for ``load_dataset``, a file for ``read_graph``, or a ``Data``. A graph
            without features gets one-hot ones, and one without masks is split by class.
        root: Where to look for a named data set.
        normalize_features: Scale each node's features so that their magnitudes sum to one.
        sparse_features: Serve ``x`` as a CSR matrix, which is much quicker for bags of words.
        nodes: The file's table of node features and labels.
        reader: Other arguments of ``read_graph``, such as ``{"label": "party"}``.
        val_share, test_share, split_seed: For a graph without masks.
        partitions: Cut the nodes into this many parts; by default one per process.
        hops: How many edges away the network looks. Each part brings those nodes along.
        parts_per_step: The parts in one step, over all processes; by default one each.
        trained_on: What a checkpoint records so that other files get the same columns and classes.
        standardize_features: Give each feature the mean 0 and the standard deviation 1. Files that
            a checkpoint is later used on are moved and scaled by the same amounts.
        adapt_features: Give rows about the length one, whatever the features are: bags of words are
            scaled by row and served sparse, and anything else is standardised.
        undirected: Add each arc's mirror image, as a filter needs. Opposite weights add up.
        split: Which of the data's published splits to take; by default the first.
        metric: ``"auc"`` logs the ROC AUC of two classes too, and has it reported in place of
            ``"acc"``. That is the default for Minesweeper.
    """

    def __init__(
        self,
        dataset: str | Path | Data = "digits",
        root: str | None = None,
        normalize_features: bool = False,
        sparse_features: bool = False,
        *,
        nodes: str | Path | None = None,
        reader: dict[str, Any] | None = None,
        val_share: float = 0.2,
        test_share: float = 0.2,
        split_seed: int = 0,
        partitions: int | None = None,
        hops: int = 2,
        parts_per_step: int | None = None,
        trained_on: dict[str, Any] | None = None,
        standardize_features: bool = False,
        adapt_features: bool = False,
        undirected: bool = False,
        split: int | None = None,
        metric: str | None = None,
    ) -> None:
        super().__init__()
        for name, count in (
            ("partitions", partitions),
            ("parts_per_step", parts_per_step),
            ("hops", hops),
        ):
            check_count(name, 1 if count is None else count)
        self.partitions, self.hops, self.parts_per_step = partitions, hops, parts_per_step
        self._parts: list[Data] = []
        self._paths = {"dataset": dataset, "nodes": nodes} if is_file(dataset) else {"root": root}
        known, reader = trained_on or {}, dict(reader or {})
        if known.get("features"):
            reader["features"] = known["features"]
        standardize_features |= bool(reader.pop("standardize", False))
        reader |= {} if split is None else {"split": split}
        self.data = data = _loaded(
            dataset, root, nodes, reader, standardize_features or adapt_features
        )
        if undirected and "edge_index" in data:
            _mirror_arcs(data)
        self.num_splits, self._is_split = data.get("num_splits", 1), "train_mask" in data
        self.metric = metric or ("auc" if str(dataset).lower() == "minesweeper" else "acc")
        check_choice("metric", self.metric, ("acc", "auc"))
        if self.metric == "auc" and "y" in data and self.num_classes != 2:
            raise ValueError(f"metric='auc' is for two classes, not {self.num_classes}. Use 'acc'.")
        self._digest = None if "x" in data else _digest(data.get("node_names", [data.num_nodes]))
        if known and known.get("nodes") != self._digest:
            raise ValueError(
                "The model was trained with other features than this graph has. Without a node "
                "table it knows nodes only by name, and so applies to the same nodes alone."
            )
        if known.get("classes"):
            _follow_classes(data, known["classes"])
        if "y" in data and "train_mask" not in data:
            data.update(split_by_fraction(data.y, val_share, test_share, split_seed))
        x = data.x if "x" in data else one_hot_features(data.num_nodes)
        x = to_csr(x) if is_sparse(x) else x
        check_finite("x", x.values() if is_sparse(x) else x)
        self._moments = known.get("moments")
        by_column = standardize_features or (adapt_features and not is_bag_of_words(x))
        if by_column and not known and self._digest is None:
            self._moments = column_moments(x, to_unit_rows=adapt_features)
        if self._moments:
            x = standardised(x, *self._moments)
        elif adapt_features:
            x = normalised(to_csr(x.to(torch.get_default_dtype())), 2)
        x = to_csr(x) if sparse_features else x
        data.x = normalised(x) if normalize_features else x

    @property
    def num_features(self) -> int:
        return int(self.data.x.shape[1])

    @property
    def num_classes(self) -> int:
        self._require("y")
        return len(self.data.get("class_names", ())) or int(self.data.y.max()) + 1

    def train_dataloader(self) -> DataLoader:
        return self._loader("train_mask")

    def val_dataloader(self) -> DataLoader:
        return self._loader("val_mask")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test_mask")

    def predict_dataloader(self) -> DataLoader:
        return single_loader(self._tensors())

    def _for_checkpoints(self) -> dict[str, Any]:
        """Return the arguments that let a checkpoint find and read these files from anywhere."""
        settings: dict[str, Any] = {
            k: str(Path(p).expanduser().resolve()) for k, p in self._paths.items() if p
        }
        if "dataset" in settings:
            settings["trained_on"] = {
                "classes": self.data.get("class_names"),
                "features": self.data.get("feature_names"),
                "nodes": self._digest,
            } | ({"moments": self._moments} if self._moments else {})
        return settings

    def _split_argument(self) -> tuple[str, int]:
        """Return the argument that gives another split, and how many there are."""
        return ("split", self.num_splits) if self._is_split else ("split_seed", 2**32)

    @property
    def _part_count(self) -> int:
        return self.partitions or process_count(self)

    def _tensors(self) -> Data:
        """Return only the tensors, since Lightning would walk through every name on every step."""
        return Data(**{key: value for key, value in self.data if isinstance(value, Tensor)})

    def _require(self, field: str) -> None:
        if field in self.data:
            return
        if field == "y" and (columns := self.data.get("unused_columns")):
            raise ValueError(
                f"No column is named as one of classes; the unused ones are {listed(columns)}. "
                f"Pass label={shown(columns[0])!r}, or another."
            )
        if field == "y" and "dataset" in self._paths:
            raise ValueError("The graph has no classes. Pass nodes with a column named class.")
        raise ValueError(f"The graph has no {field}. Set data.{field}, one entry per node.")

    def _loader(self, mask: str) -> DataLoader:
        self._require("y")
        self._require(mask)
        if self.data[mask].dtype != torch.bool or not self.data[mask].any():
            raise ValueError(f"{mask} must be a boolean tensor that selects some labelled nodes.")
        count = self._part_count
        if count == 1 or len(self._parts) != min(count, self.data.num_nodes):
            self._parts = (
                [self._tensors()] if count == 1 else partition(self.data, count, self.hops)
            )
        per_step = self.parts_per_step or process_count(self)
        samples = [int(part[mask].sum()) for part in self._parts]
        loader = sharded_loader(self, self._parts.__getitem__, samples, per_step)
        if loader.batch_size == 1:
            loader.collate_fn = only
        return loader


def _loaded(
    dataset: Any, root: str | None, nodes: Any, reader: dict[str, Any], scales: bool
) -> Data:
    with warnings.catch_warnings():
        if scales and is_file(dataset):
            warnings.filterwarnings("ignore", ".*standardize=True")
            # Single precision would lose the differences within a column of large values.
            reader.setdefault("dtype", torch.float64)
        return load_graph(dataset, root, nodes=nodes, **reader)


def _mirror_arcs(data: Data) -> None:
    graph = data.edge_index, data.edge_weight, data.num_nodes
    if not is_undirected(*graph):
        data.edge_index, data.edge_weight = to_undirected(*graph)


def _digest(names: list[Any]) -> str:
    return hashlib.sha256("\n".join(map(str, names)).encode()).hexdigest()[:16]


def _follow_classes(data: Data, classes: list[str]) -> None:
    """Number the classes as in training. One that the model never saw counts as no label."""
    numbers = [
        classes.index(name) if name in classes else -1 for name in data.get("class_names", ())
    ]
    data.y = torch.tensor([*numbers, -1])[data.get("y", torch.full((data.num_nodes,), -1))]
    data.class_names = classes
