"""Belief propagation for layers of RZZ gates, after Basso, Farhi, Marwaha, Villalonga and Zhou.

In each layer a qubit's density matrix is split into its four *entries* |0⟩⟨0|, |1⟩⟨1|, |0⟩⟨1| and
|1⟩⟨0|. A *history* z picks one of them in every layer. The node's gates give it a *weight* f(z),
and an edge gives the histories of its two ends a phase K(z, z'). On a tree, all that node j feels
of the branch behind its neighbour i is the message

    m[i→j](z') = Σ_z K(z, z') · f_i(z) · Π m[k→i](z),   over i's other neighbours k.

Two symmetries leave little to compute. If z' ends on the diagonal, its last layer cancels by
unitarity. If it ends in |1⟩⟨0|, the message is the conjugate of that for the transposed history. So
round t only finds the histories that end in |0⟩⟨1| at layer t, whose message is

    Σ_z K(z, z') · (exp(-iθ_t)·f_i(z, |0⟩⟨0|) + exp(iθ_t)·f_i(z, |1⟩⟨1|)) · Π m[k→i](z),

where z and z' are histories of the earlier layers. A history is numbered in base four, with the
entries in the order above, and with its latest layer as the most significant digit.

``layers.py`` brings a circuit into this form. ``propagation_compiled.py`` runs it on the CPU, and
``propagation_twin.py`` wherever compiled loops cannot.
"""

from collections.abc import Sequence

from torch import Tensor

from qgnn._support.autograd import is_followed, suits_kernels
from qgnn.sim._description.graph.circuit import GraphGates
from qgnn.sim._description.noise import IDEAL, Noise
from qgnn.sim._engines.graph.layers import layers_of
from qgnn.sim._engines.graph.propagation_compiled import in_loops
from qgnn.sim._engines.graph.propagation_twin import in_torch


def propagate(
    circuit: GraphGates, observables: Sequence[str], noise: Noise = IDEAL
) -> list[Tensor]:
    """Return ``[nodes or edges, circuits]`` for each observable, such as ``"X"`` or ``"ZZ"``."""
    layers = layers_of(circuit, observables, noise)
    if suits_kernels(circuit.zero) and not is_followed(*layers.tensors):
        return in_loops(layers)
    return in_torch(layers)
