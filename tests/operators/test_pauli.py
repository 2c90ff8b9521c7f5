import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Pauli

from qgnn import MemoryLimitError
from qgnn.operators import pauli_decompose
from tests.helpers import paper_example, seeds


def as_dict(terms):
    return dict(zip(terms.labels, terms.coeffs, strict=True))


def test_the_papers_example_has_its_eleven_terms():
    halves = ["IIX", "IXI", "IZX", "XII", "XIX", "XXI", "XZX", "YYI", "ZXI"]
    expected = {"III": 1, "XZI": -0.5, **dict.fromkeys(halves, 0.5)}
    for form in (np.asarray, sp.coo_matrix, torch.tensor, lambda m: torch.tensor(m).to_sparse()):
        assert as_dict(pauli_decompose(form(paper_example()))) == pytest.approx(expected)


@given(st.integers(1, 9), seeds, st.booleans(), st.sampled_from([0.1, 1.0]))
def test_coefficients_are_traces_with_each_string(size, seed, is_complex, density):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(size, size)) + is_complex * 1j * rng.normal(size=(size, size))
    matrix *= rng.random((size, size)) < density
    terms = pauli_decompose(matrix)
    padded, found = np.pad(matrix, (0, 2**terms.num_qubits - size)), as_dict(terms)
    for label in map("".join, itertools.product("IXYZ", repeat=terms.num_qubits)):
        trace = np.trace(Pauli(label).to_matrix() @ padded) / len(padded)
        assert found.get(label, 0) == pytest.approx(trace, abs=1e-12)
    np.testing.assert_allclose(terms.to_dense(), matrix, atol=1e-12)
    np.testing.assert_allclose(terms.to_qiskit().to_matrix(), padded, atol=1e-12)
    assert not np.iscomplexobj(pauli_decompose(matrix + matrix.conj().T).coeffs)


def test_threshold_and_approximation_level():
    terms = pauli_decompose(paper_example())
    assert terms.threshold(0.6).labels == ["III"]
    assert len(terms.threshold(0.5)) == 11
    assert terms.approximation_level(0.6) == pytest.approx(1 / 6)
    np.testing.assert_allclose(terms.threshold(2).to_dense(), 0)


def test_a_large_structured_matrix_is_never_made_dense():
    assert pauli_decompose(sp.eye_array(2**18) * 1e-20).labels == ["I" * 18]


def test_a_decomposition_past_the_limit_is_refused():
    with pytest.raises(MemoryLimitError, match=r"terms.*GB.*'walk'"):
        pauli_decompose(sp.random_array((2**16, 2**16), density=1e-5, rng=0))
