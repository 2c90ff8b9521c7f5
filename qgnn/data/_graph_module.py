"""Feed many graphs to Lightning."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

from qgnn._support.checks import check_choice, check_count
from qgnn._support.warnings import warn
from qgnn.data._collections.molecules import scaffold_of
from qgnn.data._graph_source import source_of
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._loading import sharded_loader, whole_loader
from qgnn.data._read.text import listed
from qgnn.data._splits import split_by_fold, split_by_group
from qgnn.data._targets import CLASSES, CLASSIFICATION, settled
from qgnn.data._tu import named_folder
from qgnn.data._vocabulary import aligned, kinds_in, learned

# These are the same for every graph, and would only slow down each batch.
_NAMES = ("feature_names", "edge_feature_names", "target_names", "class_names")


class GraphDataModule(LabelledDataModule):
    """Serves batches of graphs: one fold tests, the next validates and the rest train.

    Predicting needs neither targets nor a split, and gives a row for each row of the file.

    Args:
        dataset: A file or folder for ``read_graphs``, the name of a TU data set, or graphs that
            each have ``x`` and, to train, ``y``.
        root: Where to look for a named data set.
        batch_size: Graphs in one step, over all processes.
        fold: The test fold, from 0. For a scaffold split, each number draws another.
        folds: The number of folds, so that the default holds out a tenth twice.
        seed: Seeds the folds and the order of batches.
        attributes, target, task: As in ``read_graphs``.
        reader: Its other arguments, such as ``{"smiles": "structure"}``.
        split: ``"random"``, which is stratified for classes; ``"scaffold"``, which keeps molecules
            with the same rings together; ``"file"``, which takes each graph's own ``split``; or
            ``"test"``, which tests on all graphs. By default it is the file's, if there is one.
        standardize_features: Give each numeric feature of nodes and edges the mean 0 and the
            standard deviation 1 on the training graphs. One-hot columns stay as they are.
        metric: The score to report: ``"acc"`` or ``"auc"``, or for numbers ``"rmse"`` or ``"mae"``.
            By default yes-or-no labels of molecules get the ROC AUC.
        trained_on: What a checkpoint records so that other graphs get the same columns and classes.
    """

    _of = "Graph"

    def __init__(
        self,
        dataset: str | Path | Sequence[Data] = "MUTAG",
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
    ) -> None:
        super().__init__(task, metric, trained_on)
        check_count("batch_size", batch_size)
        check_count("folds", folds, 3)
        check_choice("split", split, (None, "random", "scaffold", "file", "test"))
        if fold not in range(folds):
            raise ValueError(f"fold is {fold}; pass one from 0 to {folds - 1}.")
        self.batch_size, self.seed, self._fold, self._folds = batch_size, seed, fold, folds
        self._source = source_of(dataset, root, attributes, target, task, reader or {})
        first = self._source.graphs[0]
        self._split = split or ("file" if "split" in first and "row" in first else "random")
        self._standardizes, self._prefers_auc = standardize_features, "smiles" in first
        self._reported: set[str] = set()
        self._prepare()

    @property
    def num_features(self) -> int:
        return int(self.graphs[0].num_node_features)

    @property
    def num_edge_features(self) -> int:
        return int(max(self.graphs, key=lambda graph: graph.num_edges).num_edge_features)

    def _summary(self, with_split: bool) -> str:
        """Say what was read, what is to be predicted, and how the graphs are split."""
        parts = [self._source.summary]
        if with_split and self._targets is not None and self._stages is not None:
            sizes = (int((self._stages == stage).sum()) for stage in ("train", "val", "test"))
            parts.append(f"predicting {self._targets}")
            parts.append(
                "{:,} train, {:,} validate and {:,} test".format(*sizes) + f" ({self._split})"
            )
        return "; ".join(parts)

    def train_dataloader(self) -> DataLoader:
        return self._loader("train", self.seed)

    def val_dataloader(self) -> DataLoader:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader:
        graphs = [_without(graph, *_NAMES, "y") for graph in self.graphs]
        return whole_loader(self._source.with_invalid_rows(graphs), self.batch_size)

    def _prepare(self) -> None:
        known, self._targets, self._obstacle = self._known, None, None
        self._stages: np.ndarray | None = None
        try:
            self._targets = settled(self._source.targets(known), self._task, known, self._of)
            self._doubt = self._targets.doubt
            self._stages = self._staged()
        except ValueError as error:
            # Predicting must work without labels, so this waits until they are needed.
            self._obstacle = error
        graphs = self._source.graphs
        trains = [] if self._stages is None else np.flatnonzero(self._stages == "train").tolist()
        training = [graphs[index] for index in trains] or graphs
        self._columns = known if known.get("features") else learned(training, self._standardizes)
        self.graphs = [self._served(index, graph) for index, graph in enumerate(graphs)]

    def _served(self, index: int, given: Data) -> Data:
        changes = aligned(given, self._columns)
        if "edge_index" in given and not given.num_edges:
            # An empty list gives floats, and would make those of its whole batch.
            changes["edge_index"] = given.edge_index.new_zeros(2, 0, dtype=torch.long)
        if (targets := self._targets) is not None and (targets.names or targets.classes):
            changes |= {"y": targets.rows([index]), "target_names": targets.names}
            changes["class_names"] = targets.classes
        graph = copy.copy(given) if changes else given
        for key, value in changes.items():
            graph[key] = value
        return graph

    def _follow(self, task: str | None, known: dict[str, Any]) -> None:
        super()._follow(task, known)
        self._report_unseen_kinds(self._known | known)

    def _report_unseen_kinds(self, known: dict[str, Any]) -> None:
        # In the training file itself, a kind that only held-out graphs have is no news.
        if "kinds" not in known or known.get("source") == self._source.digest:
            return
        unseen = kinds_in(self._source.graphs) - set(known["kinds"]) - self._reported
        if unseen:
            self._reported |= unseen
            kinds = [kind.replace("=", " ") for kind in sorted(unseen)]
            numbered = enumerate(self._source.graphs)
            rows = [g.get("row", place) + 1 for place, g in numbered if kinds_in([g]) & unseen]
            warn(
                f"The model has never seen {listed(kinds)}. Its predictions are guesses for the "
                f"{len(rows):,} graph(s) with such a node or edge, which counting from 1 are "
                f"{listed(rows)}."
            )

    def _staged(self) -> np.ndarray:
        """Return each graph's stage, which is empty if it has no label."""
        graphs, targets = self._source.graphs, self._labelled()
        labelled = np.flatnonzero(targets.counts)
        stages, draw = np.full(len(graphs), "", object), (self._fold, self._folds, self.seed)
        needed = {"scaffold": "smiles", "file": "split"}.get(self._split)
        if needed and not all(needed in graph for graph in graphs):
            raise ValueError(
                f"For split={self._split!r} every graph needs its {needed}, which these lack. Pass "
                "split='random'."
            )
        if self._split == "random":
            labels = targets.y[labelled].numpy() if targets.kind == CLASSES else None
            stages[labelled] = split_by_fold(labels, len(labelled), *draw)
        elif self._split == "scaffold":
            stages[labelled] = split_by_group(
                [scaffold_of(graphs[i].smiles) for i in labelled], *draw
            )
        else:
            stages[labelled] = [graphs[i].split if needed else "test" for i in labelled]
        return stages

    def _described(self) -> dict[str, Any]:
        targets = {} if self._targets is None else self._targets.described()
        return {"source": self._source.digest} | self._columns | targets

    def _training_targets(self) -> torch.Tensor:
        return self._labelled().y[self._in_stage("train")]

    def _for_checkpoints(self) -> dict[str, Any]:
        """Return the arguments that let a checkpoint find and read these files from anywhere."""
        return self._source.paths | {"trained_on": self._described()}

    def _split_argument(self) -> tuple[str, int]:
        """Return the argument that gives another split, and how many there are."""
        return "fold", self._folds if self._split in ("random", "scaffold") else 1

    def _in_stage(self, stage: str) -> np.ndarray:
        if self._obstacle is not None:
            raise self._obstacle
        if not (picked := np.asarray(self._stages == stage)).any():
            raise ValueError(
                f"The {self._split} split has no labelled graphs for {stage}. Mark some so, or "
                "pass split='random'."
            )
        return picked

    def _loader(self, stage: str, seed: int | None = None) -> DataLoader:
        picked, targets = self._in_stage(stage), self._labelled()
        items = {i: _without(self.graphs[i], *_NAMES) for i in np.flatnonzero(picked).tolist()}
        samples = (targets.counts.numpy() * picked).tolist()
        return sharded_loader(self, items.__getitem__, samples, self.batch_size, seed)


def record_of_named(name: str, root: str | None, attributes: bool) -> dict[str, Any]:
    """Return what a classifier records of a TU data set that is on disk."""
    folder = named_folder(name, root, download=False)
    return GraphDataModule(folder, attributes=attributes, task=CLASSIFICATION)._described()


def _without(graph: Data, *keys: str) -> Data:
    kept = copy.copy(graph)
    for key in keys:
        del kept[key]
    return kept
