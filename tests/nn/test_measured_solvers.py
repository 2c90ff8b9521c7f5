"""The variational solvers on backends that return only counts."""

import warnings

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

from qgnn import ConvergenceWarning, baselines
from qgnn.backends import QiskitBackend, Simulator
from qgnn.data import load_dataset, make_points
from qgnn.nn import VQLLE, GraphVQE, VariationalEigenmap
from qgnn.operators._observable import Observable
from qgnn.sim import Noise
from tests.backends.samplers import Scrambling
from tests.helpers import overlap, seeds, weighted_graph
from tests.sampling import SEED, normal_bound, rms, rms_range, trial_seeds

pytestmark = pytest.mark.sampling
SMALL = weighted_graph(6, seed=1, density=0.8)
CLUB = nx.to_numpy_array(nx.karate_club_graph(), weight=None)


def quiet_fit(module, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return module.fit(*arguments, **options)


@pytest.mark.long
def test_the_karate_club_from_a_hundred_shots():
    club, backend = load_dataset("karate"), Simulator(shots=100, seed=SEED)
    # Showing the gap takes 200 to 700 steps, so the default limit would cut some fits short.
    found = VariationalEigenmap(club, 2, backend=backend, seed=SEED).fit(5000)
    assert found.converged and found.usage == backend.usage
    assert backend.usage.shots < 2e6 * found.history[-1]["step"]
    assert overlap(found(), baselines.laplacian_eigenmap(club, 2)) > 0.99


def test_one_step_has_not_converged_and_more_do():
    module = GraphVQE(CLUB, 1, "largest", shots=1000, seed=SEED)
    with pytest.warns(ConvergenceWarning, match="residual"):
        assert not module.fit(1).converged
    assert module.fit(5000).converged
    measured, error, module.shots = module.eigenvalues, module.eigenvalue_errors, None
    assert abs(measured - module.eigenvalues) < normal_bound(error)
    assert module.eigenvalues.item() == pytest.approx(6.7257, abs=0.05)


@settings(max_examples=15)
@given(
    st.integers(5, 14),
    st.integers(1, 3),
    st.sampled_from([1, 30, 3000]),
    st.sampled_from([1, 20, 90]),
    seeds,
)
def test_a_fit_that_claims_convergence_is_right(size, count, shots, steps, seed):
    graph = nx.compose(nx.path_graph(size), weighted_graph(size, seed, 0.2))
    found = quiet_fit(VariationalEigenmap(graph, count, shots=shots, seed=SEED + seed), steps)
    right = overlap(found.state().T, baselines.laplacian_eigenmap(graph, count)) > 0.9
    assert right or not found.converged


def test_another_eigenvector_has_no_residual_and_is_still_not_taken_for_the_lowest():
    highest, module = (GraphVQE(SMALL, 1, which, seed=SEED) for which in ("largest", "smallest"))
    module.ansatz.assign(highest.fit().ansatz.vector()[0])
    module.backend = Simulator(shots=10**10)
    assert not quiet_fit(module, 1).converged and module.history[-1]["residual"] < 1e-3


def test_equal_eigenvalues_cannot_be_shown_apart_but_a_tolerance_can_be_met():
    module = VariationalEigenmap(nx.cycle_graph(6), 1, shots=10_000, seed=SEED)
    with pytest.warns(ConvergenceWarning, match="if they are equal, pass tol"):
        module.fit(60)
    assert module.fit(tol=0.01).converged


@pytest.mark.parametrize(
    "backend", [Simulator(shots=1000, noise=Noise(0.02)), QiskitBackend(Scrambling(), 50)]
)
def test_a_device_that_spoils_the_shots_is_not_believed(backend):
    module = VariationalEigenmap(nx.path_graph(4), 1).fit()
    module.backend = backend
    with pytest.warns(ConvergenceWarning, match="noise spoils"):
        assert not module.fit(2, tol=0.9).converged


@pytest.mark.parametrize(
    "build",
    [
        lambda: VariationalEigenmap(SMALL, 2),
        lambda: VariationalEigenmap(SMALL, 2, ansatz="thabet-hullo"),
        lambda: GraphVQE(nx.gnp_random_graph(4, 0.6, 1, True), 2),
    ],
)
def test_error_bars_are_the_spread_of_the_eigenvalues(build):
    module = quiet_fit(build(), 20)
    # So many shots that the errors are normal, even for a state that gets few of them.
    exact, module.backend = module.eigenvalues, Simulator(shots=10**6, seed=SEED)
    misses = torch.stack([module.eigenvalues - exact for _ in range(200)])
    (low, high), ratios = (
        rms_range(200, checks=2),
        rms(misses, 0) / module.eigenvalue_errors.numpy(),
    )
    assert low < ratios.min() and ratios.max() < high


@pytest.mark.long
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"optimizer": "newton"},
        {"measurement": "pauli"},
        {"optimizer": "spsa"},
        {"optimizer": "cobyla"},
        {"layers": 2, "restarts": 2},
        {"ansatz": "ring", "layers": 2, "restarts": 1},
    ],
)
def test_no_optimiser_touches_the_matrix_but_through_counts(options, monkeypatch):
    path = nx.path_graph(4)
    expected = baselines.laplacian_eigenmap(path, 1)
    for name in ("__call__", "dense", "elimination"):
        monkeypatch.delattr(Observable, name)
    module = VariationalEigenmap(path, 1, shots=10**6, seed=SEED, **options)
    found = quiet_fit(module, 1000 if options.get("optimizer") == "spsa" else 120)
    assert overlap(found(), expected) > 0.99
    assert found.eigenvalues.item() == pytest.approx(0.5, abs=0.02) and found.residuals < 0.1


def test_a_complex_matrix_and_the_whole_spectrum():
    matrix = np.array([[1, 1j, 0], [-1j, 0, 2], [0, 2, -1]])
    found = GraphVQE(matrix, None, shots=10**6, seed=SEED).fit()
    # The standard errors are below 0.001.
    np.testing.assert_allclose(found.eigenvalues, np.linalg.eigvalsh(matrix), atol=0.01)


@pytest.mark.parametrize(
    "graph", [nx.cycle_graph(5, nx.DiGraph), nx.gnp_random_graph(6, 0.5, 1, True)]
)
def test_directed_graphs_have_their_complex_eigenvalues(graph, monkeypatch):
    monkeypatch.delattr(Observable, "__call__")
    found = GraphVQE(graph, None, shots=10**6, seed=SEED).fit()
    distances = abs(
        found.eigenvalues.numpy()[:, None] - np.linalg.eigvals(nx.to_numpy_array(graph))
    )
    assert found.converged and distances[linear_sum_assignment(distances)].max() < 0.01


def test_an_acyclic_graph_keeps_its_edges_and_so_its_sensitivity():
    triangle = np.triu(np.ones((4, 4)), 1)
    apart = GraphVQE(triangle + np.diag([0, 2, 4, 6]), 1, "largest", shots=10**6, seed=SEED).fit()
    assert apart.converged and apart.eigenvalues.item() == pytest.approx(6, abs=0.01)
    # Counts cannot place an eigenvalue that is defective four times, however small the residual.
    ratios = []
    for seed in trial_seeds(3):
        with pytest.warns(ConvergenceWarning):
            defective = GraphVQE(triangle, 1, "largest", shots=10**6, seed=seed).fit()
        ratios.append((defective.eigenvalues.abs() / defective.residuals).item())
    # A normal matrix would have an eigenvalue within the residual; here the ratio is about 50.
    assert max(ratios) > 2


def test_vqlle_measures_its_weights_and_its_hessian(monkeypatch):
    points = make_points("s_curve", 32, seed=1).x[:8]
    exact = VQLLE(points, 2, 3).fit()
    weights, vectors = exact.weights, exact()
    for name in ("__call__", "dense", "elimination"):
        monkeypatch.delattr(Observable, name)
    found = VQLLE(points, 2, 3, backend=Simulator(shots=10**12, seed=SEED), seed=SEED).fit()
    assert found.converged and found.optimizer == "newton" and overlap(found(), vectors) > 0.9999
    # The weights' standard error is about 40/√shots.
    assert 0 < (found.weights - weights).abs().max() < 1e-3
    with pytest.warns(ConvergenceWarning, match="weights.*more shots"):
        VQLLE(points, 2, 3, backend=Simulator(shots=100))
