"""Simulate circuits directly: TorchQuantum modules on state vectors, or wide Qiskit circuits."""

from qgnn.sim._description.noise import Noise
from qgnn.sim._engines.sparse_state import simulate_sparse
from qgnn.sim._engines.states import simulate

__all__ = ["Noise", "simulate", "simulate_sparse"]
