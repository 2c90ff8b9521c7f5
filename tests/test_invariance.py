"""What must not matter: units, origins, the order of nodes, the form of an input, grad modes."""

import contextlib

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.metrics.pairwise import rbf_kernel
from torch_geometric.data import Data

from qgnn import ConvergenceWarning, baselines
from qgnn._support.points import nearest
from qgnn.backends import Simulator
from qgnn.estimators import QuantumLLE, QuantumSpectralClustering, QuantumSpectralEmbedding
from qgnn.nn import QLLE, QSC, VQLLE, GraphVQE, VariationalEigenmap
from qgnn.operators import block_encode, laplacian, normalized_adjacency, pauli_decompose
from tests.helpers import seeds, weighted_graph
from tests.sampling import SEED

pytestmark = pytest.mark.usefixtures("reliable_searches")
few = settings(max_examples=4)
CLOUD = np.random.default_rng(0).integers(-60, 60, (16, 3)).astype(float)


def connected(seed, size=9):
    return nx.to_numpy_array(weighted_graph(size, seed)) + nx.to_numpy_array(nx.path_graph(size))


def together(labels):
    labels = np.asarray(labels)
    return labels[:, None] == labels


def projector(vectors):
    basis = np.linalg.qr(torch.as_tensor(vectors).double().numpy(force=True))[0]
    return basis @ basis.T


# Each gives a matrix [N, N] that does not depend on signs, bases or the numbers of clusters.
ON_GRAPHS = {
    "eigenmap": lambda g: projector(VariationalEigenmap(g, seed=SEED).fit()()),
    "plain eigenmap": lambda g: projector(VariationalEigenmap(g, 2, None, seed=SEED).fit()()),
    "spectrum": lambda g: projector(GraphVQE(g, 2, "largest", seed=SEED).fit()()),
    "clusters": lambda g: together(QSC(2, seed=SEED)(g)),
    "plain clusters": lambda g: together(
        QSC(2, normalization=None, evolution="walk", seed=SEED)(g)
    ),
    "laplacian": lambda g: laplacian(g, "sym").toarray(),
    "adjacency": lambda g: normalized_adjacency(g, add_self_loops=False).toarray(),
    "classical eigenmap": lambda g: projector(baselines.laplacian_eigenmap(g)),
}
ON_MATRICES = {
    "encoding": lambda m: block_encode(m).encoded_matrix.toarray(),
    "paulis": lambda m: np.asarray(pauli_decompose(m).to_dense()),
}
ON_POINTS = {
    "vqlle": lambda x: projector(VQLLE(x, 2, 5, seed=SEED).fit()()),
    "qlle": lambda x: projector(QLLE(2, 5, precision=1e-4, seed=SEED)(x)),
    "clusters": lambda x: together(QSC(2, n_neighbors=4, seed=SEED)(x)),
    "classical lle": lambda x: projector(baselines.locally_linear_embedding(x, 2, 5)),
}
ESTIMATORS = {
    "embedding": lambda x: projector(QuantumSpectralEmbedding(n_neighbors=5).fit_transform(x)),
    "lle": lambda x: projector(QuantumLLE(n_neighbors=5).fit_transform(x)),
    "clustering": lambda x: together(QuantumSpectralClustering(2, n_neighbors=4).fit_predict(x)),
}


def same(found, expected):
    np.testing.assert_allclose(1.0 * found, 1.0 * expected, atol=2e-3)


def array_forms(values):
    tensor = torch.tensor(values)
    frozen = np.asfortranarray(values)
    frozen.flags.writeable = False
    return [
        values.tolist(),
        frozen,
        values[::-1].copy()[::-1],
        *(values.astype(dtype) for dtype in (np.int8, np.float16, np.float32, ">f8")),
        pd.DataFrame(values).astype({0: "Int64"}),
        *(sparse(values) for sparse in (sp.csr_array, sp.coo_matrix, sp.lil_array)),
        *(tensor.to(dtype) for dtype in (torch.int32, torch.bfloat16, torch.float32)),
        tensor.clone().requires_grad_(),
        tensor.to_sparse(),
    ]


@pytest.mark.sampling
@pytest.mark.parametrize("method", ON_GRAPHS)
@few
@given(seeds, st.integers(-90, 90))
def test_the_unit_of_weights_and_the_order_of_nodes(method, seed, exponent):
    matrix, order = connected(seed), np.random.default_rng(seed).permutation(9)
    pairs = np.ix_(order, order)
    same(ON_GRAPHS[method](matrix[pairs] * 10.0**exponent), ON_GRAPHS[method](matrix)[pairs])


@pytest.mark.sampling
@pytest.mark.parametrize("method", [*ON_POINTS.values(), *ESTIMATORS.values()])
@few
@given(seeds, st.integers(-140, 140), st.integers(0, 9))
@pytest.mark.filterwarnings("ignore:The (neighbour )?graph has")
def test_the_origin_unit_and_order_of_points(method, seed, exponent, offset):
    random = np.random.default_rng(seed)
    points, order = random.normal(size=(14, 18)), random.permutation(14)
    moved = (points[order] + 10.0**offset * random.normal(size=18)) * 10.0**exponent
    same(method(moved), method(points)[np.ix_(order, order)])


@pytest.mark.long
@pytest.mark.sampling
@pytest.mark.parametrize("name", [*ON_GRAPHS, *ON_MATRICES])
@pytest.mark.filterwarnings("ignore:Sparse")
def test_every_form_of_a_graph(name):
    matrix, method = np.rint(4 * connected(0, 8)), (ON_GRAPHS | ON_MATRICES)[name]
    tensor, forms = torch.tensor(matrix), array_forms(matrix)
    if name in ON_GRAPHS:
        edges, weights = tensor.nonzero().T, tensor[tensor != 0]
        forms += [
            nx.relabel_nodes(nx.from_numpy_array(matrix), lambda node: f"n{-node}"),
            nx.from_numpy_array(matrix.astype(int), True, nx.MultiGraph),
            nx.from_numpy_array(matrix, create_using=nx.DiGraph),
            Data(edge_index=edges.int(), edge_weight=weights.float()[:, None], num_nodes=8),
            Data(edge_index=edges.repeat(1, 2), edge_weight=weights.repeat(2) / 2, num_nodes=8),
            Data(adj_t=tensor.to_sparse_csr(), num_nodes=8),
        ]
    expected = method(matrix)
    for form in forms:
        same(method(form), expected)


@pytest.mark.long
@pytest.mark.sampling
@pytest.mark.parametrize("method", [*ON_POINTS.values(), *ESTIMATORS.values()])
def test_every_form_of_points(method):
    forms, tensor = array_forms(CLOUD), torch.tensor(CLOUD)
    forms += [Data(pos=tensor), Data(x=tensor)] * (method in ON_POINTS.values())
    expected = method(CLOUD)
    for form in forms:
        same(method(form), expected)


@contextlib.contextmanager
def default_double():
    torch.set_default_dtype(torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("method", "values"),
    [(method, connected(1)) for method in ON_GRAPHS.values()]
    + [(method, CLOUD) for method in (*ON_POINTS.values(), *ESTIMATORS.values())],
)
def test_torchs_modes(method, values):
    found = []
    for mode in (torch.no_grad, torch.inference_mode, default_double):
        with mode():
            found.append(method(torch.tensor(values)))
    # The plain call comes last, so that it uses whatever the modes have cached.
    expected = method(values)
    for each in found:
        same(each, expected)


def test_neighbours_within_groups_that_lie_far_apart():
    points = np.random.default_rng(0).normal(size=(60, 20))
    points[:, 0] += 1e9 * (np.arange(60) % 3)
    exact = cdist(points, points).argsort(1)
    np.testing.assert_array_equal(nearest(points, 5), exact[:, 1:6])
    np.testing.assert_array_equal(nearest(points, 5, points[:9]), exact[:9, :5])


@pytest.mark.long
@pytest.mark.parametrize("heavy", [1e3, 1e9, 1e18])
@pytest.mark.parametrize("optimizer", ["natural", "newton", "lbfgs"])
@pytest.mark.parametrize("shape", ["edge", "cliques"])
def test_a_fit_beside_heavy_edges_is_right_or_says_that_it_is_not(shape, optimizer, heavy, recwarn):
    # As the heavy edges grow, their nodes act as one, whose mass is their number.
    groups = np.array([0, 1, 2, 2, 3, 4, 5] if shape == "edge" else [0, 0, 0, 1, 1, 2, 2, 2])
    matrix = nx.to_numpy_array(nx.path_graph(len(groups))) * np.where(together(groups), heavy, 1)
    masses = np.bincount(groups) ** -0.5
    merged = masses[:, None] * laplacian(nx.path_graph(len(masses))).toarray() * masses
    right = np.linalg.eigvalsh(merged)[1]
    options = {"optimizer": optimizer, "seed": SEED}
    for module in (
        VariationalEigenmap(matrix, 1, None, **options),
        GraphVQE(matrix, 2, operator="laplacian", **options),
    ):
        if module.fit(150).converged:
            assert module.eigenvalues[-1] == pytest.approx(right, rel=0.01)
        else:
            assert recwarn.pop(ConvergenceWarning)
        assert module.converged or heavy > 1e3 or optimizer != "newton"


@pytest.mark.sampling
def test_counts_claim_nothing_beside_a_heavy_edge():
    matrix = nx.to_numpy_array(nx.path_graph(4))
    matrix[0, 1] = matrix[1, 0] = 1e9
    module = VariationalEigenmap(
        matrix, 2, None, backend=Simulator(shots=10**6, seed=SEED), seed=SEED
    )
    with pytest.warns(ConvergenceWarning):
        module.fit(200)


def test_a_heavy_edge_does_not_hide_a_direction():
    matrix = np.triu(connected(0))
    matrix[0, 1] = matrix[1, 0] = 1e9
    assert not GraphVQE(matrix).hermitian
    with pytest.raises(ValueError, match="directed"):
        VariationalEigenmap(matrix)


def test_weights_whose_squares_overflow_are_refused():
    with pytest.raises(ValueError, match="Rescale"):
        GraphVQE(1e200 * connected(0))


@pytest.mark.sampling
@pytest.mark.parametrize("distance", [8, 15, 28])
def test_far_outliers_take_the_place_of_their_neighbours(distance):
    points, classes = make_blobs(40, centers=[[0, 0], [3, 0]], cluster_std=0.5, random_state=0)
    kernel = rbf_kernel(np.r_[points, [[distance, 0], [3 - distance, 0]]], gamma=1)
    fitted = QuantumSpectralEmbedding(1, affinity="precomputed", random_state=SEED).fit(kernel)
    rows, values = kernel[40:, :40], fitted.embedding_[:, 0]
    right = rows @ values[:40] / rows.sum(1) / (1 - fitted.eigenvalues_[0])
    np.testing.assert_allclose(values[40:], right, rtol=1e-3)
    result = QSC(2, seed=SEED).run(kernel)
    assert adjusted_rand_score([*classes, 1, 0], result.labels) == 1
    assert (result.logits.softmax(1).amax(1) > 0.9).all()
