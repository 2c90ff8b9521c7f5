"""The torch modules. Nothing here imports Lightning."""

from qgnn.nn._qgcl.conv import QGCLConv
from qgnn.nn._qgcn import QGCN

__all__ = ["QGCN", "QGCLConv"]
