"""Classify nodes by a circuit on their variational embedding."""

import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.checks import check_range
from qgnn.data._targets import CLASSIFICATION
from qgnn.nn import QuantumClassifier
from qgnn.nn._eigen.embedding import EmbeddingSolver
from qgnn.training._nodes import NodeTask


class EmbeddingClassifier(NodeTask):
    """Classifies nodes from a variational embedding of the graph, with no node features.

    The task first fits the embedding. It then trains a :class:`~qgnn.nn.QuantumClassifier` on the
    embedding's state, with the cross-entropy and Adam. It logs ``{train,val,test}_{loss,acc}``, and
    the embedding's ``energy``, ``orthogonality`` and ``residual``. The embedding is one state of
    the whole graph, so the task trains in one process and without partitions.

    Args:
        embedding: A :class:`~qgnn.nn.VariationalEigenmap` or :class:`~qgnn.nn.VQLLE` of the data.
        num_classes: The number of classes.
        layers: The number of layers in the classifier's circuit.
        lr: The classifier's learning rate.
        embedding_lr: The embedding's learning rate while the classifier trains. At zero the
            embedding stays fixed.
        energy_weight: If ``embedding_lr`` is above zero, the embedding's ``loss()`` is added to the
            cross-entropy with this weight.
    """

    _task = CLASSIFICATION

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
        self._diagnostics: dict[str, float] = {}

    def forward(self, data: Data) -> Tensor:
        """Return log-probabilities ``[N, num_classes]``. The embedding already holds the graph."""
        return self.network().clamp(min=1e-12).log()

    def setup(self, stage: str) -> None:
        super().setup(stage)
        parts = getattr(self.trainer.datamodule, "_part_count", self.trainer.world_size)  # type: ignore[attr-defined]
        if stage != "predict" and parts > 1:
            raise ValueError(
                "An embedding is one state of the whole graph, so it cannot be partitioned. Use "
                "one process, and no partitions."
            )

    def on_train_start(self) -> None:
        if not self.current_epoch:
            self._embedding.fit(progress=False)
        self._diagnostics = {}

    def training_step(self, batch: Data) -> Tensor:
        # A fixed embedding is measured only once, to save shots.
        if self.embedding_lr or not self._diagnostics:
            self._diagnostics = self._embedding.diagnostics()
        self.log_dict(self._diagnostics, batch_size=1)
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
