import networkx as nx
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from qgnn.data import load_dataset, make_points, read_graph
from qgnn.nn import QSC
from qgnn.nn._qsc.shortcut import FullSimulation, SubspaceSimulation
from tests.helpers import aer_state, assert_counts_match, weighted_graph
from tests.sampling import SEED, most_failures, trial_seeds

pytestmark = pytest.mark.filterwarnings("ignore:Counting finds")


def coarse_run(graph, **options):
    return QSC(threshold=0.6, counting_qubits=3, evolution="walk", seed=SEED, **options).run(graph)


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("graph", "options"),
    [
        (nx.path_graph(4), {"phase_qubits": 3}),
        (weighted_graph(5, 3, 0.6), {"phase_qubits": 3, "amplification": "fixed-point"}),
        (nx.path_graph(3), {"phase_qubits": 4, "normalization": None}),
    ],
)
def test_the_subspace_simulation_is_what_the_gates_do(graph, options):
    result, size = coarse_run(graph, **options), len(graph)
    factor, _ = FullSimulation(result._circuit, "fused").density(result._bound, result._schedule)
    np.testing.assert_allclose(factor @ factor.conj().T, result.rho, atol=1e-8)

    circuit = result.to_qiskit()
    assert "unitary" not in circuit.count_ops()
    state = aer_state(circuit).reshape(2**result._circuit.phase_qubits, -1)
    marked = [*range(result._bound), *range(1 - result._bound, 0)]
    assert np.linalg.norm(state[marked]) ** 2 == pytest.approx(result.success_probability)
    nodes = state.reshape(len(state), 2 ** circuit.qregs[-2].size, -1)
    rho = np.einsum("pic,pjc->ij", nodes, nodes.conj())[:size, :size]
    np.testing.assert_allclose(rho, result.rho, atol=1e-8)


@pytest.mark.sampling
def test_simulated_counting_has_the_distribution_of_its_circuit():
    result = coarse_run(nx.path_graph(4), phase_qubits=3)
    state = aer_state(result.to_qiskit("counting")).reshape(8, -1)
    expected = SubspaceSimulation(result._circuit).counting_distribution(result._bound, 3)
    np.testing.assert_allclose(np.linalg.norm(state, axis=1) ** 2, expected, atol=1e-8)


@pytest.mark.sampling
@pytest.mark.parametrize("work", [False, True])
@pytest.mark.parametrize("circuit", ["amplification", "counting"])
def test_counts_are_those_of_the_built_circuit(circuit, work):
    result = QSC(threshold=0.6, phase_qubits=3, counting_qubits=2, evolution="walk", seed=SEED).run(
        nx.path_graph(4)
    )
    built = (result.to_qiskit(circuit, decompose, work) for decompose in (False, True))
    assert_counts_match(result.resources(circuit, work), *built)


@pytest.mark.usefixtures("reliable_searches")
@pytest.mark.sampling
@pytest.mark.parametrize(("name", "k"), [("polbooks", 3), ("moons", 2), ("digits", 10)])
def test_the_walk_clusters_as_well_with_a_tenth_of_the_counting(name, k, real_data):
    data = {
        "polbooks": lambda: read_graph(real_data("graphs/polbooks.gml")),
        "moons": lambda: make_points("moons", 256),
        "digits": lambda: load_dataset("digits"),
    }[name]()
    # On the digits, six climbs in ten end at a lower peak.
    default, walk = (
        QSC(k, evolution=evolution, restarts=30, seed=SEED).run(data)
        for evolution in ("hamiltonian", "walk")
    )
    scores = [adjusted_rand_score(data.y, result.labels) for result in (default, walk)]
    assert scores[1] == pytest.approx(scores[0], abs=0.02)
    assert walk.counting_oracle_calls < default.counting_oracle_calls / 10


@pytest.mark.sampling
@pytest.mark.parametrize("evolution", ["hamiltonian", "walk"])
@pytest.mark.parametrize("k", [2, 3, 5])
def test_the_quick_search_finds_the_gap(k, evolution):
    graph, options = nx.connected_caveman_graph(k, 8), {"search": "quick", "restarts": 1}
    values = nx.normalized_laplacian_spectrum(graph)
    results = [QSC(evolution=evolution, seed=s, **options).run(graph) for s in trial_seeds(15)]
    found = sum(r.n_clusters == k and values[k - 1] < r.threshold < values[k] for r in results)
    # Its medians are of so few readings that it misses up to one time in twenty.
    assert len(results) - found <= most_failures(len(results), 0.05)


@pytest.mark.usefixtures("reliable_searches")
@pytest.mark.sampling
def test_the_karate_club_takes_under_twenty_million_gates():
    result = QSC(2, evolution="walk", seed=SEED).run(load_dataset("karate"))
    assert result.resources().two_qubit_gates <= 2e7


def test_the_walk_takes_no_trotter_steps():
    with pytest.raises(ValueError, match="trotter_steps unset"):
        QSC(2, evolution="walk", trotter_steps=2)
