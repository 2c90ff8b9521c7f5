"""Feed one graph with labelled nodes to Lightning."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.utils import is_undirected, to_undirected

from qgnn._support.checks import check_count
from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._datasets import is_file, load_graph
from qgnn.data._features import Scaling
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._loading import only, process_count, sharded_loader, single_loader
from qgnn.data._node_order import node_order
from qgnn.data._partitions import MASKS, partition
from qgnn.data._read.targets import LabelError, MissingLabelError
from qgnn.data._read.text import listed, shown
from qgnn.data._read.titles import split_names
from qgnn.data._splits import split_by_fraction
from qgnn.data._synthetic import one_hot_features
from qgnn.data._targets import CLASSES, CLASSIFICATION, REGRESSION, Targets, settled


class NodeDataModule(LabelledDataModule):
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
            ``"test"`` puts every labelled node in the test set.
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
        for name, count in (
            ("partitions", partitions),
            ("parts_per_step", parts_per_step),
            ("hops", hops),
        ):
            check_count(name, 1 if count is None else count)
        self.partitions, self.hops, self.parts_per_step = partitions, hops, parts_per_step
        self._paths = {"dataset": dataset, "nodes": nodes} if is_file(dataset) else {"root": root}
        self._source = dataset, root, nodes
        self._tests_everything = split == "test"
        self._reader = dict(reader or {}) | ({} if split in (None, "test") else {"split": split})
        self._reader |= {} if target is None else {"label": target}
        standardize_features |= bool(self._reader.pop("standardize", False))
        self._given_scaling = Scaling(
            standardize_features, adapt_features, normalize_features, sparse_features
        )
        self._undirected, self._random_split = undirected, (val_share, test_share, split_seed)
        self._prepare()
        if str(dataset).lower() == "minesweeper":
            self._metric = metric or "auc"
        if self.metric == "auc" and self._targets is not None:
            self._check_targets()

    @property
    def num_features(self) -> int:
        """The number of features of each node."""
        return int(self.data.x.shape[1])

    @property
    def num_edge_features(self) -> int:
        """The number of features of each edge, which is 0 if there are none."""
        return int(self.data.num_edge_features)

    def train_dataloader(self) -> DataLoader:
        """Return a loader of the graph, or of the partitions that have training nodes."""
        return self._loader("train_mask")

    def val_dataloader(self) -> DataLoader:
        """Return a loader of the graph, or of the partitions that have validation nodes."""
        return self._loader("val_mask")

    def test_dataloader(self) -> DataLoader:
        """Return a loader of the graph, or of the partitions that have test nodes."""
        return self._loader("test_mask")

    def predict_dataloader(self) -> DataLoader:
        """Return a loader whose one batch is the whole graph."""
        return single_loader(self._tensors())

    @property
    def _targets(self) -> Targets | None:  # type: ignore[override]
        if self._target_error is not None or "y" not in self.data:
            return None
        names = self.data.get("target_names"), self.data.get("class_names")
        return Targets(self._kind, self.data.y, *names)

    def _prepare(self) -> None:
        self._parts: list[Data] = []
        self._scaling = self._scaling_as_trained()
        self._label_error: LabelError | None = None
        self.data = data = self._loaded()
        if self._undirected and "edge_index" in data:
            _make_undirected(data)
        self.num_splits, self._has_its_own_split = data.get("num_splits", 1), "train_mask" in data
        self._order = node_order(data, self._known)
        self._digest = None if "x" in data else self._order.digest
        if self._known.get("nodes", self._digest) != self._digest:
            problem = (
                "The model was trained with other features than this graph has. A model that is "
                "trained without a node table knows each node only by its name, so it applies only "
                "to a graph with the same nodes."
            )
            if self._given_record:
                raise ValueError(problem)
            # A model from a script may well ignore the features.
            warn(problem)
        self._kind, self._target_error = CLASSES, None
        try:
            self._settle_targets()
        except ValueError as error:
            # Predicting must work without labels, so this waits until they are needed.
            self._target_error = error
        x = data.x if "x" in data else one_hot_features(data.num_nodes, self._places)
        learns_scales = "nodes" not in self._known and self._digest is None
        data.x, self._moments = self._scaling.applied(x, self._known.get("moments"), learns_scales)

    @property
    def _places(self) -> Tensor:
        """Each node's number in the model's training graph, or else its own number."""
        return torch.from_numpy(self._order.nodes.argsort())

    def _already_serves(self, task: str | None, known: dict[str, Any]) -> bool:
        seems_new = known != self._known and self._is_new_to(known)
        is_reordered = seems_new and node_order(self.data, known).digest == known["source"]
        return not is_reordered and super()._already_serves(task, known)

    def _scaling_as_trained(self) -> Scaling:
        """Return the given scaling, plus any scaling of rows that the model was trained with.

        Scaling that the model was not trained with stays on, since its training data may have been
        scaled beforehand.
        """
        given = self._given_scaling
        trained = self._known.get("row_scaling", given.of_rows)
        for name in set(given.of_rows) - set(trained):
            warn(
                f"The model was trained without {name}_features. Leave it out, unless the "
                "training data had been scaled in that way already."
            )
        return given._replace(**dict.fromkeys(trained, True))

    def _loaded(self) -> Data:
        dataset, root, nodes = self._source
        reader, names = dict(self._reader), self._known.get("targets")
        if is_file(dataset):
            reader |= {"features": self._known["features"]} if self._known.get("features") else {}
            if names and "label" not in reader and not reader.get("label_separator"):
                reader["label"] = names if names[1:] else names[0]
            if task := self._reading_task(reader.get("label")):
                reader["task"] = task
        with warnings.catch_warnings():
            if self._scaling.needs_precision and is_file(dataset):
                warnings.filterwarnings("ignore", ".*standardize=True")
                # Single precision would lose the differences within a column of large values.
                reader.setdefault("dtype", torch.float64)
            try:
                return load_graph(dataset, root, nodes=nodes, **reader)
            except LabelError as error:
                label, is_absent = reader.get("label"), isinstance(error, MissingLabelError)
                if is_absent and isinstance(label, str) and len(names := split_names(label)) > 1:
                    self._reader["label"] = names
                    return self._loaded()
                if not self._known:
                    raise
                # A trained model can predict without labels, so the error waits until it scores.
                self._label_error = None if is_absent else error
                if not is_absent and self._known.get("nodes"):
                    reader["features"] = []
                return load_graph(dataset, root, nodes=nodes, **reader | {"label": False})

    def _reading_task(self, label: Any) -> str | None:
        """Return what the reader is told of the labels. A classifier alone does not settle that."""
        if self._known.get("kind") == CLASSES and self._task != REGRESSION:
            return CLASSIFICATION
        return REGRESSION if self._task == REGRESSION and label else self._given_task

    def _settle_targets(self) -> None:
        data = self.data
        if self._label_error:
            raise self._label_error
        if "y" not in data:
            if classes := self._known.get("classes"):
                data.y, data.class_names = torch.full((data.num_nodes,), -1), classes
            return
        if len(data.y) != data.num_nodes:
            raise ValueError(f"y has {len(data.y):,} rows. Give it one row for each node.")
        given = data.to_dict() | {"are_classes": self._given_task == CLASSIFICATION}
        targets = settled(given, self._task, self._known, self._of)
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

    def _described(self) -> dict[str, Any]:
        columns = {"features": self.data.get("feature_names"), "nodes": self._digest}
        columns["row_scaling"] = self._scaling.of_rows
        columns |= {"source": self._order.digest, "node_order": self._order.ranks}
        targets = {} if self._targets is None else self._targets.described()
        return columns | targets | ({"moments": self._moments} if self._moments else {})

    @property
    def _draws_split(self) -> bool:
        return not (self._has_its_own_split or self._tests_everything)

    def _test_everything(self) -> None:
        self._tests_everything = True
        self._prepare()

    def _in_stage(self, stage: str) -> Tensor:
        self._require(f"{stage}_mask")
        return self.data[f"{stage}_mask"]

    def _for_checkpoints(self) -> dict[str, Any]:
        settings: dict[str, Any] = {
            k: str(Path(p).expanduser().resolve()) for k, p in self._paths.items() if p
        }
        return settings | ({"trained_on": self._described()} if "dataset" in settings else {})

    def _split_argument(self) -> tuple[str, int]:
        """Return the argument that gives another split, and how many there are."""
        return ("split", self.num_splits) if self._has_its_own_split else ("split_seed", 2**32)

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
                "No column has a name such as class or label. The unused columns are "
                f"{listed(columns)}. "
                + Message("Pass `label={!r}`, or another.", shown(columns[0]))
            )
        if field == "y" and "dataset" in self._paths:
            raise ValueError(
                Message("The graph has no classes. Pass `nodes` with a column named class.")
            )
        raise ValueError(f"The graph has no {field}. Set data.{field}, one entry per node.")

    def _loader(self, mask: str) -> DataLoader:
        if not self._labelled().counts.any():
            raise ValueError("No node has a label. Add labels to train or score, or only predict.")
        self._require(mask)
        if self.data[mask].dtype != torch.bool or not self.data[mask].any():
            raise ValueError(f"{mask} must be a boolean tensor that selects some labelled nodes.")
        count = self._part_count
        if count == 1 or len(self._parts) != min(count, self.data.num_nodes):
            self._parts = (
                [self._tensors()] if count == 1 else partition(self.data, count, self.hops)
            )
        per_step = self.parts_per_step or process_count(self)
        samples = [_label_count(part.y[part[mask]]) for part in self._parts]
        loader = sharded_loader(self, self._parts.__getitem__, samples, per_step)
        if loader.batch_size == 1:
            loader.collate_fn = only
        return loader


def _label_count(y: Tensor) -> int:
    return int((~y.isnan()).sum())


def _make_undirected(data: Data) -> None:
    """Make the graph undirected. Opposite edges add their weights, and merge their features."""
    edges, size = data.edge_index, data.num_nodes
    if is_undirected(edges, data.edge_weight, size):
        return
    data.edge_index, data.edge_weight = to_undirected(edges, data.edge_weight, size)
    if data.edge_attr is not None:
        merge = "mean" if data.edge_attr.is_floating_point() else "max"
        data.edge_attr = to_undirected(edges, data.edge_attr, size, merge)[1]
