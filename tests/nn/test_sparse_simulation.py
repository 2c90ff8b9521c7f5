import sys

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import splu
from sklearn.metrics import adjusted_rand_score

from qgnn import MemoryLimitError
from qgnn._support.points import neighbor_graph
from qgnn.baselines import locally_linear_embedding
from qgnn.data import make_points
from qgnn.nn import QSC, VQLLE
from qgnn.nn._eigen.solvers.curvature import DenseCurvature, SparseCurvature
from qgnn.nn._qsc.low_end import LowEnd
from qgnn.nn._qsc.shortcut import LowEndSimulation, SubspaceSimulation
from qgnn.operators import laplacian
from qgnn.operators._factors import Elimination
from qgnn.operators._laplacian import null_vector, undirected_weights
from tests.helpers import overlap, seeds
from tests.sampling import SEED

GRAPHS = {
    "moons": (neighbor_graph(make_points("moons", 300).x.numpy(), 10), 2),
    "communities": (nx.planted_partition_graph(3, 70, 0.3, 0.01, seed=0), 3),
    "equal eigenvalues": (nx.ring_of_cliques(7, 12), 7),
    "components": (nx.disjoint_union_all([nx.wheel_graph(n) for n in range(4, 34)]), 30),
}


@pytest.mark.usefixtures("reliable_searches")
@pytest.mark.sampling
@pytest.mark.parametrize("evolution", ["hamiltonian", "walk"])
@pytest.mark.parametrize("name", GRAPHS)
def test_the_low_end_agrees_with_the_whole_spectrum_within_its_bound(name, evolution):
    graph, k = GRAPHS[name]
    dense, sparse = (
        QSC(k, evolution=evolution, simulation=simulation, seed=SEED).run(graph)
        for simulation in ("dense", "sparse")
    )
    assert dense.leakage_bound == 0 < sparse.leakage_bound < 0.3
    assert sparse.rho_factor.shape[1] < len(sparse.labels) / 2
    assert torch.equal(dense.labels, sparse.labels)

    whole = SubspaceSimulation(sparse._circuit)
    low = LowEndSimulation(sparse._circuit, null_vector(undirected_weights(graph), "sym"), k + 1)
    for bound in np.geomspace(1, sparse._circuit.n_readings - 1, 30).astype(int):
        missing = whole._marked(bound).sum() - low._marked(bound).sum()
        assert -1e-5 <= missing <= low.leakage(bound) + 1e-5
    factor, success = whole.density(sparse._bound, sparse._schedule)
    # The left-out weight of the marked state, and its effect on Grover's angle.
    allowed = 4 * sparse.leakage_bound / k + 1e-6
    assert abs(np.linalg.eigvalsh(factor @ factor.T - sparse.rho.numpy())).sum() <= allowed
    assert abs(success - sparse.success_probability) <= allowed


@pytest.mark.usefixtures("reliable_searches")
@pytest.mark.sampling
def test_a_threshold_extends_the_low_end_as_far_as_it_reaches():
    graph = nx.ring_of_cliques(40, 6)
    dense, sparse = (
        QSC(threshold=0.5, simulation=simulation, seed=SEED).run(graph)
        for simulation in ("dense", "sparse")
    )
    assert dense.n_clusters == sparse.n_clusters == 40


@pytest.mark.parametrize("factored", [True, False])
def test_no_repeated_eigenvalue_hides_below_the_floor(factored):
    weights = undirected_weights(nx.hypercube_graph(7))
    matrix = laplacian(weights, "sym")
    low = LowEnd(matrix, null_vector(weights, "sym"))
    low._factors = low._factors if factored else None
    exact = np.linalg.eigvalsh(matrix.toarray())
    for count in (3, 6, 40, 200):
        low.extend(count)
        assert (exact < low.floor - 1e-7).sum() == (low.values < low.floor - 1e-7).sum()
    np.testing.assert_allclose(np.sort(low.values), exact, atol=1e-7)


@pytest.mark.sampling
def test_clustering_past_the_reach_of_a_dense_matrix(monkeypatch):
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.05")
    moons = make_points("moons", 4000)
    result = QSC(2, seed=SEED).run(moons.x)
    assert adjusted_rand_score(moons.y, result.labels) == 1
    with pytest.raises(MemoryLimitError, match="rho_factor"):
        _ = result.rho
    with pytest.raises(MemoryLimitError):
        QSC(2, simulation="dense")(moons.x)
    with pytest.raises(ValueError, match="exact values"):
        QSC(2, simulation="sparse", shots=10)(moons.x)


@settings(max_examples=15)
@given(seeds, st.integers(1, 3), st.sampled_from([1e-3, 0.1, 3.0, 30.0]))
def test_the_sparse_newton_step_is_the_dense_one(seed, count, shift):
    points = np.random.default_rng(seed).normal(size=(24, 3))
    module = VQLLE(points, count, 8, "end-to-end", seed=SEED + seed)
    tree, angles = module.ansatz.tree, module.ansatz.random(2, torch.Generator().manual_seed(seed))
    states, gradient = tree.states(angles), torch.randn_like(angles)
    cost, shifts = module._problem.cost.around(states), torch.full((2,), shift).double()
    dense = DenseCurvature(tree, cost, angles, states, gradient).step(shifts)
    elimination = cost.observable.elimination
    sparse = SparseCurvature(elimination, tree, cost, angles, states, gradient).step(shifts)
    assert torch.equal(dense[1], sparse[1])
    torch.testing.assert_close(sparse[0][dense[1]], dense[0][dense[1]])


@pytest.mark.parametrize("design", ["vqe", "end-to-end"])
def test_embedding_past_the_reach_of_a_dense_hessian(design, monkeypatch):
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.05")
    points = make_points("swiss_roll", 1200).x
    module = VQLLE(points, design=design, seed=SEED).fit()
    assert module.converged and overlap(module(), locally_linear_embedding(points)) > 0.9999


def test_without_metis_the_factors_of_a_mesh_stay_sparse(monkeypatch):
    matrix = sp.csr_array(laplacian(nx.grid_2d_graph(60, 60)))
    shuffled = np.random.default_rng(0).permutation(3600)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    # Numbered row by row, the factor would be a band of 60 entries in each column.
    assert Elimination(matrix[shuffled][:, shuffled]).n_bytes < 64 * 3600 * 40


@pytest.mark.parametrize("has_metis", [True, False])
def test_factors_are_counted_before_they_are_made(has_metis, monkeypatch):
    if not has_metis:
        monkeypatch.setitem(sys.modules, "pymetis", None)
    matrix = sp.csr_array(laplacian(nx.gnm_random_graph(300, 900, seed=0)) + sp.eye_array(300))
    elimination = Elimination(matrix)
    made = splu(elimination._matrix, "NATURAL", diag_pivot_thresh=0)
    assert elimination.n_bytes == 64 * made.L.nnz
    assert elimination.factor(-3.3).count_negative() == sum(
        np.linalg.eigvalsh(matrix.toarray()) < 3.3
    )
    module = VQLLE(np.random.default_rng(0).normal(size=(1000, 8)))
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.01")
    with pytest.raises(MemoryLimitError, match="optimizer='natural'"):
        module.fit()
