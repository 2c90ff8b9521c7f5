"""Train any graph network to predict the classes or the numbers of nodes."""

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import MessagePassing

from qgnn._support.checks import check_count, check_range
from qgnn._support.warnings import warn
from qgnn.data import NodeDataModule
from qgnn.data._targets import CLASSES, CLASSIFICATION, REGRESSION
from qgnn.operators._filters import degree_of
from qgnn.training._contract import scored_nodes, seed_count
from qgnn.training._supervised import SupervisedTask


class NodeTask(SupervisedTask):
    _of = "Node"

    def forward(self, data: Data) -> Tensor:
        return self._in_units(self._network_outputs(data))

    def predict_step(self, batch: Data) -> Tensor:
        return super().predict_step(batch)[: seed_count(batch)]

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data, reach = self.trainer.datamodule, _reach(self.network)  # type: ignore[attr-defined]
        cut = stage != "predict" and isinstance(data, NodeDataModule) and data._part_count > 1
        if cut and data.hops < reach:
            warn(
                f"The network looks {reach} edges away, and the graph's parts reach {data.hops}, "
                f"so outputs near the cuts are inexact. Give the data hops={reach}."
            )

    def _samples(self, batch: Data, stage: str) -> tuple[Tensor, Tensor | None]:
        return scored_nodes(batch, stage), batch.batch

    def _scored_outputs(self, batch: Data, stage: str) -> Tensor:
        """Where each node is a circuit of its own, only those that are scored are run."""
        if not ("nodes" in self._call.arguments and getattr(self.network, "per_node", False)):
            return self(batch)
        picked = scored_nodes(batch, stage)
        rows = self._in_units(self._network_outputs(batch, nodes=picked))
        return rows.new_zeros(len(picked), rows.shape[1]).index_put((picked,), rows)


class NodeClassifier(NodeTask):
    """Cross-entropy on the masked nodes, with Adam. Logs ``{train,val,test}_{loss,acc}``.

    If ``y`` has several yes-or-no labels for each node, with NaN for gaps, each has one output, and
    their mean ROC AUC is logged too.

    Args:
        network: Maps ``(x, edge_index)`` to logits. It also gets the data's ``edge_weight``,
            ``edge_attr`` and ``batch``, if it takes them.
        lr: The learning rate.
        weight_decay: Applies to classical weights. An angle of zero is no simpler than another.
        angle_lr: The learning rate of circuit angles, if it differs; or one for each ansatz.
        consistency: The weight of a term that needs no labels: on every node, the prediction under
            dropout is drawn towards a sharpened copy of the one without.
        temperature: Divides that copy's logits.
        warmup_epochs: Over how many epochs that weight rises from zero.
        confidence: If given, that term is a cross-entropy in place of a squared distance, and only
            on the nodes whose likeliest class has at least this probability.
        filter_lr: The learning rate of trained ``powers``, if it differs. They have no decay.
        schedule: ``"constant"``, or ``"cosine"`` to lower all rates to zero by the last epoch.
    """

    _task = CLASSIFICATION

    def __init__(
        self,
        network: torch.nn.Module,
        lr: float = 0.01,
        weight_decay: float = 5e-4,
        angle_lr: float | list[float] | None = None,
        *,
        consistency: float = 0.0,
        temperature: float = 0.5,
        warmup_epochs: int = 100,
        confidence: float | None = None,
        filter_lr: float | None = None,
        schedule: str = "constant",
    ) -> None:
        super().__init__(network, lr, weight_decay, angle_lr, filter_lr, schedule)
        self.save_hyperparameters(logger=False, ignore=["network"])
        check_range("consistency", consistency)
        check_range("temperature", temperature, 1e-3)
        check_count("warmup_epochs", warmup_epochs)
        self.consistency, self.temperature = consistency, temperature
        check_range("confidence", confidence or 0, 0, 1)
        self.confidence, self.warmup_epochs = confidence, warmup_epochs

    def training_step(self, batch: Data) -> Tensor:
        if not self.consistency:
            return super().training_step(batch)
        with torch.no_grad():
            steady = self.eval()(batch)
        logits, target = self.train()(batch), (steady / self.temperature).softmax(-1)
        if self._kind(logits, batch) != CLASSES:
            raise ValueError(
                "consistency is for one class of several. Set it to 0 for these labels."
            )
        if self.confidence is None:
            spread = (logits.softmax(-1) - target).square().sum(-1)
        else:
            is_sure = steady.softmax(-1).amax(-1) >= self.confidence
            spread = -(target * logits.log_softmax(-1)).sum(-1) * is_sure
        weight = self.consistency * min(1, self.current_epoch / self.warmup_epochs)
        return self._score(logits, batch, "train") + weight * spread.mean()


class NodeRegressor(NodeTask):
    """Predicts numbers for the masked nodes. Logs ``{train,val,test}_{loss,rmse,mae}``.

    ``y`` has one or several targets for each node, with NaN for gaps, and the network one output
    for each. It learns them in standard deviations of the training targets, while predictions and
    errors are in the targets' own units. The arguments are as in :class:`NodeClassifier`.
    """

    _task = REGRESSION

    def __init__(
        self,
        network: torch.nn.Module,
        lr: float = 0.01,
        weight_decay: float = 5e-4,
        angle_lr: float | list[float] | None = None,
        *,
        filter_lr: float | None = None,
        schedule: str = "constant",
    ) -> None:
        super().__init__(network, lr, weight_decay, angle_lr, filter_lr, schedule)
        self.save_hyperparameters(logger=False, ignore=["network"])


def _reach(module: torch.nn.Module) -> int:
    """Count the edges that a network looks along, taking its layers to run one after another."""
    if (powers := getattr(module, "powers", None)) is not None:
        return degree_of(powers)
    if isinstance(hops := getattr(module, "hops", None), int):
        return hops
    if isinstance(module, MessagePassing):
        return getattr(module, "K", 1)
    return sum(map(_reach, module.children()))
