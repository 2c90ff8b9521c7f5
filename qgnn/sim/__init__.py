"""Batched, differentiable simulation of TorchQuantum modules."""

from qgnn.sim._engine import simulate
from qgnn.sim._noise import Noise

__all__ = ["Noise", "simulate"]
