"""QLLE's clocks, copies, tests and searches."""

from random import Random

import numpy as np
import pytest
import torch
from sklearn.manifold._locally_linear import barycenter_kneighbors_graph
from sklearn.neighbors import NearestNeighbors

from qgnn import baselines
from qgnn.backends import QiskitBackend, Simulator
from qgnn.circuits._search import probability_after_iterations
from qgnn.data import make_points
from qgnn.nn import QLLE
from qgnn.nn._lle import requests
from qgnn.nn._lle.grover import attempts
from qgnn.nn._lle.grover_neighbors import nearest
from qgnn.sim import Noise
from tests.helpers import aer_state, assert_counts_match, overlap
from tests.sampling import SEED, most_failures, normal_bound

pytestmark = pytest.mark.sampling
CURVE = make_points("s_curve", 32, seed=1).x
coarse = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.usefixtures("reliable_searches")
@pytest.mark.parametrize("precision", [1e-1, 1e-2, 1e-4])
def test_the_clocks_give_the_precision(precision):
    result = QLLE(2, 8, precision=precision, seed=SEED).run(CURVE)
    exact = barycenter_kneighbors_graph(CURVE.numpy(), 8).toarray()
    exact = np.take_along_axis(exact, result.neighbors.numpy(), 1)
    errors = np.linalg.norm(result.weights.numpy() - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert precision / 1000 < errors.max() < precision
    expected = baselines.locally_linear_embedding(CURVE, 2, 8)
    assert 1 - overlap(result.embedding, expected) < 4 * precision**2


@pytest.mark.long
@pytest.mark.usefixtures("reliable_searches")
def test_the_default_circuits_are_exported():
    result = QLLE(2, 8, seed=SEED).run(CURVE)
    assert result.to_qiskit("weights").num_qubits == 1 + result.clock_qubits["weights"] + 3 == 21
    assert result.to_qiskit("pca").num_qubits == result.clock_qubits["pca"] + 5


@coarse
def test_copies_are_simulated_as_their_gates_act():
    result = QLLE(1, 2, clock_qubits=2, reg=0.5, copies=1, seed=SEED).run(CURVE[:4])
    analysis, probe = result._analysis, result._probes[0]
    circuit = result.to_qiskit("pca")
    assert "unitary" not in circuit.count_ops()
    assert_counts_match(result.resources("pca"), circuit, result.to_qiskit("pca", decompose=True))
    for reading, branch in enumerate(aer_state(circuit).reshape(4, 2, 4, -1)[:, 0]):
        expected = analysis.copied.state(probe, reading)
        np.testing.assert_allclose(branch @ branch.conj().T, expected, atol=1e-9)
    state = aer_state(analysis.histogram_program().to_qiskit()).reshape(4, -1)
    np.testing.assert_allclose(np.linalg.norm(state, axis=1) ** 2, analysis.copied.histogram)


@pytest.mark.usefixtures("reliable_searches")
@coarse
def test_many_copies_give_the_ideal_embedding_and_few_warn():
    options = {"clock_qubits": 14, "reg": 0.1}
    points = make_points("s_curve", 12).x
    ideal, many = (QLLE(1, 5, copies=n, seed=SEED, **options).run(points) for n in (None, 10**9))
    assert overlap(many.embedding, ideal.embedding) > 1 - 1e-9
    assert many.resources("pca").two_qubit_gates > 10**9 * 2**14
    with pytest.raises(ValueError, match="copies of ρ_M"):
        QLLE(1, 2, clock_qubits=2, reg=0.5, copies=100).run(CURVE[:4]).to_qiskit("pca")
    with pytest.warns(UserWarning, match="Raise copies"):
        few = QLLE(1, 5, copies=1000, seed=SEED, **options)(points)
    assert overlap(few, ideal.embedding) < 0.5


@pytest.mark.parametrize(
    ("backend", "error"),
    [
        (Simulator(), 1e-9),
        (Simulator("torchquantum"), 1e-3),
        # The standard error is at most |a||b|/(cos·√shots), with |a||b| < 4.2 and cos > 0.8.
        (QiskitBackend("aer", 10**5, SEED), normal_bound(4.2 / 0.8 / 10**2.5, 12)),
    ],
)
def test_the_swap_test_gives_the_distances(backend, error):
    # No two are at right angles, where a square root would magnify the error of the counts.
    points = np.array([[-1.0, -1, -1], [0.5, -0.2, 0.1], [0.2, 0.4, -0.5], [-0.3, 0.1, 0.6]])
    found = list(requests.squared_distances(backend, points, None, "swap"))
    expected = [np.delete(((points - point) ** 2).sum(1), i) for i, point in enumerate(points)]
    np.testing.assert_allclose(found, expected, atol=error)


def test_the_subtractor_runs_and_noise_reaches_it():
    point, others = np.array([0.0, 3, 2]), np.array([[3.0, 0, 2], [1, 1, 3]])
    for backend in (Simulator(), Simulator("torchquantum"), QiskitBackend("aer", 5)):
        assert (requests.subtracted(backend, point, others, 2) == point - others).all()
        assert backend.usage.circuits == 6
    noisy = Simulator(shots=1, noise=Noise(0.2), seed=SEED)
    # Each of twelve differences of three bits is right about one time in eight.
    others = np.tile(others, (2, 1))
    assert (requests.subtracted(noisy, point, others, 2) != point - others).any()


@pytest.mark.usefixtures("reliable_searches")
def test_an_embedding_uses_the_subtractor_and_the_swap_test():
    plain, result = (
        QLLE(2, 8, seed=SEED, **options).run(CURVE)
        for options in ({}, {"bits": 12, "distances": "swap"})
    )
    assert overlap(result.embedding, plain.embedding) > 0.999
    few = QLLE(2, 8, distances="swap", shots=10**3, clock_qubits=30, seed=SEED).run(CURVE)
    assert not few.neighbors.equal(plain.neighbors)


@pytest.mark.parametrize("size", [2, 5, 31, 400])
def test_the_attempts_find_any_number_of_marked_items(size):
    plan = attempts(Simulator(), size, 1e-4)
    for marked in range(1, size + 1):
        assert (
            np.prod([1 - probability_after_iterations(marked / size, n) for n in plan]) <= 1.001e-4
        )


def test_the_search_beats_brute_force_on_a_thousand_points():
    points = make_points("swiss_roll", 1024).x
    rows = (np.delete(row, i) for i, row in enumerate(torch.cdist(points, points).numpy()))
    found, calls = nearest(Simulator(), rows, 10, Random(SEED), 1e-6)
    expected = NearestNeighbors(n_neighbors=10).fit(points).kneighbors()[1]
    # Only the last four or so searches of a point have so few items left that they can miss.
    assert (np.sort(found) != np.sort(expected)).any(1).sum() <= most_failures(1024, 4e-6)
    assert calls < 1024 * 1023 / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"copies": 5}, "clock_qubits"),
        ({"precision": 0}, "precision"),
        ({"distances": "euclid"}, "distances"),
        ({"backend": Simulator("torchquantum")}, "Pass clock_qubits"),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        QLLE(2, 8, **options)(CURVE)
