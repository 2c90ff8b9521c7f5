"""LightningModules, callbacks and a Trainer with defaults for graphs."""

from qgnn.training._classifiers import EmbeddingClassifier, GraphClassifier, NodeClassifier
from qgnn.training._monitor import CircuitMonitor
from qgnn.training._trainer import Trainer
from qgnn.training._unsupervised import ClusteringTask, VariationalTask

__all__ = [
    "CircuitMonitor",
    "ClusteringTask",
    "EmbeddingClassifier",
    "GraphClassifier",
    "NodeClassifier",
    "Trainer",
    "VariationalTask",
]
