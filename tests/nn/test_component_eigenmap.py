import copy
import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close
from torch_geometric.data import Batch, Data
from torch_geometric.utils import from_networkx

from qgnn import ConvergenceWarning, baselines
from qgnn.backends import Backend, Simulator
from qgnn.costs import estimate
from qgnn.data import load_dataset
from qgnn.estimators import QuantumSpectralEmbedding
from qgnn.nn import QuantumClassifier, VariationalEigenmap
from qgnn.sim import Noise
from qgnn.transforms import AddQuantumEigenmapPE
from tests.helpers import RandomModule, overlap, seeds
from tests.sampling import SEED

PARTS = [nx.path_graph(size) for size in (2, 5, 1, 3, 2)]
GRAPH = nx.disjoint_union_all(PARTS)


class Plain(Backend):
    def execute(self, request):
        return Simulator().execute(request)


def reference(graph, count, normalization="sym"):
    """Return SciPy's eigenvalues for each component, largest first, and the scaled vectors."""
    make = nx.normalized_laplacian_matrix if normalization else nx.laplacian_matrix
    parts = sorted(map(sorted, nx.connected_components(graph)), key=lambda n: (-len(n), n[0]))
    values, vectors = np.zeros((len(parts), count)), np.zeros((len(graph), count))
    for row, nodes in enumerate(parts):
        its_values, its_vectors = scipy.linalg.eigh(make(graph, nodes).toarray().astype(float))
        kept = min(count, len(nodes) - 1)
        values[row, :kept] = its_values[1 : kept + 1]
        vectors[nodes, :kept] = its_vectors[:, 1 : kept + 1] * (len(nodes) / len(graph)) ** 0.5
    return parts, values, vectors


def assert_same_up_to_signs(found, expected, parts, atol=1e-5):
    for nodes in parts:
        block = np.asarray(found)[nodes]
        flips = np.where((block * expected[nodes]).sum(0) < 0, -1, 1)
        np.testing.assert_allclose(block * flips, expected[nodes], atol=atol)


def eigenmap(count=2, graph=GRAPH, **options):
    return VariationalEigenmap(graph, count, per_component=True, **options)


@settings(max_examples=10)
@given(st.lists(st.integers(1, 7), max_size=4), st.integers(1, 4), st.booleans(), seeds)
def test_each_component_gets_scipys_vectors(sizes, count, normalised, seed):
    random, normalization = np.random.default_rng(seed), "sym" if normalised else None
    # The eigenvalues of a path are simple, whatever its weights.
    paths = nx.disjoint_union_all(nx.path_graph(size) for size in (*sizes, 3))
    numbers, graph = random.permutation(len(paths)).tolist(), nx.empty_graph(len(paths))
    for first, second in paths.edges:
        graph.add_edge(numbers[first], numbers[second], weight=random.uniform(1, 2))
    parts, values, vectors = reference(graph, count, normalization)
    found = eigenmap(count, graph, normalization=normalization).fit()
    assert found.converged and found.residuals.max() < 1e-6
    np.testing.assert_allclose(found.eigenvalues, values, atol=1e-8)
    assert_same_up_to_signs(found().detach(), vectors, parts)
    assert [found.component[nodes].unique().item() for nodes in parts] == list(range(len(parts)))
    classical = baselines.laplacian_eigenmap(graph, count, normalization, per_component=True)
    np.testing.assert_allclose(found().detach(), classical, atol=1e-5)


def test_a_connected_graph_is_embedded_as_without_the_option():
    club = load_dataset("karate")
    assert_close(eigenmap(3, club, seed=0).fit()(), VariationalEigenmap(club, 3, seed=0).fit()())


@pytest.mark.parametrize(
    "options", [{"layers": 4}, {"optimizer": "newton"}, {"engine": "torchquantum"}]
)
def test_other_circuits_and_optimisers_agree(options):
    parts, _, vectors = reference(GRAPH, 2)
    assert_same_up_to_signs(eigenmap(**options, seed=0).fit()().detach(), vectors, parts, 1e-2)


def test_the_trivial_vectors_can_be_kept():
    found = eigenmap(1, normalization=None, drop_first=False).fit()
    assert_close(found().detach(), torch.full((len(GRAPH), 1), len(GRAPH) ** -0.5))


def test_every_component_runs_on_the_backend_and_equal_ones_run_once():
    def circuits(graph):
        found = eigenmap(1, graph, seed=0)
        found.backend = Plain()
        assert found.fit().converged
        parts, _, vectors = reference(graph, 1)
        assert_same_up_to_signs(found().detach(), vectors, parts, 1e-2)
        return found.usage.circuits

    twice = nx.disjoint_union(PARTS[3], PARTS[3])
    assert 0 < circuits(PARTS[3]) == circuits(twice) < circuits(nx.disjoint_union(twice, PARTS[0]))


@pytest.mark.sampling
def test_a_fit_from_counts_is_right_if_it_says_so():
    parts, values, vectors = reference(GRAPH, 1)
    found = eigenmap(1, shots=10_000, seed=SEED).fit()
    assert found.converged and found.usage.shots > 0
    embedding = found().detach()
    # Convergence promises an overlap of 0.9.
    assert all(overlap(embedding[nodes], vectors[nodes]) > 0.9 for nodes in parts[:-1])
    assert not embedding[parts[-1]].any()
    errors, measured = found.eigenvalue_errors, found.measure(100)
    assert errors.shape == measured.energies.shape == values.shape and errors[0] > 0
    assert measured.overlaps.shape == (len(parts), 1, 1)


def test_a_component_that_has_not_converged_is_named():
    graph = nx.disjoint_union_all([nx.path_graph(2), nx.path_graph(40), nx.path_graph(30)])
    with pytest.warns(ConvergenceWarning, match=r"in component 0 \(40 nodes\).*; \d other"):
        found = eigenmap(graph=graph).fit(5)
    assert not found.converged and found.history[-1]["step"] == 5
    assert found.history[-1] == pytest.approx(found.diagnostics() | {"step": 5})
    assert found.fit().converged


def test_noise_that_spoils_a_component_is_reported():
    backend = Simulator(noise=Noise(readout=0.1), seed=0)
    with pytest.warns(ConvergenceWarning, match="More steps would not help"):
        eigenmap(1, nx.disjoint_union(PARTS[0], PARTS[3]), backend=backend, seed=0).fit()


def test_the_loss_and_the_output_reach_every_component():
    found = eigenmap(seed=0)
    for value in (found.loss(), found().pow(3).sum()):
        assert all(each.any() for each in torch.autograd.grad(value, list(found.parameters())))
    parts, values, _ = reference(GRAPH, 1)
    weighted = sum(len(nodes) * value[0] for nodes, value in zip(parts, values, strict=True))
    assert eigenmap(1).fit().loss().item() == pytest.approx(weighted / len(GRAPH))


def test_a_stored_eigenmap_gives_the_same_output():
    found, loaded = eigenmap().fit(), eigenmap()
    loaded.load_state_dict(found.state_dict())
    for other in (loaded, copy.deepcopy(found), pickle.loads(pickle.dumps(found))):
        assert torch.equal(other(), found()) and torch.equal(other.eigenvalues, found.eigenvalues)


def test_the_cost_is_that_of_the_distinct_components():
    report = estimate(eigenmap())
    apart = [estimate(VariationalEigenmap(nx.path_graph(n), min(2, n - 1))) for n in (5, 3, 2)]
    for name in ("runs", "total", "classical_operations"):
        assert getattr(report, name) == sum(getattr(each, name) for each in apart)


@pytest.mark.parametrize(
    ("use", "cause"),
    [
        (lambda: eigenmap().state(), "no single state"),
        (lambda: eigenmap().to_qiskit(), "no single state"),
        (lambda: eigenmap().resources(), "no single state"),
        (lambda: QuantumClassifier(eigenmap()), "no single state"),
        (lambda: eigenmap(ansatz=RandomModule(3, 12, 0)), "name of an ansatz"),
        (lambda: eigenmap(graph=nx.empty_graph(3)), "no edges"),
    ],
)
def test_what_cannot_be_done_is_refused(use, cause):
    with pytest.raises(ValueError, match=cause):
        use()


def test_the_transform_encodes_each_component_of_each_graph():
    encode = AddQuantumEigenmapPE(3, "pe", per_component=True)
    edgeless = Data(edge_index=torch.zeros(2, 0, dtype=torch.long), num_nodes=2)
    found = encode(Batch.from_data_list([from_networkx(GRAPH), edgeless])).pe
    parts, _, vectors = reference(GRAPH, 3)
    assert_same_up_to_signs(found, vectors, parts)
    assert not found[len(GRAPH) :].any()
    assert repr(encode) != repr(AddQuantumEigenmapPE(3, "pe"))


def test_the_estimator_places_a_sample_by_its_own_components_eigenvalues():
    graph = nx.disjoint_union(nx.path_graph(4), nx.path_graph(7))
    weights = nx.to_numpy_array(graph)
    estimator = QuantumSpectralEmbedding(affinity="precomputed", per_component=True).fit(weights)
    parts, values, vectors = reference(graph, 2)
    np.testing.assert_allclose(estimator.eigenvalues_, values, atol=1e-8)
    assert_same_up_to_signs(estimator.embedding_, vectors / weights.sum(1)[:, None] ** 0.5, parts)
    # A new sample with a fitted one's neighbours, at other weights, belongs in the same place.
    np.testing.assert_allclose(estimator.transform(2 * weights), estimator.embedding_, atol=1e-6)


@pytest.mark.long
def test_coras_largest_component_gets_its_own_eigenvectors(real_data):
    cora = load_dataset("cora", real_data("Cora").parent)
    parts, values, vectors = reference(nx.Graph(cora.edge_index.T.tolist()), 4)
    found = eigenmap(4, cora).fit()
    assert found.converged and overlap(found().detach()[parts[0]], vectors[parts[0]]) > 0.99999
    np.testing.assert_allclose(found.eigenvalues, values, atol=1e-8)
