import numpy as np
import pytest
import torch
from torch.nn.functional import conv1d, conv2d, pad

from qgnn.operators import chain_encoding, grid_encoding, load_encoding
from tests.helpers import qiskit_block


def applied(encoding, values):
    size = encoding.num_nodes
    block = encoding.alpha * qiskit_block(encoding.to_qiskit())[:size, :size].real
    return (block @ values.flatten().numpy()).reshape(values.shape)


@pytest.mark.parametrize(("border", "mode"), [("zeros", "constant"), ("circular", "circular")])
def test_circuits_convolve(border, mode):
    signal, taps = torch.randn(1, 1, 11).double(), torch.randn(1, 1, 5).double()
    expected = conv1d(pad(signal, (2, 2), mode), taps)
    np.testing.assert_allclose(applied(chain_encoding(11, taps[0, 0], border), signal), expected)
    image, taps = torch.randn(1, 1, 3, 5).double(), torch.randn(1, 1, 3, 3).double()
    expected = conv2d(pad(image, (1, 1, 1, 1), mode), taps)
    np.testing.assert_allclose(applied(grid_encoding(3, 5, taps[0, 0], border), image), expected)


def test_the_papers_grid_keeps_its_border():
    image = torch.randn(4, 4).double()
    expected = image.clone()
    expected[1:3, 1:3] = conv2d(image[None], torch.ones(1, 1, 3, 3).double())[0]
    np.testing.assert_allclose(applied(grid_encoding(4, 4, border="keep"), image), expected)


def test_cost_grows_with_the_qubits_and_not_with_the_samples():
    small, large = chain_encoding(2**6), chain_encoding(2**14)
    assert (large.num_terms, large.alpha) == (5, 3)
    assert large.resources().gates < 6 * small.resources().gates
    assert grid_encoding(64, 64).alpha == 9


@pytest.mark.parametrize("sides", [(8, 8), (3, 5), (1, 2)])
def test_a_torus_takes_one_term_for_each_tap(sides, tmp_path):
    grid_encoding(*sides, [[0, 1, 0], [1, -4, 1], [0, 1, 0]], "circular").save(tmp_path / "a.npz")
    encoding = load_encoding(tmp_path / "a.npz")
    assert (encoding.num_terms, encoding.alpha, encoding.residual) == (5, 8, 0)


def test_a_kernel_needs_a_centre():
    with pytest.raises(ValueError, match="odd"):
        chain_encoding(8, [1, 1])
