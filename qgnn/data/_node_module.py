"""Feed one graph with labelled nodes to Lightning."""

from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

from qgnn._support.checks import check_optional_count
from qgnn._support.messages import Message
from qgnn.data._features import Scaling
from qgnn.data._loading import only, process_count, sharded_loader, single_loader
from qgnn.data._one_graph_module import OneGraphDataModule, make_undirected, tensors_of
from qgnn.data._partitions import MASKS, partition
from qgnn.data._read.text import listed, shown
from qgnn.data._splits import Splits, by_published_split, by_split_seed, split_by_fraction
from qgnn.data._targets import CLASSES, CLASSIFICATION, Targets, settled


class NodeDataModule(OneGraphDataModule):
    """A Lightning DataModule for predicting a class or numbers for each node of one graph.

    Each loader serves the graph, whole or in partitions. The masks ``train_mask``, ``val_mask`` and
    ``test_mask`` select the nodes that count in each stage.

    Args:
        dataset: A name for :func:`load_dataset`, a file for :func:`read_graph`, or a PyG ``Data``.
            A graph without features gets a one-hot feature for each node. A graph without masks is
            split at random, with the same fractions in every class.
        root: The folder of named data sets, as in :func:`load_dataset`.
        normalize_features: Whether to scale each node's features so that their absolute values sum
            to 1. A model that was trained with this, or with ``adapt_features``, gets it later too.
        sparse_features: Whether to serve ``x`` as a sparse CSR tensor, which is much faster for
            bag-of-words features.
        nodes: A table of node features and labels, if ``dataset`` is a file.
        reader: Other arguments of :func:`read_graph`, such as ``{"label": "party"}``.
        val_share: The fraction of labelled nodes for validation, if the graph has no masks.
        test_share: The fraction of labelled nodes for testing, if the graph has no masks.
        split_seed: The seed of that random split.
        partitions: The number of parts to divide the nodes into. The default is one per process.
        hops: How many edges away from a node the network looks. Each part includes the nodes within
            that distance, so that its outputs equal those on the whole graph.
        parts_per_step: The number of parts in one training step, summed over all processes. The
            default is one per process.
        trained_on: The feature columns, classes and scales of a trained model, which new data is
            made to match. A checkpoint records this argument, so you need not set it.
        standardize_features: Whether to give each feature mean 0 and standard deviation 1. A
            checkpoint later applies the same shift and scale to other files.
        adapt_features: Whether to choose a scaling that gives each node's features a norm of about
            1. Bag-of-words features are normalised by row and served sparse, and any others are
            standardised.
        undirected: Whether to add the reverse of each directed edge, as a spectral filter needs.
            The weights of opposite edges are added.
        split: Which of the data's published splits to use. The default is 0, the first.
            ``"test"`` puts every labelled node in the test set. ``"random"`` ignores the data's own
            split, and draws one by ``val_share``, ``test_share`` and ``split_seed``.
        metric: The score to report: ``"acc"`` or ``"auc"`` for classes, and ``"rmse"`` or ``"mae"``
            for numbers. ``"auc"`` logs the ROC AUC of two classes beside the accuracy, and is the
            default for Minesweeper and for yes-or-no labels.
        target: The node table's column to predict, or a list of columns. It is passed to
            :func:`read_graph` as ``label``.
        task: ``"classification"`` reads whole numbers as classes, however many distinct values
            there are, and ``"regression"`` reads them as numbers.

    Attributes:
        data: The graph, with its features, targets and masks as the model receives them.
        num_splits: The number of published splits that the data has.
        num_classes: The number of outputs that a classifier needs: one for each class, or one for
            each yes-or-no label.
        num_targets: The number of outputs that a regressor needs.
        num_outputs: Whichever of those two suits the data's targets.
        metric: The score that selects the best epoch, and that ``qgnn evaluate`` and ``qgnn tune``
            report. With several numeric targets, epochs and trials are chosen by the loss instead.

    >>> data = NodeDataModule("karate")
    >>> data.num_features, data.num_classes
    (34, 4)
    """

    _of = "Node"
    _label_option = "label"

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
        split: int | str | None = None,
        metric: str | None = None,
        target: str | list[str] | None = None,
        task: str | None = None,
    ) -> None:
        super().__init__(task, metric, trained_on)
        check_optional_count("partitions", partitions)
        check_optional_count("parts_per_step", parts_per_step)
        check_optional_count("hops", hops)
        self.partitions, self.hops, self.parts_per_step = partitions, hops, parts_per_step
        self._tests_everything = split == "test"
        self._ignores_masks = split == "random"
        reader = dict(reader or {})
        if split not in (None, "test", "random"):
            reader["split"] = split
        if target is not None:
            reader["label"] = target
        scaling = Scaling(standardize_features, adapt_features, normalize_features, sparse_features)
        self._set_source(dataset, root, nodes, reader, scaling)
        self._undirected, self._random_split = undirected, (val_share, test_share, split_seed)
        self._prepare()
        if str(dataset).lower() == "minesweeper":
            self._metric = metric or "auc"
        if self.metric == "auc" and self._targets is not None:
            self._check_targets()

    def predict_dataloader(self) -> DataLoader:
        """Return a loader whose one batch is the whole graph."""
        return single_loader(tensors_of(self.data))

    @property
    def _targets(self) -> Targets | None:  # type: ignore[override]
        if self._target_error is not None or "y" not in self.data:
            return None
        names = self.data.get("target_names"), self.data.get("class_names")
        return Targets(self._kind, self.data.y, *names)

    def _prepare(self) -> None:
        self._parts: list[Data] = []
        self.data = data = self._read()
        if self._undirected and "edge_index" in data:
            make_undirected(data)
        if self._ignores_masks:
            for key in (*MASKS, "num_splits"):
                del data[key]
        self.num_splits, self._has_given_split = data.get("num_splits", 1), "train_mask" in data
        self._set_features(data)
        self._kind, self._target_error = CLASSES, None
        try:
            self._settle_targets()
        except ValueError as error:
            # Predicting must work without labels, so this waits until they are needed.
            self._target_error = error

    def _without_labels(self, are_absent: bool) -> dict[str, Any]:
        has_no_features = not are_absent and self._record.get("nodes")
        return {"label": False} | ({"features": []} if has_no_features else {})

    def _settle_targets(self) -> None:
        data = self.data
        if self._label_error:
            raise self._label_error
        if "y" not in data:
            if classes := self._record.get("classes"):
                data.y, data.class_names = torch.full((data.num_nodes,), -1), classes
            return
        if len(data.y) != data.num_nodes:
            raise ValueError(f"y has {len(data.y):,} rows. Give it one row for each node.")
        given = data.to_dict() | {"are_classes": self._given_task == CLASSIFICATION}
        targets = settled(given, self._task, self._record, self._of)
        self._kind, data.y, data.class_names = targets.kind, targets.rows(...), targets.classes
        data.target_names, self._target_warning = targets.names, targets.warning
        is_labelled = targets.counts > 0
        if self._tests_everything:
            data.update({key: is_labelled & (key == "test_mask") for key in MASKS})
        elif "train_mask" not in data:
            strata = data.y if targets.kind == CLASSES else is_labelled.long() - 1
            drawn = split_by_fraction(strata[self._order.nodes], *self._random_split)
            data.update({key: mask[self._places] for key, mask in drawn.items()})
        elif targets.classes or targets.kind != CLASSES:
            masks = [key for key in MASKS if key in data and data[key].dtype == torch.bool]
            data.update({key: data[key] & is_labelled for key in masks})

    def _labelled(self) -> Targets:
        if self._label_error:
            raise self._label_error
        self._require("y")
        return super()._labelled()

    @property
    def _draws_split(self) -> bool:
        return not (self._has_given_split or self._tests_everything)

    def _in_stage(self, stage: str) -> Tensor:
        self._require(f"{stage}_mask")
        return self.data[f"{stage}_mask"]

    def _split_bytes(self) -> bytes:
        """A file keeps its split if it lists the nodes in another order."""
        mask = self._in_stage("train").numpy(force=True)
        return (mask[self._order.nodes] if len(mask) == self.data.num_nodes else mask).tobytes()

    def _splits(self) -> Splits | None:
        if self.num_splits > 1:
            return partial(by_published_split, self.num_splits)
        return by_split_seed if self._draws_split else None

    @property
    def _part_count(self) -> int:
        return self.partitions or process_count(self)

    def _require(self, field: str) -> None:
        if field in self.data:
            return
        if field == "y" and (columns := self.data.get("unused_columns")):
            raise ValueError(
                "No column has a name such as class or label. The unused columns are "
                f"{listed(columns)}. "
                + Message("Pass `label={!r}`, or another.", shown(columns[0]))
            )
        if field == "y" and "dataset" in self._paths:
            raise ValueError(
                Message("The graph has no classes. Pass `nodes` with a column named class.")
            )
        raise ValueError(f"The graph has no {field}. Set data.{field}, one entry per node.")

    def _loader(self, stage: str) -> DataLoader:
        """Serve the graph, or those of its partitions that have nodes in this stage."""
        mask = f"{stage}_mask"
        if not self._labelled().counts.any():
            raise ValueError("No node has a label. Add labels to train or score, or only predict.")
        self._require(mask)
        if self.data[mask].dtype != torch.bool or not self.data[mask].any():
            raise ValueError(f"{mask} must be a boolean tensor that selects some labelled nodes.")
        count = self._part_count
        if count == 1:
            self._parts = [tensors_of(self.data)]
        elif len(self._parts) != min(count, self.data.num_nodes):
            self._parts = partition(self.data, count, self.hops)
        per_step = self.parts_per_step or process_count(self)
        samples = [_label_count(part.y[part[mask]]) for part in self._parts]
        loader = sharded_loader(self, self._parts.__getitem__, samples, per_step)
        if loader.batch_size == 1:
            loader.collate_fn = only
        return loader


def _label_count(y: Tensor) -> int:
    return int((~y.isnan()).sum())
