import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from qgnn.nn import GraphVQE
from tests.helpers import (
    aer_state,
    assert_counts_match,
    assert_same_loss_and_gradient,
    seeds,
    weighted_graph,
)
from tests.sampling import SEED, assert_error_ratio, rms


@settings(max_examples=15)
@given(st.integers(4, 64), st.sampled_from(["adjacency", "laplacian"]), st.booleans(), seeds)
def test_extreme_eigenvalues_of_undirected_graphs(size, operator, largest, seed):
    graph = weighted_graph(size, seed)
    matrix = nx.laplacian_matrix(graph) if operator == "laplacian" else nx.adjacency_matrix(graph)
    values = np.linalg.eigvalsh(matrix.toarray())
    which = "largest" if largest else "smallest"
    found = GraphVQE(graph, 2, which, operator=operator, seed=SEED + seed).fit()
    np.testing.assert_allclose(found.eigenvalues, values[-2:] if largest else values[:2], atol=1e-7)


@pytest.mark.parametrize("graph", [weighted_graph(16, 0), nx.petersen_graph(), nx.star_graph(4)])
def test_the_whole_spectrum_with_repeats(graph):
    matrix = nx.to_numpy_array(graph)
    found = GraphVQE(matrix, None).double().fit()
    np.testing.assert_allclose(found.eigenvalues, np.linalg.eigvalsh(matrix), atol=1e-8)
    vectors = found().detach().numpy()
    np.testing.assert_allclose(vectors * found.eigenvalues.numpy() @ vectors.T, matrix, atol=1e-5)


@pytest.mark.parametrize("operator", ["adjacency", "laplacian", "in-laplacian"])
@pytest.mark.parametrize("seed", range(3))
def test_directed_graphs_have_their_complex_eigenvalues(operator, seed):
    matrix = nx.to_numpy_array(nx.gnp_random_graph(8, 0.4, seed, directed=True))
    degrees = np.diag(matrix.sum(int(operator == "laplacian")))
    values = np.linalg.eigvals(matrix if operator == "adjacency" else degrees - matrix)
    found = GraphVQE(matrix, None, operator=operator, seed=SEED + seed).fit().eigenvalues.numpy()
    distances = abs(found[:, None] - values)
    assert distances[linear_sum_assignment(distances)].max() < 1e-3
    largest = GraphVQE(matrix, 1, "largest", operator=operator, seed=SEED + seed).fit().eigenvalues
    assert largest.real.item() == pytest.approx(values.real.max(), abs=1e-3)


def test_a_directed_cycle_has_the_roots_of_unity():
    found = GraphVQE(nx.cycle_graph(5, nx.DiGraph), None).fit().eigenvalues.numpy()
    np.testing.assert_allclose(np.poly(found), [1, 0, 0, 0, 0, -1], atol=1e-7)


@pytest.mark.filterwarnings("ignore::qgnn.ConvergenceWarning")
def test_the_papers_ansatz_with_nelder_mead():
    found = GraphVQE(nx.cycle_graph(4), 1, "largest", ansatz="paper", seed=SEED).fit()
    assert set(found.to_qiskit().count_ops()) == {"rx", "rz", "cx"}
    assert found.eigenvalues.item() == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize("graph", [weighted_graph(6, 1, 0.8), nx.cycle_graph(6, nx.DiGraph)])
def test_exported_circuits_prepare_the_eigenvectors(graph):
    found = GraphVQE(graph, 2, "largest").double().fit()
    for index in range(2):
        circuit = found.to_qiskit(index)
        assert abs(np.vdot(aer_state(circuit)[:6], found()[:, index].tolist())) == pytest.approx(1)
        assert_counts_match(found.resources(index), circuit, found.to_qiskit(index, True))


@pytest.mark.sampling
def test_measured_eigenvalues_converge():
    found = GraphVQE(weighted_graph(6, 1, 0.8), 2, "largest", seed=SEED).fit()
    coarse, fine = (
        torch.stack([found.measure(shots).energies for _ in range(20)]) - found.eigenvalues
        for shots in (100, 10**8)
    )
    assert_error_ratio(coarse, fine, 1000)
    assert rms(fine) < 1e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"matrix": np.ones((2, 3))}, "square"),
        ({"matrix": np.eye(2), "k": 3}, "has 2 eigenvalues"),
        ({"matrix": np.eye(2), "which": "middle"}, "smallest"),
        ({"matrix": np.tri(2), "shots": 10, "layers": 2}, "not symmetric"),
        ({"matrix": np.eye(2), "shots": 10, "optimizer": "lbfgs"}, "exact values"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        GraphVQE(**arguments)


@pytest.mark.parametrize("ansatz", ["tree", "paper"])
@pytest.mark.parametrize("graph", [nx.path_graph(5), nx.cycle_graph(3, nx.DiGraph)])
def test_gate_by_gate_gives_the_same_loss_and_gradient(graph, ansatz):
    assert_same_loss_and_gradient(
        *(GraphVQE(graph, 2, ansatz=ansatz, engine=engine) for engine in ("torchquantum", "fused"))
    )


def test_a_complex_ansatz_reports_the_energy_of_its_circuit():
    matrix = nx.to_numpy_array(nx.gnp_random_graph(8, 0.5, 0))
    module = GraphVQE(matrix, 1, "largest", ansatz="paper", seed=SEED)
    state = aer_state(module.to_qiskit())
    energy = np.vdot(state, matrix @ state).real
    assert abs(state.imag).max() > 0.1 and not module().is_complex()
    assert module.eigenvalues.item() == pytest.approx(energy) == module.diagnostics()["energy"]
    assert module.residuals.item() == pytest.approx(np.linalg.norm(matrix @ state - energy * state))
    np.testing.assert_allclose(module.state().detach()[0], state, atol=1e-12)
