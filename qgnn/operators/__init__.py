"""Graph matrices, their decomposition into Pauli strings, and block encodings.

A quantum circuit is unitary, and most matrices are not. A block encoding is a circuit on more
qubits whose top left block is the matrix, scaled down. :func:`block_encode` builds one.
"""

from qgnn.operators._block_encode import block_encode
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._front import ParetoFront
from qgnn.operators._graphs import normalized_adjacency
from qgnn.operators._laplacian import laplacian
from qgnn.operators._lattices import chain_encoding, grid_encoding
from qgnn.operators._load import load_encoding
from qgnn.operators._pauli import PauliSum, pauli_decompose

__all__ = [
    "BlockEncoding",
    "ParetoFront",
    "PauliSum",
    "block_encode",
    "chain_encoding",
    "grid_encoding",
    "laplacian",
    "load_encoding",
    "normalized_adjacency",
    "pauli_decompose",
]
