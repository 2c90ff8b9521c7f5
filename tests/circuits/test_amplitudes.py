import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from torch.testing import assert_close

from qgnn.circuits import amplitude_encode
from qgnn.circuits._amplitudes import prepare, qubits_for
from qgnn.circuits._export import export
from tests.helpers import aer_state, seeds


@given(st.integers(1, 40), seeds, st.booleans())
def test_preparation_gates_make_the_encoded_state(size, seed, is_complex):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=size) * (rng.random(size) < 0.7)
    values[-1] = -0.5
    values = values * np.exp(1j * rng.normal(size=size)) if is_complex else values
    n_wires = qubits_for(size)
    state = Statevector(export(prepare(values, range(n_wires), n_wires), {"q": n_wires}))
    np.testing.assert_allclose(state.data, amplitude_encode(torch.tensor(values)), atol=1e-12)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_encoding_works_at_any_scale(scale):
    assert_close(amplitude_encode(scale * torch.tensor([3.0, 4.0])), torch.tensor([0.6, 0.8]))


def test_a_zero_row_becomes_a_state_with_a_finite_gradient():
    x = torch.zeros(1, 3, requires_grad=True)
    states = amplitude_encode(x, n_wires=3)
    states.sum().backward()
    assert_close(states, torch.eye(1, 8))
    assert x.grad.isfinite().all()


def test_integers_are_encoded_as_floats():
    assert_close(amplitude_encode(torch.tensor([3, 4])), torch.tensor([0.6, 0.8]))


def test_too_few_wires():
    with pytest.raises(ValueError, match="5 values per row"):
        amplitude_encode(torch.ones(5), n_wires=2)


def test_importing_qgnn_leaves_qiskits_state_preparation_working():
    state = np.arange(1, 9) / np.linalg.norm(np.arange(1, 9))
    circuit = QuantumCircuit(3)
    circuit.prepare_state(state)
    np.testing.assert_allclose(aer_state(circuit), state, atol=1e-9)
