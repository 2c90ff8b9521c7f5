import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from sklearn.metrics import adjusted_rand_score
from torch_geometric.data import Batch
from torch_geometric.nn import avg_pool, dense_mincut_pool
from torch_geometric.utils import from_networkx, to_dense_adj, to_dense_batch

from qgnn import MemoryLimitError, baselines
from qgnn.data import load_dataset, make_points, read_graph
from qgnn.nn import QSC
from qgnn.nn._qsc.shortcut import FullSimulation, SubspaceSimulation
from tests.helpers import aer_state, assert_counts_match, weighted_graph
from tests.sampling import SEED, trial_seeds

pytestmark = [pytest.mark.sampling, pytest.mark.usefixtures("reliable_searches")]
BARBELL = nx.barbell_graph(3, 0)
CASES = [
    (BARBELL, {"phase_qubits": 4}),
    (nx.barbell_graph(4, 0), {"phase_qubits": 2, "amplification": "paper"}),
    (weighted_graph(5, 3, 0.6), {"phase_qubits": 3, "amplification": "fixed-point"}),
    (nx.path_graph(4), {"phase_qubits": 2, "trotter_steps": 1, "normalization": None}),
]


def coarse_run(graph, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return QSC(threshold=0.6, counting_qubits=3, seed=SEED, **options).run(graph)


@pytest.mark.parametrize(("graph", "options"), CASES)
def test_subspace_gates_and_qiskit_agree_on_rho(graph, options):
    result, size = coarse_run(graph, **options), len(graph)
    by_gates = FullSimulation(result._circuit, "torchquantum")
    factor, _ = by_gates.density(result._bound, result._schedule)
    np.testing.assert_allclose(factor @ factor.conj().T, result.rho, atol=1e-5)

    circuit = result.to_qiskit()
    state = aer_state(circuit).reshape([2 ** len(register) for register in reversed(circuit.qregs)])
    rho = np.einsum("pic,pjc->ij", state, state.conj())[:size, :size]
    np.testing.assert_allclose(rho, result.rho, atol=1e-8)
    marked = np.linalg.norm(state[: result._bound]) ** 2
    assert result.success_probability == pytest.approx(marked)
    np.testing.assert_allclose(result.rho_factor @ result.rho_factor.mH, result.rho, atol=1e-12)


@pytest.mark.parametrize(("graph", "options"), CASES)
def test_subspace_gates_and_qiskit_agree_on_counting(graph, options):
    result = coarse_run(graph, **options)
    expected = SubspaceSimulation(result._circuit).counting_distribution(result._bound, 3)
    by_gates = FullSimulation(result._circuit, "torchquantum")
    np.testing.assert_allclose(
        by_gates.counting_distribution(result._bound, 3), expected, atol=1e-5
    )
    exported = (abs(aer_state(result.to_qiskit("counting"))) ** 2).reshape(8, -1).sum(1)
    np.testing.assert_allclose(exported, expected, atol=1e-8)


def test_a_coarse_register_leaks_and_a_fine_one_gives_the_projector():
    vectors = np.linalg.eigh(nx.normalized_laplacian_matrix(BARBELL).toarray())[1][:, :2]
    coarse, fine = (
        np.linalg.norm(
            coarse_run(BARBELL, phase_qubits=t, amplification="fixed-point").rho.numpy()
            - vectors @ vectors.T / 2
        )
        for t in (2, 12)
    )
    assert fine < 0.01 and coarse > 0.05


def test_the_full_register_gives_the_same_clusters():
    options = {"phase_qubits": 4, "counting_qubits": 5}
    full = QSC(2, simulation="full", engine="fused", seed=SEED, **options).run(BARBELL)
    assert full.labels.tolist() == [0, 0, 0, 1, 1, 1]
    assert full.objective == pytest.approx(QSC(2, seed=SEED, **options).run(BARBELL).objective)


def test_stated_costs_are_the_circuits():
    result = coarse_run(CASES[-1][0], **CASES[-1][1])
    for name in ("amplification", "counting"):
        assert_counts_match(
            result.resources(name), result.to_qiskit(name), result.to_qiskit(name, True)
        )
    assert result.qubits == result.resources().qubits


@pytest.mark.parametrize(("name", "k"), [("moons", 2), ("blobs", 3)])
def test_points_are_clustered_and_counted(name, k):
    draws = [make_points(name, 256, seed) for seed in range(10)]
    assert (
        sum(adjusted_rand_score(data.y, QSC(k, seed=SEED)(data.x)) >= 0.98 for data in draws) >= 9
    )
    # The count comes before the hill climbing, so one climb is enough.
    assert sum(QSC(restarts=1, seed=SEED).run(data.x).n_clusters == k for data in draws) >= 9


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["polbooks", "email", "digits"])
def test_real_graphs_are_clustered_as_well_as_by_scikit_learn(name, real_data):
    if name == "email":
        labels = real_data("graphs/email-Eu-core-department-labels.txt")
        graph = read_graph(real_data("graphs/email-Eu-core.txt.gz"), nodes=labels, directed=False)
    else:
        graph = (
            load_dataset(name) if name == "digits" else read_graph(real_data("graphs/polbooks.gml"))
        )
    k = len(graph.y.unique())
    classical = adjusted_rand_score(graph.y, baselines.spectral_clustering(graph, k))
    # On the digits, six climbs in ten end at a lower peak.
    labels = QSC(k, restarts=30 if name == "digits" else 10, seed=SEED)(graph)
    assert adjusted_rand_score(graph.y, labels) >= classical - 0.02


def test_the_objective_is_the_trace_and_no_single_move_raises_it():
    result = QSC(3, normalization=None, seed=SEED).run(weighted_graph(14, 2))

    def objective(labels):
        indicators = torch.eye(3).double()[labels]
        indicators = indicators / indicators.sum(0).clamp(min=1).sqrt()
        return (indicators.T @ result.rho @ indicators).trace().item()

    assert result.objective == pytest.approx(objective(result.labels))
    moves = (result.labels.index_fill(0, torch.tensor(n), c) for n in range(14) for c in range(3))
    assert max(map(objective, moves)) <= result.objective + 1e-9


def test_climbing_from_shots():
    graph, halves = nx.barbell_graph(6, 0), [0] * 6 + [1] * 6
    assert QSC(2, shots=100_000, seed=SEED)(graph).tolist() == halves
    # One shot finds the halves less than one time in four, and 4⁻¹⁰ is a millionth.
    assert any(QSC(2, shots=1, seed=seed)(graph).tolist() != halves for seed in trial_seeds(10))


def test_assignments_feed_pygs_pooling():
    graphs = [from_networkx(nx.barbell_graph(size, 0)) for size in (3, 5)]
    batch = Batch.from_data_list(graphs)
    batch.x = torch.randn(16, 4)
    labels = QSC(2, seed=SEED)(batch)
    assert labels.tolist() == [0] * 3 + [1] * 3 + [2] * 5 + [3] * 5
    assert avg_pool(labels, batch).batch.tolist() == [0, 0, 1, 1]
    assert QSC(2, seed=SEED).assignments(batch).argmax(1).equal(labels % 2)
    x, mask = to_dense_batch(batch.x, batch.batch)
    logits = QSC(2, seed=SEED).assignments(batch, "logits", dense=True)
    pooled = dense_mincut_pool(x, to_dense_adj(batch.edge_index, batch.batch), logits, mask)[0]
    hard = QSC(2, seed=SEED).assignments(batch, "one-hot", dense=True).mT @ x
    torch.testing.assert_close(pooled, hard, atol=0.05, rtol=0)


def test_components_isolated_nodes_and_duplicates():
    graph = nx.disjoint_union_all([nx.complete_graph(4), nx.cycle_graph(5), nx.empty_graph(1)])
    assert QSC(3, seed=SEED)(graph).tolist() == [0] * 4 + [1] * 5 + [2]
    assert QSC(threshold=0.1, seed=SEED).run(graph).n_clusters == 3
    assert QSC(1, seed=SEED)(nx.empty_graph(1)).tolist() == [0]
    points = np.repeat([[0.0, 0], [5, 5]], 6, axis=0)
    assert QSC(2, n_neighbors=5, seed=SEED)(points).tolist() == [0] * 6 + [1] * 6


@pytest.mark.parametrize(
    ("graph", "options"), [(nx.complete_graph(6), {}), (nx.path_graph(40), {"phase_qubits": 3})]
)
def test_it_says_when_no_threshold_separates(graph, options):
    with pytest.warns(UserWarning, match="No threshold separates exactly 2.*phase_qubits"):
        assert len(QSC(2, seed=SEED, **options)(graph).unique()) == 2


def test_what_cannot_work_is_refused():
    with pytest.raises(ValueError, match="only one"):
        QSC(2, 0.1)
    with pytest.raises(ValueError, match="6 node"):
        QSC(7)(BARBELL)
    with pytest.raises(MemoryLimitError, match="20,000 rows"):
        QSC(2, simulation="dense")(nx.path_graph(20_000))
    with pytest.raises(MemoryLimitError, match="simulation='subspace'"):
        QSC(2, simulation="full")(nx.path_graph(256))


def test_a_climb_from_a_random_partition_has_to_move_nodes():
    # A random partition of N nodes has (1 + χ²/N)/3 of the best objective, at 4 degrees of freedom.
    graph = nx.ring_of_cliques(3, 20)
    seeded, random = (
        QSC(3, start=start, seed=SEED).run(graph) for start in ("k-means++", "random")
    )
    assert random.labels.equal(seeded.labels) and len(seeded.history) == 1
    assert random.history[0] < 0.7 * random.objective
