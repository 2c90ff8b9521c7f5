"""LightningModules, callbacks and a Trainer with defaults for graphs."""

from qgnn.training._monitor import CircuitMonitor
from qgnn.training._node_classifier import NodeClassifier
from qgnn.training._trainer import Trainer

__all__ = ["CircuitMonitor", "NodeClassifier", "Trainer"]
