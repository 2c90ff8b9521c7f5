"""LightningModules, callbacks and a Trainer with defaults for graphs."""

# LightningCLI finds a DataModule by its short name only if the class has been imported.
from qgnn.data import GraphDataModule, LinkDataModule, NodeDataModule, UnlabelledDataModule  # noqa: F401
from qgnn.training._embedding import EmbeddingClassifier
from qgnn.training._graphs import GraphClassifier, GraphPredictor, GraphRegressor
from qgnn.training._links import LinkPredictor
from qgnn.training._monitor import CircuitMonitor
from qgnn.training._nodes import NodeClassifier, NodeRegressor
from qgnn.training._trainer import Trainer
from qgnn.training._unsupervised import ClusteringTask, VariationalTask

__all__ = [
    "CircuitMonitor",
    "ClusteringTask",
    "EmbeddingClassifier",
    "GraphClassifier",
    "GraphPredictor",
    "GraphRegressor",
    "LinkPredictor",
    "NodeClassifier",
    "NodeRegressor",
    "Trainer",
    "VariationalTask",
]
