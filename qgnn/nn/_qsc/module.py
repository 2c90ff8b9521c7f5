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
from qgnn._support.messages import DEFAULT_SIMULATOR, Message
from qgnn._support.points import as_points, neighbor_graph
from qgnn._support.random import checked_seed, seed_or_drawn
from qgnn._support.warnings import warn
from qgnn.backends import Backend
from qgnn.backends._accounting import add_note
from qgnn.backends._plan import shortcut_conditions
from qgnn.backends._spending import without_spending
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._evolution import Evolution, ExactEvolution, ProductEvolution
from qgnn.circuits._readings import check_clock
from qgnn.circuits._resources import Resources
from qgnn.circuits._search import (
    Schedule,
    amplified_probability,
    best_iterations,
    fixed_point_schedule,
    grover_schedule,
)
from qgnn.costs import CostOptions, CostReport
from qgnn.nn._method import QuantumMethod, method_argument, setting, warn_unused
from qgnn.nn._qsc.circuit import ClusteringCircuit
from qgnn.nn._qsc.climbing import Landscape
from qgnn.nn._qsc.cost import planned_cost
from qgnn.nn._qsc.counting import CLEAN, EigenvalueCounter, counter_width
from qgnn.nn._qsc.quick_counting import QuickCounter
from qgnn.nn._qsc.requests import Requests, noise_doubt
from qgnn.nn._qsc.result import QSCResult
from qgnn.nn._qsc.shortcut import LowEndSimulation, Simulations, SubspaceSimulation
from qgnn.nn._qsc.walk_evolution import WalkEvolution
from qgnn.operators._graphs import Graph
from qgnn.operators._laplacian import laplacian, null_vector, undirected_weights
from qgnn.sim._engines.states import ENGINES

# Phases just below 2π would leak into the readings near zero.
_MARGIN = 1.25
_GOOD_ENOUGH = 0.9
_FIXED_POINT_FAILURE = 0.01
_MOST_DENSE = 600
_MAX_CLUSTERS = 12
_LOW_END = (
    " The circuit was simulated from the {:,} lowest eigenvectors. The others would add at most "
    "{:.1e} to the count of eigenvalues below the threshold."
)
_CLASSICAL = "Seeding and hill climbing are classical."


class QSC(QuantumMethod):
    """Quantum spectral clustering, which splits a graph into groups that few edges join.

    Each such group gives the graph's Laplacian L an eigenvalue near zero. Following Li et al., the
    k groups are found in four steps, and nothing is trained:

    1. Phase estimation writes the eigenvalues of L into a *phase register*, and an oracle marks
       those below a threshold.
    2. Quantum counting estimates how many are marked, which relates the threshold to k.
    3. Amplitude amplification leaves the node register in the state ``ρ ≈ Σ |u⟩⟨u|/k``, a mixture
       of the marked eigenvectors u.
    4. Classical hill climbing finds the partition that maximises ``Tr(ρXXᵀ)``, where each column of
       X is the normalised indicator vector of one cluster.

    The input is an undirected graph, or points ``[N, D]``, which are joined to their nearest
    neighbours. A square array is taken as an adjacency matrix, so pass N points in N dimensions as
    ``Data(pos=points)``. Calling the module returns labels ``[N]``, and :meth:`run` returns the
    intermediate results too.

    Args:
        n_clusters: The number of clusters. Counting then finds a threshold with this many
            eigenvalues below it.
        threshold: The threshold on the eigenvalues of L, in place of ``n_clusters``. Counting then
            finds the number of clusters. If neither is given, the threshold is put at the largest
            ratio between successive eigenvalues.
        normalization: ``"sym"`` for ``L = I - D^-1/2·A·D^-1/2``, or None for the paper's
            ``L = D - A``.
        n_neighbors: For points, the number of neighbours that each is joined to.
        mutual: Join two points only if each is among the other's neighbours, as in the paper.
        max_clusters: The most clusters to consider if neither ``n_clusters`` nor ``threshold`` is
            given.
        phase_qubits: The size of the phase register. For n = ⌈log₂ N⌉ the default is 2n + 4, and at
            least 12. If every gate is run, it is n + 3. For the walk, the defaults are n + 4 (at
            least 8) and n + 2.
        counting_qubits: The size of the register of quantum counting. By default it resolves a
            count to 1/8, or to 1/2 with the quick search or on a backend that runs every gate.
        amplification: How many Grover iterations are applied. ``"grover"`` takes the best number,
            and ``"paper"`` takes ⌈(π/4)√(N/k)⌉. ``"fixed-point"`` uses fixed-point search, which
            cannot overshoot. ``"auto"`` is ``"grover"`` if that succeeds with a probability of at
            least 0.9, and otherwise ``"fixed-point"``.
        trotter_steps: If given, ``exp(2πiL)`` is built from gates by a product formula with this
            many steps. With None it is one exact gate.
        restarts: The number of hill climbs, of which the best is kept.
        shots: Shorthand for ``backend=Simulator(shots=shots)``. The tomography of ρ takes this many
            shots for each measurement setting. None gives exact values.
        simulation: How a simulator computes the circuits' outcomes.

            - ``"dense"``: in the eigenbasis of L, which it diagonalises.
            - ``"sparse"``: from the lowest eigenvectors of L only. This needs exact values.
            - ``"subspace"``: one of those two, chosen by the size of the graph.
            - ``"full"``: by running every gate on all qubits, which suits about 8 nodes.
        engine: The engine for ``simulation="full"`` if no ``backend`` is given: ``"torchquantum"``,
            which is the default, or ``"fused"``.
        seed: The seed from which each graph is clustered. None draws a seed from torch's global
            generator. A given ``backend`` samples with its own seed.
        backend: The backend that runs the circuits. Counting takes only a few shots for each
            threshold that it tries, whatever the backend's ``shots``.
        start: The partition that each hill climb starts from: ``"k-means++"`` seeding, or
            ``"random"``.
        evolution: The unitary whose phases are estimated. ``"hamiltonian"`` is ``exp(2πiL)``.
            ``"walk"`` is the graph's quantum walk, which consists of elementary gates and needs
            about half the phase qubits.
        search: How counting finds the threshold. ``"exact"`` locates eigenvalues to the full
            resolution of the phase register. ``"quick"`` stops once it is inside the gap, which
            takes far fewer oracle calls. ``"auto"`` is quick for the walk, and otherwise exact.

    >>> import networkx as nx
    >>> QSC(n_clusters=2)(nx.barbell_graph(4, 0))
    tensor([0, 0, 0, 0, 1, 1, 1, 1])
    """

    shots = setting("shots", strict=True)
    # The seed restarts the simulator for each graph, so the module holds it, not the simulator.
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
        # The default seed of 0 is not the user's choice, so it draws no warning.
        self._warn_if_seed_misses_shots(seed or None)
        if max_clusters != _MAX_CLUSTERS and (n_clusters, threshold) != (None, None):
            warn_unused(
                "max_clusters", Message("if `n_clusters` or threshold is given. Leave it out")
            )

    @property
    def engine(self) -> str:
        """The engine that runs every gate, if ``simulation="full"`` and no backend is given."""
        return "torchquantum" if self._engine is None else self._engine

    @engine.setter
    def engine(self, engine: str | None) -> None:
        self._engine = engine

    def forward(self, graph: Graph) -> Tensor:
        """Return the cluster ``[N]`` of each node of a graph, or of each point.

        In a PyG batch, each graph is clustered separately, and its clusters are numbered after
        those of the graph before it. PyG's ``avg_pool`` and ``max_pool`` take this form.
        """
        labels, first = [], 0
        for result in self._each(graph):
            labels.append(result.labels + first)
            first += result.n_clusters
        return torch.cat(labels).to(_device_of(graph))

    def assignments(self, graph: Graph, kind: str = "soft", dense: bool = False) -> Tensor:
        """Return the matrix ``[N, k]`` that assigns nodes to clusters, for pooling.

        It carries no gradient.

        Args:
            graph: A graph, a PyG batch or points. Each graph of a batch is clustered separately.
            kind: ``"soft"`` gives rows that sum to 1, and ``"one-hot"`` gives the labels.
                ``"logits"`` suits PyG's ``dense_mincut_pool`` and ``dense_diff_pool``, which apply
                a softmax themselves.
            dense: Return ``[graphs, largest N, k]``, padded with zeros as by ``to_dense_batch``.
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
        """Cluster one graph or set of points, and return a :class:`QSCResult` with the details."""
        weights = self._weights(graph)
        if (self.n_clusters or 0) > weights.shape[0]:
            raise ValueError(
                Message(
                    "`n_clusters` is {}, but there are {} node(s). Ask for at most {}.",
                    self.n_clusters,
                    weights.shape[0],
                    weights.shape[0],
                )
            )
        return self._cluster(weights)

    def to_qiskit(
        self, graph: Graph, circuit: str = "amplification", work_qubits: bool = False
    ) -> QuantumCircuit:
        """Return the amplification or the counting circuit for ``graph``.

        The other arguments are those of :meth:`QSCResult.to_qiskit`. The circuit depends on the
        threshold, so this calls :meth:`run`, but it sends nothing to a device.
        """
        return self._run_without_spending(graph).to_qiskit(circuit, work_qubits=work_qubits)

    def resources(
        self, graph: Graph, circuit: str = "amplification", work_qubits: bool = False
    ) -> Resources:
        """Return the qubits, gates and depth of the circuit that :meth:`to_qiskit` gives."""
        return self._run_without_spending(graph).resources(circuit, work_qubits)

    def cost(self, data: Graph, options: CostOptions) -> CostReport:
        """Return the cost of clustering the graph ``data``. ``qgnn.costs.estimate`` calls this.

        The cost follows from the settings and the graph, and nothing is simulated.
        """
        self._check_settings()
        weights = self._weights(data)
        circuit = self._circuit(weights, null_vector(weights, self.normalization), False)
        k = min(self.n_clusters or self.max_clusters, circuit.num_nodes)
        kind, width = self._counting_plan(circuit)
        # Counting looks for the edges of the gap, or without n_clusters for every eigenvalue.
        edges = 2 if self.n_clusters else k
        searches = edges if self.threshold is None else 0
        counting = {width: kind.planned_shots(searches, circuit.n_readings)}
        schedule = self._schedule(k / circuit.num_nodes, k / circuit.num_nodes)
        return planned_cost(circuit, k, schedule, counting, options)

    def extra_repr(self) -> str:
        return f"n_clusters={self.n_clusters}, threshold={self.threshold}"

    def _run_without_spending(self, graph: Graph) -> QSCResult:
        return without_spending(self.backend, lambda: self.run(graph))

    def _check_settings(self) -> None:
        if self.n_clusters is not None and self.threshold is not None:
            raise ValueError(
                Message("`n_clusters` and threshold determine each other. Pass only one.")
            )
        check_optional_count("n_clusters", self.n_clusters)
        check_optional_count("trotter_steps", self.trotter_steps)
        check_choice("evolution", self.evolution, ("hamiltonian", "walk"))
        check_choice("search", self.search, ("auto", "exact", "quick"))
        if self.evolution == "walk" and self.trotter_steps is not None:
            raise ValueError(
                Message(
                    "`evolution='walk'` consists of elementary gates, so it needs no product "
                    "formula. Leave trotter_steps unset."
                )
            )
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
            warn_unused(
                "engine", Message("without `simulation='full'`, or with a backend. Leave it out")
            )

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
                "A batch of graphs needs edge_index, and its batch vector must be sorted. Build it "
                "with PyG's DataLoader or Batch.from_data_list."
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
        self._default_simulator.seed = seed
        self._default_simulator.engine = self.engine if is_full else "fused"
        backend, before = self.backend, self.backend.usage
        null = null_vector(weights, self.normalization)
        skips_gates = shortcut_conditions(backend).capabilities.skips_gates
        # Each phase qubit doubles the gates, so circuits whose gates are run get fewer.
        circuit = self._circuit(weights, null, is_full or not skips_gates)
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
        if not backend.capabilities.is_noiseless and (doubt := noise_doubt(factor, k)):
            add_note(backend, doubt)
            warn(doubt)

        found = Landscape(factor, null, random).best(k, self.restarts, self.start)
        labels, distances = found.placed(weights)
        order = np.unique(labels, return_index=True)[1].argsort()
        # At the mean distance from a centre, a node gets e^-5 of the weight it would get on it.
        logits = -5 * distances[:, order] / max(float(distances.mean()), 1e-300)
        success, objective = amplified.success_probability(), amplified.objective(labels, null)
        leakage = simulations.subspace().leakage if is_sparse else lambda _: 0.0
        background = max(0.0, 1 - float(np.linalg.norm(factor)) ** 2) / size if is_sparse else 0.0
        counts = {
            circuit.eigenvalue(tried): count
            for tried, count in sorted(counter.counts.items())
            if tried == bound or leakage(tried) <= CLEAN
        }
        omitted = _LOW_END.format(factor.shape[1], leakage(bound)) if is_sparse else ""
        if leakage(bound) > CLEAN:
            warn(
                Message("{} Raise `phase_qubits` above {}.", omitted.strip(), circuit.phase_qubits)
            )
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
            summary=backend.summary(before) + f" {_CLASSICAL}{omitted}",
            leakage_bound=leakage(bound),
            background=background,
            _factor=factor,
            _counting_shots=counter.shots_by_width,
            _circuit=circuit,
            _bound=bound,
            _schedule=schedule,
        )

    def _takes_low_end(self, size: int) -> bool:
        """Return whether to simulate from L's lowest eigenvectors alone.

        That rules out a product formula, whose eigenvectors are not L's, and tomography of ρ.
        """
        capabilities = self.backend.capabilities
        can = self.trotter_steps is None and capabilities.is_exact and capabilities.skips_gates
        if self.simulation == "sparse" and not can:
            raise ValueError(
                Message(
                    "`simulation='sparse'` needs {} with exact values, and no trotter_steps. Use "
                    "`simulation='subspace'`.",
                    DEFAULT_SIMULATOR,
                )
            )
        is_large = size > max(_MOST_DENSE, 30 * (self.n_clusters or self.max_clusters))
        return can and (self.simulation == "sparse" or (self.simulation == "subspace" and is_large))

    def _most_counted(self, size: int) -> int:
        return size if self.threshold is not None else (self.n_clusters or self.max_clusters) + 1

    def _counting_plan(self, circuit: ClusteringCircuit) -> tuple[type[EigenvalueCounter], int]:
        """Return the search for the threshold, and the width of its counter."""
        size = circuit.num_nodes
        most = self._most_counted(size)
        is_quick = self.search == "quick" or (self.search == "auto" and circuit.is_walk)
        # Each counting qubit doubles the gates.
        given = self._given_backend
        is_costly = is_quick or (given is not None and not given.capabilities.skips_gates)
        width = self.counting_qubits or counter_width(size, most, 1 / 2 if is_costly else 1 / 8)
        return QuickCounter if is_quick else EigenvalueCounter, width

    def _threshold(self, counter: EigenvalueCounter, circuit: ClusteringCircuit) -> tuple[int, int]:
        """Return the number of clusters, and the reading below which the oracle marks."""
        if self.threshold is None:
            power = 2 if circuit.is_walk else 1
            k = self.n_clusters or counter.largest_gap(self.max_clusters, power)
            k = min(k, counter.num_nodes)
            return k, counter.separating(k)
        bound = min(max(math.ceil(circuit.reading(self.threshold)), 1), counter.n_readings - 1)
        return counter.count_below(bound), bound

    def _circuit(self, weights: sp.csr_array, null: np.ndarray, small: bool) -> ClusteringCircuit:
        matrix, n = laplacian(weights, self.normalization), qubits_for(weights.shape[0])
        largest = float(matrix.diagonal().max() or 1)
        if self.evolution == "walk":
            # A path's lowest phases are π/N apart, which is 8 readings with n + 4 qubits.
            walk = WalkEvolution(matrix / largest, null)
            default = n + 2 if small else max(n + 4, 8)
            return ClusteringCircuit(walk, self.phase_qubits or default, largest)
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
        grover = grover_schedule(best_iterations(counted))
        suffices = amplified_probability(counted, grover) >= _GOOD_ENOUGH
        if self.amplification == "grover" or (self.amplification == "auto" and suffices):
            return grover
        return fixed_point_schedule(0.8 * counted, _FIXED_POINT_FAILURE)


def _device_of(graph: Any) -> torch.device | str:
    held = getattr(graph, "edge_index", graph)
    return held.device if isinstance(held, Tensor) else "cpu"
