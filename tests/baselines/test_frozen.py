"""The control that keeps the circuits' parameters at their initial values."""

import math

import networkx as nx
import pytest
import torch
import torchquantum as tq
from qiskit.circuit.library import real_amplitudes, z_feature_map

from qgnn.backends import Simulator
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.counts import trained_count
from qgnn.baselines._controls.frozen import frozen
from qgnn.data import LinkDataModule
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
)
from qgnn.training import EmbeddingClassifier, GraphClassifier, LinkPredictor, NodeClassifier
from tests.baselines.controlled import KARATE, fit, fixed, hybrid, weights

CLASSICAL = {"encoder.weight", "encoder.bias", "head.weight", "head.bias"}


def circuit(qdev, x, w):
    for wire in range(3):
        qdev.ry(wire, params=x[:, wire] * w[1, wire])
        qdev.crx([wire, (wire + 1) % 3], params=w[0, wire])


def on_graph(q, x, w):
    q.ry(x)
    q.rzz(w[0, 0])
    q.rx(w[1, 0])


class OwnDevice(tq.QuantumModule):
    def __init__(self):
        super().__init__()
        self.gate, self.w = tq.CRX(has_params=True, trainable=True), weights(3)
        self.offset, self.after = weights(3), torch.nn.Linear(3, 3)

    def forward(self, x):
        qdev = tq.QuantumDevice(3, bsz=len(x))
        for wire in range(3):
            qdev.ry(wire, params=x[:, wire] * self.w[wire])
        self.gate(qdev, wires=[0, 1])
        return self.after(tq.MeasureAll(tq.PauliZ)(qdev) + self.offset)


def with_w(run, layer, width=3):
    return hybrid(run, width, layer=layer, w=weights(2, 3)), {"w"}


def captured():
    w = weights(2, 3)
    layer = CircuitLayer(lambda qdev, x: circuit(qdev, x, w), 3)
    return hybrid(lambda m, x, _: m.layer(x), layer=layer, w=w), {"w"}


def alone(layer, names, width=3, graph=False):
    model = hybrid(lambda m, x, edges: m.layer(x, *[edges][:graph]), width, layer=layer)
    return model, {f"layer.{name}" for name in names.split()}


def walk():
    def run(m, x, _):
        return x * m.layer(nx.path_graph(3)).square().sum()

    return hybrid(run, layer=QuantumWalk(1, train_times=True)), {"layer.times"}


MODELS = {
    "an argument": lambda: with_w(lambda m, x, _: m.layer(x, m.w), CircuitLayer(circuit, 3)),
    "a computed argument": lambda: with_w(
        lambda m, x, _: m.layer(x, math.pi * m.w.to(x).tanh()), CircuitLayer(circuit, 3)
    ),
    "captured": captured,
    "a graph circuit": lambda: with_w(
        lambda m, x, edges: m.layer(x, m.w, edge_index=edges), GraphCircuit(on_graph)
    ),
    "a kernel": lambda: with_w(lambda m, x, _: m.layer(x, x[:3], m.w), FidelityKernel(circuit, 3)),
    "the backend": lambda: with_w(
        lambda m, x, _: Simulator().probabilities(circuit, (x, m.w)), None, 8
    ),
    "Qiskit": lambda: alone(
        CircuitLayer.from_qiskit(z_feature_map(3).compose(real_amplitudes(3))), "circuit.weights"
    ),
    "TorchQuantum": lambda: alone(OwnDevice(), "gate.params w"),
    "a convolution": lambda: alone(QGCLConv(3, 3), "ansatz.angles", graph=True),
    "equivariant": lambda: alone(
        EquivariantCircuit(3, 3, 1), "angles.nodes angles.features angles.edges", graph=True
    ),
    "a walk": walk,
}


@pytest.mark.parametrize("name", MODELS)
def test_the_circuits_stay_and_all_else_trains(name):
    model, of_circuits = MODELS[name]()
    state = torch.get_rng_state()
    sentence = frozen(model, KARATE)
    assert torch.get_rng_state().equal(state)
    assert fixed(model) == of_circuits
    assert f"the other {trained_count(model):,} were" in sentence
    others = {name for name, _ in model.network.named_parameters()} - of_circuits
    assert fit(model) == others >= CLASSICAL


@pytest.mark.parametrize("device", ["qgnn.qubit", "default.qubit"])
@pytest.mark.parametrize("way", ["direct", "TorchLayer", "from_pennylane"])
def test_a_qnode_keeps_its_weights(device, way):
    qml = pytest.importorskip("pennylane")

    @qml.qnode(qml.device(device, wires=3))
    def qnode(inputs, w, scale):
        qml.AngleEmbedding(inputs * scale, range(3))
        qml.BasicEntanglerLayers(w, range(3))
        return qml.probs()

    if way == "direct":
        parts = {"w": weights(2, 3), "scale": weights(3)}
        model = hybrid(lambda m, x, _: qnode(x, 2 * m.w, m.scale), 8, **parts)
    else:
        make = qml.qnn.TorchLayer if way == "TorchLayer" else CircuitLayer.from_pennylane
        model, _ = alone(make(qnode, {"w": (2, 3), "scale": 3}), "", 8)
    assert "circuits' 9 parameter" in frozen(model, KARATE)
    assert fit(model) == CLASSICAL


def test_a_lazy_stack_with_a_filter_and_a_rate_for_each_ansatz():
    network = QGCN(-1, 7, 4, ["quantum"] * 2, powers=[0.5, 0.5], train_powers=True)
    network.backend = Simulator(shots=50)
    model = NodeClassifier(network, angle_lr=[0.1, 0.2])
    assert "4 coefficients of the graph filters" in frozen(model, KARATE)
    assert network.backend.usage.circuits == 0
    network.backend = None
    kinds = ("scale", "bias", "powers")
    assert fit(model) == {f"convs.{layer}.{kind}" for layer in (0, 1) for kind in kinds}


def test_it_is_the_networks_own_control():
    model = GraphClassifier(GraphCircuitNet(34, 4, 0, 1, circuits=2), pooling=None)
    own = GraphClassifier(GraphCircuitNet(34, 4, 0, 1, circuits=2, train_angles=False))
    assert "turn features into angles" in frozen(model, KARATE)
    assert fixed(model) == fixed(own) != set()


def test_a_link_predictors_decoder_trains():
    data = LinkDataModule("karate")
    model = LinkPredictor(QGCLConv(data.num_features, 4, readout="probability"))
    frozen(model, data)
    assert fit(model, data) == {f"decoder.{name}" for name, _ in model.decoder.named_parameters()}


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: hybrid(lambda m, x, _: x), "no circuit"),
        (lambda: alone(CircuitLayer.from_qiskit(z_feature_map(3)), "")[0], "no circuit"),
        (lambda: NodeClassifier(QGCLConv(34, 4, readout="log-probability")), "nothing"),
        (lambda: EmbeddingClassifier(VariationalEigenmap(nx.cycle_graph(34), 2), 4), "nothing"),
    ],
)
def test_a_model_is_declined_and_left_as_it_was(build, reason):
    model = build()
    with pytest.raises(NotApplicableError, match=reason):
        frozen(model, KARATE)
    assert not fixed(model)
