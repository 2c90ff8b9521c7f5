import copy
import pickle
import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close
from torch_geometric.data import Data
from torch_geometric.transforms import AddLaplacianEigenvectorPE
from torch_geometric.utils import from_networkx

from qgnn import ConvergenceWarning, baselines
from qgnn.data import load_dataset, planted_communities, read_graph
from qgnn.nn import VariationalEigenmap
from qgnn.operators import laplacian, pauli_decompose
from qgnn.transforms import AddQuantumEigenmapPE
from tests.helpers import (
    RandomModule,
    aer_state,
    assert_counts_match,
    assert_same_loss_and_gradient,
    edges_of,
    gradients,
    overlap,
    seeds,
    weighted_graph,
)
from tests.sampling import SEED, assert_error_ratio, fixed_input, rms

SMALL = weighted_graph(6, seed=1, density=0.8)
ANSATZE = [{}, {"layers": 2}, {"ansatz": "ring", "layers": 2}, {"ansatz": RandomModule(3, 12, 0)}]


def exact(graph, normalization="sym"):
    make = nx.normalized_laplacian_matrix if normalization else nx.laplacian_matrix
    return scipy.linalg.eigh(make(graph).toarray().astype(float))


@pytest.mark.parametrize("normalization", ["sym", None])
@pytest.mark.parametrize("name", ["karate", "planted", "dolphins.gml", "polbooks.gml"])
def test_defaults_find_the_eigenvectors(name, normalization, real_data):
    data = read_graph(real_data(f"graphs/{name}")) if "." in name else load_dataset(name)
    graph = nx.empty_graph(data.num_nodes)
    graph.add_edges_from(data.edge_index.T.tolist())
    values, vectors = exact(graph, normalization)
    found = VariationalEigenmap(data, 4, normalization).fit()
    assert found.converged and found.residuals.max() < 1e-5
    assert overlap(found(), vectors[:, 1:5]) > 0.99999
    np.testing.assert_allclose(found.eigenvalues, values[1:5], atol=1e-8)


@settings(max_examples=12)
@given(st.integers(3, 20), st.integers(1, 5), seeds)
def test_any_size_gives_the_spectrum_without_padding(size, count, seed):
    graph, count = weighted_graph(size, seed), min(count, size - 1)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*components")
        found = VariationalEigenmap(graph, count, None, seed=SEED + seed).double().fit()
    np.testing.assert_allclose(found.eigenvalues, exact(graph, None)[0][1 : count + 1], atol=1e-7)
    assert_close(found().T @ found(), torch.eye(count).double(), atol=1e-4, rtol=0)


def test_signs_and_input_forms_do_not_change_the_result():
    matrix = nx.to_scipy_sparse_array(SMALL)
    forms = [SMALL, matrix, matrix.toarray(), torch.tensor(matrix.toarray())]
    edges, weights = edges_of(SMALL)
    forms.append(Data(edge_index=edges, edge_weight=weights, num_nodes=6))
    expected = baselines.laplacian_eigenmap(SMALL, 2)
    for seed, form in enumerate(forms):
        found = VariationalEigenmap(form, 2, seed=SEED + seed).fit()()
        np.testing.assert_allclose(found.detach(), expected, atol=1e-5)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::qgnn.ConvergenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        *({"optimizer": name} for name in ("adam", "lbfgs", "newton", "cobyla", "nelder-mead")),
        {"ansatz": "layered"},
        {"ansatz": "layered", "optimizer": "natural", "restarts": 2},
        {"ansatz": "ring", "restarts": 2},
        {"ansatz": "multiplexed", "restarts": 2},
        {"ansatz": "paper"},
    ],
)
def test_each_optimiser_and_ansatz_finds_the_fiedler_vector(options):
    path = nx.path_graph(4)
    found = VariationalEigenmap(path, 1, None, seed=SEED, **options).fit(600)
    assert overlap(found(), exact(path, None)[1][:, 1:2]) > 0.99


@pytest.mark.parametrize("options", ANSATZE)
def test_the_exported_circuit_prepares_the_state(options):
    module = VariationalEigenmap(SMALL, 3, **options)
    state = aer_state(module.to_qiskit()).reshape(4, 8)
    np.testing.assert_allclose(state[:3, :6], module.state().detach(), atol=1e-6)
    assert_counts_match(module.resources(), module.to_qiskit(), module.to_qiskit(decompose=True))


@pytest.mark.parametrize("options", ANSATZE)
def test_gate_by_gate_gives_the_same_loss_and_gradient(options):
    fused, slow = (
        VariationalEigenmap(SMALL, 2, seed=SEED, engine=engine, **options)
        for engine in ("fused", "torchquantum")
    )
    assert_same_loss_and_gradient(slow, fused)


def test_the_loss_suits_any_optimiser():
    # A start near a saddle takes any number of steps.
    with fixed_input():
        module = VariationalEigenmap(SMALL, 2)
    optimizer = torch.optim.Adam(module.parameters(), lr=0.05)
    for _ in range(500):
        optimizer.zero_grad()
        module.loss().backward()
        optimizer.step()
    assert overlap(module(), exact(SMALL)[1][:, 1:3]) > 0.99


@pytest.mark.sampling
def test_measured_energies_and_overlaps_converge():
    module = VariationalEigenmap(SMALL, 3, seed=SEED).double()
    energies, overlaps = module.eigenvalues, (module().T @ module()).detach().square()

    def errors(shots):
        estimates = [module.measure(shots) for _ in range(30)]
        return (
            torch.stack([estimate.energies - energies for estimate in estimates]),
            torch.stack([estimate.overlaps - overlaps for estimate in estimates]),
        )

    for coarse, fine in zip(errors(10**5), errors(10**9), strict=True):
        assert_error_ratio(coarse, fine, 100, checks=2)
        assert rms(fine) < 3e-4


@pytest.mark.sampling
def test_the_gradient_from_shots_estimates_the_exact_one():
    exact_module, sampled = (
        VariationalEigenmap(SMALL, 2, seed=SEED, shots=n) for n in (None, 10**9)
    )
    found, expected = (gradients(m.loss(), m.parameters()) for m in (sampled, exact_module))
    # The standard errors are of the order of 1/√shots, a thirtieth of the tolerance.
    assert_close(found, expected, atol=1e-3, rtol=0)


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore::qgnn.ConvergenceWarning")
def test_training_from_shots():
    found = VariationalEigenmap(SMALL, 1, shots=20_000, seed=SEED).fit(150)
    assert overlap(found(), exact(SMALL)[1][:, 1:2]) > 0.95


def test_thresholding_solves_the_thresholded_operator():
    graph = planted_communities(8, 0.9, 0.2)
    kept = pauli_decompose(laplacian(graph)).threshold(0.3).to_dense()
    vectors = np.linalg.eigh(kept)[1][:, :2]
    found = VariationalEigenmap(graph, 2, None, threshold=0.3, drop_first=False).fit()
    assert overlap(found(), vectors) > 0.9999


def test_a_short_fit_warns_and_a_longer_one_goes_on():
    module = VariationalEigenmap(load_dataset("karate"), 4)
    with pytest.warns(ConvergenceWarning, match="residual.*max_steps"):
        module.fit(2)
    assert not module.converged and module.fit().converged


def test_a_disconnected_graph_works_with_a_warning():
    graph = nx.disjoint_union_all([nx.path_graph(4), nx.cycle_graph(5), nx.empty_graph(1)])
    with pytest.warns(UserWarning, match="3 .*components"):
        found = VariationalEigenmap(graph, 3, None).fit()
    np.testing.assert_allclose(found.eigenvalues, exact(graph, None)[0][1:4], atol=1e-8)


@pytest.mark.parametrize(
    ("graph", "count", "message"),
    [
        (nx.path_graph(3), 3, "at most 2"),
        (np.array([[0, -1.0], [-1, 0]]), 1, "negative"),
        (np.array([[0, np.nan], [np.nan, 0]]), 1, "NaN"),
        (nx.DiGraph([(0, 1), (1, 2)]), 1, "directed"),
    ],
)
def test_bad_graphs_are_refused(graph, count, message):
    with pytest.raises(ValueError, match=message):
        VariationalEigenmap(graph, count)


def test_copies_give_the_same_embedding():
    module, fresh = VariationalEigenmap(SMALL, 2, seed=SEED).fit(), VariationalEigenmap(SMALL, 2)
    fresh.load_state_dict(module.state_dict())
    for other in (fresh, copy.deepcopy(module), pickle.loads(pickle.dumps(module))):
        assert_close(other(), module(), atol=0, rtol=0)


def test_the_positional_encoding_matches_pygs_up_to_sign():
    club = load_dataset("karate")
    ours, theirs = (
        kind(3, is_undirected=True)(club).laplacian_eigenvector_pe
        for kind in (AddQuantumEigenmapPE, AddLaplacianEigenvectorPE)
    )
    assert_close(ours.abs(), theirs.abs(), atol=1e-4, rtol=0)
    assert AddQuantumEigenmapPE(3, None)(club).x.shape == (34, 37)
    tiny = AddQuantumEigenmapPE(4, "pe")(from_networkx(nx.path_graph(3))).pe
    assert tiny[:, :2].any(0).all() and not tiny[:, 2:].any()


def test_thabet_and_hullos_ansatz_is_one_circuit_with_their_cost():
    graph = planted_communities(32)
    module = VariationalEigenmap(graph, 4, None, ansatz="thabet-hullo", drop_first=False)
    circuit = module.to_qiskit()
    assert module.ansatz.angles.numel() == 21 and dict(circuit.count_ops()) == {"ry": 21, "cx": 12}
    parts = aer_state(circuit).real.reshape(4, 32)
    np.testing.assert_allclose(module.state().detach(), parts, atol=1e-12)
    gram = parts @ parts.T
    penalty = 100 * ((gram - np.diag(gram.diagonal())) ** 2).sum()
    assert module.loss().item() == pytest.approx(
        np.trace(parts @ laplacian(graph) @ parts.T) + penalty
    )


@pytest.mark.sampling
@pytest.mark.parametrize("measurement", ["xor", "pauli"])
@pytest.mark.parametrize("ansatz", ["tree", "thabet-hullo"])
def test_both_measurements_give_the_exact_cost(measurement, ansatz):
    module = VariationalEigenmap(SMALL, 3, ansatz=ansatz, measurement=measurement, penalty=2)
    exact, module.shots = module.loss().item(), 10**12
    assert module.loss().item() == pytest.approx(exact, abs=1e-4)
