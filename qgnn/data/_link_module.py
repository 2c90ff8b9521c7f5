"""Feed one graph to Lightning, with pairs of its nodes as the rows to predict."""

import copy
from collections.abc import Sequence
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.transforms import BaseTransform

from qgnn._support.checks import check_choice, check_count, check_range
from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._datasets import is_file
from qgnn.data._features import Scaling
from qgnn.data._link_graph import (
    edges_of,
    fingerprint,
    has_direction,
    inputs_of,
    sides_of,
    take_edge_targets,
    transformed,
)
from qgnn.data._link_rows import MissingLinks, PairRows
from qgnn.data._loading import only, process_count, sharded_loader, single_loader
from qgnn.data._one_graph_module import OneGraphDataModule, make_undirected, tensors_of
from qgnn.data._pairs import STAGES, TEST, TRAIN, node_hashes, pair_hashes, split_pairs
from qgnn.data._read.pairs import Pairs, numbered_pairs
from qgnn.data._read.text import listed
from qgnn.data._splits import RandomSplit, Splits, by_split_seed
from qgnn.data._targets import CLASSES, CLASSIFICATION, EDGE, FLAGS, Targets, settled

_SUGGESTIONS = 10


class LinkDataModule(OneGraphDataModule):
    """A Lightning DataModule for predicting a graph's missing links, or a target for each edge.

    Without a ``target``, the edges are positive samples, and as many pairs without an edge are
    negative samples. With one, the rows are the edges as the file lists them, and that column is
    never an input. A held-out edge is removed from the graph in both directions.

    Each batch holds the training graph, the pairs as ``edge_label_index`` ``[2, P]``, and their
    targets as ``edge_label``. The training negatives are drawn anew for each epoch. In a loop of
    your own, call the loader's ``sampler.set_epoch``.

    Args:
        dataset: A name for :func:`load_dataset`, a file for :func:`read_graph`, or a PyG ``Data``.
            A graph without features gets a one-hot feature for each node. If it has ``bipartite``,
            each node's side as 0 or 1, then negative samples and suggestions join the two sides.
        root: The folder of named data sets, as in :func:`load_dataset`.
        nodes: A table of node features, if ``dataset`` is a file.
        reader: Other arguments of :func:`read_graph`, such as ``{"directed": True}``.
        target: The edge file's column to predict, or a list of columns. For a ``Data`` it names an
            attribute with a row for each edge, and defaults to ``edge_label`` if there is one.
        task: ``"classification"`` reads whole numbers as classes, however many distinct values
            there are, and ``"regression"`` reads them as numbers.
        val_share: The fraction of the edges for validation.
        test_share: The fraction of the edges for testing.
        split_seed: The seed of the split, of the negative samples and of ``transform``.
        split: ``"test"`` tests on every edge that has a ``target``, and implies ``keep_edges``.
        keep_edges: Whether to hold out only the edges' ``target``, and leave the edges themselves
            in the graph. That suits a graph whose edges are all known in advance.
        transform: A PyG transform, such as a positional encoding, that is applied to the training
            graph after the split. Any node attribute that it adds is appended to ``x``.
        batch_size: The most pairs in one step. Each step runs the network on the whole graph.
        normalize_features: As in :class:`NodeDataModule`.
        sparse_features: As in :class:`NodeDataModule`.
        standardize_features: As in :class:`NodeDataModule`.
        adapt_features: As in :class:`NodeDataModule`.
        undirected: Whether to ignore the edges' directions, as a spectral filter needs. The weights
            of opposite edges are added.
        metric: The score to report and to select the best epoch by: ``"auc"`` or ``"ap"`` for links
            and two classes, ``"acc"`` for classes, and ``"rmse"`` or ``"mae"`` for numbers.
        pairs: The pairs that ``predict`` scores: a file with two columns of node names, or a list
            of such pairs. The default is every edge if there is a ``target``.
        top: How many new links ``predict`` suggests for each node, if there are neither ``pairs``
            nor a ``target``. The default is 10.
        trained_on: As in :class:`NodeDataModule`. A checkpoint records this argument.

    Attributes:
        data: The training graph, as the network receives it.

    >>> data = LinkDataModule("karate")
    >>> batch = next(iter(data.test_dataloader()))
    >>> batch.edge_index.shape, batch.edge_label_index.shape  # 66 of 78 edges; 8 + 8 test pairs
    (torch.Size([2, 132]), torch.Size([2, 16]))
    """

    _of = EDGE
    _label_option = "edge_label"
    _prefers_auc = True
    _has_given_split = False
    _metrics: ClassVar = OneGraphDataModule._metrics | {
        CLASSES: ("acc", "auc", "ap"),
        FLAGS: ("auc", "ap", "acc"),
    }

    def __init__(
        self,
        dataset: str | Path | Data = "karate",
        root: str | None = None,
        *,
        nodes: str | Path | None = None,
        reader: dict[str, Any] | None = None,
        target: str | int | list[str] | None = None,
        task: str | None = None,
        val_share: float = 0.05,
        test_share: float = 0.1,
        split_seed: int = 0,
        split: str | None = None,
        keep_edges: bool = False,
        transform: BaseTransform | None = None,
        batch_size: int = 2**19,
        normalize_features: bool = False,
        sparse_features: bool = False,
        standardize_features: bool = False,
        adapt_features: bool = False,
        undirected: bool = False,
        metric: str | None = None,
        pairs: str | Path | Sequence[Sequence[Any]] | None = None,
        top: int | None = None,
        trained_on: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(task, metric, trained_on)
        check_range("val_share", val_share, 0, 1)
        check_range("test_share", test_share, 0, 1 - val_share)
        check_count("split_seed", split_seed, 0)
        check_count("batch_size", batch_size)
        check_choice("split", split, (None, "test"))
        self.batch_size, self.pairs, self.top = batch_size, pairs, top
        self._random_split = RandomSplit(val_share, test_share, split_seed)
        self._tests_everything, self._keeps_edges = split == "test", keep_edges
        self._transform, self._undirected = transform, undirected
        reader = dict(reader or {}) | ({} if target is None else {"edge_label": target})
        self._attribute = None if is_file(dataset) else reader.pop("edge_label", None)
        scaling = Scaling(standardize_features, adapt_features, normalize_features, sparse_features)
        self._set_source(dataset, root, nodes, reader, scaling)
        self._prepare()

    def predict_dataloader(self) -> DataLoader:
        """Return a loader whose one batch asks for ``pairs``, or for each node's ``top`` links."""
        return single_loader(self._query(self.pairs, self.top))

    @property
    def _targets(self) -> Targets | None:  # type: ignore[override]
        return None if self._rows is None else self._rows.targets

    @property
    def _trained_targets(self) -> list[str] | None:
        return None if self._record.get("missing_links") else self._record.get("targets")

    def _without_labels(self, are_absent: bool) -> dict[str, Any]:
        return {"edge_label": []} | ({} if self._record.get("weighted") else {"weight": False})

    def _already_serves(self, task: str | None, record: dict[str, Any]) -> bool:
        is_other_job = record.get("missing_links", self._predicts_links) != self._predicts_links
        must_adapt = record != self._record and (is_other_job or self._is_new_to(record))
        return not must_adapt and super()._already_serves(task, record)

    def _reading_as_trained(self) -> dict[str, Any]:
        """The reader's guess at the direction could differ from one file to the next."""
        is_settled = "directed" in self._record and not self._undirected
        direction = {"directed": self._record["directed"]} if is_settled else {}
        return super()._reading_as_trained() | ({} if "directed" in self._reader else direction)

    def _prepare(self) -> None:
        graph = self._read()
        knows_targets = "kind" in self._record and self._record.get("missing_links") is False
        self._listed, given = take_edge_targets(graph, self._attribute, knows_targets)
        self._predicts_links = given is None and not knows_targets
        if self._undirected:
            make_undirected(graph)
        self._graph, self._sides = graph, sides_of(graph)
        self._directed = not self._undirected and has_direction(graph)
        self._names = graph.get("node_names") or range(graph.num_nodes)
        of_nodes, edges = node_hashes(self._names), edges_of(graph)
        self._edge_digest = f"{int(np.unique(pair_hashes(edges, of_nodes)).sum()):016x}"
        self._rows: PairRows | None = None
        self._target_error = None
        try:
            if self._predicts_links:
                self._rows = self._missing_links(edges, of_nodes)
            else:
                self._rows = self._labelled_edges(given, of_nodes)
        except ValueError as error:
            # A trained model can predict on a graph that cannot be split, or has no targets.
            if not self._record:
                raise
            self._target_error = error
        is_hidden = np.zeros(edges.shape[1], bool)
        if self._rows is not None and not (self._keeps_edges or self._tests_everything):
            is_hidden = self._rows.are_held_out(edges, graph.num_nodes)
        self.data = self._served(~is_hidden)

    def _missing_links(self, edges: np.ndarray, of_nodes: np.ndarray) -> PairRows:
        if self._keeps_edges or self._tests_everything or self._given_task:
            raise ValueError(
                Message(
                    "`keep_edges`, `split` and `task` apply to a column of the edges. Name one "
                    "with `target`, or leave them out to predict missing links."
                )
            )
        return MissingLinks(edges, of_nodes, self._sides, self._directed, self._random_split)

    def _labelled_edges(self, given: dict[str, Any] | None, of_nodes: np.ndarray) -> PairRows:
        if given is None:
            raise self._label_error or ValueError(
                f"The edges lack {listed(self._trained_targets or ['the target'])}, which the "
                + Message("model predicts. Name it with `target`, or only predict.")
            )
        if "kind" in self._record and self._record.get("missing_links"):
            raise ValueError(
                Message("The model predicts missing links, and no column. Leave out `target`.")
            )
        given |= {"are_classes": self._given_task == CLASSIFICATION}
        targets = settled(given, self._task, self._record, self._of)
        self._target_warning = targets.warning
        is_labelled = (targets.counts > 0).numpy()
        stages = np.where(is_labelled, TEST, -1)
        if not self._tests_everything:
            val_share, test_share, seed = self._random_split
            hashes = pair_hashes(self._listed[:, is_labelled], of_nodes, seed)
            stages[is_labelled] = split_pairs(hashes, val_share, test_share, "labelled edge(s)")
        return PairRows(self._listed, targets, stages)

    def _served(self, kept: np.ndarray) -> Data:
        """Return the graph of these edges. Nothing else of the edges reaches a network."""
        graph = inputs_of(self._graph, torch.from_numpy(kept))
        if self._transform is not None:
            graph = transformed(graph, self._transform, self._random_split.seed)
        self._set_features(graph)
        described = ("node_names", "display_names", "feature_names", "summary", "read_as")
        return graph.update({key: self._graph[key] for key in described if key in self._graph})

    def _follow(self, task: str | None, record: dict[str, Any]) -> None:
        then = record.get("transformed")
        if then is not None and self._transform is None:
            raise ValueError(
                Message(
                    "The model was trained on features from a transform, which this data lacks. "
                    "Pass the same `transform` as in training."
                )
            )
        super()._follow(task, record)
        if then is None or self._is_new_to(record):
            return
        now = fingerprint(self.data.x, self._places)
        if not np.allclose(now, then, atol=0.01 * np.abs(then).max()):
            warn(
                "The features differ from those that the model was trained with. Use the same "
                "split and the same transform, and one that gives the same result every time."
            )

    def _described(self) -> dict[str, Any]:
        of_edges: dict[str, Any] = {
            "missing_links": self._predicts_links,
            "edges": self._edge_digest,
            "directed": self._directed,
            "weighted": "edge_weight" in self._graph,
        }
        if self._transform is not None:
            of_edges["transformed"] = fingerprint(self.data.x, self._places)
        return super()._described() | of_edges

    def _is_new_to(self, record: dict[str, Any]) -> bool:
        return bool(record.get("edges", self._edge_digest) != self._edge_digest)

    @property
    def _draws_split(self) -> bool:
        return self._can_test_everything and not self._tests_everything

    @property
    def _can_test_everything(self) -> bool:
        """Links are predicted from other links, so some must stay in the graph."""
        return not self._predicts_links

    def _split_bytes(self) -> bytes:
        return np.array([*self._random_split, self._tests_everything], float).tobytes()

    def _splits(self) -> Splits:
        return by_split_seed

    def _test_rows(self) -> Tensor:
        return torch.from_numpy(self._labelled_rows.pairs)[:, self._in_stage("test")]

    @property
    def _labelled_rows(self) -> PairRows:
        self._labelled()
        assert self._rows is not None
        return self._rows

    def _in_stage(self, stage: str) -> Tensor:
        return torch.from_numpy(self._labelled_rows.stages == STAGES.index(stage))

    def _scored(self, stage: str) -> str:
        if not self._predicts_links:
            return super()._scored(stage)
        return f"{self._size_of(stage):,} held-out edges against as many pairs without an edge"

    def _size_of(self, stage: str) -> int:
        """Only edges count, and not the pairs without an edge that a held-out set also has."""
        has_negatives = self._predicts_links and stage != "train"
        return super()._size_of(stage) // (2 if has_negatives else 1)

    def _loader(self, stage: str) -> DataLoader:
        rows, number, graph = self._labelled_rows, STAGES.index(stage), tensors_of(self.data)
        if not (count := rows.count(number)):
            raise ValueError(
                f"No edge is in the {stage} set. "
                + Message("Check `val_share`, `test_share` and `split`.")
            )
        # A step's pairs are chosen first, and then divided among the processes.
        processes, steps = process_count(self), -(-count // self.batch_size)
        parts = [
            part
            for step in torch.arange(count).tensor_split(steps)
            for part in step.tensor_split(processes)
        ]
        of_epoch = lru_cache(1)(partial(self._pairs_of_epoch, rows, number))

        def batch(index: int) -> Data:
            pairs, y = of_epoch(getattr(loader.sampler, "epoch", 0) if stage == "train" else 0)
            picked = parts[index]
            labelled = {"edge_label_index": pairs[:, picked], "edge_label": y[picked]}
            return copy.copy(graph).update(labelled)

        loader = sharded_loader(self, batch, list(map(len, parts)), processes)
        loader.collate_fn = only
        return loader

    def _pairs_of_epoch(self, rows: PairRows, stage: int, epoch: int) -> tuple[Tensor, Tensor]:
        """They depend only on the seed and the epoch, so a resumed fit gets the same ones."""
        random = np.random.RandomState([self._random_split.seed, epoch + 1])
        pairs, y = rows.of(stage, random)
        if stage == TRAIN and len(y) > self.batch_size:
            order = random.permutation(len(y))
            pairs, y = pairs[:, order], y[order]
        return torch.from_numpy(pairs), y

    def _query(self, pairs: Pairs | None, top: int | None) -> Data:
        """Return the batch that asks for the scores of pairs, or for each node's best new links."""
        if top is not None and (pairs is not None or not self._predicts_links):
            raise ValueError(
                Message(
                    "`top` counts the new links to suggest, so it goes with neither `pairs` nor a "
                    "model that predicts a column of the edges. Leave it out."
                )
            )
        graph, edges = self.data, edges_of(self._graph)
        if self._is_new_to(self._record):
            # No score rests on a split of another graph, so all its edges may inform the network.
            graph = self._served(np.ones(edges.shape[1], bool))
        batch = tensors_of(graph)
        if pairs is not None:
            titles, encoding = self._graph.get("end_columns"), self._reader.get("encoding")
            asked = numbered_pairs(pairs, self._names, titles, encoding)
        elif not self._predicts_links:
            asked = self._listed
        else:
            check_count("top", top := _SUGGESTIONS if top is None else top)
            asked, batch.top, batch.known_edge_index = edges[:, :0], top, torch.from_numpy(edges)
            batch.bipartite = None if self._sides is None else torch.from_numpy(self._sides)
        batch.edge_label_index = torch.from_numpy(asked)
        return batch
