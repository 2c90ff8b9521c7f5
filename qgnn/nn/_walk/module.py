"""A quantum walk of several particles, after Thabet et al."""

from collections.abc import Sequence
from functools import cache

import torch
from matplotlib.figure import Figure
from qiskit import QuantumCircuit
from torch import Tensor

from qgnn._support.checks import check_count, check_finite, check_optional_count, check_range
from qgnn.backends import Backend
from qgnn.backends._plan import check_diff_method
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
    """A continuous-time quantum walk of several particles, which gives features for node pairs.

    The method follows Thabet et al. Each node is a qubit, which is 1 if a particle occupies the
    node. The particles start on a set of nodes, and evolve for a time t under the XY Hamiltonian::

        H = Σ w_ij·(X_i·X_j + Y_i·Y_j), summed over the edges.

    All qubits are then measured, which gives a bit n_i for each node. The output is the covariance
    of those bits::

        C_ij = ⟨n_i·n_j⟩ - ⟨n_i⟩·⟨n_j⟩, averaged over all starting sets.

    With two particles, C distinguishes graphs that message passing cannot, such as strongly regular
    graphs. :class:`~qgnn.transforms.AddQuantumWalkPE` stores C as a positional encoding.

    Args:
        particles: The number of particles, which is 1, 2 or 3. The simulator holds a square matrix
            with one row for each way to place them on the nodes.
        times: The evolution times. Each gives one channel of the output.
        train_times: Whether ``times`` is a trained parameter.
        trotter_steps: The number of steps of the second-order Trotter product formula, with which
            the circuit approximates exp(-iHt). With None, the default simulator computes exp(-iHt)
            exactly, and a circuit of gates gets enough steps to reach ``precision``.
        precision: The largest error of the product formula in the spectral norm, if
            ``trotter_steps`` is None.
        diff_method: How gradients are computed, as in :class:`QGCLConv`. The circuits of the
            parameter-shift rule are run gate by gate.
        backend: The backend that runs the circuits. Its ``shots`` are for each starting set and
            time. Shots that end with a different number of particles are discarded.

    >>> import networkx as nx
    >>> QuantumWalk(particles=2, times=[0.5, 1.0])(nx.petersen_graph()).shape
    torch.Size([10, 10, 2])
    """

    times: Tensor
    _fixed = ("train_times",)
    _needs_double = True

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
            raise ValueError(f"times is {times!r}; pass a non-empty list, such as [1.0].")
        check_finite("times", values)
        self.particles, self.trotter_steps, self.precision = particles, trotter_steps, precision
        self.diff_method = diff_method
        if train_times:
            self.times = torch.nn.Parameter(values)
        else:
            self.register_buffer("times", values)
        self._attach(backend)
        check_diff_method(self.backend, diff_method)
        if trotter_steps is not None and precision != _PRECISION:
            warn_unused("precision", "together with trotter_steps. Pass only one of them")

    def forward(self, graph: Graph) -> Tensor:
        """Return the covariances ``[N, N, len(times)]``, in double precision.

        Args:
            graph: One undirected graph, as a PyG ``Data``, a NetworkX graph or an adjacency matrix.
        """
        walk, requests = self._walk(graph), []
        trains = self.times.requires_grad or walk.weights.requires_grad
        with torch.set_grad_enabled(trains and torch.is_grad_enabled()):
            n_gradients = len(self.times) if torch.is_grad_enabled() else 0
            walk.require_memory(n_gradients, self.trotter_steps)
            for time in self.times.cpu().double():
                steps = cache(lambda time=time: self._steps(walk, time))
                settings = self.trotter_steps, steps, self.diff_method
                requests.append(placements_at(walk, time, *settings))
            channels = covariances(self.backend, walk, requests)
            return torch.stack(channels, -1).to(self.times.device)

    def evolution_error(self, graph: Graph) -> float:
        """Return the Trotter error of the circuits on ``graph``, at the time where it is largest.

        The error is the spectral norm of the difference between the circuit and exp(-iHt), on the
        states with the right number of particles. If there are over 1,500 such states, the result
        is a loose upper bound.
        """
        walk = self._walk(graph)
        return max(walk.error(time, self._steps(walk, time)) for time in self.times.cpu().double())

    def to_qiskit(
        self,
        graph: Graph,
        start: Sequence[int] | None = None,
        index: int = -1,
        decompose: bool = False,
        work_qubits: bool = False,
    ) -> QuantumCircuit:
        """Return one circuit of the walk, in which qubit i of the register ``"node"`` is node i.

        Args:
            graph: One undirected graph.
            start: The nodes on which the particles start. The default is the first nodes.
            index: The index in ``times`` of the evolution time.
            decompose: Whether to rewrite gates on three or more qubits as one-qubit gates and
                CNOTs.
            work_qubits: Whether to add work qubits where they reduce the number of gates.
        """
        return self._program(graph, start, index).with_work(work_qubits).to_qiskit(decompose)

    def resources(self, graph: Graph, index: int = -1, work_qubits: bool = False) -> Resources:
        """Return the qubits, gate counts and depth of the circuit that :meth:`to_qiskit` gives."""
        return self._program(graph, None, index).with_work(work_qubits).resources()

    def draw(self, graph: Graph) -> Figure:
        """Return a Matplotlib figure with one box for each stage of the circuit on ``graph``."""
        return self._program(graph, None, -1).draw()

    def cost(self, data: Graph, options: CostOptions) -> CostReport:
        """Return the cost of every starting set and time on ``data``, for ``estimate``."""
        times = enumerate(self.times.tolist())
        programs = [(time, self._program(data, None, index)) for index, time in times]
        return walk_cost(self._walk(data), programs, self.evolution_error(data), options)

    def extra_repr(self) -> str:
        return f"particles={self.particles}, times={self.times.tolist()}"

    def _walk(self, graph: Graph) -> Particles:
        if getattr(graph, "num_graphs", 1) > 1:
            raise ValueError(
                "The graph is a batch, so the particles would start in different graphs. Pass one "
                "graph at a time, or use AddQuantumWalkPE before batching."
            )
        size, edges, weights = undirected_edges(graph)
        if size < self.particles:
            raise ValueError(
                f"A graph of {size} node(s) cannot hold {self.particles} particles. Use fewer "
                "particles."
            )
        return Particles(self.particles, size, edges.cpu(), weights.cpu().double())

    def _steps(self, walk: Particles, time: Tensor) -> int:
        return self.trotter_steps or walk.steps_for(time, self.precision)

    def _program(self, graph: Graph, start: Sequence[int] | None, index: int) -> Program:
        walk, time = self._walk(graph), self.times.detach().cpu().double()[index]
        nodes = set(range(self.particles) if start is None else map(int, start))
        if len(nodes) != self.particles or not nodes <= set(range(walk.num_nodes)):
            raise ValueError(f"start must list {self.particles} different node(s) of the graph.")
        occupied = torch.zeros(walk.num_nodes, dtype=torch.float64)
        occupied[list(nodes)] = 1
        return walk.program(time, self._steps(walk, time), occupied)
