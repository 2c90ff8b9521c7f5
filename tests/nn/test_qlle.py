import warnings
from random import Random

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from sklearn.manifold._locally_linear import barycenter_kneighbors_graph

from qgnn import baselines
from qgnn.backends import Simulator
from qgnn.circuits._amplitudes import pad_to, prepare
from qgnn.circuits._program import Program
from qgnn.circuits._search import probability_after_iterations
from qgnn.data import make_points
from qgnn.nn import QLLE
from qgnn.nn._lle.density_evolution import exponentiation
from qgnn.nn._lle.grover_neighbors import find_smallest
from qgnn.nn._lle.requests import squared_distances
from qgnn.nn._lle.result import quantised
from qgnn.sim._engines.states import run
from tests.helpers import aer_state, overlap, seeds
from tests.sampling import SEED, trial_seeds

pytestmark = pytest.mark.sampling
CURVE = make_points("s_curve", 32, seed=1).x


def quiet_run(points, *sizes, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return QLLE(*sizes, seed=SEED, **options).run(points)


@pytest.fixture(scope="module")
def small():
    return quiet_run(CURVE[:7], 2, 3, clock_qubits=4, reg=0.1)


def final_state(result, circuit, index=0):
    """Return Qiskit's state, one axis per register, once TorchQuantum has given the same."""
    program = result._program(circuit, index)
    state = aer_state(result.to_qiskit(circuit, index))
    zero = pad_to(torch.ones(1, 1), 2**program.n_wires)
    np.testing.assert_allclose(run(program.circuit(), zero, "torchquantum")[0], state, atol=2e-5)
    assert result.resources(circuit, index).gates == result.to_qiskit(circuit, index).size()
    return state.reshape([2**size for size in program.registers.values()])


def test_the_overlap_test_keeps_the_sign_and_the_swap_test_loses_it(small):
    distances = list(squared_distances(Simulator(), small._points, None, "overlap"))
    for index in range(7):
        other = int(small.neighbors[index, 0])
        a, b = small._points[[index, other]]
        cosine = a @ b / np.linalg.norm(a) / np.linalg.norm(b)
        probabilities = [
            np.linalg.norm(final_state(small, name, index)[0]) ** 2 for name in ("overlap", "swap")
        ]
        assert probabilities == pytest.approx([(1 + cosine) / 2, (1 + cosine**2) / 2])
        assert distances[index][other - (other > index)] == pytest.approx((a - b) @ (a - b))


def test_vectors_subtract_by_interference_and_integers_by_the_qft(small):
    a, b = small._points[[0, int(small.neighbors[0, 0])]]
    expected = (a - b) / (2 * (a @ a + b @ b)) ** 0.5
    np.testing.assert_allclose(final_state(small, "difference")[1, :3], expected, atol=1e-9)
    result = quiet_run(CURVE[:7], 2, 3, bits=3)
    a, b = quantised(CURVE[:7].numpy(), 3)[[2, int(result.neighbors[2, 0])], 0]
    assert abs(final_state(result, "subtractor", 2)[(a - b) % 16, b]) == pytest.approx(1)


def test_the_search_circuit_has_the_probability_that_the_simulation_draws_from():
    result = quiet_run(CURVE[:14], 2, 2)
    found = np.linalg.norm(final_state(result, "search")[result.neighbors[0] - 1]) ** 2
    assert found == pytest.approx(probability_after_iterations(2 / 13, 1)) and found > 0.8


@given(st.integers(2, 200), st.integers(1, 8), seeds)
def test_minimum_finding_finds_the_smallest(size, count, seed):
    values, count = np.random.default_rng(seed).random(size), min(count, size)
    assert (
        find_smallest(Simulator(), values, count, Random(SEED + seed), 1e-10)[0].tolist()
        == values.argsort()[:count].tolist()
    )


def test_oracle_calls_grow_as_the_root():
    few, many = (
        np.mean(
            [
                find_smallest(Simulator(), np.arange(size), 4, Random(seed))[1]
                for seed in trial_seeds(60)
            ]
        )
        for size in (200, 20_000)
    )
    # The ratio is 8.5 with a standard error of 0.2; a linear search would give 100.
    assert many / few == pytest.approx(10, rel=0.3)


def test_the_covariance_state_traces_to_the_local_system(small):
    state = final_state(small, "covariance", 1)[:3]
    np.testing.assert_allclose(
        state @ state.T, 1.1 * small._systems[1] - 0.1 * np.eye(3), atol=1e-9
    )


def test_the_hhl_circuit_gives_the_simulated_weights(small):
    kept = final_state(small, "weights", 2)[1, 0, :3]
    np.testing.assert_allclose(kept / kept.sum(), small.weights[2], atol=1e-8)
    assert np.linalg.norm(kept) ** 2 == pytest.approx(small.success_probabilities[2])


def test_both_density_circuits_give_the_simulated_matrix(small):
    state = final_state(small, "density")[:, :7]
    np.testing.assert_allclose(state.T @ state, small._analysis.source.density(), atol=1e-9)
    result = quiet_run(CURVE[:4], 1, 2, clock_qubits=4, density="hhl")
    kept = final_state(result, "density")[1, 0].reshape(8, 4)
    rho = (kept @ kept.conj().T / np.linalg.norm(kept) ** 2)[4:, 4:]
    np.testing.assert_allclose(rho, result._analysis.source.density(), atol=1e-8)


def test_the_pca_circuit_gives_the_simulated_states(small):
    state = final_state(small, "pca", 1)[:, :7]
    expected = [small._analysis.states(small._probes[1], reading)[0] for reading in range(16)]
    np.testing.assert_allclose(state, expected, atol=1e-9)


def test_exponentiation_approaches_the_exact_evolution():
    table = np.array([[0.8, 0.3], [-0.1, 0.5]]) / 0.99**0.5
    source = Program(
        {"row": 1, "node": 1}, lambda: iter([("", prepare(table.ravel(), range(2), 2))])
    )
    evolved = np.append([1, 0], scipy.linalg.expm(-1j * table.T @ table)[:, 0]) / 2**0.5
    errors = []
    for copies in (2, 6):
        steps = exponentiation(source, 1.0, copies).to_qiskit()
        circuit = QuantumCircuit(*steps.qregs)
        circuit.h(steps.qregs[-1])
        state = aer_state(circuit.compose(steps)).reshape(2, 2, 2, -1)[:, 0].reshape(4, -1)
        errors.append(np.linalg.norm(state @ state.conj().T - np.outer(evolved, evolved.conj())))
    assert errors[1] < 0.06 and errors[0] / errors[1] == pytest.approx(3, rel=0.25)


@pytest.mark.usefixtures("reliable_searches")
@pytest.mark.parametrize("density", ["trace", "hhl"])
def test_overlap_rises_with_the_clock(density):
    expected = baselines.locally_linear_embedding(CURVE, 2, 8)
    found = [
        overlap(quiet_run(CURVE, 2, 8, clock_qubits=t, density=density).embedding, expected)
        for t in (4, 14, 30)
    ]
    assert found[0] < 0.8 and found == sorted(found) and found[-1] > 0.999


@pytest.mark.usefixtures("reliable_searches")
def test_a_fine_clock_gives_the_exact_weights_and_a_coarse_one_warns():
    result = QLLE(2, 8, precision=1e-9, seed=SEED).run(CURVE)
    expected = barycenter_kneighbors_graph(CURVE.numpy(), 8).toarray()
    np.testing.assert_allclose(
        result.weights, np.take_along_axis(expected, result.neighbors.numpy(), 1), atol=1e-6
    )
    assert result.eigenvalues.sum().item() == pytest.approx(result.reconstruction_error, rel=1e-4)
    with pytest.warns(UserWarning, match="Raise clock_qubits"):
        QLLE(2, 8, clock_qubits=6, seed=SEED)(CURVE)


@pytest.mark.usefixtures("reliable_searches")
def test_few_shots_mistake_neighbours_and_many_do_not():
    exact, many, few = (quiet_run(CURVE, 2, 4, shots=n).neighbors for n in (None, 10**12, 20))
    assert many.equal(exact) and not few.equal(exact)
