"""A whole model for molecules and other graphs, built from ``GraphCircuit`` as a user would."""

import math

import torch
from torch import Tensor

from qgnn._support.checks import check_count
from qgnn._support.readout import Readout, checked_rows
from qgnn.backends import Backend
from qgnn.nn._graph.layer import GraphCircuit
from qgnn.nn._graph.qubits import NodeQubits
from qgnn.nn._method import QuantumMethod

_OBSERVABLES = ["X", "Y", "Z"]


class LinearAngles(torch.nn.Module):
    """RY on each node, and then in each layer RZZ on each edge and RZ and RY on each node."""

    def __init__(self, nodes: int, edges: int, layers: int, circuits: int, entangles: bool) -> None:
        super().__init__()
        self.circuits = circuits
        self.nodes = torch.nn.Linear(nodes, (2 * layers + 1) * circuits)
        # The last column is the bias, which is all that edges without features have.
        self.edges = (
            torch.nn.Parameter(torch.empty(layers * circuits, edges + 1)) if entangles else None
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        torch.nn.init.normal_(self.nodes.weight, std=0.1)
        torch.nn.init.uniform_(self.nodes.bias, -math.pi, math.pi)
        if self.edges is not None:
            torch.nn.init.normal_(self.edges[:, :-1], std=0.25)
            torch.nn.init.normal_(self.edges[:, -1], std=0.5)

    def forward(self, q: NodeQubits, x: Tensor, edge_attr: Tensor) -> None:
        linear, (weight, bias) = torch.nn.functional.linear, self.nodes.parameters()
        first, *later = linear(x, weight.to(x), bias.to(x)).split(self.circuits, 1)
        couplings = []
        if self.edges is not None:
            edges = self.edges.to(x)
            couplings = list(linear(edge_attr, edges[:, :-1], edges[:, -1]).split(self.circuits, 1))
        q.ry(first, per="node")
        for phase, rotation in zip(later[::2], later[1::2], strict=True):
            if couplings:
                q.rzz(couplings.pop(0), per="edge")
            q.rz(phase, per="node")
            q.ry(rotation, per="node")


class GraphCircuitNet(QuantumMethod):
    """Predicts properties of whole graphs, with one qubit for each atom and bonds as angles.

    Every angle is linear in the features of its node or edge. Each node's ⟨X⟩, ⟨Y⟩ and ⟨Z⟩ in all
    circuits are pooled for a classical perceptron. Only the edges' gates let nodes see one another.

    Args:
        in_channels: Features per node.
        out_channels: Outputs per graph.
        edge_dim: Features per edge; 0 for none.
        layers: Layers of edge gates, and so how many edges away a node looks.
        circuits: How many circuits, each with angles of its own, feed the perceptron.
        hidden_channels, dropout: The perceptron's width, and the dropout of its input.
        edge_gates: False leaves the edges' gates out, as a control.
        train_angles: False leaves the angles as they were drawn, as a control.
        backend: What runs the circuits; by default the exact simulator.
        diff_method: As in :class:`GraphCircuit`.

    >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    >>> GraphCircuitNet(5, 1, 4)(torch.rand(3, 5), path, torch.rand(4, 4)).shape
    torch.Size([1, 1])
    """

    _hands_down = True
    _fixed = ("layers", "circuits", "hidden_channels", "dropout", "edge_gates", "train_angles")

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        edge_dim: int,
        layers: int = 2,
        *,
        circuits: int = 16,
        hidden_channels: int = 64,
        dropout: float = 0.0,
        edge_gates: bool = True,
        train_angles: bool = True,
        backend: Backend | None = None,
        diff_method: str = "auto",
    ) -> None:
        super().__init__()
        for name, count in (
            ("in_channels", in_channels),
            ("layers", layers),
            ("circuits", circuits),
        ):
            check_count(name, count)
        check_count("edge_dim", edge_dim, 0)
        self.in_channels, self.out_channels = in_channels, out_channels
        self.edge_dim = edge_dim if edge_gates else 0
        angles = LinearAngles(in_channels, edge_dim, layers, circuits, edge_gates)
        self.quantum = GraphCircuit(
            angles.requires_grad_(train_angles), _OBSERVABLES, diff_method=diff_method
        )
        self.readout = Readout(len(_OBSERVABLES) * circuits, hidden_channels, out_channels, dropout)
        self.backend = backend

    @property
    def diff_method(self) -> str:
        return self.quantum.diff_method

    @diff_method.setter
    def diff_method(self, name: str) -> None:
        self.quantum.diff_method = name

    def reset_parameters(self) -> None:
        self.quantum.reset_parameters()
        self.readout.reset_parameters()

    def forward(
        self,
        x: Tensor,
        edge_index: Tensor,
        edge_attr: Tensor | None = None,
        batch: Tensor | None = None,
        num_graphs: int | None = None,
    ) -> Tensor:
        """Return ``[graphs, out_channels]``."""
        dtype = self.readout.last.weight.dtype
        x = checked_rows("x", x, len(x), self.in_channels, dtype)
        edge_attr = checked_rows("edge_attr", edge_attr, edge_index.shape[1], self.edge_dim, dtype)
        graph = {"edge_index": edge_index, "batch": batch, "num_nodes": len(x)}
        measured = self.quantum(x, edge_attr.to(x.device), **graph, num_graphs=num_graphs)
        return self.readout(torch.cat(measured, 1), batch, num_graphs)
