"""Simulate circuits directly: TorchQuantum modules on state vectors, or wide Qiskit circuits."""

from qgnn.sim._engine import simulate
from qgnn.sim._noise import Noise
from qgnn.sim._sparse_state import simulate_sparse

__all__ = ["Noise", "simulate", "simulate_sparse"]
