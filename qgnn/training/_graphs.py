"""Train any graph network to predict the classes or the numbers of whole graphs."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import scatter

from qgnn._support.checks import check_choice
from qgnn._support.warnings import warn
from qgnn.data._targets import CLASSIFICATION, REGRESSION
from qgnn.training._contract import graph_count
from qgnn.training._supervised import SupervisedTask


class GraphPredictor(SupervisedTask):
    """A :class:`GraphClassifier` or a :class:`GraphRegressor`, whichever the data's targets need.

    With it one config serves any file. Give the network the data's ``num_outputs``.

    Args:
        network: Maps ``(x, edge_index)`` to a row for each node. It also gets the data's
            ``edge_weight``, ``edge_attr``, ``batch`` and ``num_graphs``, if it takes them.
        lr, weight_decay, angle_lr, schedule: As in :class:`NodeClassifier`.
        pooling: How a graph's rows become one: ``"mean"``, ``"sum"`` or ``"max"``; or None for a
            ``network`` that takes ``batch`` and pools by itself.
    """

    _of = "Graph"
    _task: str | None = None

    def __init__(
        self,
        network: torch.nn.Module,
        lr: float = 0.01,
        weight_decay: float = 0.0,
        angle_lr: float | list[float] | None = None,
        *,
        pooling: str | None = "mean",
        schedule: str = "constant",
    ) -> None:
        super().__init__(network, lr, weight_decay, angle_lr, schedule=schedule)
        self.save_hyperparameters(logger=False, ignore=["network"])
        check_choice("pooling", pooling, ("mean", "sum", "max", None))
        self.pooling = pooling

    def forward(self, data: Data) -> Tensor:
        outputs = self._network_outputs(data, pools=self.pooling is None)
        if self.pooling is not None:
            one_graph = outputs.new_zeros(len(outputs), dtype=torch.long)
            owners = one_graph if data.batch is None else data.batch
            outputs = scatter(outputs, owners, 0, graph_count(data), self.pooling)
        return self._in_units(outputs)

    def predict_step(self, batch: Data) -> Tensor:
        """An invalid molecule keeps its row, which is NaN."""
        outputs = super().predict_step(batch)
        if "is_invalid" in batch:
            outputs = outputs.masked_fill(batch.is_invalid[:, None].bool(), torch.nan)
        return outputs

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        pooling = checkpoint.get("hyper_parameters", {}).get("pooling", self.pooling)
        if pooling != self.pooling:
            warn(
                f"The checkpoint was trained otherwise. For its outputs, pass pooling={pooling!r}."
            )

    def _samples(self, batch: Data, stage: str) -> tuple[Tensor, Tensor]:
        every = torch.arange(graph_count(batch), device=batch.y.device)
        return every, every


class GraphClassifier(GraphPredictor):
    """Cross-entropy on batches of graphs. Logs ``{train,val,test}_{loss,acc}``.

    If ``y`` has several yes-or-no labels for each graph, with NaN for gaps, each has one output,
    and their mean ROC AUC is logged too. The arguments are as in :class:`GraphPredictor`.
    """

    _task = CLASSIFICATION


class GraphRegressor(GraphPredictor):
    """Predicts numbers for graphs. Logs ``{train,val,test}_{loss,rmse,mae}``.

    ``y`` has one or several targets for each graph, with NaN for gaps, and the network one output
    for each. It learns them in standard deviations of the training targets, while predictions and
    errors are in the targets' own units. The arguments are as in :class:`GraphPredictor`.
    """

    _task = REGRESSION
