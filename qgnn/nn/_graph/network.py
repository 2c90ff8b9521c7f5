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
        # The last column is the bias, and the only column if edges have no features.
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
    """A model that predicts properties of whole graphs, such as molecules, with one qubit per node.

    The model angle-encodes the features, and every angle is a trained linear function of its node's
    or edge's features. A circuit begins with RY on each node. Each layer then applies RZZ to each
    edge, and RZ and RY to each node. The expectation values ⟨X⟩, ⟨Y⟩ and ⟨Z⟩ of the nodes are
    pooled over each graph by sum, mean and maximum, and a classical multilayer perceptron maps them
    to the outputs. Before the pooling, nodes interact only through the edge gates.

    Args:
        in_channels: The number of features per node.
        out_channels: The number of outputs per graph.
        edge_dim: The number of features per edge, or 0 to ignore edge features.
        layers: The number of layers of edge gates, which is each node's receptive field in hops.
        circuits: The number of circuits that feed the perceptron. Each has separate weights.
        hidden_channels: The width of the perceptron's hidden layer.
        dropout: The dropout rate on the perceptron's input.
        edge_gates: False leaves out the edge gates, as a control experiment.
        train_angles: False freezes the circuits at their random start, as a control experiment.
        backend: The backend that runs the circuits. The default is the exact simulator.
        diff_method: How gradients are computed, as in :class:`CircuitLayer`.

    Attributes:
        quantum: The model's :class:`GraphCircuit`.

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
        check_count("in_channels", in_channels)
        check_count("layers", layers)
        check_count("circuits", circuits)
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
        """The method by which the circuits' gradients are computed."""
        return self.quantum.diff_method

    @diff_method.setter
    def diff_method(self, name: str) -> None:
        self.quantum.diff_method = name

    def reset_parameters(self) -> None:
        """Reinitialise the weights of the circuits and of the perceptron."""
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
        """Return the predictions ``[graphs, out_channels]``.

        Args:
            x: The node features ``[N, in_channels]``.
            edge_index: The edges ``[2, E]``.
            edge_attr: The edge features ``[E, edge_dim]``.
            batch: The graph number of each node, ``[N]``, or None for a single graph.
            num_graphs: The number of graphs. Pass it if the last graph may have no node.
        """
        dtype = self.readout.last.weight.dtype
        x = checked_rows("x", x, len(x), self.in_channels, dtype)
        edge_attr = checked_rows("edge_attr", edge_attr, edge_index.shape[1], self.edge_dim, dtype)
        graph = {"edge_index": edge_index, "batch": batch, "num_nodes": len(x)}
        measured = self.quantum(x, edge_attr.to(x.device), **graph, num_graphs=num_graphs)
        return self.readout(torch.cat(measured, 1), batch, num_graphs)
