"""Quantum spectral clustering, after Li et al."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import networkx as nx
import numpy as np
import scipy.sparse as sp
import torch
from qiskit import QuantumCircuit
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import to_dense_batch

from qgnn._support.checks import check_choice, check_count, check_optional_count, check_range
from qgnn._support.points import as_points, neighbor_graph
from qgnn._support.random import checked_seed, seed_or_drawn
from qgnn._support.warnings import warn
from qgnn.backends import Backend
from qgnn.backends._shortcuts import Needs
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._evolution import Evolution, ExactEvolution, ProductEvolution
from qgnn.circuits._readings import check_clock
from qgnn.circuits._resources import Resources
from qgnn.circuits._search import (
    Schedule,
    amplified_probability,
    best_rounds,
    fixed_point_schedule,
    grover_schedule,
)
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._method import QuantumMethod, method_argument, setting, warn_unused
from qgnn.nn._qsc.circuit import ClusteringCircuit
from qgnn.nn._qsc.climbing import Landscape
from qgnn.nn._qsc.cost import planned_cost
from qgnn.nn._qsc.counting import CLEAN, Counter, counter_width
from qgnn.nn._qsc.quick_counting import QuickCounter
from qgnn.nn._qsc.requests import Requests, noise_doubt
from qgnn.nn._qsc.result import QSCResult
from qgnn.nn._qsc.shortcut import LowEndSimulation, Simulations, SubspaceSimulation
from qgnn.nn._qsc.walk_evolution import WalkEvolution
from qgnn.operators._graphs import Graph
from qgnn.operators._laplacian import laplacian, null_vector, undirected_weights
from qgnn.sim._engine import ENGINES

# Phases just below one turn would leak into the readings near zero.
_MARGIN = 1.25
_GOOD_ENOUGH = 0.9
_FIXED_POINT_FAILURE = 0.01
_MOST_DENSE = 600
_MAX_CLUSTERS = 12
_LOW_END = (
    " It was simulated from the {:,} lowest eigenvectors; the others would add at most {:.1e} to "
    "the count below the threshold."
)
_CLASSICAL = "Seeding and hill climbing are classical."


class QSC(QuantumMethod):
    """Clusters a graph by phase estimation, amplitude amplification and hill climbing.

    Phase estimation marks the Laplacian's eigenvalues below a threshold, amplification leaves the
    node register in ρ, nearly their projector, and hill climbing maximises Tr(ρXXᵀ) over
    partitions. Calling the module gives labels ``[N]``, and :meth:`run` gives everything else too.
    The input is an undirected graph, or points ``[N, D]`` that are joined to their neighbours. A
    square array is taken as a graph; pass square points as ``Data(pos=points)``.

    Args:
        n_clusters: Counting finds a threshold with this many eigenvalues below it.
        threshold: Or this eigenvalue is the threshold, and counting finds the number of clusters.
            With neither, counting looks for the largest ratio between successive eigenvalues.
        normalization: ``"sym"``, or None for D - A as in the paper.
        n_neighbors: For points, how many neighbours each is joined to.
        mutual: Join two points only if each is among the other's neighbours, as in the paper.
        max_clusters: The most clusters that the search for a gap considers.
        phase_qubits: By default 2n + 4 for n node qubits and at least 12; n + 3 if all gates run.
        counting_qubits: By default enough to resolve an eighth of an eigenvalue, or on a backend
            that runs every gate, half of one.
        amplification: ``"grover"`` takes the best number of iterations, ``"paper"`` takes
            ⌈(π/4)√(N/k)⌉, and ``"fixed-point"`` cannot overshoot. ``"auto"`` is Grover's unless
            that would fail one time in ten.
        trotter_steps: Make exp(2πiL) of gates, by a product formula of this many steps. None takes
            it as an exact gate.
        restarts: Hill climbs, of which the best is kept.
        shots: The shots of each setting behind the entries of ρ that hill climbing sees. It is
            short for a ``backend`` that is a ``Simulator`` of these.
        simulation: A simulator works in L's eigenbasis: all of it (``"dense"``), its low end
            (``"sparse"``), or by the graph's size either (``"subspace"``). Or it runs the
            ``"full"`` register.
        engine: Without a ``backend``, what runs that: ``"torchquantum"``, which is the default, or
            ``"fused"``.
        seed: Every graph is clustered from this seed. None draws one from torch's generator. A
            ``backend`` draws its shots from a seed of its own.
        backend: What runs the circuits. Counting takes a few shots for each threshold, whatever
            the backend's ``shots``.
        start: Where a climb begins: at ``"k-means++"`` seeding, or at a ``"random"`` partition.
        evolution: What phase estimation is of: exp(2πiL) (``"hamiltonian"``), or the graph's
            ``"walk"``, which is all elementary gates and by default takes n + 4 phase qubits.
        search: How counting finds the threshold: ``"exact"`` to the reading, or ``"quick"``, with
            far fewer oracle calls. ``"auto"`` is quick for the walk.

    >>> import networkx as nx
    >>> QSC(n_clusters=2)(nx.barbell_graph(4, 0))
    tensor([0, 0, 0, 0, 1, 1, 1, 1])
    """

    shots = setting("shots", strict=True)
    # This one restarts the simulator for each graph, and so is no setting of it.
    seed = method_argument("seed")

    def __init__(
        self,
        n_clusters: int | None = None,
        threshold: float | None = None,
        *,
        normalization: str | None = "sym",
        n_neighbors: int = 10,
        mutual: bool = False,
        max_clusters: int = _MAX_CLUSTERS,
        phase_qubits: int | None = None,
        counting_qubits: int | None = None,
        amplification: str = "auto",
        trotter_steps: int | None = None,
        restarts: int = 10,
        shots: int | None = None,
        simulation: str = "subspace",
        engine: str | None = None,
        seed: int | None = 0,
        backend: Backend | None = None,
        start: str = "k-means++",
        evolution: str = "hamiltonian",
        search: str = "auto",
    ) -> None:
        super().__init__()
        self.n_clusters, self.threshold, self.max_clusters = n_clusters, threshold, max_clusters
        self.normalization, self.n_neighbors, self.mutual = normalization, n_neighbors, mutual
        self.phase_qubits, self.counting_qubits = phase_qubits, counting_qubits
        self.amplification, self.trotter_steps = amplification, trotter_steps
        self.restarts, self.start, self.seed = restarts, start, seed
        self.evolution, self.search = evolution, search
        self._attach(backend, shots=shots)
        self.simulation, self.engine = simulation, engine
        self._check_settings()
        # The default seed is 0, which says nothing of what the user wants.
        self._warn_if_seed_misses_shots(seed or None)
        if max_clusters != _MAX_CLUSTERS and (n_clusters, threshold) != (None, None):
            warn_unused("max_clusters", "beside n_clusters or threshold. Leave it out")

    @property
    def engine(self) -> str:
        """What runs the whole register, with ``simulation="full"`` and no ``backend``."""
        return "torchquantum" if self._engine is None else self._engine

    @engine.setter
    def engine(self, engine: str | None) -> None:
        self._engine = engine

    def forward(self, graph: Graph) -> Tensor:
        """In a PyG batch each graph is clustered alone, and its labels follow those of the last.

        That is the form that ``avg_pool`` and ``max_pool`` take.
        """
        labels, first = [], 0
        for result in self._each(graph):
            labels.append(result.labels + first)
            first += result.n_clusters
        return torch.cat(labels).to(_device_of(graph))

    def assignments(self, graph: Graph, kind: str = "soft", dense: bool = False) -> Tensor:
        """Return ``[N, k]``, or ``[graphs, most nodes, k]`` if ``dense``, for pooling.

        ``kind`` is ``"soft"``, ``"one-hot"``, or ``"logits"`` for PyG's ``dense_mincut_pool`` and
        ``dense_diff_pool``, which apply a softmax themselves.
        """
        check_choice("kind", kind, ("soft", "one-hot", "logits"))
        results = list(self._each(graph))
        width = max(self.n_clusters or 0, *(result.n_clusters for result in results))
        if kind == "one-hot":
            rows = torch.eye(width)[torch.cat([result.labels for result in results])]
        else:
            padded = (
                torch.nn.functional.pad(r.logits, (0, width - r.n_clusters), value=-1e4)
                for r in results
            )
            rows = torch.cat(list(padded))
            rows = rows.softmax(-1) if kind == "soft" else rows
        if dense:
            sizes = torch.tensor([len(result.labels) for result in results])
            rows = to_dense_batch(rows, torch.repeat_interleave(sizes))[0]
        return rows.to(_device_of(graph))

    def run(self, graph: Graph) -> QSCResult:
        """Cluster one graph."""
        weights = self._weights(graph)
        if (self.n_clusters or 0) > weights.shape[0]:
            raise ValueError(
                f"n_clusters is {self.n_clusters}, but there are {weights.shape[0]} node(s). Ask "
                "for no more than that."
            )
        return self._cluster(weights)

    def to_qiskit(
        self, graph: Graph, circuit: str = "amplification", work_qubits: bool = False
    ) -> QuantumCircuit:
        """Short for ``run(graph).to_qiskit(...)``, except that a device is sent nothing."""
        return self._unpaid_run(graph).to_qiskit(circuit, work_qubits=work_qubits)

    def resources(
        self, graph: Graph, circuit: str = "amplification", work_qubits: bool = False
    ) -> Resources:
        """Short for ``run(graph).resources(...)``, except that a device is sent nothing."""
        return self._unpaid_run(graph).resources(circuit, work_qubits)

    def cost(self, data: Graph, options: CostOptions) -> CostReport:
        """Return the cost of clustering ``data`` from the settings alone, for ``estimate``."""
        self._check_settings()
        weights = self._weights(data)
        circuit = self._circuit(weights, null_vector(weights, self.normalization), False)
        k = min(self.n_clusters or self.max_clusters, circuit.num_nodes)
        kind, width = self._counting_plan(circuit)
        # Counting looks for the edges of the gap, or without n_clusters for every eigenvalue.
        searches = 0 if self.threshold is not None else 2 if self.n_clusters else k
        counting = {width: kind.planned_runs(searches, circuit.n_readings)}
        schedule = self._schedule(k / circuit.num_nodes, k / circuit.num_nodes)
        return planned_cost(circuit, k, schedule, counting, options)

    def extra_repr(self) -> str:
        return f"n_clusters={self.n_clusters}, threshold={self.threshold}"

    def _unpaid_run(self, graph: Graph) -> QSCResult:
        return self.backend._without_spending(lambda: self.run(graph))

    def _check_settings(self) -> None:
        if self.n_clusters is not None and self.threshold is not None:
            raise ValueError("n_clusters and threshold each fix the other. Pass only one of them.")
        check_optional_count("n_clusters", self.n_clusters)
        check_optional_count("trotter_steps", self.trotter_steps)
        check_choice("evolution", self.evolution, ("hamiltonian", "walk"))
        check_choice("search", self.search, ("auto", "exact", "quick"))
        if self.evolution == "walk" and self.trotter_steps is not None:
            raise ValueError("The walk is made of gates already. Leave trotter_steps unset.")
        check_choice("start", self.start, ("k-means++", "random"))
        for name, least in (("n_neighbors", 1), ("restarts", 1), ("max_clusters", 2)):
            check_count(name, getattr(self, name), least)
        if self.threshold is not None:
            check_range("threshold", self.threshold)
        if self.phase_qubits is not None:
            check_clock("phase_qubits", self.phase_qubits)
        if self.counting_qubits is not None:
            check_clock("counting_qubits", self.counting_qubits, most=24)
        check_choice("normalization", self.normalization, (None, "sym"))
        check_choice(
            "amplification", self.amplification, ("auto", "grover", "paper", "fixed-point")
        )
        check_choice("simulation", self.simulation, ("subspace", "dense", "sparse", "full"))
        check_choice("engine", self.engine, ENGINES)
        checked_seed(self.seed)
        if self._engine is not None and (self.simulation != "full" or self._given_backend):
            warn_unused("engine", "without simulation='full', or beside a backend. Leave it out")

    def _weights(self, graph: Any) -> sp.csr_array:
        if isinstance(graph, Data):
            is_graph = "edge_index" in graph or "adj_t" in graph
        else:
            is_graph = isinstance(graph, nx.Graph) or len(set(np.shape(graph))) <= 1
        if is_graph:
            return undirected_weights(graph)
        return neighbor_graph(as_points(graph), self.n_neighbors, self.mutual)

    def _each(self, graph: Graph) -> Iterator[QSCResult]:
        if not isinstance(graph, Data) or graph.batch is None:
            yield self.run(graph)
            return
        if "edge_index" not in graph or (graph.batch.diff() < 0).any():
            raise ValueError(
                "A batch needs edge_index and an ascending batch, as DataLoader gives."
            )
        weights, first = undirected_weights(graph), 0
        for size in graph.batch.unique_consecutive(return_counts=True)[1].tolist():
            yield self._cluster(weights[first : first + size, first : first + size])
            first += size

    @torch.no_grad()
    def _cluster(self, weights: sp.csr_array) -> QSCResult:
        self._check_settings()
        size = weights.shape[0]
        seed, is_full = seed_or_drawn(self.seed), self.simulation == "full"
        random = np.random.default_rng(seed)
        self._own_backend.seed = seed
        self._own_backend.engine = self.engine if is_full else "fused"
        backend, before = self.backend, self.backend.usage
        null = null_vector(weights, self.normalization)
        # Each phase qubit doubles the gates, so circuits whose gates are run get fewer.
        circuit = self._circuit(weights, null, backend._choose_route(is_full, True, Needs.NO_GATES))
        is_sparse = self._takes_low_end(size)
        subspace = (
            partial(LowEndSimulation, circuit, null, self._most_counted(size))
            if is_sparse
            else partial(SubspaceSimulation, circuit)
        )
        simulations = Simulations(circuit, subspace, is_full)
        requests = Requests(backend, circuit, simulations)

        kind, width = self._counting_plan(circuit)
        counter = kind(requests.count, size, circuit.n_readings, width, random)
        k, bound = self._threshold(counter, circuit)
        schedule = self._schedule(max(counter(bound), 1) / size, k / size)
        amplified = requests.amplify(bound, schedule)
        factor = amplified.factor(size)
        if backend._choose_route(False, True, Needs.NO_NOISE) and (doubt := noise_doubt(factor, k)):
            backend._add_note(doubt)
            warn(doubt)

        found = Landscape(factor, null, random).best(k, self.restarts, self.start)
        labels, distances = found.placed(weights)
        order = np.unique(labels, return_index=True)[1].argsort()
        # A node as far from a centre as is typical gets e^-5 of the weight of one that is on it.
        logits = -5 * distances[:, order] / max(float(distances.mean()), 1e-300)
        success, objective = amplified.success_probability(), amplified.objective(labels, null)
        leakage = simulations.subspace().leakage if is_sparse else lambda _: 0.0
        background = is_sparse * max(0.0, 1 - float(np.linalg.norm(factor)) ** 2) / size
        counts = {
            circuit.eigenvalue(tried): count
            for tried, count in sorted(counter.counts.items())
            if tried == bound or leakage(tried) <= CLEAN
        }
        omitted = _LOW_END.format(factor.shape[1], leakage(bound)) * is_sparse
        if leakage(bound) > CLEAN:
            warn(f"{omitted.strip()} Raise phase_qubits above {circuit.phase_qubits}.")
        return QSCResult(
            labels=torch.from_numpy(order.argsort()[labels]),
            logits=torch.tensor(logits, dtype=torch.get_default_dtype()),
            n_clusters=k,
            threshold=circuit.eigenvalue(bound),
            success_probability=success,
            objective=objective + k * background,
            history=[value + k * background for value in found.history],
            counts=counts,
            qubits=circuit.n_wires,
            counting_qubits=counter.width,
            oracle_calls=len(schedule),
            counting_oracle_calls=counter.oracle_calls,
            evolution_error=circuit.evolution.error,
            usage=backend.usage - before,
            summary=f"{backend.summary(before)} {_CLASSICAL}{omitted}",
            leakage_bound=leakage(bound),
            background=background,
            _factor=factor,
            _counting_runs=counter.runs,
            _circuit=circuit,
            _bound=bound,
            _schedule=schedule,
        )

    def _takes_low_end(self, size: int) -> bool:
        """A product formula has other eigenvectors than L, and counts read all of ρ."""
        can = self.trotter_steps is None
        can = self.backend._choose_route(can, False, Needs.EXACT | Needs.NO_GATES)
        if self.simulation == "sparse" and not can:
            raise ValueError(
                "simulation='sparse' needs the default Simulator with exact values, and no "
                "trotter_steps. Use simulation='subspace'."
            )
        is_large = size > max(_MOST_DENSE, 30 * (self.n_clusters or self.max_clusters))
        return can and (self.simulation == "sparse" or (self.simulation == "subspace" and is_large))

    def _most_counted(self, size: int) -> int:
        return size if self.threshold is not None else (self.n_clusters or self.max_clusters) + 1

    def _counting_plan(self, circuit: ClusteringCircuit) -> tuple[type[Counter], int]:
        """Return the search for the threshold, and the width of its counter."""
        size = circuit.num_nodes
        most = self._most_counted(size)
        is_quick = self.search == "quick" or (self.search == "auto" and circuit.is_walk)
        # Each counting qubit doubles the gates.
        is_costly = is_quick
        if self._given_backend is not None:
            is_costly = self._given_backend._choose_route(is_quick, True, Needs.NO_GATES)
        width = self.counting_qubits or counter_width(size, most, 1 / 2 if is_costly else 1 / 8)
        return QuickCounter if is_quick else Counter, width

    def _threshold(self, counter: Counter, circuit: ClusteringCircuit) -> tuple[int, int]:
        """Return the number of clusters, and the reading below which the oracle marks."""
        if self.threshold is None:
            k = self.n_clusters or counter.largest_gap(self.max_clusters, 1 + circuit.is_walk)
            k = min(k, counter.num_nodes)
            return k, counter.separating(k)
        bound = min(max(math.ceil(circuit.reading(self.threshold)), 1), counter.n_readings - 1)
        return counter.count_below(bound), bound

    def _circuit(self, weights: sp.csr_array, null: np.ndarray, small: bool) -> ClusteringCircuit:
        matrix, n = laplacian(weights, self.normalization), qubits_for(weights.shape[0])
        largest = float(matrix.diagonal().max() or 1)
        if self.evolution == "walk":
            # A path's lowest phases are 1/2N of a turn apart, which is then 8 readings.
            walk = WalkEvolution(matrix / largest, null)
            return ClusteringCircuit(
                walk, self.phase_qubits or (n + 2 if small else max(n + 4, 8)), largest
            )
        scale = _MARGIN * 2 * largest
        evolution: Evolution = ExactEvolution(matrix / scale)
        if self.trotter_steps is not None:
            evolution = ProductEvolution(matrix / scale, null, self.trotter_steps)
        # A path's lowest eigenvalues are about 1/N² apart, which 2n + 4 qubits resolve.
        default = n + 3 if small else max(2 * n + 4, 12)
        return ClusteringCircuit(evolution, self.phase_qubits or default, scale)

    def _schedule(self, counted: float, nominal: float) -> Schedule:
        if self.amplification == "paper":
            return grover_schedule(math.ceil(math.pi / 4 / nominal**0.5))
        grover = grover_schedule(best_rounds(counted))
        suffices = (
            self.amplification == "auto" and amplified_probability(counted, grover) >= _GOOD_ENOUGH
        )
        if self.amplification == "grover" or suffices:
            return grover
        return fixed_point_schedule(0.8 * counted, _FIXED_POINT_FAILURE)


def _device_of(graph: Any) -> torch.device | str:
    held = getattr(graph, "edge_index", graph)
    return held.device if isinstance(held, Tensor) else "cpu"
