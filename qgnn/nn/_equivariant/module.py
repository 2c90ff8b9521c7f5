"""A trained circuit with one qubit for each node, after Mernyei, Meichanetzidis and Ceylan."""

from typing import Any

import torch
import torchquantum as tq
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice, check_count
from qgnn._support.sparse import HALVES
from qgnn.backends import Backend
from qgnn.circuits._resources import Resources
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._equivariant.circuit import EquivariantLayer, SharedAngles
from qgnn.nn._equivariant.cost import equivariant_cost
from qgnn.nn._equivariant.edges import weighted_features
from qgnn.nn._inputs import as_data, checked_features
from qgnn.nn._method import QuantumMethod, warn_unused
from qgnn.operators._graphs import each_edge_once

_BINS = 8


class EquivariantCircuit(QuantumMethod):
    """A graph layer in which every node is a qubit, and all nodes and edges share their gates.

    From ``|+⟩``, each layer applies one diagonal gate along every edge, in proportion to its
    weight, and then rotates every node by angles that are linear in its features. All nodes are
    measured, and a classical linear map gives the outputs. Relabelling the nodes only reorders
    those, and the same angles serve graphs of any size.

    Args:
        in_channels: Features per node; 0 for none.
        out_channels: Outputs per node or graph.
        layers: Layers of edge gates, and so how many edges away a node looks.
        circuits: How many such circuits, each with angles of its own, feed the linear map.
        readout: ``"node"`` reads each node's ⟨Z⟩. ``"graph"`` reads each graph's distribution of
            the fraction of ones, in ``bins`` overlapping bins, which needs all its nodes at once.
        bins: The number of those.
        light_cone: As in :class:`GraphCircuit`.
        diff_method: As in :class:`QGCLConv`.
        backend: What runs the circuits. Its shots are for each circuit of each graph or cone.
        edge_dim: Features per edge. The angle of each edge's gate is then linear in ``edge_attr``.

    >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    >>> EquivariantCircuit(5, 3)(torch.rand(3, 5), path).shape
    torch.Size([3, 3])
    """

    layers: int
    readout: str
    bins: int
    edge_dim = 0
    _fixed = ("layers", "circuits", "readout", "bins", "edge_dim")

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        layers: int = 2,
        *,
        circuits: int = 4,
        readout: str = "node",
        bins: int = _BINS,
        light_cone: bool | None = None,
        diff_method: str = "auto",
        backend: Backend | None = None,
        edge_dim: int | None = None,
    ) -> None:
        super().__init__()
        check_count("in_channels", in_channels, 0)
        check_count("bins", bins, 2)
        check_count("edge_dim", 0 if edge_dim is None else edge_dim, 0)
        for name, count in (
            ("out_channels", out_channels),
            ("layers", layers),
            ("circuits", circuits),
        ):
            check_count(name, count)
        check_choice("readout", readout, ("node", "graph"))
        if readout == "node" and bins != _BINS:
            warn_unused("bins", "with readout='node'. Leave it out, or pass readout='graph'")
        self.in_channels, self.out_channels = in_channels, out_channels
        self._fix(layers=layers, readout=readout, bins=bins, edge_dim=edge_dim or 0)
        self.light_cone, self.diff_method = light_cone, diff_method
        self.angles = SharedAngles(in_channels, layers, circuits, self.edge_dim)
        self.head = torch.nn.Linear(circuits * (bins if readout == "graph" else 1), out_channels)
        self._attach(backend)
        # This checks the settings.
        self._layer()

    @property
    def hops(self) -> int:
        """How many edges away a node's output looks."""
        return self.layers

    def reset_parameters(self) -> None:
        self.angles.reset_parameters()
        self.head.reset_parameters()

    def forward(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
        edge_attr: Tensor | None = None,
    ) -> Tensor:
        """Return ``[N, out_channels]``, or with ``readout="graph"`` a row for each graph."""
        # A subclass's measure may be written for a layer without edge features.
        features = {} if edge_attr is None else {"edge_attr": edge_attr}
        measured = self.measure(x, edge_index, edge_weight, batch, **features)
        return self.head(measured.to(self.head.weight.dtype))

    @torch.compiler.disable
    def measure(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
        edge_attr: Tensor | None = None,
    ) -> Tensor:
        """Return what the linear map sees: ``[N, circuits]`` or ``[graphs, circuits·bins]``."""
        with torch.autocast(self.head.weight.device.type, enabled=False):
            call = self._call(x, edge_index, edge_weight, edge_attr, batch)
            measured = self._layer()(**call)
            if self.readout == "node":
                return measured
            return _binned(measured, call["batch"].bincount().to(measured), self.bins)

    def to_qiskit(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        circuit: int = 0,
        node: int | None = None,
        decompose: bool = False,
        work_qubits: bool = False,
        edge_attr: Tensor | None = None,
    ) -> QuantumCircuit:
        """Return one of the circuits, in which qubit i of ``"node"`` is node i.

        With ``node``, it is that node's light cone, whose qubit 0 is to be read.
        """
        call = self._call(x, edge_index, edge_weight, edge_attr)
        options = {"decompose": decompose, "work_qubits": work_qubits}
        return self._layer().to_qiskit(circuit=circuit, node=node, **options, **call)

    def to_torchquantum(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        circuit: int = 0,
        edge_attr: Tensor | None = None,
    ) -> tq.QuantumModule:
        """Return the same for one pass of a ``tq.QuantumDevice``, where node 0 is the last wire."""
        call = self._call(x, edge_index, edge_weight, edge_attr)
        return self._layer().to_torchquantum(circuit=circuit, **call)

    def resources(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        node: int | None = None,
        work_qubits: bool = False,
        edge_attr: Tensor | None = None,
    ) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        call = self._call(x, edge_index, edge_weight, edge_attr)
        return self._layer().resources(node=node, work_qubits=work_qubits, **call)

    def draw(self, x: Tensor | None, edge_index: Any, edge_attr: Tensor | None = None) -> Figure:
        """Draw the circuit's stages as boxes."""
        return self._layer()._program((), self._call(x, edge_index, None, edge_attr)).draw()

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return the cost of one forward pass on the whole graph ``data``, for ``estimate``."""
        graph, circuits = as_data(data), len(self.angles.nodes)
        # The gates do not depend on the features.
        x = self.head.weight.new_zeros(graph.num_nodes, self.in_channels)
        edge_attr = x.new_zeros(graph.num_edges, self.edge_dim) if self.edge_dim else None
        call = self._call(x, graph.edge_index, graph.edge_weight, edge_attr)
        each_layer = graph.num_edges * (self.edge_dim + 1) + len(x) * (self.in_channels + 1)
        classical = 2 * circuits * self.layers * each_layer
        return equivariant_cost(self._layer()._program((), call), circuits, classical, options)

    def extra_repr(self) -> str:
        sizes = f"{self.in_channels}, {self.out_channels}, {self.layers}"
        return f"{sizes}, readout={self.readout!r}" + f", edge_dim={self.edge_dim}" * bool(
            self.edge_dim
        )

    def _layer(self) -> EquivariantLayer:
        """It is no submodule, so that the angles and the backend each have one owner."""
        if self.light_cone and self.readout == "graph":
            raise ValueError("readout='graph' reads all nodes in one run. Leave light_cone unset.")
        measure = "Z" if self.readout == "node" else "ones"
        options: dict[str, Any] = {"light_cone": self.light_cone, "diff_method": self.diff_method}
        return EquivariantLayer(self.angles, measure, self.backend, **options)

    def _call(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None,
        edge_attr: Tensor | None,
        batch: Tensor | None = None,
    ) -> dict[str, Any]:
        """Return the layer's arguments."""
        size = None if batch is None else len(batch)
        if x is not None:
            x = checked_features(x, self.in_channels).to_dense()
            if x.dim() != 2 or x.is_complex():
                raise ValueError("x must be real, with one row per node. Give graphs by batch.")
        elif self.in_channels:
            raise ValueError("x is missing. Pass it, or build the layer with in_channels=0.")
        size, edges, weights = each_edge_once(
            edge_index, edge_weight, size if x is None else len(x)
        )
        x = self.angles.nodes.new_zeros(size, 0) if x is None else x
        x = x.float() if x.dtype in HALVES else x
        features = weighted_features(edge_attr, self.edge_dim, edge_index, edge_weight, x)
        inputs = {"x": x, "weights": weights.to(x.dtype), "weighted_features": features}
        batch = edges.new_zeros(size) if batch is None else batch
        return inputs | {"edge_index": edges, "batch": batch, "num_nodes": size}


def _binned(by_count: Tensor, sizes: Tensor, bins: int) -> Tensor:
    """Each shot counts towards the two bins nearest to its fraction of ones, so sizes compare."""
    counts, centres = (torch.arange(n).to(sizes) for n in (by_count.shape[1], bins))
    offsets = (counts * (bins - 1) / sizes.clamp(min=1)[:, None])[..., None] - centres
    weights = (1 - offsets.abs()).clamp(min=0) * (sizes > 0)[:, None, None]
    return (by_count.mT @ weights).flatten(1)
