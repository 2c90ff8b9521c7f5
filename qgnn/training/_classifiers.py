"""Train any graph network to label nodes or whole graphs."""

import inspect
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.lr_scheduler import LambdaLR
from torch_geometric.data import Data
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import scatter
from torchmetrics import MeanMetric
from torchmetrics.classification import BinaryAUROC

from qgnn._support.checks import check_choice, check_count, check_range
from qgnn._support.sparse import HALVES, for_products
from qgnn._support.warnings import warn
from qgnn.backends._holders import needs_edge_attr, simulated_exactly
from qgnn.data import NodeDataModule
from qgnn.nn import QuantumClassifier
from qgnn.nn._eigen.embedding import EmbeddingSolver
from qgnn.operators._filters import degree_of
from qgnn.training._checkpoints import ResumableModule
from qgnn.training._optimizers import adam, find_angles


class _Classifier(ResumableModule):
    """Cross-entropy with Adam. Logs ``{train,val,test}_{loss,acc}``, each sample counted once."""

    def __init__(
        self,
        network: torch.nn.Module,
        lr: float,
        weight_decay: float,
        angle_lr: float | Sequence[float] | None,
    ) -> None:
        super().__init__()
        self.network = network
        self.lr, self.weight_decay = lr, weight_decay
        self.angle_lr = angle_lr
        check_range("lr", lr)
        check_range("weight_decay", weight_decay)
        for rate in self.angle_lr if isinstance(self.angle_lr, Sequence) else [self.angle_lr]:
            check_range("angle_lr", rate)
        names = [f"{s}_{figure}" for s in ("train", "val", "test") for figure in ("loss", "acc")]
        self._means = torch.nn.ModuleDict({n: MeanMetric(nan_strategy="disable") for n in names})
        self._aucs = torch.nn.ModuleDict({stage: BinaryAUROC() for stage in ("val_", "test_")})
        self._arguments = set(inspect.signature(network.forward).parameters)

    @property
    def angle_lr(self) -> Any:
        """Unless it was given, it follows ``lr``, which Lightning's ``Tuner`` changes."""
        return self.lr if self._angle_lr is None else self._angle_lr

    @angle_lr.setter
    def angle_lr(self, rate: float | Sequence[float] | None) -> None:
        self._angle_lr = rate

    def setup(self, stage: str) -> None:
        super().setup(stage)
        # An earlier stage may have left them as inference tensors.
        for mean in (*self._means.values(), *self._aucs.values()):
            mean.reset()  # type: ignore[operator]
        data = self.trainer.datamodule  # type: ignore[attr-defined]
        if data is not None and any(map(is_lazy, self.parameters())):
            loader = data.train_dataloader() if stage == "fit" else data.predict_dataloader()
            with torch.no_grad(), simulated_exactly(self):
                self(next(iter(loader)))

    def training_step(self, batch: Data) -> Tensor:
        return self._score(self._logits(batch, "train"), batch, "train")

    def validation_step(self, batch: Data) -> None:
        self._score(self._logits(batch, "val"), batch, "val")

    def test_step(self, batch: Data) -> None:
        self._score(self._logits(batch, "test"), batch, "test")

    def predict_step(self, batch: Data) -> Tensor:
        """Return class probabilities, one row per node or graph."""
        logits = self(batch)
        return (logits.float() if logits.dtype in HALVES else logits).softmax(-1)

    def configure_optimizers(self) -> Any:
        find_angles(self)
        return adam(self.network, self.lr, self.weight_decay, self.angle_lr)

    def _logits(self, batch: Data, stage: str) -> Tensor:
        return self(batch)

    def _features(self, data: Data) -> Tensor:
        return for_products(data.x.to(self.dtype))

    def _node_outputs(self, data: Data, **options: Tensor) -> Tensor:
        graph = data.edge_index if "edge_index" in data else data.adj_t
        weights = () if data.edge_weight is None else (data.edge_weight.to(self.dtype),)
        if "batch" in self._arguments and data.batch is not None:
            options["batch"] = data.batch
        return self.network(
            self._features(data), graph, *weights, **options, **self._edge_attr(data)
        )

    def _edge_attr(self, data: Data) -> dict[str, Tensor]:
        if data.edge_attr is None or not needs_edge_attr(self.network):
            return {}
        if data.edge_weight is not None and "edge_weight" not in self._arguments:
            # The weights are the third argument, whatever the network calls that.
            return {}
        is_float = data.edge_attr.is_floating_point()
        return {"edge_attr": data.edge_attr.to(self.dtype) if is_float else data.edge_attr}

    def _samples(self, batch: Data, stage: str) -> tuple[Tensor, Tensor | None]:
        """Return which rows are scored, and the graph of the batch that each row belongs to."""
        return batch[f"{stage}_mask"], batch.batch

    def _score(self, logits: Tensor, batch: Data, stage: str) -> Tensor:
        picked, owner = self._samples(batch, stage)
        logits, labels = logits[picked], batch.y.view(-1)[picked].long()
        if labels.min() < 0 or labels.max() >= logits.shape[1]:
            raise ValueError(
                f"The {stage} labels run from {int(labels.min())} to {int(labels.max())}, but the "
                f"network has {logits.shape[1]} outputs. Give it one for each class, from 0."
            )
        losses = torch.nn.functional.cross_entropy(logits, labels, reduction="none")
        if not losses.isfinite().all():
            raise FloatingPointError(f"The {stage} loss is not finite. Lower the learning rate.")
        weights = losses.new_full((1,), 1 / len(losses))
        if "loss_weight" in batch:
            weights = batch.loss_weight.to(losses)[0 if owner is None else owner[picked]]
        counted = (weights > 0).expand_as(losses)
        for name, values in (("loss", losses.detach()), ("acc", logits.argmax(1) == labels)):
            mean = self._means[f"{stage}_{name}"]
            mean.update(values[counted].float())  # type: ignore[operator]
            self.log(f"{stage}_{name}", mean, on_step=False, on_epoch=True, batch_size=len(labels))  # type: ignore[arg-type]
        data = getattr(self._trainer, "datamodule", None)
        if stage != "train" and getattr(data, "metric", None) == "auc":
            auc: Any = self._aucs[f"{stage}_"]
            auc.update(logits.detach().double().softmax(1)[counted, 1], labels[counted])
            self.log(f"{stage}_auc", auc, on_step=False, on_epoch=True, batch_size=len(labels))
        return (weights * losses).sum()


class NodeClassifier(_Classifier):
    """Cross-entropy on the masked nodes, with Adam. Logs ``{train,val,test}_{loss,acc}``.

    Args:
        network: Maps ``(x, edge_index)``, and ``edge_weight`` if there is one, to logits.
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
        super().__init__(network, lr, weight_decay, angle_lr)
        self.save_hyperparameters(logger=False, ignore=["network"])
        check_range("consistency", consistency)
        check_range("temperature", temperature, 1e-3)
        check_count("warmup_epochs", warmup_epochs)
        self.consistency, self.temperature = consistency, temperature
        check_range("filter_lr", filter_lr or 0)
        check_range("confidence", confidence or 0, 0, 1)
        self.confidence = confidence
        check_choice("schedule", schedule, ("constant", "cosine"))
        self.warmup_epochs, self.filter_lr, self.schedule = warmup_epochs, filter_lr, schedule

    def configure_optimizers(self) -> Any:
        find_angles(self)
        optimizer = adam(self.network, self.lr, self.weight_decay, self.angle_lr, self.filter_lr)
        if self.schedule == "constant":
            return optimizer
        if (epochs := self.trainer.max_epochs or -1) < 1:
            raise ValueError("schedule='cosine' ends at the last epoch. Set max_epochs.")
        falling = LambdaLR(optimizer, lambda epoch: (1 + math.cos(math.pi * epoch / epochs)) / 2)
        return {"optimizer": optimizer, "lr_scheduler": falling}

    def forward(self, data: Data) -> Tensor:
        return self._node_outputs(data)

    def _logits(self, batch: Data, stage: str) -> Tensor:
        """Where each node is a circuit of its own, only those that are scored are run."""
        if not ("nodes" in self._arguments and getattr(self.network, "per_node", False)):
            return self(batch)
        picked = batch[f"{stage}_mask"]
        rows = self._node_outputs(batch, nodes=picked)
        return rows.new_zeros(len(picked), rows.shape[1]).index_put((picked,), rows)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data, reach = self.trainer.datamodule, _reach(self.network)  # type: ignore[attr-defined]
        cut = stage != "predict" and isinstance(data, NodeDataModule) and data._part_count > 1
        if cut and data.hops < reach:
            warn(
                f"The network looks {reach} edges away, and the graph's parts reach {data.hops}, "
                f"so outputs near the cuts are inexact. Give the data hops={reach}."
            )

    def training_step(self, batch: Data) -> Tensor:
        if not self.consistency:
            return super().training_step(batch)
        with torch.no_grad():
            steady = self.eval()(batch)
        logits, target = self.train()(batch), (steady / self.temperature).softmax(-1)
        if self.confidence is None:
            spread = (logits.softmax(-1) - target).square().sum(-1)
        else:
            is_sure = steady.softmax(-1).amax(-1) >= self.confidence
            spread = -(target * logits.log_softmax(-1)).sum(-1) * is_sure
        weight = self.consistency * min(1, self.current_epoch / self.warmup_epochs)
        return self._score(logits, batch, "train") + weight * spread.mean()


def _reach(module: torch.nn.Module) -> int:
    """Count the edges that a network looks along, taking its layers to run one after another."""
    if (powers := getattr(module, "powers", None)) is not None:
        return degree_of(powers)
    if isinstance(hops := getattr(module, "hops", None), int):
        return hops
    if isinstance(module, MessagePassing):
        return getattr(module, "K", 1)
    return sum(map(_reach, module.children()))


class GraphClassifier(_Classifier):
    """The same for batches of graphs, whose logits are their nodes' outputs, pooled.

    ``pooling`` is ``"mean"``, ``"sum"`` or ``"max"``; or None for a ``network`` that takes
    ``(x, edge_index, batch)`` and pools by itself.
    """

    def __init__(
        self,
        network: torch.nn.Module,
        lr: float = 0.01,
        weight_decay: float = 0.0,
        angle_lr: float | list[float] | None = None,
        *,
        pooling: str | None = "mean",
    ) -> None:
        super().__init__(network, lr, weight_decay, angle_lr)
        self.save_hyperparameters(logger=False, ignore=["network"])
        check_choice("pooling", pooling, ("mean", "sum", "max", None))
        self.pooling = pooling

    def forward(self, data: Data) -> Tensor:
        if self.pooling is None:
            if self._edge_attr(data):
                return self._node_outputs(data)
            graph = self._features(data), data.edge_index
            if not {"edge_weight", "batch"} <= self._arguments:
                return self.network(*graph, data.batch)
            weights = None if data.edge_weight is None else data.edge_weight.to(self.dtype)
            return self.network(*graph, edge_weight=weights, batch=data.batch)
        return scatter(self._node_outputs(data), data.batch, 0, data.num_graphs, self.pooling)

    def _samples(self, batch: Data, stage: str) -> tuple[Tensor, Tensor]:
        every = torch.arange(batch.num_graphs, device=batch.y.device)
        return every, every


class EmbeddingClassifier(_Classifier):
    """Fits a variational embedding, then trains a :class:`~qgnn.nn.QuantumClassifier` on it.

    Args:
        embedding: A ``VariationalEigenmap`` or ``VQLLE`` of the data.
        num_classes, layers: For the classifier.
        lr: The classifier's learning rate.
        embedding_lr: Above zero, the embedding trains on with the classifier.
        energy_weight: The weight of the embedding's own cost in that joint training.
    """

    def __init__(
        self,
        embedding: torch.nn.Module,
        num_classes: int,
        layers: int = 8,
        lr: float = 0.05,
        embedding_lr: float = 0.0,
        energy_weight: float = 1.0,
    ) -> None:
        super().__init__(QuantumClassifier(embedding, num_classes, layers), lr, 0.0, None)  # type: ignore[arg-type]
        self.save_hyperparameters(logger=False, ignore=["embedding"])
        check_range("embedding_lr", embedding_lr)
        check_range("energy_weight", energy_weight)
        self.embedding_lr, self.energy_weight = embedding_lr, energy_weight
        self._figures: dict[str, float] = {}

    def forward(self, data: Data) -> Tensor:
        return self.network().clamp(min=1e-12).log()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        parts = getattr(self.trainer.datamodule, "_part_count", self.trainer.world_size)  # type: ignore[attr-defined]
        if stage != "predict" and parts > 1:
            raise ValueError(
                "An embedding is one state of the whole graph, which cannot be cut into parts. Use "
                "one process, and no partitions."
            )

    def on_train_start(self) -> None:
        if not self.current_epoch:
            self._embedding.fit(progress=False)
        self._figures = {}

    def training_step(self, batch: Data) -> Tensor:
        # Measuring an embedding that stands still again would only spend shots.
        if self.embedding_lr or not self._figures:
            self._figures = self._embedding.diagnostics()
        self.log_dict(self._figures, batch_size=1)
        loss = super().training_step(batch)
        return loss + self.energy_weight * self._embedding.loss() if self.embedding_lr else loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        groups = [
            {"params": self.network._classifier_parameters(), "lr": self.lr},  # type: ignore[operator]
            {"params": self._embedding.parameters(), "lr": self.embedding_lr},
        ]
        return torch.optim.Adam(groups)

    @property
    def _embedding(self) -> EmbeddingSolver:
        return self.network.embedding  # type: ignore[return-value]
