"""Train any graph network to predict the classes or the numbers of nodes."""

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import MessagePassing

from qgnn._support.checks import check_count, check_range
from qgnn._support.warnings import warn
from qgnn.backends._holders import evaluating
from qgnn.data import NodeDataModule
from qgnn.data._targets import CLASSES, CLASSIFICATION, REGRESSION
from qgnn.operators._filters import degree_of
from qgnn.training._contract import scored_nodes, seed_count
from qgnn.training._supervised import SupervisedTask


class NodeTask(SupervisedTask):
    _of = "Node"

    def forward(self, data: Data) -> Tensor:
        """Return logits, or numbers in the targets' units, as ``[N, outputs]``."""
        return self._in_units(self._network_outputs(data))

    def predict_step(self, batch: Data) -> Tensor:
        return super().predict_step(batch)[: seed_count(batch)]

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data, reach = self.trainer.datamodule, _reach(self.network)  # type: ignore[attr-defined]
        cut = stage != "predict" and isinstance(data, NodeDataModule) and data._part_count > 1
        if cut and data.hops < reach:
            warn(
                f"The network uses nodes up to {reach} hops away, but each partition of the graph "
                f"includes only {data.hops}, so outputs near its border are inexact. Give the "
                f"DataModule hops={reach}."
            )

    def _samples(self, batch: Data, stage: str) -> tuple[Tensor, Tensor | None]:
        return scored_nodes(batch, stage), batch.batch

    def _scored_outputs(self, batch: Data, stage: str) -> Tensor:
        """With ``per_node``, run the circuits of the scored nodes only. Other rows are zero."""
        if not ("nodes" in self._call.arguments and getattr(self.network, "per_node", False)):
            return self(batch)
        picked = scored_nodes(batch, stage)
        rows = self._in_units(self._network_outputs(batch, nodes=picked))
        return rows.new_zeros(len(picked), rows.shape[1]).index_put((picked,), rows)


class NodeClassifier(NodeTask):
    """Trains any graph network to predict the class of each node.

    The loss is the cross-entropy on the nodes of ``train_mask``, and the optimiser is Adam. The
    task logs ``{train,val,test}_{loss,acc}``. ``predict`` returns probabilities ``[N, classes]``.

    ``y`` holds either one class for each node ``[N]``, counted from 0, or several binary labels
    ``[N, T]`` with NaN for missing values. For binary labels the network needs one output for each
    label, and their mean ROC AUC is logged too, as ``val_auc`` and ``test_auc``.

    With ``consistency``, the unlabelled nodes help too. Let p be a node's predicted probabilities
    with dropout, z its logits without dropout, and q = softmax(z / temperature). The loss then
    gains ``consistency`` times the mean of ‖p - q‖² over all nodes.

    Args:
        network: A module that maps ``(x, edge_index)`` to logits ``[N, classes]``. The data's
            ``edge_weight``, ``edge_attr``, ``batch`` and ``num_graphs`` are passed too if its
            ``forward`` has arguments of those names.
        lr: The learning rate.
        weight_decay: The L2 penalty on classical weights. Circuit angles get none, since an angle
            of zero is no simpler than any other.
        angle_lr: The learning rate of circuit angles, or a list with one rate for each ansatz. The
            default is ``lr``.
        consistency: The weight of the consistency term. Zero switches it off.
        temperature: The temperature of q. A lower one makes q sharper.
        warmup_epochs: The number of epochs over which the term's weight rises linearly from zero.
        confidence: If given, the term is the cross-entropy -Σ q log p instead. It then covers only
            nodes whose most probable class, without dropout, has at least this probability.
        filter_lr: The learning rate of a graph filter's trainable coefficients, ``powers``. The
            default is ``lr``. They get no weight decay.
        schedule: ``"constant"``, or ``"cosine"`` to lower all rates to zero by the last epoch.

    >>> from qgnn.nn import QGCN
    >>> from qgnn.training import Trainer
    >>> data = NodeDataModule("karate")
    >>> model = NodeClassifier(QGCN(data.num_features, 7, data.num_classes), lr=0.03)
    >>> trainer = Trainer(max_epochs=2, logger=False)
    >>> trainer.fit(model, data)
    >>> trainer.predict(model, data)[0].shape
    torch.Size([34, 4])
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
        with torch.no_grad(), evaluating(self):
            without_dropout = self(batch)
        logits, target = self(batch), (without_dropout / self.temperature).softmax(-1)
        if self._kind(logits, batch) != CLASSES:
            raise ValueError(
                "The consistency term needs one class for each node, but these targets are binary "
                "labels. Set consistency to 0."
            )
        if self.confidence is None:
            disagreement = (logits.softmax(-1) - target).square().sum(-1)
        else:
            is_confident = without_dropout.softmax(-1).amax(-1) >= self.confidence
            disagreement = -(target * logits.log_softmax(-1)).sum(-1) * is_confident
        weight = self.consistency * min(1, self.current_epoch / self.warmup_epochs)
        return self._score(logits, batch, "train") + weight * disagreement.mean()


class NodeRegressor(NodeTask):
    """Trains any graph network to predict one or several numbers for each node.

    ``y`` is ``[N]`` or ``[N, T]``, with NaN for missing values. The loss is the mean squared error
    on the nodes of ``train_mask``, and the optimiser is Adam. The network learns each target
    standardised by the training nodes' mean and standard deviation. Predictions, and the logged
    ``{train,val,test}_{rmse,mae}``, are converted back to the targets' original units.

    Args:
        network: A module that maps ``(x, edge_index)`` to ``[N, T]``. The data's
            ``edge_weight``, ``edge_attr``, ``batch`` and ``num_graphs`` are passed too if its
            ``forward`` has arguments of those names.
        lr: The learning rate.
        weight_decay: The L2 penalty on classical weights. Circuit angles get none.
        angle_lr: The learning rate of circuit angles, or a list with one rate for each ansatz. The
            default is ``lr``.
        filter_lr: The learning rate of a graph filter's trainable coefficients, ``powers``. The
            default is ``lr``.
        schedule: ``"constant"``, or ``"cosine"`` to lower all rates to zero by the last epoch.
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
    """Return a network's receptive field in hops, assuming that its layers run in sequence."""
    if (powers := getattr(module, "powers", None)) is not None:
        return degree_of(powers)
    if isinstance(hops := getattr(module, "hops", None), int):
        return hops
    if isinstance(module, MessagePassing):
        return getattr(module, "K", 1)
    return sum(map(_reach, module.children()))
