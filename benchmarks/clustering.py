"""QSC beside scikit-learn: quality on real graphs, and time and oracle calls against N."""

import math
import statistics
import warnings
from typing import Any

import numpy as np
from measure import DATA, Peak, alone, table, timed
from sklearn.metrics import adjusted_rand_score
from torch_geometric.transforms import ToUndirected

from qgnn._support.points import neighbor_graph
from qgnn.baselines import spectral_clustering
from qgnn.data import load_dataset, make_points, read_graph
from qgnn.nn import QSC
from qgnn.nn._qsc.climbing import Landscape, Partition
from qgnn.operators._laplacian import null_vector, undirected_weights

# Several of these graphs are disconnected, which both methods warn of.
warnings.simplefilter("ignore", UserWarning)
GRAPHS = {
    "polbooks": lambda: read_graph(DATA / "graphs/polbooks.gml"),
    "email-Eu-core": lambda: ToUndirected()(
        read_graph(
            DATA / "graphs/email-Eu-core.txt.gz",
            nodes=DATA / "graphs/email-Eu-core-department-labels.txt",
        )
    ),
    "digits": lambda: load_dataset("digits"),
}


def seeding_alone(graph: Any, k: int, seed: int, restarts: int = 10) -> np.ndarray:
    """The best of the default's k-means++ starts, with no step of hill climbing."""
    factor, null = (
        QSC(k, seed=seed).run(graph).rho_factor.numpy(),
        null_vector(undirected_weights(graph), "sym"),
    )
    landscape = Landscape(factor, null, np.random.default_rng(seed))
    starts = (Partition(landscape, landscape._spread_start(k)) for _ in range(restarts))
    return max(starts, key=lambda start: start.objective).labels


METHODS = {
    "QSC": lambda graph, k, seed: QSC(k, seed=seed)(graph),
    "seeding alone": seeding_alone,
    "from random partitions": lambda graph, k, seed: QSC(k, seed=seed, start="random")(graph),
    "walk": lambda graph, k, seed: QSC(k, seed=seed, evolution="walk")(graph),
    "scikit-learn": spectral_clustering,
}


def quality(name: str) -> tuple[Any, ...]:
    graph = GRAPHS[name]()
    k, cells = int(graph.y.max()) + 1, []
    for cluster in METHODS.values():
        scores = [adjusted_rand_score(graph.y, cluster(graph, k, seed)) for seed in range(5)]
        cells.append(f"{statistics.mean(scores):.3f} ± {statistics.stdev(scores):.3f}")
    return name, graph.num_nodes, k, *cells


def growth(size: int, k: int = 2) -> tuple[Any, ...]:
    points, peak = make_points("moons", size), Peak()
    graph = neighbor_graph(points.x.numpy(), 10)
    # Warm up: the first call loads compiled code, which scikit-learn does on import.
    QSC(2, simulation="sparse")(points.x[:99])
    result, ours = timed(lambda: QSC(k).run(graph))
    memory, (_, theirs) = peak.total, timed(lambda: spectral_clustering(graph, k))
    bound = math.ceil(np.pi / 4 * (size / k) ** 0.5)
    calls: tuple[int, ...] = result.oracle_calls, bound, result.counting_oracle_calls
    calls += (QSC(k, evolution="walk", restarts=1).run(graph).counting_oracle_calls,)
    return (
        size,
        adjusted_rand_score(points.y, result.labels),
        *calls,
        ours,
        ours / theirs,
        memory,
        result.leakage_bound,
    )


def agreement(evolution: str, size: int = 2048) -> tuple[Any, ...]:
    points = make_points("moons", size).x
    dense, sparse = (
        QSC(2, evolution=evolution, simulation=mode).run(points) for mode in ("dense", "sparse")
    )
    distance = float(np.abs(np.linalg.eigvalsh(dense.rho - sparse.rho)).sum()) / 2
    return (
        evolution,
        adjusted_rand_score(dense.labels, sparse.labels),
        distance,
        sparse.leakage_bound,
    )


def gates(name: str, **options: Any) -> tuple[Any, ...]:
    result = QSC(2, **options).run(load_dataset("karate"))
    costs = [result.resources(work_qubits=work) for work in (False, True)]
    return name, *(count for cost in costs for count in (cost.qubits, cost.two_qubit_gates))


if __name__ == "__main__":
    rows = gates("matrices"), gates("Trotter", trotter_steps=1), gates("walk", evolution="walk")
    header = "evolution", "qubits", "two-qubit gates", "qubits with work", "gates with work"
    table("One amplification on the karate club", header, rows)
    header = "graph", "nodes", "k", *METHODS
    table("Adjusted Rand index, seeds 0 to 4", header, map(quality, GRAPHS))
    header = "N", "ARI", "oracle calls", "⌈(π/4)√(N/k)⌉", "calls in counting", "with the walk", "s"
    rows = (alone(growth, size) for size in (256, 1024, 5000, 16_000, 50_000))
    table("Two moons", (*header, "× scikit-learn", "peak GB", "leakage at most"), rows)
    header = "evolution", "ARI between them", "trace distance of ρ", "leakage at most"
    table("Sparse beside dense, 2,048 points", header, map(agreement, ("hamiltonian", "walk")))
