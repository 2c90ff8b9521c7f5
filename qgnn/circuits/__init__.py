"""Trainable circuits (ansätze), amplitude encoding, and the resource counts of a circuit."""

from qgnn.circuits._amplitudes import amplitude_encode
from qgnn.circuits._ansatz import MultiplexedAnsatz, RingAnsatz
from qgnn.circuits._resources import Resources

__all__ = ["MultiplexedAnsatz", "Resources", "RingAnsatz", "amplitude_encode"]
