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
    """Fits a variational embedding, then trains a :class:`~qgnn.nn.QuantumClassifier` on it.

    Args:
        embedding: A ``VariationalEigenmap`` or ``VQLLE`` of the data.
        num_classes, layers: For the classifier.
        lr: The classifier's learning rate.
        embedding_lr: Above zero, the embedding trains on with the classifier.
        energy_weight: The weight of the embedding's own cost in that joint training.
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
