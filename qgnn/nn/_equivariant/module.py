"""A trained circuit with one qubit for each node, after Mernyei, Meichanetzidis and Ceylan."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
import torchquantum as tq
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_choice, check_count
from qgnn._support.sparse import HALVES
from qgnn.backends import Backend
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._equivariant.circuit import FixedProgram, GraphAngles, SharedAngles
from qgnn.nn._equivariant.cost import equivariant_cost
from qgnn.nn._equivariant.regions import Regions, regions_of
from qgnn.nn._equivariant.requests import outcomes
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
        light_cone: Run each node as a circuit of its own, on the nodes within ``layers`` edges.
            None does so for a graph of over 12 nodes, if that is less to simulate.
        diff_method: As in :class:`QGCLConv`.
        backend: What runs the circuits. Its shots are for each circuit of each graph or cone.

    >>> path = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    >>> EquivariantCircuit(5, 3)(torch.rand(3, 5), path).shape
    torch.Size([3, 3])
    """

    layers: int
    readout: str
    bins: int
    _fixed = ("layers", "circuits", "readout", "bins")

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
    ) -> None:
        super().__init__()
        check_count("in_channels", in_channels, 0)
        check_count("bins", bins, 2)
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
        self._fix(layers=layers, readout=readout, bins=bins)
        self.light_cone, self.diff_method = light_cone, diff_method
        self.angles = SharedAngles(in_channels, layers, circuits)
        self.head = torch.nn.Linear(circuits * (bins if readout == "graph" else 1), out_channels)
        self._attach(backend)
        self._check_settings()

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
    ) -> Tensor:
        """Return ``[N, out_channels]``, or with ``readout="graph"`` a row for each graph."""
        measured = self.measure(x, edge_index, edge_weight, batch)
        return self.head(measured.to(self.head.weight.dtype))

    @torch.compiler.disable
    def measure(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        batch: Tensor | None = None,
    ) -> Tensor:
        """Return what the linear map sees: ``[N, circuits]`` or ``[graphs, circuits·bins]``."""
        with torch.autocast(self.head.weight.device.type, enabled=False):
            angles, graphs, groups = self._plan(x, edge_index, edge_weight, batch)
            count = len(graphs) if self.readout == "node" else graphs.max(initial=-1) + 1
            result = angles.betas.new_zeros(count, self.head.in_features)
            measured = outcomes(self.backend, angles, groups, self.diff_method)
            for regions, probabilities in zip(groups, measured, strict=True):
                if self.readout == "graph":
                    result[graphs[regions.nodes[:, 0]]] = _binned(probabilities, self.bins)
                    continue
                for place, expectation in enumerate(_expectations(probabilities)):
                    result[regions.nodes[:, place]] = expectation
            return result

    def to_qiskit(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        circuit: int = 0,
        node: int | None = None,
        decompose: bool = False,
        work_qubits: bool = False,
    ) -> QuantumCircuit:
        """Return one of the circuits, in which qubit i of ``"node"`` is node i.

        With ``node``, it is that node's light cone, whose qubit 0 is to be read.
        """
        program = self._program(x, edge_index, edge_weight, circuit, node)
        return program.with_work(work_qubits).to_qiskit(decompose)

    def to_torchquantum(
        self, x: Tensor | None, edge_index: Any, edge_weight: Tensor | None = None, circuit: int = 0
    ) -> tq.QuantumModule:
        """Return the same for one pass of a ``tq.QuantumDevice``, where node 0 is the last wire."""
        return FixedProgram(self._program(x, edge_index, edge_weight, circuit, None))

    def resources(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None = None,
        node: int | None = None,
        work_qubits: bool = False,
    ) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._program(x, edge_index, edge_weight, 0, node).with_work(work_qubits).resources()

    def draw(self, x: Tensor | None, edge_index: Any) -> Figure:
        """Draw the circuit's stages as boxes."""
        return self._program(x, edge_index, None, 0, None).draw()

    def cost(self, data: Any, options: CostOptions) -> CostReport:
        """Return the cost of one forward pass on the whole graph ``data``, for ``estimate``."""
        graph, circuits = as_data(data), len(self.angles.nodes)
        x = graph.x if self.in_channels else None
        x = self.head.weight.new_zeros(graph.num_nodes, self.in_channels) if x is None else x
        program = self._program(x, graph.edge_index, graph.edge_weight, 0, None)
        each_layer = graph.num_edges + graph.num_nodes * (self.in_channels + 1)
        return equivariant_cost(program, circuits, 2 * circuits * self.layers * each_layer, options)

    def extra_repr(self) -> str:
        return f"{self.in_channels}, {self.out_channels}, {self.layers}, readout={self.readout!r}"

    def _check_settings(self) -> None:
        self.backend._check_diff_method(self.diff_method)
        if self.light_cone and self.readout == "graph":
            raise ValueError("readout='graph' reads all nodes in one run. Leave light_cone unset.")

    def _angles(
        self, x: Tensor | None, edge_index: Any, edge_weight: Tensor | None, size: int | None = None
    ) -> GraphAngles:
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
        return self.angles.on_graph(x, edges, weights.to(x.dtype))

    def _plan(
        self, x: Tensor | None, edge_index: Any, edge_weight: Tensor | None, batch: Tensor | None
    ) -> tuple[GraphAngles, np.ndarray, list[Regions]]:
        self._check_settings()
        angles = self._angles(x, edge_index, edge_weight, None if batch is None else len(batch))
        size, edges = angles.betas.shape[-1], angles.edges.cpu().numpy()
        graphs = np.zeros(size, int) if batch is None else batch.cpu().numpy()
        if graphs.shape != (size,) or (np.diff(graphs) < 0).any() or np.diff(graphs[edges].T).any():
            raise ValueError(
                "batch must hold an ascending graph number for each node, with no edge between two "
                "graphs, as PyG's DataLoader makes it."
            )
        by_cones = self.light_cone if self.readout == "node" else False
        return angles, graphs, regions_of(edges, graphs, self.layers, by_cones)

    def _program(
        self,
        x: Tensor | None,
        edge_index: Any,
        edge_weight: Tensor | None,
        circuit: int,
        node: int | None,
    ) -> Program:
        angles = self._angles(x, edge_index, edge_weight)
        size, count = angles.betas.shape[-1], len(angles.phis)
        if circuit not in range(-count, count) or (node is not None and node not in range(size)):
            raise ValueError(f"Pass a circuit below {count} and a node below {size}, each from 0.")
        if node is None:
            return angles.row(circuit).program(np.arange(size))
        cones = regions_of(angles.edges.cpu().numpy(), np.zeros(size, int), self.layers, True)
        pairs = (pair for group in cones for pair in zip(group.nodes, group.hops, strict=True))  # type: ignore[arg-type]
        return angles.row(circuit).program(*next(pair for pair in pairs if pair[0][0] == node))


def _expectations(probabilities: Tensor) -> Iterator[Tensor]:
    """Yield ⟨Z⟩ of each bit of the outcomes, from the lowest."""
    while probabilities.shape[-1] > 1:
        pairs = probabilities.unflatten(-1, (-1, 2))
        yield -pairs.sum(-2).diff()[..., 0]
        probabilities = pairs.sum(-1)


def _binned(probabilities: Tensor, bins: int) -> Tensor:
    """Each shot counts towards the two bins nearest to its fraction of ones, so sizes compare."""
    size = probabilities.shape[-1].bit_length() - 1
    ones = torch.from_numpy(np.bitwise_count(np.arange(2**size))).to(
        probabilities.device, torch.long
    )
    by_count = probabilities.new_zeros(*probabilities.shape[:-1], size + 1).index_add(
        -1, ones, probabilities
    )
    offsets = torch.linspace(0, bins - 1, size + 1, dtype=probabilities.dtype)[
        :, None
    ] - torch.arange(bins)
    return (by_count @ (1 - offsets.abs()).clamp(min=0).to(probabilities)).flatten(1)
