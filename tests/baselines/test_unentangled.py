"""The control that leaves out every gate on two or more qubits."""

import copy
import pickle
from dataclasses import replace

import lightning
import networkx as nx
import numpy as np
import pytest
import torch
import torchquantum as tq
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.quantum_info import Statevector
from scipy.linalg import expm
from torch.utils.checkpoint import checkpoint

from qgnn.backends import QiskitBackend, Simulator
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.census import reach_pennylane
from qgnn.baselines._controls.counts import trained_count
from qgnn.baselines._controls.unentangled import no_entanglement
from qgnn.circuits import MultiplexedAnsatz, RingAnsatz
from qgnn.nn import (
    QGCN,
    CircuitLayer,
    EquivariantCircuit,
    FidelityKernel,
    GraphCircuit,
    GraphCircuitNet,
    QGCLConv,
    QuantumWalk,
    VariationalEigenmap,
    circuits_of,
)
from qgnn.sim._description.gate_filter import GateFilter, filtering
from qgnn.training import EmbeddingClassifier, GraphClassifier, NodeClassifier
from tests import random_circuits
from tests.baselines.controlled import KARATE, fit, fixed, hybrid, weights
from tests.sampling import SEED

GRAPH = KARATE.data
PATH = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])


def separable():
    reach_pennylane()
    return filtering(GateFilter(True))


def close(found, wanted, tolerance=1e-5):
    wanted = torch.as_tensor(wanted).to(found)
    torch.testing.assert_close(found, wanted, atol=tolerance, rtol=0)


class Rotations(tq.QuantumModule):
    """One RY on each of the wires, by the given angles."""

    def __init__(self, wires, angles):
        super().__init__()
        self.order, self.angles, self.n_wires = wires, angles.detach(), len(wires)

    def forward(self, qdev):
        for wire, angle in zip(self.order, self.angles, strict=True):
            qdev.ry(wire, params=angle)


def circuit(qdev, x, w, v, entangles=True):
    for wire in range(3):
        qdev.ry(wire, params=x[:, wire])
        if entangles:
            qdev.crx([wire, (wire + 1) % 3], params=v[wire])
            qdev.rzz([wire, (wire + 1) % 3], params=w[1, wire])
        qdev.rx(wire, params=w[0, wire])


def with_circuit(layer):
    parts = {"layer": layer, "w": weights(2, 3), "v": weights(3)}
    return hybrid(lambda m, x, _: m.layer(x, m.w, m.v), **parts)


@given(random_circuits.circuits(), st.sampled_from(["fused", "torchquantum"]))
def test_a_random_circuit_is_qiskits_without_those_gates(whole, engine):
    x, w = random_circuits.inputs()
    plain = replace(whole, steps=[step for step in whole.steps if len(step[1]) == 1])
    layer = CircuitLayer(whole, whole.n_wires, "probabilities", engine=engine)
    with separable():
        found = layer(x, w)
    close(found, plain.on_qiskit(x, w).abs() ** 2)
    close(layer(x, w), whole.on_qiskit(x, w).abs() ** 2)


@given(random_circuits.circuits(without=random_circuits.WRONG_IN_TORCHQUANTUM))
def test_each_qubit_of_torchquantums_own_device_stays_pure(whole):
    with separable():
        states = replace(whole, encodes=False).on_torchquantum(
            *random_circuits.inputs(1, torch.float32)
        )
    for wire in range(whole.n_wires):
        rows = states.view([2] * whole.n_wires).movedim(wire, 0).reshape(2, -1)
        close((rows @ rows.mH).abs().square().sum(), 1.0, 1e-4)


def test_matrices_and_channels_go_and_the_register_keeps_its_width():
    def gates(qdev):
        qdev.h(0)
        qdev.qubitunitary(wires=[0, 1], params=torch.eye(4)[[0, 1, 3, 2]])
        qdev.channel(torch.eye(4).flip(0)[None], [1, 2])

    with separable():
        close(Simulator().probabilities(gates), [[0.5, 0, 0, 0, 0.5, 0, 0, 0]])


def test_a_circuit_from_qiskit_exports_without_those_gates():
    x, whole, plain = ParameterVector("x", 2), QuantumCircuit(2), QuantumCircuit(2)
    for each in (whole, plain):
        each.ry(x[0], 0), each.h(1)
        if each is whole:
            each.cu(0.3, 0.4, x[0], 0.9, 0, 1), each.swap(0, 1), each.rzz(x[1], 0, 1)
        each.u(x[1], 0.2, 0.1, 1), each.h(0)
    layer, row = CircuitLayer.from_qiskit(whole, measure="probabilities"), torch.rand(1, 2)
    wanted = Statevector(plain.assign_parameters(row[0].tolist()))
    with separable():
        close(layer(row)[0], wanted.probabilities())
        assert Statevector(layer.to_qiskit(row)).equiv(wanted, atol=1e-5)


def test_an_evolution_keeps_its_fields():
    def evolve(q, x, couplings):
        q.ry(x)
        q.cz()
        q.evolve(0.7, x=0.9, z=0.4, zz=couplings, xy=1.3)

    x, pauli_x, pauli_z = torch.rand(3), np.eye(2)[::-1], np.diag([1, -1])
    starts = np.stack([np.cos(x.numpy() / 2), np.sin(x.numpy() / 2)])
    states = expm(-0.7j * (0.9 * pauli_x + 0.4 * pauli_z)) @ starts
    with separable():
        found = GraphCircuit(evolve)(x, torch.ones(1, 2), edge_index=PATH)
        close(GraphCircuit(lambda q: q.rxx(1.0))(edge_index=PATH), [1.0] * 3)
    close(found, np.tile(np.diag(pauli_z) @ abs(states) ** 2, (2, 1)).T)


@pytest.mark.parametrize(
    "backend",
    [
        lambda: None,
        lambda: Simulator("belief-propagation"),
        lambda: Simulator(shots=100, seed=SEED),
        lambda: Simulator(noise={"depolarizing": 0.01, "multi_qubit_depolarizing": 0.2}),
    ],
)
def test_it_is_the_networks_own_control(backend):
    network, own = (GraphCircuitNet(34, 4, 0, circuits=2, edge_gates=e) for e in (True, False))
    own.load_state_dict(network.state_dict(), strict=False)
    model, reference = GraphClassifier(network, pooling=None), GraphClassifier(own, pooling=None)
    network.backend = Simulator("belief-propagation")
    assert "(rzz on every edge)" in no_entanglement(model, KARATE)
    assert trained_count(model) == trained_count(reference)
    network.backend, own.backend = backend(), backend()
    close(model(GRAPH), reference(GRAPH))


@pytest.mark.parametrize("name", ["ring", "multiplexed"])
@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {"engine": "torchquantum", "full_register": True},
        lambda: {"per_node": True, "backend": QiskitBackend("aer", shots=50, seed=SEED)},
        lambda: {"shots": 1000, "seed": SEED},
    ],
)
def test_a_convolution_keeps_its_encodings_and_its_rotations(name, options):
    conv = QGCLConv(3, 3, 1, name, readout="probability", **options())
    first = conv.ansatz.angles[0]
    ansatz = Rotations([0, 1], first[:2]) if name == "ring" else Rotations([1, 0], first[::2])
    by_hand = QGCLConv(3, 3, ansatz=ansatz, readout="probability", **options())
    model = hybrid(lambda m, x, edges: m.conv(x, edges), conv=conv)
    before, sentence = trained_count(model), no_entanglement(model, KARATE)
    assert f"{before - 2} of the {before}" in sentence and "amplitude encoding" in sentence
    assert ("block encoding" in sentence) != conv.per_node
    assert conv.backend.usage.circuits == 0
    x = torch.rand(3, 34)
    network = model.network
    close(network(x, PATH), network.head(by_hand(network.encoder(x), PATH)))


def test_a_convolution_still_starts_centred():
    model = NodeClassifier(QGCLConv(34, 4))
    no_entanglement(model, KARATE)
    close(model.network(torch.zeros(3, 34), PATH), torch.zeros(3, 4))


@pytest.mark.parametrize("ansatz", ["ring", "dense"])
def test_a_lazy_stack_trains_and_is_restored(ansatz):
    def build():
        torch.manual_seed(SEED)
        network = QGCN(-1, 7, 4, ["quantum"] * 2, ansatz=ansatz, per_node=True)
        model = NodeClassifier(network, angle_lr=[0.1, 0.2])
        state = torch.get_rng_state()
        no_entanglement(model, KARATE)
        assert torch.get_rng_state().equal(state)
        return model.eval()

    model, again = build().train(), build()
    assert {"convs.0.ansatz.angles", "convs.1.ansatz.angles"} <= fit(model)
    again.load_state_dict(model.state_dict())
    for other in (again, copy.deepcopy(again), pickle.loads(pickle.dumps(again))):
        close(other(GRAPH), model.eval()(GRAPH))
    for traced in circuits_of(again.network, GRAPH.x, GRAPH.edge_index).values():
        gates = traced._request.program.gates()
        assert {len(each.wires) for each in gates} == {1}


def test_weights_that_only_those_gates_used_do_not_count():
    model = with_circuit(CircuitLayer(circuit, 3))
    before = trained_count(model)
    assert "(crx, rzz)" in no_entanglement(model, KARATE)
    assert fixed(model) == {"v"} and trained_count(model) == before - 6
    start = model.network.w.detach().clone()
    fit(model)
    assert (model.network.w != start).tolist() == [[True] * 3, [False] * 3]


def test_layers_and_ansatze_keep_their_gates_in_another_model():
    layer, ansatz = CircuitLayer(circuit, 3), RingAnsatz(2)

    def build():
        torch.manual_seed(SEED)
        return with_circuit(layer), hybrid(lambda m, x, e: m.c(x, e), c=QGCLConv(3, 3, 10, ansatz))

    wanted = [model(GRAPH) for model in build()]
    for model, output in zip(build(), wanted, strict=True):
        no_entanglement(model, KARATE)
        assert not model(GRAPH).allclose(output, atol=1e-5)
    for model, output in zip(build(), wanted, strict=True):
        close(model(GRAPH), output)


def test_a_kernel_is_a_product_of_one_qubit_kernels():
    x, w = torch.rand(4, 3), torch.rand(2, 3)
    wanted = ((x[:, None] - x) / 2).cos().square().prod(-1)
    for method in ("auto", "parameter-shift"):
        with separable():
            close(FidelityKernel(circuit, 3, diff_method=method)(x, None, w, w[0]), wanted)


def test_an_equivariant_circuit_is_one_with_couplings_of_zero():
    model = NodeClassifier(EquivariantCircuit(34, 4, 1, circuits=2))
    uncoupled = copy.deepcopy(model)
    uncoupled.network.angles.edges.data[..., 0] = 0
    no_entanglement(model, KARATE)
    assert trained_count(model) == trained_count(uncoupled) - 2
    close(model(GRAPH), uncoupled(GRAPH))


@pytest.mark.parametrize("options", [{}, {"ansatz": MultiplexedAnsatz(6, 1)}])
def test_a_classifier_keeps_its_embedding(options):
    model = EmbeddingClassifier(VariationalEigenmap(nx.cycle_graph(34), 2, **options), 4, 2)
    by_hand = copy.deepcopy(model)
    ansatz = by_hand.network.ansatz
    ansatz._gates = tuple(each for each in ansatz._gates if not each.controls)
    assert "variational embedding" in no_entanglement(model, KARATE)
    close(model(GRAPH).exp(), by_hand(GRAPH).exp())


@pytest.mark.parametrize("reentrant", [False, True])
def test_a_users_own_task_with_activation_checkpointing(reentrant):
    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.parts = with_circuit(CircuitLayer(circuit, 3)).network

        def training_step(self, batch, batch_idx):
            arguments = batch.x.to_dense().clone().requires_grad_(), batch.edge_index
            loss = checkpoint(self.parts, *arguments, use_reentrant=reentrant).square().sum()
            self.log("loss", loss, batch_size=1)
            return loss

        def on_train_end(self):
            self.final = self.parts.layer(x, self.parts.w, self.parts.v)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), 0.001)

    model, x = Task(), torch.rand(2, 3)
    no_entanglement(model, KARATE)
    start = model.parts.w.detach().clone()
    fit(model)
    assert (model.parts.w != start).any(1).tolist() == [True, False]
    close(model.final, x.cos() * model.parts.w[0].cos())


@pytest.mark.parametrize("method", ["best", "parameter-shift"])
@pytest.mark.parametrize("device", ["qgnn.qubit", "default.qubit"])
def test_a_qnode_is_the_one_written_without_those_gates(device, method):
    qml = pytest.importorskip("pennylane")

    def whole(x, w):
        qml.AmplitudeEmbedding(x, ["b", "a"], normalize=True)
        qml.CNOT(["a", "idle"])
        qml.StronglyEntanglingLayers(w[None], ["a", "b", "c"])
        qml.adjoint(qml.BasicEntanglerLayers(w[:1], ["a", "b", "c"]))
        qml.PauliRot(w[1, 1], "IY", ["a", "b"])
        qml.evolve(0.4 * qml.X("a") + qml.Z("a") @ qml.Z("c"), 0.8)
        qml.ISWAP(["a", "c"])
        qml.ctrl(qml.RY(w[2, 2], "c"), "a")
        qml.QubitUnitary(np.eye(4)[[0, 1, 3, 2]], ["b", "c"])
        return qml.probs()

    def plain(x, w):
        qml.AmplitudeEmbedding(x, ["b", "a"], normalize=True)
        qml.Identity("idle")
        for number, wire in enumerate("abc"):
            qml.Rot(*w[number], wire)
            qml.RX(-w[0, number], wire)
        qml.RY(w[1, 1], "b")
        qml.RX(2 * 0.4 * 0.8, "a")
        return qml.probs()

    x, w = torch.rand(4).double(), weights(3, 3).double()
    qnode = qml.QNode(whole, qml.device(device), diff_method=method)
    wanted = qml.QNode(plain, qml.device("default.qubit"))(x, w)
    with separable():
        found = qnode(x, w)
        (gradient,) = torch.autograd.grad(found.square().sum(), w)
    close(found, wanted)
    close(gradient, torch.autograd.grad(wanted.square().sum(), w)[0])
    assert not qnode(x, w).allclose(wanted)


@pytest.mark.parametrize("device", ["qgnn.qubit", "default.qubit"])
def test_a_global_qnode_trains_without_its_gates_and_then_has_them_again(device):
    qml = pytest.importorskip("pennylane")

    @qml.qnode(qml.device(device, wires=3))
    def qnode(inputs, w, v):
        qml.AngleEmbedding(inputs, range(3))
        qml.CRY(v, [0, 1])
        qml.BasicEntanglerLayers(w, range(3))
        return [qml.expval(qml.Z(wire)) for wire in range(3)]

    layer = qml.qnn.TorchLayer(qnode, {"w": (2, 3), "v": ()})
    model = hybrid(lambda m, x, _: m.layer(x), layer=layer)
    assert "(CNOT, CRY)" in no_entanglement(model, KARATE)
    assert fixed(model) == {"layer.v"} and "layer.w" in fit(model)
    network, x = model.network, torch.rand(3, 34)
    by_hand = (network.encoder(x) + layer.w.sum(0)).cos()
    close(network(x, PATH), network.head(by_hand))
    assert not layer(network.encoder(x)).allclose(by_hand, atol=1e-4)


@pytest.mark.parametrize(
    ("run", "reason"),
    [
        (lambda m, x, _: x, "no circuit"),
        (lambda m, x, _: CircuitLayer(circuit, 3)(x, x[:2], None, False), "no circuit"),
        (lambda m, x, _: x * QuantumWalk(1)(nx.path_graph(3)).sum(), "QuantumWalk"),
    ],
)
def test_a_model_is_declined(run, reason):
    with pytest.raises(NotApplicableError, match=reason):
        no_entanglement(hybrid(run), KARATE)
