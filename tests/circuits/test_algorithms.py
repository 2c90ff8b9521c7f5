import math
from functools import partial

import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from qiskit.circuit.library import QFTGate, UnitaryGate
from qiskit.circuit.library import phase_estimation as qiskit_estimation
from qiskit.quantum_info import Operator

from qgnn.circuits._amplitudes import prepare
from qgnn.circuits._estimation import phase_estimation
from qgnn.circuits._evolution import ExactEvolution, ProductEvolution
from qgnn.circuits._fourier import qft, subtractor
from qgnn.circuits._readings import ClockDistribution
from qgnn.circuits._search import (
    amplification,
    amplified_probability,
    comparator,
    fixed_point_schedule,
    grover_schedule,
)
from qgnn.sim._description.circuit import concatenate
from qgnn.sim._engines.states import run
from tests.helpers import seeds, weighted_graph


def unitary(circuit, engine="fused"):
    return run(circuit, torch.eye(2**circuit.n_wires, dtype=torch.complex128), engine).T.numpy()


@pytest.mark.parametrize("engine", ["fused", "torchquantum"])
def test_the_fourier_transform_is_qiskits(engine):
    np.testing.assert_allclose(unitary(qft(range(4), 4), engine), Operator(QFTGate(4)), atol=1e-6)


def test_the_subtractor_subtracts_every_pair():
    a, b = np.divmod(np.arange(64), 8)
    found = unitary(subtractor(range(3), range(3, 6), 6))
    np.testing.assert_allclose(found, np.eye(64)[:, (a - b) % 8 * 8 + b], atol=1e-12)


@given(st.integers(0, 15), st.sampled_from([math.pi, 0.7]))
def test_the_comparator_marks_what_is_below(bound, angle):
    expected = np.diag(np.exp(1j * angle * (np.arange(16) < bound)))
    np.testing.assert_allclose(unitary(comparator(range(4), bound, angle, 4)), expected, atol=1e-12)


@pytest.mark.parametrize("schedule", [grover_schedule(2), fixed_point_schedule(0.15, 0.01)])
def test_amplification_has_its_stated_probability(schedule):
    oracle = partial(comparator, range(4), 2, n_wires=4)
    stages = amplification(prepare(np.ones(13), range(4), 4), oracle, schedule)
    state = unitary(concatenate(part for _, part in stages))[:, 0]
    assert np.linalg.norm(state[:2]) ** 2 == pytest.approx(amplified_probability(2 / 13, schedule))


@given(st.floats(0.001, 1), st.integers(0, 9))
def test_grover_overshoots_and_fixed_point_search_does_not(probability, steps):
    expected = math.sin((2 * steps + 1) * math.asin(probability**0.5)) ** 2
    assert amplified_probability(probability, grover_schedule(steps)) == pytest.approx(
        expected, abs=1e-9
    )
    assert amplified_probability(probability, fixed_point_schedule(0.001, 0.01)) >= 0.99 - 1e-9


def test_phase_estimation_has_the_outcomes_of_qiskits():
    matrix = np.random.default_rng(0).normal(size=(4, 4))
    evolution = ExactEvolution(matrix + matrix.T)
    ours = abs(unitary(phase_estimation(evolution, range(3), range(3, 5), 5))[:, 0]) ** 2
    gate = UnitaryGate(scipy.linalg.expm(2j * np.pi * evolution.matrix))
    theirs = abs(Operator(qiskit_estimation(3, gate)).data[:, 0]) ** 2
    # Qiskit leaves its clock in reversed bit order, below the system's qubits.
    np.testing.assert_allclose(ours.reshape(2, 2, 2, 4), theirs.reshape(4, 2, 2, 2).T, atol=1e-9)
    phases, vectors = evolution.spectrum
    expected = vectors[0] ** 2 @ ClockDistribution(phases, 3).probabilities()
    np.testing.assert_allclose(ours.reshape(8, 4).sum(1), expected, atol=1e-9)


@given(st.integers(2, 13), seeds)
def test_sums_over_readings_equal_the_plain_ones(qubits, seed):
    random, size = np.random.default_rng(seed), 2**qubits
    phases, bound = np.append(random.random(4) ** 4, [0, 0.5]), int(random.integers(1, size))
    probabilities = (
        abs(np.fft.fft(np.exp(2j * np.pi * phases[:, None] * np.arange(size))) / size) ** 2
    )
    readings = ClockDistribution(phases, qubits)
    np.testing.assert_allclose(readings.below(bound), probabilities[:, :bound].sum(1), atol=1e-9)

    def inverse(values):
        return bound / np.maximum(values, bound)

    expected = probabilities @ inverse(np.arange(size))
    np.testing.assert_allclose(readings.mean(inverse, [bound]), expected, atol=1e-8)


def test_the_product_formula_has_its_stated_error_of_second_order():
    matrix = sp.csr_array(nx.laplacian_matrix(weighted_graph(5, 3, 0.6))) / 12
    coarse, fine = (ProductEvolution(matrix, np.ones(5), steps) for steps in (4, 8))
    gates = unitary(coarse.power(1, 0, range(1, 4), 4, False, False), "torchquantum")
    np.testing.assert_allclose(gates[:8, :8], np.eye(8), atol=1e-4)
    error = np.linalg.norm(gates[8:13, 8:13] - scipy.linalg.expm(2j * np.pi * matrix.toarray()), 2)
    assert coarse.error == pytest.approx(error, abs=1e-4)
    assert coarse.error / fine.error == pytest.approx(4, rel=0.1)
