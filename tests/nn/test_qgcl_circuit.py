import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from qgnn import MemoryLimitError
from qgnn.nn import QGCLConv
from qgnn.operators import block_encode, grid_encoding, normalized_adjacency
from tests.helpers import (
    Functional,
    RandomModule,
    aer_state,
    assert_counts_match,
    edges_of,
    gradients,
    load_qasm,
    weighted_graph,
)

GRAPH = weighted_graph(5, seed=3, density=0.6)
EDGES, WEIGHTS = edges_of(GRAPH)
LOSSY = block_encode(normalized_adjacency(GRAPH), "permutation", max_residual=0.3)


def fixed_matrices(qdev, angles):
    qdev.ry(0, params=angles[0])
    qdev.ecr([2, 0])
    qdev.multixcnot([1, 2, 0], n_wires=3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"encoding": "pauli"},
        {"encoding": "permutation", "ansatz": "multiplexed"},
        {"encoding": LOSSY, "readout": "probability"},
        {"ansatz": RandomModule(3, 25, 0)},
        {"ansatz": Functional(fixed_matrices)},
        {"normalize": False},
        {"powers": [2]},
        {"powers": [0.3, -1]},
        {"powers": [1, 0.5, 0, -2, 0.7, 0]},
    ],
)
def test_exported_circuit_gives_the_layers_state(options):
    conv, x = QGCLConv(6, 3, 2, **options).double(), torch.randn(5, 6).double()
    circuit = conv.to_qiskit(x, EDGES, WEIGHTS)
    assert [register.name for register in circuit.qregs] == ["feature", "node", "ancilla"]
    for version in (circuit, load_qasm(conv.to_qasm(x, EDGES, WEIGHTS))):
        kept = aer_state(version)[:64].reshape(8, 8)[:5]
        success = np.linalg.norm(kept) ** 2
        assert conv.success_probability(x, EDGES, WEIGHTS) == pytest.approx(success)
        state = conv.state(x, EDGES, WEIGHTS).detach()
        if version is circuit or not isinstance(conv.ansatz, Functional):
            np.testing.assert_allclose(kept / success**0.5, state, atol=1e-7)
        assert abs(np.vdot(kept, state.numpy(force=True))) == pytest.approx(success**0.5)
    if not isinstance(conv.ansatz, Functional):
        decomposed = conv.to_qiskit(x, EDGES, WEIGHTS, decompose=True)
        assert_counts_match(conv.resources(EDGES, WEIGHTS), circuit, decomposed)


@pytest.mark.parametrize("encoding", ["walk", "pauli", "permutation", LOSSY])
def test_full_register_equals_the_sparse_action(encoding):
    conv = QGCLConv(3, 2, 2, encoding=encoding).double()
    x = torch.randn(5, 3).double().requires_grad_()
    inputs, expected = [x, *conv.parameters()], conv(x, EDGES, WEIGHTS)
    conv.full_register = True
    result = conv(x, EDGES, WEIGHTS)
    assert_close(result, expected, atol=1e-10, rtol=0)
    assert_close(gradients(result, inputs), gradients(expected, inputs), atol=1e-9, rtol=0)


@pytest.mark.parametrize("degree", [0, 1, 2, 3, 5, 8])
def test_powers_apply_the_polynomial_and_so_do_their_gates(degree):
    powers, x = np.random.default_rng(degree).normal(size=degree + 1), torch.randn(5, 2).double()
    conv = QGCLConv(2, 2, 1, readout="amplitude", powers=powers).double()
    rotated = QGCLConv(2, 2, ansatz=conv.ansatz, readout="amplitude")(x, EDGES[:, :0]).detach()
    matrix = normalized_adjacency(GRAPH).toarray()
    expected = sum(c * np.linalg.matrix_power(matrix, k) for k, c in enumerate(powers))
    for conv.full_register in (False, True):
        np.testing.assert_allclose(conv(x, EDGES, WEIGHTS).detach(), expected @ rotated.numpy())


def test_a_mean_of_powers_has_alpha_one_and_needs_a_walk():
    assert QGCLConv(2, 2, powers=[0.2] * 5).resources(EDGES).alpha == pytest.approx(1)
    with pytest.raises(ValueError, match="directed"):
        QGCLConv(2, 2, powers=[1, 1])(torch.ones(2, 2), torch.tensor([[0], [1]]))
    with pytest.raises(ValueError, match="encoding='walk'"):
        QGCLConv(2, 2, powers=[1, 1], encoding="pauli")
    with pytest.raises(ValueError, match="not all of them zero"):
        QGCLConv(2, 2, powers=[0, 0])


def test_whole_circuit_on_torchquantum_gate_by_gate():
    conv, x = QGCLConv(3, 2, 2), torch.randn(5, 3)
    expected = conv.state(x, EDGES, WEIGHTS)
    conv.engine, conv.full_register = "torchquantum", True
    assert_close(conv.state(x, EDGES, WEIGHTS), expected, atol=1e-5, rtol=0)


def test_an_encodings_residual_shows_in_the_output():
    exact, x = QGCLConv(4, 4, readout="amplitude").double(), torch.randn(5, 4).double()
    lossy = QGCLConv(4, 4, ansatz=exact.ansatz, readout="amplitude", encoding=LOSSY)
    difference = (exact(x, EDGES, WEIGHTS) - lossy(x)).norm().item()
    assert difference == pytest.approx(np.linalg.norm(LOSSY.residual_matrix @ x.numpy()))
    assert difference > 0.05


def test_an_encoding_of_another_graph_is_refused():
    conv = QGCLConv(4, 2, encoding=LOSSY)
    with pytest.raises(ValueError, match="does not encode this graph"):
        conv(torch.randn(5, 4), EDGES)
    with pytest.raises(ValueError, match="x has 6 nodes but the encoding has 5"):
        conv(torch.randn(6, 4))


def test_on_a_grid_the_layer_is_a_convolution_of_images():
    kernel, images = torch.randn(3, 3), torch.randn(7, 4, 5, 6)
    conv = QGCLConv(4, 4, readout="amplitude", encoding=grid_encoding(5, 6, kernel))
    mixing = QGCLConv(4, 4, ansatz=conv.ansatz, readout="amplitude")(torch.eye(4), EDGES[:, :0]).T
    expected = torch.nn.functional.conv2d(images, mixing[:, :, None, None] * kernel, padding=1)
    assert_close(conv(images.flatten(2).mT), expected.flatten(2).mT, atol=1e-5, rtol=0)


def test_drawing_shows_the_stages():
    texts = {text.get_text() for text in QGCLConv(3, 2, encoding="pauli").draw(EDGES).axes[0].texts}
    assert {"ENCODE x", "PREPARE", "SELECT", "UNPREPARE", "ANSATZ"} <= texts


def test_large_circuits_are_counted_but_not_built():
    edges, _ = edges_of(nx.cycle_graph(2000))
    conv, x = QGCLConv(2000, 7, 1, full_register=True), torch.ones(2000, 2000)
    assert conv.resources(edges).qubits == 33
    with pytest.raises(MemoryLimitError, match=r"gates.*GB.*resources\(\)"):
        conv.to_qiskit(x, edges)
    with pytest.raises(MemoryLimitError, match=r"33 qubits.*GB.*full_register=False"):
        conv(x, edges)


def test_there_is_no_state_when_post_selection_never_succeeds():
    conv = QGCLConv(2, 2, reference=0)
    assert conv.success_probability(torch.zeros(5, 2), EDGES) == 0
    for method in (conv.state, conv.to_qiskit):
        with pytest.raises(ValueError, match="zero"):
            method(torch.zeros(5, 2), EDGES)
