"""Residual networks, against their formula, on every kind of backend."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn import functional
from torch.testing import assert_close
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv

from qgnn._support.sparse import to_csr
from qgnn.backends import QiskitBackend, Simulator
from qgnn.baselines import GCN
from qgnn.costs import estimate
from qgnn.nn import QGCN
from tests.backends.modules import Passing
from tests.helpers import aer_state, edges_of, weighted_graph
from tests.sampling import SEED

EDGES, WEIGHTS = edges_of(weighted_graph(4, seed=2, density=0.7))
NORMS = [None, "batch", "layer"]
UNMEASURED = {"ansatz": "multiplexed", "blocks": 1, "readout": "amplitude", "reference": 0.0}


def deep(kind, depth=3, norm="batch", width=3, in_channels=5, **options):
    layers = depth if kind is GCN else ["quantum"] * depth
    return kind(in_channels, width, 2, layers, 0.0, residual=True, norm=norm, **options).double()


def features():
    return torch.randn(4, 5).double()


def normalised(values, norm):
    if norm is None:
        return values
    over = 0 if norm == "batch" else 1
    variance = values.var(over, correction=0, keepdim=True)
    return (values - values.mean(over, keepdim=True)) / (variance + 1e-5).sqrt()


def as_a_plain_layer(conv):
    if not isinstance(conv, GCNConv):
        return conv
    plain = GCNConv(conv.in_channels, conv.out_channels).double()
    plain.load_state_dict(conv.state_dict())
    return plain


@given(st.sampled_from([QGCN, GCN]), st.integers(1, 5), st.sampled_from(NORMS), st.integers(2, 5))
def test_a_residual_network_follows_its_formula(kind, depth, norm, width):
    model, x = deep(kind, depth, norm, width), features()
    h = model.paths.first(x)
    for conv, skip in zip(model.convs, model.paths.skips, strict=True):
        h = h + normalised(as_a_plain_layer(conv)(h, EDGES, WEIGHTS) + skip(h), norm).relu()
    assert len(model.convs) == depth and (model.in_channels, model.out_channels) == (5, 2)
    assert_close(model(x, EDGES, WEIGHTS), model.paths.last(h))


@pytest.mark.parametrize("norm", NORMS[1:])
@pytest.mark.parametrize(("kind", "layers"), [(QGCN, ["quantum"] * 2), (GCN, 2)])
def test_without_residual_the_norm_comes_before_the_relu(kind, layers, norm):
    model, x = kind(5, 3, 2, layers, 0.0, norm=norm).double(), features()
    hidden = normalised(model.convs[0](x, EDGES), norm).relu()
    assert_close(model(x, EDGES), model.convs[1](hidden, EDGES))


def test_the_sparse_product_of_a_large_graph_equals_message_passing(monkeypatch):
    model, x = deep(GCN), features()
    # A directed edge, a repeated one and a self-loop.
    edges = torch.cat([EDGES, torch.tensor([[0, 0, 2], [3, 3, 2]])], 1)
    weights = torch.cat([WEIGHTS, torch.tensor([0.5, 2.0, 3.0])])
    expected = model(x, edges, weights)
    monkeypatch.setattr("qgnn.baselines._gcn._MOST_MESSAGES", 0)
    monkeypatch.delattr(GCNConv, "forward")
    assert_close(model(x, edges, weights), expected)


def test_layers_that_form_one_circuit_share_one_skip_path():
    model = QGCN(5, 4, 2, [UNMEASURED, "quantum"], 0.0, residual=True).double()
    h = model.paths.first(x := features())
    circuit = model.convs[1](model.convs[0](h, EDGES), EDGES)
    (skip,) = model.paths.skips
    assert_close(model(x, EDGES), model.paths.last(h + (circuit + skip(h)).relu()))


@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("norm", NORMS)
def test_asking_for_some_nodes_does_not_change_their_outputs(norm, training):
    model, x = deep(QGCN, norm=norm, per_node=True).train(training), features()
    assert_close(model(x, EDGES, nodes=[3, 1]), model(x, EDGES)[[3, 1]])


@pytest.mark.parametrize("kind", [QGCN, GCN])
def test_sparse_stacked_and_lazy_features(kind):
    model, x = deep(kind, in_channels=-1).eval(), features().relu()
    expected = model(x, EDGES)
    assert_close(model(to_csr(x), EDGES), expected)
    assert_close(model(torch.stack([x, x]), EDGES)[1], expected)
    assert_close(pickle.loads(pickle.dumps(model))(x, EDGES), expected)


@pytest.mark.parametrize("kind", [QGCN, GCN])
def test_reset_parameters_reaches_every_part(kind):
    model = deep(kind)
    for value in model.state_dict().values():
        value.fill_(77)
    model.reset_parameters()
    assert not any((value == 77).any() for value in model.state_dict().values())


@pytest.mark.parametrize("ansatz", ["ring", "dense"])
@pytest.mark.parametrize(
    "backend",
    [lambda: Simulator("torchquantum"), Passing],
    ids=["gate by gate", "a user's backend"],
)
def test_every_layer_runs_on_the_backend_with_the_same_gradients(backend, ansatz):
    options = {"blocks": 1} if ansatz == "ring" else {}
    exact, x = deep(QGCN, 2, ansatz=ansatz, **options), features()
    moved = copy.deepcopy(exact)
    moved.backend, moved.per_node = backend(), True
    results = []
    for model in (exact, moved):
        outputs = model(x, EDGES, WEIGHTS)
        loss = functional.cross_entropy(outputs, torch.tensor([0, 1, 1, 0]))
        results.append([outputs, *torch.autograd.grad(loss, [*model.parameters()])])
    assert_close(*results, atol=1e-5, rtol=1e-4)


@pytest.mark.sampling
@pytest.mark.parametrize(
    "backend",
    [lambda: Simulator(shots=50, seed=SEED), lambda: QiskitBackend("aer", shots=50, seed=SEED)],
    ids=["simulator", "aer"],
)
def test_with_shots_each_layer_pays_for_its_own(backend):
    model = deep(QGCN, 4, blocks=1, backend=backend()).eval()
    with torch.no_grad():
        assert model(features(), EDGES).isfinite().all()
    assert model.backend.usage.shots == 4 * 50


def test_each_exported_circuit_gives_its_layers_probabilities():
    model, x = deep(QGCN, blocks=1, readout="probability").eval(), features()
    seen = []
    for conv in model.convs:
        conv.register_forward_hook(lambda _, __, outputs: seen.append(outputs.detach()))
    model(x, EDGES)
    for number, expected in enumerate(seen[:3]):
        joint = (np.abs(aer_state(model.to_qiskit(x, EDGES, circuit=number))[:16]) ** 2).reshape(
            4, 4
        )
        np.testing.assert_allclose(expected, (joint.T / joint.sum(1)).T[:, :3], atol=1e-9)


def test_a_cost_counts_every_circuit_and_leaves_the_model_as_it_was():
    model, x = deep(QGCN, 6, blocks=1), features()
    before = copy.deepcopy(model.state_dict())
    report = estimate(model, Data(x, EDGES))
    assert {f"convolution {n}" for n in range(1, 7)} == {stage.circuit for stage in report.stages}
    assert 0 < model.success_probability(x, EDGES, circuit=3) < 1
    assert all(part.training for part in model.modules())
    assert_close(model.state_dict(), before)


def test_like_layers_hold_one_copy_of_the_graph():
    layers = ["quantum", {"normalize": False}, "quantum", {"powers": np.array([0.5, 0.5])}]
    model = QGCN(5, 3, 2, layers, residual=True)
    for each in (model, copy.deepcopy(model)):
        assert len({id(conv._graphs) for conv in each.convs}) == 3
    # A setting of one layer must not reach the layer with which it shares.
    x = torch.randn(4, 3)
    expected = model.convs[0](x, EDGES)
    model.convs[2].add_self_loops = False
    model.convs[2](x, EDGES)
    assert_close(model.convs[0](x, EDGES), expected)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: QGCN(5, [3, 3], 2, ["quantum"] * 3, residual=True), "one number"),
        (lambda: QGCN(5, 4, 2, [UNMEASURED], residual=True), "last layer must measure"),
        (lambda: QGCN(5, 3, 2, norm="group"), "'batch', 'layer'"),
        (lambda: GCN(5, 3, 2, norm="group"), "'batch', 'layer'"),
        (lambda: QGCN(5, 3, 2, ["quantum"], norm="batch"), "has none"),
        (lambda: GCN(5, 3, 2, 1, norm="batch"), "has none"),
        (lambda: GCN(5, 3, 2, residual=True).inference([]), "skip paths"),
        (lambda: QGCN(5, 3, 2, 10, residual=True), "for ten layers"),
        (lambda: deep(GCN)(features()[:1], EDGES[:, :0]), "only one node"),
    ],
)
def test_bad_networks(build, message):
    with pytest.raises(ValueError, match=message):
        build()
