import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from qgnn.circuits._logic import merged_gates, single_bit_steps
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._engines.states import run
from tests.helpers import seeds


def synthesise(image):
    n_bits = len(image).bit_length() - 1
    gates = []
    for bit, tables in single_bit_steps(image[None]):
        target = n_bits - 1 - bit
        others = tuple(wire for wire in range(n_bits) if wire != target)
        gates += merged_gates("x", (target,), others, np.flatnonzero(tables))
    return Circuit(n_bits, tuple(gates))


@given(st.integers(1, 6), seeds)
def test_any_permutation_is_synthesised(n_bits, seed):
    image, basis = np.random.default_rng(seed).permutation(2**n_bits), torch.eye(2**n_bits)
    assert torch.equal(run(synthesise(image), basis), basis[image])


def test_an_increment_takes_one_gate_per_bit():
    gates = synthesise((np.arange(256) + 1) % 256).gates
    assert sorted((len(g.controls), len(g.patterns)) for g in gates) == [(n, 1) for n in range(8)]
