"""Data sets and DataModules. Nothing here knows about circuits."""

from qgnn.data._datasets import load_dataset
from qgnn.data._node_module import NodeDataModule

__all__ = ["NodeDataModule", "load_dataset"]
