"""A quantum walk of several particles, after Thabet et al."""

from collections.abc import Sequence
from functools import cache

import torch
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_count, check_finite, check_optional_count, check_range
from qgnn.backends import Backend
from qgnn.circuits._program import Program
from qgnn.circuits._resources import Resources
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._method import QuantumMethod, warn_unused
from qgnn.nn._walk.circuit import Particles
from qgnn.nn._walk.cost import walk_cost
from qgnn.nn._walk.requests import covariances, placements_at
from qgnn.operators._graphs import Graph, undirected_edges

_PRECISION = 0.01


class QuantumWalk(QuantumMethod):
    """Describes each pair of nodes by how particles that hop on the graph meet there.

    Each node is a qubit, and a particle is a 1. The particles start on a set of nodes, move under
    H = Σ w_ij·(X_i·X_j + Y_i·Y_j) for a time, and are measured. The result is the covariance of two
    nodes' bits, averaged over all starting sets. Two particles tell apart graphs that no message
    passing does.

    Args:
        particles: 1, 2 or 3. The simulator holds a matrix of C(N, particles) rows.
        times: One channel of the result for each.
        train_times: Make ``times`` a parameter.
        trotter_steps: The steps of the circuit's second-order product formula. With None, the
            default simulator takes the ideal evolution, and gates take enough for ``precision``.
        precision: The largest error of that formula, in the spectral norm.
        diff_method: As in :class:`QGCLConv`. Shifted circuits run every gate.
        backend: What runs the circuits. Its shots are for each starting set and time, and shots
            that end with another number of ones are left out.

    >>> import networkx as nx
    >>> QuantumWalk(particles=2, times=[0.5, 1.0])(nx.petersen_graph()).shape
    torch.Size([10, 10, 2])
    """

    times: Tensor
    _fixed = ("train_times",)

    def __init__(
        self,
        particles: int = 2,
        times: Sequence[float] = (1.0,),
        *,
        train_times: bool = False,
        trotter_steps: int | None = None,
        precision: float = _PRECISION,
        diff_method: str = "auto",
        backend: Backend | None = None,
    ) -> None:
        super().__init__()
        check_count("particles", particles)
        check_range("particles", particles, 1, 3)
        check_optional_count("trotter_steps", trotter_steps)
        check_range("precision", precision, 1e-9, 1)
        values = torch.as_tensor(times, dtype=torch.float64).detach().clone()
        if values.dim() != 1 or not len(values):
            raise ValueError(f"times is {times!r}; pass a list of one or more, such as [1.0].")
        check_finite("times", values)
        self.particles, self.trotter_steps, self.precision = particles, trotter_steps, precision
        self.diff_method = diff_method
        if train_times:
            self.times = torch.nn.Parameter(values)
        else:
            self.register_buffer("times", values)
        self._attach(backend)
        self.backend._check_diff_method(diff_method)
        if trotter_steps is not None and precision != _PRECISION:
            warn_unused("precision", "beside trotter_steps. Pass one of them")

    def forward(self, graph: Graph) -> Tensor:
        """Return ``[N, N, len(times)]`` in double precision, for one undirected graph."""
        walk, requests = self._walk(graph), []
        trains = self.times.requires_grad or walk.weights.requires_grad
        with torch.set_grad_enabled(trains and torch.is_grad_enabled()):
            walk.require_memory(len(self.times) * torch.is_grad_enabled(), self.trotter_steps)
            for time in self.times.double().cpu():
                steps = cache(lambda time=time: self._steps(walk, time))
                settings = self.trotter_steps, steps, self.diff_method
                requests.append(placements_at(walk, time, *settings))
            channels = covariances(self.backend, walk, requests)
            return torch.stack(channels, -1).to(self.times.device)

    def evolution_error(self, graph: Graph) -> float:
        """Return how far the circuits are from exp(-iHt), at the worst of the times.

        It is the spectral norm on the particles' states, or past 1,500 of those a bound on it.
        """
        walk = self._walk(graph)
        return max(walk.error(time, self._steps(walk, time)) for time in self.times.double().cpu())

    def to_qiskit(
        self,
        graph: Graph,
        start: Sequence[int] | None = None,
        index: int = -1,
        decompose: bool = False,
        work_qubits: bool = False,
    ) -> QuantumCircuit:
        """Return the circuit for ``times[index]``, in which qubit i of ``"node"`` is node i.

        The particles begin on the nodes ``start``, by default the first ones.
        """
        return self._program(graph, start, index).with_work(work_qubits).to_qiskit(decompose)

    def resources(self, graph: Graph, index: int = -1, work_qubits: bool = False) -> Resources:
        """Count the circuit of :meth:`to_qiskit`."""
        return self._program(graph, None, index).with_work(work_qubits).resources()

    def draw(self, graph: Graph) -> Figure:
        """Draw the circuit's stages as boxes."""
        return self._program(graph, None, -1).draw()

    def cost(self, data: Graph, options: CostOptions) -> CostReport:
        """Return the cost of all starts and times on the graph ``data``, for ``estimate``."""
        times = enumerate(self.times.tolist())
        programs = [(time, self._program(data, None, index)) for index, time in times]
        return walk_cost(self._walk(data), programs, self.evolution_error(data), options)

    def extra_repr(self) -> str:
        return f"particles={self.particles}, times={self.times.tolist()}"

    def _walk(self, graph: Graph) -> Particles:
        if getattr(graph, "num_graphs", 1) > 1:
            raise ValueError(
                "Particles would start in different graphs of this batch. Pass one graph at a "
                "time, or use AddQuantumWalkPE before batching."
            )
        size, edges, weights = undirected_edges(graph)
        if size < self.particles:
            raise ValueError(f"{size} node(s) cannot hold {self.particles} particles. Use fewer.")
        return Particles(self.particles, size, edges.cpu(), weights.double().cpu())

    def _steps(self, walk: Particles, time: Tensor) -> int:
        return self.trotter_steps or walk.steps_for(time, self.precision)

    def _program(self, graph: Graph, start: Sequence[int] | None, index: int) -> Program:
        walk, time = self._walk(graph), self.times.detach().double().cpu()[index]
        nodes = set(range(self.particles) if start is None else map(int, start))
        if len(nodes) != self.particles or not nodes <= set(range(walk.num_nodes)):
            raise ValueError(f"start must list {self.particles} different node(s) of the graph.")
        occupied = torch.zeros(walk.num_nodes, dtype=torch.float64)
        occupied[list(nodes)] = 1
        return walk.program(time, self._steps(walk, time), occupied)
