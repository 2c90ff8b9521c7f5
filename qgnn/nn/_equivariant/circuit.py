"""The equivariant circuit of Mernyei et al.: one qubit for each node, and shared gates.

From |+⟩ on every node, layer l = 0, ..., L applies

    Π_i RY(β_li) · Π_i RZ(α_li) · Π_{edges} RZZ(φ_l·w_ij),   without edges in layer 0.

RZ commutes with the edges' gates, so these two rotations give any node unitary. Node i is qubit i
of the exported circuit, which makes it wire N - 1 - i.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
import torchquantum as tq
from torch import Tensor

from qgnn.circuits._program import Program, Stage
from qgnn.sim._circuit import Circuit, concatenate
from qgnn.sim._gates import gate
from qgnn.sim._torchquantum import CircuitModule


class SharedAngles(tq.QuantumModule):
    """The trained angles of ``circuits`` circuits, which fit any graph."""

    def __init__(self, in_channels: int, layers: int, circuits: int) -> None:
        super().__init__()
        self.nodes = torch.nn.Parameter(torch.empty(circuits, layers + 1, 2))
        self.features = torch.nn.Parameter(torch.empty(circuits, layers + 1, 2, in_channels))
        self.edges = torch.nn.Parameter(torch.empty(circuits, layers, 2))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        torch.nn.init.uniform_(self.nodes, -math.pi, math.pi)
        torch.nn.init.uniform_(self.features, -0.5, 0.5)
        torch.nn.init.uniform_(self.edges, -1, 1)

    def on_graph(self, x: Tensor, edges: Tensor, weights: Tensor) -> "GraphAngles":
        nodes, features, couplings = (
            parameter.to(x.dtype) for parameter in (self.nodes, self.features, self.edges)
        )
        node_angles = nodes[..., None] + features @ x.T
        # A symmetric diagonal gate on two qubits is an RZZ, and one more RZ on each of its ends.
        degrees = x.new_zeros(len(x)).index_add(0, edges.flatten(), weights.repeat(2))
        extra = torch.nn.functional.pad(couplings[..., 1], (1, 0))[..., None] * degrees
        return GraphAngles(
            node_angles[:, :, 0] + extra, node_angles[:, :, 1], couplings[..., 0], edges, weights
        )


@dataclass(frozen=True)
class GraphAngles:
    """α and β ``[circuits, L + 1, N]``, φ ``[circuits, L]``, and each edge once with its weight."""

    alphas: Tensor
    betas: Tensor
    phis: Tensor
    edges: Tensor
    weights: Tensor

    @property
    def layers(self) -> int:
        return self.phis.shape[1]

    def row(self, index: int) -> "GraphAngles":
        """Return one circuit's angles, without that dimension."""
        angles = self.alphas[index], self.betas[index], self.phis[index]
        return GraphAngles(*angles, self.edges, self.weights)

    def program(self, nodes: np.ndarray, hops: np.ndarray | None = None) -> Program:
        """Return the circuit on ``nodes``.

        Given each node's ``hops`` from the first node, keep only the first node's light cone.
        """
        size, layers = len(nodes), self.phis.shape[-1]
        hops = np.zeros(size, int) if hops is None else hops

        def stages() -> Iterator[Stage]:
            places = np.full(self.alphas.shape[-1], -1)
            places[nodes] = np.arange(size)
            ends = places[self.edges.cpu().numpy()]
            yield "H", Circuit(size, tuple(gate("h", wire) for wire in range(size)))
            for layer in range(layers + 1):
                reach = layers - layer
                if layer:
                    active_edges = np.flatnonzero((ends.min(0) >= 0) & (hops[ends].min(0) <= reach))
                    gates = tuple(
                        gate("rzz", *pair) for pair in (size - 1 - ends[:, active_edges]).T.tolist()
                    )
                    angles = self.phis[..., layer - 1, None] * self.weights[active_edges]
                    yield f"EDGES {layer}", Circuit(size, gates, angles)
                active_nodes = np.flatnonzero(hops <= reach)
                for name, table in (("rz", self.alphas), ("ry", self.betas)):
                    gates = tuple(gate(name, wire) for wire in (size - 1 - active_nodes).tolist())
                    yield (
                        f"NODES {layer}",
                        Circuit(size, gates, table[..., layer, nodes[active_nodes]]),
                    )

        return Program({"node": size}, stages)


class FixedProgram(CircuitModule):
    """A program's gates for any TorchQuantum device, with their angles in the autograd graph."""

    def __init__(self, program: Program) -> None:
        super().__init__()
        self._program, self.n_wires = program, program.n_wires

    def circuit(self) -> Circuit:
        return concatenate(part for _, part in self._program.stages())
