"""The base of ``NodeDataModule`` and ``LinkDataModule``: one graph, and its nodes' features."""

import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import is_undirected, to_undirected

from qgnn._support.files import absolute
from qgnn._support.warnings import warn
from qgnn.data._datasets import is_file, load_graph
from qgnn.data._features import Moments, Scaling
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._node_order import node_order
from qgnn.data._read.targets import LabelError, MissingLabelError
from qgnn.data._read.titles import split_names
from qgnn.data._synthetic import one_hot_features
from qgnn.data._targets import CLASSES, CLASSIFICATION, REGRESSION


class OneGraphDataModule(LabelledDataModule):
    """Reads a graph as a trained model's was read, and gives its nodes the same features."""

    data: Data
    # The argument of read_graph that names the columns to predict.
    _label_option: str
    _tests_everything: bool

    def _set_source(
        self,
        dataset: str | Path | Data,
        root: str | None,
        nodes: str | Path | None,
        reader: dict[str, Any],
        scaling: Scaling,
    ) -> None:
        self._paths = {"dataset": dataset, "nodes": nodes} if is_file(dataset) else {"root": root}
        self._source, self._reader = (dataset, root, nodes), reader
        standardize = bool(reader.pop("standardize", False))
        self._given_scaling = scaling._replace(standardize=scaling.standardize or standardize)

    @property
    def num_features(self) -> int:
        """The number of features of each node."""
        return int(self.data.x.shape[1])

    @property
    def num_edge_features(self) -> int:
        """The number of features of each edge, which is 0 if there are none."""
        return int(self.data.num_edge_features)

    @property
    def _places(self) -> Tensor:
        """Each node's number in the model's training graph, or else its own number."""
        return torch.from_numpy(self._order.nodes.argsort())

    def _already_serves(self, task: str | None, record: dict[str, Any]) -> bool:
        has_other_order = record.get("source", self._order.digest) != self._order.digest
        seems_new = record != self._record and has_other_order
        is_reordered = seems_new and node_order(self.data, record).digest == record["source"]
        return not is_reordered and super()._already_serves(task, record)

    def _read(self) -> Data:
        self._scaling = self._scaling_as_trained()
        self._label_error: LabelError | None = None
        graph = self._loaded()
        self._order = node_order(graph, self._record)
        return graph

    def _scaling_as_trained(self) -> Scaling:
        """Return the given scaling, plus any scaling of rows that the model was trained with.

        Scaling that the model was not trained with stays on, since its training data may have been
        scaled beforehand.
        """
        given = self._given_scaling
        trained = self._record.get("row_scaling", given.of_rows)
        for name in set(given.of_rows) - set(trained):
            warn(
                f"The model was trained without {name}_features. Leave it out, unless the "
                "training data had been scaled in that way already."
            )
        return given._replace(**dict.fromkeys(trained, True))

    def _loaded(self) -> Data:
        dataset, root, nodes = self._source
        reader, names, key = dict(self._reader), self._trained_targets, self._label_option
        if is_file(dataset):
            reader |= self._reading_as_trained()
            if names and key not in reader and not reader.get("label_separator"):
                reader[key] = names if len(names) > 1 else names[0]
            if task := self._reading_task(reader.get(key)):
                reader["task"] = task
        with warnings.catch_warnings():
            if self._scaling.needs_precision and is_file(dataset):
                warnings.filterwarnings("ignore", ".*standardize=True")
                # Single precision would lose the differences within a column of large values.
                reader.setdefault("dtype", torch.float64)
            try:
                return load_graph(dataset, root, nodes=nodes, **reader)
            except LabelError as error:
                label, is_absent = reader.get(key), isinstance(error, MissingLabelError)
                if is_absent and isinstance(label, str) and len(names := split_names(label)) > 1:
                    self._reader[key] = names
                    return self._loaded()
                if not self._record:
                    raise
                # A trained model can predict without labels, so the error waits until it scores.
                self._label_error = None if is_absent else error
                reader |= self._without_labels(is_absent)
                return load_graph(dataset, root, nodes=nodes, **reader)

    def _reading_as_trained(self) -> dict[str, Any]:
        """Return the reader's options that a trained model has settled."""
        return {"features": self._record["features"]} if self._record.get("features") else {}

    @property
    def _trained_targets(self) -> list[str] | None:
        """The columns that a trained model predicts."""
        return self._record.get("targets")

    def _without_labels(self, are_absent: bool) -> dict[str, Any]:
        """Return the options that read a file without its labels, and make no input of them."""
        raise NotImplementedError

    def _reading_task(self, label: Any) -> str | None:
        """Return what the reader is told of the labels. A classifier alone does not settle that."""
        if self._record.get("kind") == CLASSES and self._task != REGRESSION:
            return CLASSIFICATION
        return REGRESSION if self._task == REGRESSION and label else self._given_task

    def _set_features(self, graph: Data) -> None:
        """Scale the graph's features, or give each node a one-hot feature if there are none."""
        self._digest = None if "x" in graph else self._order.digest
        if self._record.get("nodes", self._digest) != self._digest:
            problem = (
                "The model was trained with other features than this graph has. A model that is "
                "trained without a node table knows each node only by its name, so it applies only "
                "to a graph with the same nodes."
            )
            if self._given_record:
                raise ValueError(problem)
            # A model from a script may well ignore the features.
            warn(problem)
        x = graph.x if "x" in graph else one_hot_features(graph.num_nodes, self._places)
        learns_scales = "nodes" not in self._record and self._digest is None
        self._moments: Moments | None
        graph.x, self._moments = self._scaling.applied(
            x, self._record.get("moments"), learns_scales
        )

    def _described(self) -> dict[str, Any]:
        columns = {"features": self.data.get("feature_names"), "nodes": self._digest}
        columns["row_scaling"] = self._scaling.of_rows
        columns |= {"source": self._order.digest, "node_order": self._order.ranks}
        targets = {} if self._targets is None else self._targets.described()
        return columns | targets | ({"moments": self._moments} if self._moments else {})

    def _for_checkpoints(self) -> dict[str, Any]:
        paths = {key: absolute(path) for key, path in self._paths.items() if path}
        return paths | ({"trained_on": self._described()} if "dataset" in paths else {})

    def _test_everything(self) -> None:
        self._tests_everything = True
        self._prepare()


def tensors_of(graph: Data) -> Data:
    """Return only the tensors, since Lightning would walk through every name on every step."""
    return Data(**{key: value for key, value in graph if isinstance(value, Tensor)})


def make_undirected(data: Data) -> None:
    """Make the graph undirected. Opposite edges add their weights, and merge their features."""
    edges, size = data.edge_index, data.num_nodes
    if is_undirected(edges, data.edge_weight, size):
        return
    data.edge_index, data.edge_weight = to_undirected(edges, data.edge_weight, size)
    if data.edge_attr is not None:
        merge = "mean" if data.edge_attr.is_floating_point() else "max"
        data.edge_attr = to_undirected(edges, data.edge_attr, size, merge)[1]
