"""A trained circuit with one qubit for each node, after Mernyei, Meichanetzidis and Ceylan."""

from typing import Any

import torch
import torchquantum as tq
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice, check_count
from qgnn._support.messages import Message
from qgnn._support.sparse import as_dense, at_least_single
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
    """A permutation-equivariant graph layer with one qubit for each node, after Mernyei et al.

    All nodes share their weights, and so do all edges. Relabelling the nodes therefore only
    reorders the outputs, and the same weights serve graphs of any size.

    Every qubit starts in ``|+⟩``, and is rotated by RZ and RY. Each layer then applies, from right
    to left::

        Π_i RY(β_i)·RZ(α_i) · Π_edges RZZ(φ·w_ij)

    Here w_ij is the edge's weight, and φ is trained. The node features are angle-encoded: α_i and
    β_i are trained linear functions of them, and α_i also depends on the node's weighted degree.
    All qubits are measured, and a classical linear layer maps the results to the outputs.

    Args:
        in_channels: The number of features per node, or 0 if there are none.
        out_channels: The number of outputs per node or graph.
        layers: The number of layers of edge gates, which is each node's receptive field in hops.
        circuits: The number of circuits that feed the linear layer. Each has separate weights.
        readout: ``"node"`` measures each node's expectation value ⟨Z⟩, and gives a row of outputs
            for each node. ``"graph"`` measures the distribution of the fraction of qubits that are
            1, and gives a row for each graph. That needs each whole graph in one circuit.
        bins: The number of overlapping bins of that distribution, for ``readout="graph"``.
        light_cone: Whether each node's light cone is a separate circuit, as in
            :class:`GraphCircuit`.
        diff_method: How gradients are computed, as in :class:`CircuitLayer`.
        backend: The backend that runs the circuits. Its ``shots`` are for each circuit of each
            graph or light cone.
        edge_dim: The number of features per edge. If it is given, φ gains a trained linear function
            of the edge's ``edge_attr``, averaged over the edge's two directions.

    >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    >>> EquivariantCircuit(5, 3)(torch.rand(3, 5), path).shape
    torch.Size([3, 3])
    """

    layers: int
    readout: str
    bins: int
    edge_dim = 0
    _filters_gates = True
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
        check_count("out_channels", out_channels)
        check_count("layers", layers)
        check_count("circuits", circuits)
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
        """The receptive field of a node's output, in hops. It equals ``layers``."""
        return self.layers

    def reset_parameters(self) -> None:
        """Reinitialise the weights of the circuits and of the linear layer."""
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
        """Return ``[N, out_channels]``, or ``[graphs, out_channels]`` with ``readout="graph"``.

        Args:
            x: The node features ``[N, in_channels]``, or None if ``in_channels`` is 0.
            edge_index: The edges ``[2, E]`` of an undirected graph, listed in both directions.
                Self-loops are ignored.
            edge_weight: The edge weights ``[E]``. The default is 1 for every edge.
            batch: The graph number of each node, ``[N]``, or None for a single graph.
            edge_attr: The edge features ``[E, edge_dim]``, if the layer has ``edge_dim``.
        """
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
        """Return the measured values, which are the input of the linear layer.

        They are the expectation values ⟨Z⟩ as ``[N, circuits]``, or with ``readout="graph"`` the
        binned distributions as ``[graphs, circuits·bins]``. The arguments are as in
        :meth:`forward`.
        """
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
        """Return one of the circuits, in which qubit i of the register ``"node"`` is node i.

        Args:
            x, edge_index, edge_weight, edge_attr: The graph, as in :meth:`forward`.
            circuit: The index of the circuit, among the layer's ``circuits``.
            node: If given, only this node's light cone is returned, and the node is its qubit 0.
            decompose: Whether to rewrite gates on three or more qubits as one-qubit gates and
                CNOTs.
            work_qubits: Whether to add work qubits where they reduce the number of gates.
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
        """Return one of the circuits as a module that applies it to a ``tq.QuantumDevice``.

        The arguments are as in :meth:`to_qiskit`. Node 0 is the device's last wire. The angles stay
        in the autograd graph of this call, so build a new module for each forward pass.
        """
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
        """Return the qubits, gate counts and depth of the circuit that :meth:`to_qiskit` gives."""
        call = self._call(x, edge_index, edge_weight, edge_attr)
        return self._layer().resources(node=node, work_qubits=work_qubits, **call)

    def draw(self, x: Tensor | None, edge_index: Any, edge_attr: Tensor | None = None) -> Figure:
        """Return a Matplotlib figure with one box for each stage of the circuit on this graph."""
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
        edge_dim = f", edge_dim={self.edge_dim}" if self.edge_dim else ""
        return f"{sizes}, readout={self.readout!r}{edge_dim}"

    def _layer(self) -> EquivariantLayer:
        """Build the layer. It is not a submodule, so the angles and the backend have one owner."""
        if self.light_cone and self.readout == "graph":
            raise ValueError(
                "readout='graph' measures all nodes of a graph in each shot, so it cannot use "
                "light cones. Leave light_cone unset."
            )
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
            x = as_dense(checked_features(x, self.in_channels))
            size = len(x)
            if x.dim() != 2 or x.is_complex():
                raise ValueError(
                    "x must be a real matrix with one row per node. "
                    + Message(
                        "For several graphs, concatenate their rows and pass `forward.batch`."
                    )
                )
        elif self.in_channels:
            raise ValueError("x is missing. Pass it, or build the layer with in_channels=0.")
        size, edges, weights = each_edge_once(edge_index, edge_weight, size)
        x = at_least_single(self.angles.nodes.new_zeros(size, 0) if x is None else x)
        features = weighted_features(edge_attr, self.edge_dim, edge_index, edge_weight, x)
        inputs = {"x": x, "weights": weights.to(x.dtype), "weighted_features": features}
        batch = edges.new_zeros(size) if batch is None else batch
        return inputs | {"edge_index": edges, "batch": batch, "num_nodes": size}


def _binned(by_count: Tensor, sizes: Tensor, bins: int) -> Tensor:
    """Bin the distribution of the fraction of ones, so that graphs of different sizes compare.

    Each shot counts towards the two bins that are nearest to its fraction.
    """
    counts, centres = (torch.arange(n).to(sizes) for n in (by_count.shape[1], bins))
    offsets = (counts * (bins - 1) / sizes.clamp(min=1)[:, None])[..., None] - centres
    weights = (1 - offsets.abs()).clamp(min=0) * (sizes > 0)[:, None, None]
    return (by_count.mT @ weights).flatten(1)
