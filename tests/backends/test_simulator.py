import copy
import pickle
import re

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import DensityMatrix
from qiskit_aer.noise import depolarizing_error
from torch.testing import assert_close

from qgnn.backends import Simulator, Usage
from qgnn.backends._bases import Joined, Projections
from qgnn.backends._matrix_bases import Pairs, PauliGroups
from qgnn.circuits import MultiplexedAnsatz, RingAnsatz
from qgnn.data import load_dataset
from qgnn.nn import QGCN, QLLE, QSC, QGCLConv, QuantumClassifier, VariationalEigenmap
from qgnn.operators import laplacian
from qgnn.sim import Noise
from tests.helpers import RandomModule, aer_state, edges_of, gradients, seeds, weighted_graph
from tests.sampling import SEED, fixed_input, frequencies_fit

GRAPH = weighted_graph(5, seed=3, density=0.6)
EDGES, WEIGHTS = edges_of(GRAPH)
NOISE = Noise(depolarizing=0.01, readout=0.02, multi_qubit_depolarizing=0.03)
STACK = [
    {"readout": "amplitude", "reference": 0.5, "powers": [0.5, -1]},
    {"readout": "probability"},
]


@given(
    st.integers(1, 12),
    st.sampled_from(["symmetric", "directed", "complex"]),
    st.integers(1, 3),
    seeds,
)
def test_each_kind_of_setting_measures_its_matrix_as_its_gates_do(size, kind, rank, seed):
    random, width = np.random.default_rng(seed), max(1, (size - 1).bit_length())
    matrix = random.normal(size=(size, size)) * (random.random((size, size)) < 0.5)
    matrix = {"symmetric": matrix + matrix.T, "directed": matrix, "complex": matrix * (1 + 2j)}[
        kind
    ]
    states = torch.randn(2, rank, 2**width, dtype=torch.complex128)
    unpadded = states[..., :size]
    expected = (unpadded.conj() * (unpadded @ torch.tensor(matrix).to(unpadded).T)).sum((1, 2))
    pairs = Pairs.of_matrix(width, sp.csr_array(matrix))
    found = pairs.probabilities(states).to(unpadded) @ pairs.values(sp.csr_array(matrix)).to(
        unpadded
    )
    assert_close(found, expected)
    every = Pairs.every(width, size, phases=True)
    assert_close(every.density(every.probabilities(states)), unpadded.mT @ unpadded.conj())
    if kind == "symmetric":
        groups = PauliGroups(width, sp.csr_array(matrix))
        assert_close(groups.probabilities(states) @ groups.group_values.flatten(), expected.real)
    both = Joined([pairs, Projections(width, unpadded[0] / unpadded[0].norm(dim=1, keepdim=True))])
    assert_close(both.probabilities(states), both.probabilities_by_gates(states, "fused"))


def test_the_karate_club_takes_43_settings():
    assert Pairs.of_matrix(6, laplacian(load_dataset("karate"), "sym")).n_settings == 43


def test_probabilities_are_qiskits_also_under_noise():
    conv, x = QGCLConv(4, 4, 2, readout="probability", per_node=True), torch.randn(5, 4).double()
    circuit = conv.double().to_qiskit(x, EDGES, WEIGHTS, node=3)
    assert conv.resources(EDGES).gates == circuit.size()
    np.testing.assert_allclose(conv(x, EDGES, WEIGHTS)[3].detach(), abs(aer_state(circuit)) ** 2)

    state = DensityMatrix.from_label("00")
    for step in circuit.data:
        qubits = [circuit.find_bit(qubit).index for qubit in step.qubits]
        error = depolarizing_error(0.01 if len(qubits) == 1 else 0.03, len(qubits))
        state = state.evolve(step.operation, qubits).evolve(error.to_quantumchannel(), qubits)
    flip = np.array([[0.98, 0.02], [0.02, 0.98]])
    conv.backend = Simulator(noise=NOISE)
    found = conv(x, EDGES, WEIGHTS, nodes=[3]).detach()[0]
    np.testing.assert_allclose(found, np.kron(flip, flip) @ state.probabilities(), atol=1e-12)
    assert not any("misses" in note for note in conv.backend.notes)


@pytest.mark.sampling
@pytest.mark.parametrize("ansatz", [RandomModule(3, 20, 1), MultiplexedAnsatz(3, 1)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_shifted_circuits_give_the_exact_gradients(ansatz, dtype):
    x = torch.randn(2, 3, 6, dtype=dtype).index_fill(-1, torch.tensor([2, 3]), 0).requires_grad_()
    inputs = [x, *ansatz.double().parameters()]
    found, expected = (
        gradients(Simulator(shots=shots).probabilities(ansatz, x, [1, 2]), inputs)
        for shots in (10**14, None)
    )
    # The standard errors are of the order of 1/√shots, a hundredth of the tolerance.
    assert_close(found, expected, atol=1e-5, rtol=0)


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:Noise")
@pytest.mark.parametrize("ansatz", ["tree", "ring", "thabet-hullo"])
@pytest.mark.parametrize("noise", [None, NOISE])
def test_a_classifier_and_its_embedding_get_their_gradients_by_shifts(ansatz, noise):
    layers = None if ansatz == "tree" else 1
    embedding = VariationalEigenmap(nx.path_graph(4), 2, ansatz=ansatz, layers=layers, penalty=1)
    classifier, found = QuantumClassifier(embedding, 2, 1).double(), []
    trained = [parameter for parameter in classifier.parameters() if parameter.requires_grad]
    for shots in (10**14, None):
        classifier.backend = embedding.backend = Simulator(shots=shots, noise=noise)
        found.append(gradients(classifier.loss([0, 0, 1, 1]) + embedding.loss(), trained))
    assert_close(*found, atol=1e-4, rtol=0)


@pytest.mark.sampling
def test_a_second_derivative_from_shifts_is_refused():
    ansatz = RingAnsatz(2, 1)
    output = Simulator(shots=10).probabilities(ansatz, torch.rand(4))[0]
    (gradient,) = torch.autograd.grad(output, ansatz.angles, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        gradient.sum().backward()


@pytest.mark.sampling
def test_released_arguments_are_the_settings_of_a_simulator():
    x, options = torch.randn(5, 3), {"shots": 300, "noise": Noise(readout=0.1), "seed": SEED}
    short = QGCLConv(3, 2, **options)
    full = QGCLConv(3, 2, ansatz=short.ansatz, backend=Simulator(**options))
    with pytest.warns(UserWarning, match="Readout noise misses"):
        assert short(x, EDGES).equal(full(x, EDGES))
    short.shots = 7
    assert short.backend.shots == 7 and full.shots == 300
    with pytest.raises(ValueError, match="given a backend"):
        full.shots = 7
    with pytest.raises(ValueError, match="shots would have no effect"):
        VariationalEigenmap(GRAPH, shots=10, backend=Simulator())
    with pytest.raises(TypeError, match="QiskitBackend"):
        QSC(backend="aer")


@pytest.mark.sampling
def test_usage_counts_shifted_circuits_and_each_graph():
    conv, batch = QGCLConv(3, 2, 1, backend=Simulator(shots=10)), torch.tensor([0, 0, 1, 1])
    output = conv(torch.randn(4, 3), torch.tensor([[0, 1, 2, 3], [1, 0, 3, 2]]), batch=batch)
    assert conv.backend.usage == Usage(2, 20)
    output[:2].sum().backward()
    assert conv.backend.usage - Usage(2, 20) == Usage(12, 120)


@pytest.mark.sampling
def test_a_stacks_backend_counts_the_shots_that_its_first_layer_discards():
    with fixed_input():
        model, x = QGCN(7, 4, 2, STACK, blocks=1).eval(), torch.randn(5, 7)

    def fraction_seen():
        with torch.no_grad():
            return (model(x.expand(20_000, 5, 7), EDGES).amax((1, 2)) == 1).float().mean().item()

    model.backend = Simulator(shots=1)
    assert all(conv.backend is model.backend for conv in model.convs)
    assert frequencies_fit(fraction_seen(), model.success_probability(x, EDGES), 20_000, checks=2)
    model.backend, model.convs[1].shots = None, 1
    last = model.convs[1].success_probability(model.convs[0](x, EDGES), EDGES)
    assert frequencies_fit(fraction_seen(), last, 20_000, checks=2) and last > 0.1
    model.convs[0].backend = Simulator(shots=1)
    with pytest.raises(ValueError, match="measures nothing"):
        model.convs[0](x, EDGES)


@pytest.mark.sampling
@pytest.mark.parametrize("options", [{}, {"discard": "postselect", "powers": [1, 1]}])
def test_per_node_gives_the_same_outputs_for_the_nodes_asked_for(options):
    model, x = QGCN(4, 7, 2, **options).double().eval(), torch.randn(5, 4).double()
    exact, mask = model(x, EDGES), torch.tensor([False, True, False, True, False])
    model.per_node, model.backend = True, Simulator(shots=10**12)
    for nodes in (mask, [1, 3], [1, -2]):
        assert_close(model(x, EDGES, nodes=nodes), exact[mask], atol=1e-3, rtol=0)
    assert model.backend.usage.circuits == 6 and "classically" in model.backend.summary()
    with pytest.raises(ValueError, match="mask of the 5 nodes"):
        model(x, EDGES, nodes=[5])


def test_noise_says_what_it_misses_and_how_unlikely_that_is_to_be_right():
    conv, x = QGCLConv(3, 2, 1, noise=Noise(multi_qubit_depolarizing=0.01)), torch.randn(5, 3)
    with pytest.warns(UserWarning, match="misses the amplitude encoding and the adj") as seen:
        conv(x, EDGES), conv(x, EDGES)
    (note,), missed = conv.backend.notes, conv.resources(EDGES).two_qubit_gates - 2
    assert len(seen) == 1 and f"({missed} two-qubit gates)" in note
    assert float(re.search(r"at most ([\d.]+)\.", note)[1]) == pytest.approx(0.99**missed, rel=0.01)


@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore")
def test_circuits_too_wide_for_noise_are_named():
    backend = Simulator(noise=Noise(1e-4, 1e-3))
    summary = QSC(2, backend=backend, seed=SEED).run(nx.barbell_graph(4, 0)).summary
    assert "misses quantum counting" in summary and "misses the amplification" in summary
    line = torch.arange(4.0)[:, None] ** 1.2 * torch.ones(2)
    summary = QLLE(1, 2, clock_qubits=20, backend=backend, seed=SEED).run(line).summary
    assert "Noise misses HHL" in summary and "misses 21 qubit(s) of HHL" in summary


@pytest.mark.sampling
def test_copies_keep_the_backend_and_state_dicts_leave_it_out():
    conv, x = QGCLConv(3, 2, backend=Simulator(shots=50, seed=SEED)), torch.randn(5, 3)
    copies = copy.deepcopy(conv), pickle.loads(pickle.dumps(conv))
    expected = conv(x, EDGES)
    assert all(copied(x, EDGES).equal(expected) for copied in copies)
    assert list(conv.state_dict()) == list(QGCLConv(3, 2).state_dict())
