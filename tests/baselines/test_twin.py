"""The control that puts a classical layer in each quantum layer's place."""

import copy
import itertools
import pickle
import re

import networkx as nx
import numpy as np
import pytest
import torch
import torchquantum as tq
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from torch.utils.checkpoint import checkpoint
from torch_geometric.nn import GCNConv
from torch_geometric.nn.conv.gcn_conv import gcn_norm
from torch_geometric.utils import from_networkx, to_dense_adj

from qgnn.backends import Backend
from qgnn.baselines import laplacian_eigenmap
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.counts import trained_count
from qgnn.baselines._controls.twin import twin
from qgnn.baselines._controls.twins.sizing import perceptron
from qgnn.circuits import RingAnsatz
from qgnn.nn import (
    QGCN,
    CircuitLayer,
    EquivariantCircuit,
    GraphCircuit,
    QGCLConv,
    QuantumMethod,
    VariationalEigenmap,
)
from qgnn.training import EmbeddingClassifier, NodeClassifier
from tests.baselines.controlled import (
    KARATE,
    OwnTask,
    fit,
    fixed,
    from_config,
    hybrid,
    quantum_configs,
    weights,
)
from tests.baselines.test_frozen import CLASSICAL, MODELS, alone, circuit, on_graph, with_w

GRAPH = KARATE.data


@pytest.fixture
def forbid_circuits(monkeypatch):
    """Return a function after whose call any simulator fails, whatever the control has noticed."""

    def fail(*args, **kwargs):
        raise AssertionError("A circuit ran.")

    def forbid(*others):
        for kind in (Backend, *Backend.__subclasses__()):
            monkeypatch.setattr(kind, "execute", fail)
        for kind in (QGCLConv, CircuitLayer, GraphCircuit):
            monkeypatch.setattr(kind, "forward", fail)
        for holder, name in ((tq.QuantumDevice, "__init__"), *others):
            monkeypatch.setattr(holder, name, fail)

    return forbid


def stated_counts(sentence):
    found = re.search(r"has ([\d,]+) trained parameters? in place of ([\d,]+)\.", sentence)
    return [int(each.replace(",", "")) for each in found.groups()]


def trained(model):
    return {name for name, _ in model.network.named_parameters()} - fixed(model)


@pytest.mark.parametrize("name", quantum_configs())
def test_a_shipped_config_trains_without_a_circuit_and_loads_again(name, tmp_path, forbid_circuits):
    model, data = from_config(name, tmp_path)
    before, sentence = trained_count(model), twin(model, data)
    classical, quantum = stated_counts(sentence)
    assert classical - quantum == trained_count(model) - before
    assert 0.9 * quantum <= classical <= quantum
    again, same_data = from_config(name, tmp_path)
    assert twin(again, same_data) == sentence
    torch.testing.assert_close(again.state_dict(), model.state_dict(), atol=0, rtol=0)
    forbid_circuits()
    assert fit(model, data) >= {name for name in trained(model) if name.endswith(".weights")}
    again.load_state_dict(model.state_dict())
    batch = next(iter(data.test_dataloader()))
    torch.testing.assert_close(again.eval()(batch), model.eval()(batch))


class Measure(QuantumMethod):
    def __init__(self):
        super().__init__()
        self.ansatz = RingAnsatz(2)

    def forward(self, x):
        return self.backend.probabilities(self.ansatz, torch.nn.functional.pad(x, (0, 1)))


def in_two_places():
    layer = CircuitLayer(circuit, 3)
    parts = {"first": layer, "others": torch.nn.ModuleList([layer]), "w": weights(2, 3)}
    return hybrid(lambda m, x, _: m.others[0](m.first(x, m.w), m.w), **parts), None


def checkpointed(is_reentrant):
    def run(m, x, _):
        return checkpoint(m.layer, x, m.w, use_reentrant=is_reentrant)

    return with_w(run, CircuitLayer(circuit, 3))


def mapped():
    def run(m, x, _):
        return torch.vmap(lambda row: m.layer(row[None], m.w)[0])(x)

    return with_w(run, CircuitLayer(circuit, 3))[0]


USERS = {name: MODELS[name] for name in MODELS if name != "the backend"} | {
    "a method of one's own": lambda: alone(Measure(), "", 4),
    "two places": in_two_places,
    "checkpointed": lambda: checkpointed(False),
    "checkpointed by reentry": lambda: checkpointed(True),
    "states": lambda: with_w(
        lambda m, x, _: m.layer(x, m.w).real, CircuitLayer(circuit, 3, "state"), 8
    ),
    "its size": lambda: with_w(
        lambda m, x, _: m.layer(x=x, w=m.w).view(-1, m.layer.out_features), CircuitLayer(circuit, 3)
    ),
}


@pytest.mark.parametrize("name", USERS)
def test_a_users_model_keeps_its_count_and_trains(name, forbid_circuits):
    model, _ = USERS[name]()
    before, state = trained_count(model), torch.get_rng_state()
    classical, quantum = stated_counts(twin(model, KARATE))
    assert torch.get_rng_state().equal(state)
    assert classical == quantum > 0 and trained_count(model) == before
    forbid_circuits()
    assert fit(model) == trained(model) > CLASSICAL


def test_a_shared_layer_stays_shared():
    model, _ = in_two_places()
    twin(model, KARATE)
    assert model.network.first is model.network.others[0]


def test_a_weight_with_a_classical_use_still_trains():
    def run(m, x, _):
        return m.layer(x, m.w) * m.w[0]

    model, _ = with_w(run, CircuitLayer(circuit, 3))
    assert stated_counts(twin(model, KARATE)) == [0, 0]
    assert fit(model) == CLASSICAL | {"w"}


def test_trained_embeddings_of_nodes_are_inputs():
    parts = {"layer": CircuitLayer(circuit, 3), "w": weights(2, 3), "nodes": weights(34, 3)}
    model = hybrid(lambda m, x, _: m.layer(m.nodes, m.w), **parts)
    assert stated_counts(twin(model, KARATE)) == [6, 6]
    assert "nodes" in fit(model)


@pytest.mark.parametrize("measure", ["Z", "probabilities", "state", [{"Z0": 5.0, "I": 20.0}]])
def test_the_outputs_have_the_circuits_shape_and_range(measure):
    layer, x = CircuitLayer(circuit, 3, measure), 100 * torch.randn(5, 3)
    model, _ = with_w(lambda m, x, _: m.layer(x, m.w).abs()[:, :1], layer, 1)
    twin(model, KARATE)
    found, original = (each(x, model.network.w).detach() for each in (model.network.layer, layer))
    assert (found.shape, found.dtype) == (original.shape, original.dtype)
    if measure in ("probabilities", "state"):
        totals = (found.abs() ** (2 if measure == "state" else 1)).sum(1)
        torch.testing.assert_close(totals, torch.ones(5))
    else:
        assert found.abs().max() <= (1 if measure == "Z" else 25)


@pytest.mark.parametrize("powers", [None, [0.2, 0.3, 0.5], [[1.0, 0.0], [0.3, 0.7]]])
def test_a_convolution_applies_the_same_filter(powers):
    model = NodeClassifier(QGCLConv(34, 4, 1, powers=powers))
    twin(model, KARATE)
    x, edge_weight = torch.randn(34, 34), torch.full((GRAPH.num_edges,), 0.5)
    edges, normalised = gcn_norm(GRAPH.edge_index, edge_weight)
    step = to_dense_adj(edges, edge_attr=normalised)[0]
    filters = torch.atleast_2d(torch.tensor(powers or [0.0, 1.0]))
    by_channel = filters[torch.arange(34) % len(filters)].T
    filtered = sum(step.matrix_power(k) @ x * weight for k, weight in enumerate(by_channel))
    found = model.network(x, GRAPH.edge_index, edge_weight)
    torch.testing.assert_close(found, model.network.layers[0](filtered))


def test_a_dense_convolution_becomes_an_ordinary_one():
    model = hybrid(lambda m, x, edges: m.conv(x, edges), conv=QGCLConv(3, 3, ansatz="dense"))
    classical, _ = stated_counts(sentence := twin(model, KARATE))
    assert classical >= trained_count(GCNConv(3, 3)) and "share" not in sentence


def test_joined_layers_keep_their_one_norm_and_a_lazy_layer_its_width():
    layers = [{"readout": "amplitude"}, "quantum", "linear"]
    model = NodeClassifier(QGCN(-1, [8, 5], 4, layers, norm="batch"), angle_lr=[0.1, 0.2])
    twin(model, KARATE)
    assert model.network.in_channels == 34 and model.network.backend is None
    assert "norms.0.weight" in fit(model)


@pytest.mark.parametrize("layers", [1, 2, 3])
def test_a_graph_circuits_twin_reaches_as_far(layers):
    path = from_networkx(nx.path_graph(6)).edge_index
    layer = EquivariantCircuit(3, 3, layers)
    model = hybrid(lambda m, x, _: x + m.layer(x[:6], path).sum(), layer=layer)

    def reached():
        x = torch.randn(6, 3, dtype=torch.float64, requires_grad=True)
        copy.deepcopy(model.network.layer).double()(x, path)[0].square().sum().backward()
        return (x.grad.abs().sum(1) > 1e-14).tolist()

    original = reached()
    twin(model, KARATE)
    assert reached() == original == [hops <= layers for hops in range(6)]


@pytest.mark.parametrize("measure", ["ZZ", ["X", "ZZ"], "ones"])
def test_a_graph_circuits_twin_has_its_shapes_on_other_graphs(measure):
    def run(m, x, _):
        answer = m.layer(x[:3], m.w, edge_index=torch.tensor([[0, 1], [1, 2]]))
        return x + sum(each.square().sum() for each in answer)

    model, _ = with_w(run, layer := GraphCircuit(on_graph, measure))
    twin(model, KARATE)
    inputs = torch.rand(7, 3), model.network.w
    edges, batch = torch.tensor([[0, 1, 2, 3], [1, 0, 3, 6]]), torch.tensor([0, 0, 1, 1, 1, 1, 1])
    found, wanted = (
        f(*inputs, edge_index=edges, batch=batch) for f in (model.network.layer, layer)
    )
    assert [each.shape for each in found] == [each.shape for each in wanted]
    if measure == "ones":
        torch.testing.assert_close(found.sum(1), torch.ones(2, 3))
        assert not found[0, 3:].any()


def test_probabilities_do_not_depend_on_the_size_of_the_features():
    model = NodeClassifier(QGCLConv(34, 4, readout="probability"))
    twin(model, KARATE)
    x = torch.randn(34, 34)
    large, small = (model.network(each, GRAPH.edge_index) for each in (x, x / 1000))
    torch.testing.assert_close(small, large)
    torch.testing.assert_close(large.sum(1), torch.ones(34))


def test_a_walk_becomes_a_random_walk():
    model, graph = MODELS["a walk"]()[0], nx.lollipop_graph(3, 2)
    twin(model, KARATE)
    ends = expm(-nx.laplacian_matrix(graph).toarray())
    wanted = np.mean([np.diag(end) - np.outer(end, end) for end in ends], 0)
    np.testing.assert_allclose(model.network.layer(graph).detach()[..., 0], wanted, atol=1e-9)


def test_a_variational_embedding_becomes_the_exact_one(forbid_circuits):
    model = EmbeddingClassifier(VariationalEigenmap(GRAPH, 3), 4)
    count = trained_count(model) - trained_count(model.network.embedding)
    assert stated_counts(twin(model, KARATE)) == [count, count] == [trained_count(model)] * 2
    overlaps = model.network.vectors.numpy().T @ laplacian_eigenmap(GRAPH, 3) / 34**0.5
    np.testing.assert_allclose(abs(overlaps), np.eye(3), atol=1e-4)
    forbid_circuits()
    assert fit(model) == trained(model)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 3000))
def test_a_perceptron_has_exactly_the_count(n_in, n_out, count):
    assert trained_count(perceptron(n_in, n_out, count)) == count


WAYS = ["direct", "columns", "row by row", "built in forward", "TorchLayer", "from_pennylane"]


@pytest.mark.parametrize(
    ("device", "way"), list(itertools.product(["qgnn.qubit", "default.qubit"], WAYS))
)
@pytest.mark.parametrize("is_own_task", [False, True])
def test_a_qnode_is_replaced_in_this_model_only(device, way, is_own_task, forbid_circuits):
    qml = pytest.importorskip("pennylane")

    def gates(inputs, w):
        for wire in range(3):
            qml.RY(inputs[wire] if way == "columns" else inputs[..., wire], wire)
        qml.BasicEntanglerLayers(w, range(3))
        return [qml.expval(qml.Z(wire)) for wire in range(3)]

    def new():
        return qml.QNode(gates, qml.device(device, wires=3))

    qnode, shapes = new(), {"w": (2, 3)}
    runs = {
        "direct": lambda m, x, _: torch.stack(qnode(x, 2 * m.w), 1),
        "columns": lambda m, x, _: torch.stack(qnode(x.T, w=m.w), 1),
        "row by row": lambda m, x, _: x + sum(torch.stack(qnode(row, m.w)) for row in x[:2]),
        "built in forward": lambda m, x, _: torch.stack(new()(x, m.w), 1),
    }
    if way in runs:
        model = hybrid(runs[way], w=weights(2, 3))
    else:
        make = qml.qnn.TorchLayer if way == "TorchLayer" else CircuitLayer.from_pennylane
        model, _ = alone(make(qnode, shapes), "")
    model = OwnTask(model.network) if is_own_task else model
    before = trained_count(model)
    assert stated_counts(twin(model, KARATE)) == [6, 6] and trained_count(model) == before
    assert qnode(torch.zeros(3), torch.zeros(2, 3)) == pytest.approx([1, 1, 1])
    forbid_circuits((qml.QNode, "construct"))
    copied = copy.deepcopy(model)
    assert fit(copied) == trained(copied) > CLASSICAL
    assert fit(model) == trained(model)


def test_a_twin_can_be_pickled():
    model = NodeClassifier(EquivariantCircuit(34, 4, 1))
    twin(model, KARATE)
    torch.testing.assert_close(pickle.loads(pickle.dumps(model))(GRAPH), model(GRAPH))


class WithItsGraph(tq.QuantumModule):
    def forward(self, x, edge_index):
        qdev = tq.QuantumDevice(3, bsz=len(x))
        qdev.ry(0, params=x[:, 0])
        return tq.MeasureAll(tq.PauliZ)(qdev)


def outside(layer):
    return hybrid(lambda m, x, _: layer(x, m.w), w=weights(2, 3))


@pytest.mark.parametrize(
    ("build", "reason"),
    [
        (lambda: hybrid(lambda m, x, _: x), "no circuit"),
        (mapped, "vmap"),
        (lambda: outside(CircuitLayer(circuit, 3)), "no part of it. Move"),
        (lambda: hybrid(lambda m, x, _: x, spare=CircuitLayer(circuit, 3)), "spare is not called"),
        (lambda: alone(WithItsGraph(), "", graph=True)[0], "takes a graph.*module of its own"),
        (lambda: MODELS["the backend"]()[0], "module of its own"),
        (lambda: hybrid(None, solver=VariationalEigenmap(nx.path_graph(4))), "is an algorithm"),
        (
            lambda: with_w(
                lambda m, x, _: x * m.layer(x, m.w).sum(1),
                CircuitLayer(circuit, 3, "samples", shots=5),
            )[0],
            "returns samples",
        ),
    ],
)
def test_a_model_is_declined_and_left_as_it_was(build, reason):
    model = build()
    parts = list(model.modules())
    with pytest.raises(NotApplicableError, match=reason):
        twin(model, KARATE)
    assert list(model.modules()) == parts and not fixed(model)
