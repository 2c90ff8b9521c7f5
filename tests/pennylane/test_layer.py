"""``CircuitLayer.from_pennylane`` in place of ``TorchLayer``."""

import copy
import pickle

import pennylane as qml
import pytest
import torch
from pennylane.qnn import TorchLayer
from qiskit.quantum_info import SparsePauliOp, Statevector
from torch.testing import assert_close

from qgnn.backends import Simulator
from qgnn.nn import CircuitLayer
from qgnn.sim import Noise
from tests.pennylane.models import SHAPES, circuit, qnode
from tests.sampling import SEED


def several_weights(inputs, weights, bias, noise):
    qml.AngleEmbedding(inputs, range(3))
    qml.BasicEntanglerLayers(weights, range(3))
    qml.RY(bias, 0)
    qml.Rot(*noise, 2)
    return qml.expval(qml.Z(0)), qml.expval(qml.X(2))


def probabilities(inputs, weights):
    qml.AmplitudeEmbedding(inputs, [0, 1], pad_with=0.0)
    qml.StronglyEntanglingLayers(weights, range(3))
    return qml.probs([2, 0])


CIRCUITS = [
    (circuit, SHAPES),
    (probabilities, SHAPES),
    (several_weights, {"weights": (2, 3), "bias": 1, "noise": 3}),
]


@pytest.mark.parametrize(("function", "shapes"), CIRCUITS)
@pytest.mark.parametrize("rows", [(), (5,), (2, 4)])
def test_it_loads_a_torch_layers_state_dict_and_gives_its_outputs(function, shapes, rows):
    node = qnode("default.qubit", function)
    theirs, ours = (
        torch.nn.Sequential(torch.nn.Linear(2, 3), make(node, shapes))
        for make in (TorchLayer, CircuitLayer.from_pennylane)
    )
    ours.load_state_dict(theirs.state_dict())
    theirs.load_state_dict(ours.state_dict())
    x, found = torch.rand(*rows, 2), []
    for model in (ours, theirs):
        outputs = torch.stack(list(model(x)))
        found.append((outputs, torch.autograd.grad(outputs.square().sum(), model.parameters())))
    assert_close(*found, atol=2e-5, rtol=1e-4)
    assert isinstance(ours[1], CircuitLayer) and ours[1].backend.usage.circuits
    assert node.device.name == "default.qubit"


@pytest.mark.parametrize(
    "method", [None, torch.nn.init.normal_, {"weights": torch.rand(SHAPES["weights"])}]
)
def test_its_weights_start_as_a_torch_layers_do(method):
    layers = []
    for make in (TorchLayer, CircuitLayer.from_pennylane):
        torch.manual_seed(1)
        layers.append(make(qnode(), SHAPES, method))
    theirs, ours = layers
    assert_close(ours.weights, theirs.weights)
    ours.weights.data += 1
    torch.manual_seed(1)
    ours.reset_parameters()
    assert_close(ours.qnode_weights["weights"], theirs.weights)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda layer: pickle.loads(pickle.dumps(layer))])
def test_a_copy_made_after_a_call_has_weights_and_a_backend_of_its_own(clone):
    layer, x = CircuitLayer.from_pennylane(qnode(), SHAPES), torch.rand(4, 3, requires_grad=True)
    before = layer(2 * x)
    other = clone(layer)
    assert_close(other(2 * x), before)
    other.weights.data += 1
    other.noise = Noise(readout=0.5)
    assert_close(layer(2 * x), before)
    assert_close(other(x), torch.zeros(4, 3))


def test_it_follows_its_parameters_when_they_are_replaced():
    layer, x = CircuitLayer.from_pennylane(qnode(), SHAPES).double(), torch.rand(4, 3).double()
    weights = torch.rand(SHAPES["weights"]).double()
    expected = torch.stack(qnode("default.qubit")(x, weights), -1)
    assert_close(torch.func.functional_call(layer, {"weights": weights}, x), expected)
    layer.load_state_dict({"weights": weights}, assign=True)
    assert_close(layer(x), expected)


def test_it_takes_over_the_qnodes_settings():
    layer = CircuitLayer.from_pennylane(qnode("default.qubit", shots=50), SHAPES)
    layer(torch.rand(2, 3))
    assert (layer.shots, layer.backend.usage.shots) == (50, 100)
    layer.shots = None
    assert_close(layer(x := torch.rand(2, 3)), layer(x))

    backend = Simulator(noise=Noise(readout=0.1))
    node = qnode(qml.device("qgnn.qubit", backend=backend), diff_method="parameter-shift")
    layer = CircuitLayer.from_pennylane(node, SHAPES)
    layer(torch.rand(2, 3, requires_grad=True)).sum().backward()
    assert layer.backend is backend and backend.usage.circuits == 2 * (1 + 2 * (3 + 18))
    assert CircuitLayer.from_pennylane(node, SHAPES, shots=5).backend is not backend


@pytest.mark.sampling
@pytest.mark.parametrize("name", ["qgnn.qubit", "default.qubit", "lightning.qubit"])
def test_layers_of_one_seeded_qnode_have_repeatable_but_different_shots(name):
    def outputs():
        node, start = qnode(qml.device(name, wires=3, seed=SEED), shots=100), torch.nn.init.ones_
        return [CircuitLayer.from_pennylane(node, SHAPES, start)(torch.ones(9, 3)) for _ in "ab"]

    first, second = outputs()
    assert_close(outputs(), [first, second])
    assert not first.equal(second)


@pytest.mark.parametrize("target", ["qnode", "device"])
def test_transforms_are_kept(target):
    def noisy(subject):
        return qml.noise.insert(subject, qml.BitFlip, 0.2, position="end")

    device, x = qml.device("qgnn.qubit", wires=3), torch.rand(4, 3)
    node = noisy(qnode(device)) if target == "qnode" else qnode(noisy(device))
    layer, plain = (CircuitLayer.from_pennylane(each, SHAPES) for each in (node, qnode()))
    layer.load_state_dict(plain.state_dict())
    assert_close(layer(x), 0.6 * plain(x))


@pytest.mark.parametrize(
    "device",
    [
        lambda: qml.device("default.mixed", wires=3, readout_prob=0.1),
        lambda: qml.noise.insert(qml.device("default.mixed", wires=3), qml.BitFlip, 0.2),
        lambda: qml.device("null.qubit"),
    ],
)
def test_a_device_that_does_more_than_the_gates_is_refused(device):
    with pytest.raises(ValueError, match="would leave that out"):
        CircuitLayer.from_pennylane(qnode(device()), SHAPES)


def test_a_plain_function_and_a_qnode_are_not_taken_for_each_other():
    with pytest.raises(TypeError, match="from_pennylane"):
        CircuitLayer(qnode(), 3)
    with pytest.raises(TypeError, match=r"pass qml\.QNode"):
        CircuitLayer.from_pennylane(circuit, SHAPES)


def test_it_exports_and_counts_its_circuit():
    layer, x = CircuitLayer.from_pennylane(qnode(), SHAPES), torch.rand(4, 3)
    state = Statevector(layer.to_qiskit(x, row=2))
    expected = [state.expectation_value(SparsePauliOp(each)).real for each in ("ZII", "IZI", "IIZ")]
    assert layer.backend.usage.circuits == 0
    assert_close(layer(x)[2], torch.tensor(expected).float())
    assert layer.resources(x).two_qubit_gates == 6
