"""Feed many graphs to Lightning."""

import copy
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

from qgnn._support.checks import check_choice, check_count
from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._collections.molecules import scaffold_of
from qgnn.data._graph_source import source_of
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._loading import sharded_loader, whole_loader
from qgnn.data._pairs import STAGES
from qgnn.data._read.text import listed
from qgnn.data._splits import Splits, by_fold, split_by_fold, split_by_group
from qgnn.data._targets import CLASSES, CLASSIFICATION, settled
from qgnn.data._tu import named_folder
from qgnn.data._vocabulary import aligned, kinds_in, learned

# These are the same for every graph, and would only slow down each batch.
_NAMES = ("feature_names", "edge_feature_names", "target_names", "class_names")


class GraphDataModule(LabelledDataModule):
    """A Lightning DataModule for predicting a class or numbers for each of many graphs.

    By default the graphs are divided into ten folds. One fold is the test set, the next is the
    validation set, and the others are the training set. Prediction needs neither targets nor a
    split, and gives one row of output for each row of the file. The training graphs are shuffled in
    every epoch.

    Args:
        dataset: Anything that :func:`read_graphs` can read, the name of a TU data set, or a list of
            PyG graphs. Each graph needs features ``x``, and for training a target ``y``.
        root: The folder of named data sets, as in :func:`load_dataset`.
        batch_size: The number of graphs in one training step, summed over all processes.
        fold: The test fold, counted from 0. With a scaffold split, each value draws another split.
        folds: The number of folds. The validation and test sets each get 1 / ``folds`` of the data.
        seed: The seed of the split and of the order of batches.
        attributes: Whether to use a TU data set's continuous attributes, as in :func:`read_graphs`.
        target: The file's column to predict, or a list of columns.
        task: ``"classification"`` or ``"regression"``, which says how to read whole numbers. By
            default this follows the model, or else the data.
        reader: Other arguments of :func:`read_graphs`, such as ``{"smiles": "structure"}``.
        split: How to divide the graphs. ``"random"`` draws folds, which are stratified for classes.
            ``"scaffold"`` keeps molecules with the same ring system in the same set. ``"file"``
            uses each graph's ``split`` attribute. ``"test"`` puts every graph in the test set. The
            default is ``"file"`` if the file gives a split, and otherwise ``"random"``.
        standardize_features: Whether to give each numeric node and edge feature mean 0 and standard
            deviation 1 on the training graphs. One-hot columns are left as they are.
        metric: The score to report: ``"acc"`` or ``"auc"`` (ROC AUC) for classes, and ``"rmse"`` or
            ``"mae"`` for numbers. The default for yes-or-no labels of molecules is ``"auc"``.
        trained_on: The feature columns, classes and scales of a trained model, which new graphs are
            made to match. A checkpoint records this argument, so you need not set it.
        download: Whether to download a TU data set that is not on disk, as in :func:`load_graphs`.

    Attributes:
        graphs: The graphs, with their features and targets as the model receives them.
        num_classes: The number of outputs that a classifier needs: one for each class, or one for
            each yes-or-no label.
        num_targets: The number of outputs that a regressor needs.
        num_outputs: Whichever of those two suits the data's targets.
        metric: The score that selects the best epoch, and that ``qgnn evaluate`` and ``qgnn tune``
            report. With several numeric targets, epochs and trials are chosen by the loss instead.

    >>> from qgnn.data import skip_link_graphs
    >>> data = GraphDataModule(skip_link_graphs(copies=10))
    >>> data.num_classes, next(iter(data.test_dataloader())).num_graphs
    (10, 10)
    """

    _of = "Graph"

    def __init__(
        self,
        dataset: str | Path | Sequence[Data] | Sequence[str] | pd.DataFrame = "MUTAG",
        root: str | None = None,
        batch_size: int = 32,
        fold: int = 0,
        folds: int = 10,
        seed: int = 0,
        attributes: bool = True,
        *,
        target: str | list[str] | None = None,
        task: str | None = None,
        reader: dict[str, Any] | None = None,
        split: str | None = None,
        standardize_features: bool = False,
        metric: str | None = None,
        trained_on: dict[str, Any] | None = None,
        download: bool | None = None,
    ) -> None:
        super().__init__(task, metric, trained_on)
        check_count("batch_size", batch_size)
        check_count("folds", folds, 3)
        check_choice("split", split, (None, "random", "scaffold", "file", "test"))
        if fold not in range(folds):
            raise ValueError(f"fold is {fold}, but must be from 0 to {folds - 1}.")
        self.batch_size, self.seed, self._fold, self._folds = batch_size, seed, fold, folds
        self._source = source_of(dataset, root, attributes, target, task, reader or {}, download)
        first = self._source.graphs[0]
        self._has_given_split = "split" in first and "row" in first
        self._split = split or ("file" if self._has_given_split else "random")
        self._standardizes, self._prefers_auc = standardize_features, "smiles" in first
        self._reported: set[str] = set()
        self._prepare()

    @property
    def num_features(self) -> int:
        """The number of features of each node."""
        return int(self.graphs[0].num_node_features)

    @property
    def num_edge_features(self) -> int:
        """The number of features of each edge, which is 0 if there are none."""
        return int(max(self.graphs, key=lambda graph: graph.num_edges).num_edge_features)

    def _summary(self, with_split: bool) -> str:
        """Say what was read, what is to be predicted, and how the graphs are split."""
        parts = [self._source.summary]
        if with_split and self._targets is not None and self._stages is not None:
            train, val, test = (int((self._stages == stage).sum()) for stage in STAGES)
            parts.append(f"predicting {self._targets}")
            parts.append(f"{train:,} train, {val:,} validate and {test:,} test ({self._split})")
            if unused := int((self._stages == "").sum()):
                parts.append(f"{unused:,} without a target or a split are not used")
        return "; ".join(parts)

    def predict_dataloader(self) -> DataLoader:
        """Return batches of all graphs in their original order, without targets."""
        graphs = [_without(graph, *_NAMES, "y") for graph in self.graphs]
        return whole_loader(self._source.with_invalid_rows(graphs), self.batch_size)

    def _prepare(self) -> None:
        record, self._targets, self._target_error = self._record, None, None
        self._stages: np.ndarray | None = None
        try:
            self._targets = settled(self._source.targets(record), self._task, record, self._of)
            self._target_warning = self._targets.warning
            self._stages = self._staged()
        except ValueError as error:
            # Predicting must work without labels, so this waits until they are needed.
            self._target_error = error
        graphs = self._source.graphs
        trains = [] if self._stages is None else np.flatnonzero(self._stages == "train").tolist()
        training = [graphs[index] for index in trains] or graphs
        self._columns = record if record.get("features") else learned(training, self._standardizes)
        self.graphs = [self._served(index, graph) for index, graph in enumerate(graphs)]

    def _served(self, index: int, given: Data) -> Data:
        """Return a graph with the feature columns and the targets that the model expects."""
        changes = aligned(given, self._columns)
        if "edge_index" in given and not given.num_edges:
            # An empty list gives a float edge_index, which would spread to its whole batch.
            changes["edge_index"] = given.edge_index.new_zeros(2, 0, dtype=torch.long)
        if (targets := self._targets) is not None and (targets.names or targets.classes):
            changes |= {"y": targets.rows([index]), "target_names": targets.names}
            changes["class_names"] = targets.classes
        graph = copy.copy(given) if changes else given
        for key, value in changes.items():
            graph[key] = value
        return graph

    def _follow(self, task: str | None, record: dict[str, Any]) -> None:
        super()._follow(task, record)
        self._report_unseen_kinds(self._record | record)

    def _report_unseen_kinds(self, record: dict[str, Any]) -> None:
        # Do not warn about the training file itself, whose held-out graphs may have rare kinds.
        if "kinds" not in record or record.get("source") == self._source.digest:
            return
        unseen = kinds_in(self._source.graphs) - set(record["kinds"]) - self._reported
        if unseen:
            self._reported |= unseen
            kinds = [kind.replace("=", ": ") for kind in sorted(unseen)]
            numbered = enumerate(self._source.graphs)
            rows = [g.get("row", place) for place, g in numbered if kinds_in([g]) & unseen]
            warn(
                f"The model has never seen a node or edge with these features ({listed(kinds)}). "
                f"Its predictions are therefore guesses for {self._source.located(rows)}."
            )

    def _staged(self) -> np.ndarray:
        """Return each graph's stage: "train", "val", "test", or "" if it has no label."""
        graphs, targets = self._source.graphs, self._labelled()
        labelled = np.flatnonzero(targets.counts)
        stages, draw = np.full(len(graphs), "", object), (self._fold, self._folds, self.seed)
        needed = {"scaffold": "smiles", "file": "split"}.get(self._split)
        if needed and not all(needed in graph for graph in graphs):
            raise ValueError(
                Message(
                    "For `split={!r}` every graph needs its {} attribute, and some have none. Pass "
                    "`split='random'`.",
                    self._split,
                    needed,
                )
            )
        if self._split == "random":
            labels = targets.y[labelled].numpy() if targets.kind == CLASSES else None
            stages[labelled] = split_by_fold(labels, len(labelled), *draw)
        elif self._split == "scaffold":
            scaffolds = [scaffold_of(graphs[i].smiles) for i in labelled]
            stages[labelled] = split_by_group(scaffolds, *draw)
        else:
            stages[labelled] = [graphs[i].split if needed else "test" for i in labelled]
        return stages

    def _described(self) -> dict[str, Any]:
        targets = {} if self._targets is None else self._targets.described()
        return self._columns | targets | {"source": self._source.digest}

    @property
    def _draws_split(self) -> bool:
        return self._split in ("random", "scaffold")

    def _test_everything(self) -> None:
        self._split = "test"
        self._prepare()

    def _for_checkpoints(self) -> dict[str, Any]:
        return self._source.paths | {"trained_on": self._described()}

    def _splits(self) -> Splits | None:
        return partial(by_fold, self._folds, self.seed) if self._draws_split else None

    def _in_stage(self, stage: str) -> np.ndarray:
        if self._target_error is not None:
            raise self._target_error
        if not (picked := np.asarray(self._stages == stage)).any():
            raise ValueError(
                f"The {self._split} split has no labelled graphs for {stage}. "
                + Message("Assign some graphs to it, or pass `split='random'`.")
            )
        return picked

    def _loader(self, stage: str) -> DataLoader:
        picked, targets = self._in_stage(stage), self._labelled()
        items = {i: _without(self.graphs[i], *_NAMES) for i in np.flatnonzero(picked).tolist()}
        samples = (targets.counts.numpy() * picked).tolist()
        shuffle_seed = self.seed if stage == "train" else None
        return sharded_loader(self, items.__getitem__, samples, self.batch_size, shuffle_seed)


def record_of_named(name: str, root: str | None, attributes: bool) -> dict[str, Any]:
    """Return what a classifier's checkpoint records about a TU data set that is on disk."""
    folder = named_folder(name, root, download=False)
    return GraphDataModule(folder, attributes=attributes, task=CLASSIFICATION)._described()


def _without(graph: Data, *keys: str) -> Data:
    kept = copy.copy(graph)
    for key in keys:
        del kept[key]
    return kept
