import copy
import pickle

import networkx as nx
import pytest
import torch
import torchquantum as tq
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Operator
from torch.testing import assert_close
from torch_geometric import EdgeIndex
from torch_geometric.data import Batch, Data
from torch_geometric.nn import GCNConv, Sequential

from qgnn._support.sparse import quiet_sparse
from qgnn.circuits import RingAnsatz
from qgnn.data import load_dataset
from qgnn.nn import QGCLConv
from tests.helpers import (
    Functional,
    RandomModule,
    edges_of,
    gradients,
    ring_in_qiskit,
    seeds,
    weighted_graph,
)

EDGES = torch.tensor([[0, 1, 1, 2, 4], [1, 0, 2, 1, 0]])
NO_EDGES = torch.zeros(2, 0, dtype=torch.long)


@pytest.mark.parametrize("normalize", [True, False])
def test_amplitudes_are_a_gcnconv_whose_weight_is_the_unitary(normalize):
    conv = QGCLConv(8, 8, 3, readout="amplitude", normalize=normalize).double()
    classical = GCNConv(8, 8, bias=False, normalize=normalize).double()
    classical.lin.weight.data = torch.tensor(Operator(ring_in_qiskit(conv.ansatz.angles)).data.real)
    edges = torch.tensor([[0, 1, 1, 2, 4, 3, 0], [1, 0, 2, 1, 0, 3, 1]])
    x, weights = torch.randn(6, 8).double(), torch.rand(7).double()
    assert_close(conv(x, edges, weights), classical(x, edges, weights))


def test_the_papers_readout_sums_neighbouring_basis_states():
    conv, x = QGCLConv(16, 7, readout="probability"), torch.rand(5, 16)
    squares = conv.state(x, EDGES) ** 2
    expected = (squares[:, 0:14:2] + squares[:, 1:14:2]) / squares.sum(1, keepdim=True)
    assert_close(conv(x, EDGES), expected)
    assert sum(p.numel() for p in conv.parameters()) == 80


def test_default_and_post_selected_readouts_follow_from_the_state():
    conv, x = QGCLConv(15, 3, discard="postselect", centred=False), torch.randn(5, 15)
    kept = conv.state(x, EDGES)[:, ::4] ** 2
    expected = 4 * ((4 * kept / kept.sum(1, keepdim=True) + 0.01).sqrt() - 0.75)
    assert_close(conv(x, EDGES), expected[:, :3])


@given(
    st.integers(1, 40),
    st.integers(1, 20),
    st.sampled_from(["magnitude", "probability", "amplitude"]),
    st.sampled_from(["ring", "multiplexed"]),
    st.sampled_from([3, 70]),
)
def test_engines_agree_for_any_channel_counts(in_channels, out_channels, readout, ansatz, size):
    conv = QGCLConv(in_channels, out_channels, 1, ansatz, readout=readout)
    x, (edges, _) = torch.randn(size, in_channels).requires_grad_(), edges_of(nx.cycle_graph(size))
    inputs, fused = [x, *conv.parameters()], conv(x, edges)
    conv.engine = "torchquantum"
    stepwise = conv(x, edges)
    assert fused.shape == (size, out_channels)
    assert_close(fused, stepwise, atol=5e-5, rtol=1e-5)
    assert_close(gradients(fused, inputs), gradients(stepwise, inputs), atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize("real", [True, False])
def test_gradcheck_in_features_weights_and_angles(real):
    conv = QGCLConv(5, 3, ansatz=RandomModule(3, 12, 1, real)).double()

    def layer(x, weights, angles):
        return torch.func.functional_call(conv, {"ansatz.angles": angles}, (x, EDGES, weights))

    inputs = torch.randn(5, 5), torch.rand(5) + 0.1, conv.ansatz.angles.detach()
    inputs = [value.double().requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(layer, inputs)
    assert torch.autograd.gradgradcheck(lambda x: conv(x, EDGES), inputs[:1])


@pytest.mark.parametrize("discard", ["trace", "postselect"])
def test_every_format_gives_one_answer(discard):
    conv, weights = QGCLConv(12, 3, discard=discard), torch.rand(5)
    x = torch.randn(5, 12).relu()
    expected = conv(x, EDGES, weights)
    with quiet_sparse():
        adj_t = torch.sparse_coo_tensor(EDGES.flip(0), weights, (5, 5))
        matrices = adj_t, adj_t.to_sparse_csr(), adj_t.to_sparse_csc()
        features = x.to_sparse(), x.to_sparse_csr()
    for matrix in matrices:
        assert_close(conv(x, matrix), expected)
    for edges in (EDGES.int(), EdgeIndex(EDGES)):
        assert_close(conv(x, edges, weights.double()), expected)
    for sparse in features:
        assert_close(conv(sparse, EDGES, weights), expected)
    assert_close(conv(torch.stack([2 * x, x]), EDGES, weights)[1], expected)
    with torch.autocast("cpu"):
        assert_close(conv(x, EDGES, weights), expected)


@given(seeds, st.sampled_from(["magnitude", "probability", "amplitude"]))
def test_a_graph_does_not_depend_on_its_batch_mates_or_its_numbering(seed, readout):
    conv, graphs = QGCLConv(6, 4, 2, readout=readout), []
    for size, scale in ((5, 1.0), (1, 0.0), (8, 1e12)):
        edges, weights = edges_of(weighted_graph(size, seed), torch.float32)
        graphs.append(Data(scale * torch.randn(size, 6), edges, edge_weight=weights))
    batch, first = Batch.from_data_list(graphs), graphs[0]
    alone = conv(first.x, first.edge_index, first.edge_weight)
    assert_close(
        conv(batch.x, batch.edge_index, batch.edge_weight)[:5], alone, atol=1e-5, rtol=1e-4
    )
    order = torch.randperm(5)
    renumbered = conv(first.x[order], order.argsort()[first.edge_index], first.edge_weight)
    assert_close(renumbered, alone[order], atol=1e-5, rtol=1e-4)


@pytest.mark.sampling
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"readout": "probability"},
        {"reference": 0, "normalize": False},
        {"reference": 0, "diff_method": "parameter-shift"},
        {"reference": 0, "shots": 20},
        {"readout": "probability", "noise": {"depolarizing": 0.1}},
    ],
)
@pytest.mark.parametrize(
    ("x", "edges"),
    [
        (torch.zeros(5, 4), EDGES),
        (torch.eye(6, 4), EDGES),
        (torch.ones(3, 4), NO_EDGES),
        (torch.ones(1, 4), NO_EDGES),
        (torch.ones(0, 4), NO_EDGES),
        (torch.eye(5, 4) * 1e30, EDGES),
        (torch.eye(5, 4) * 1e-30, EDGES),
    ],
)
def test_degenerate_graphs_give_finite_outputs_and_gradients(x, edges, options):
    conv, x = QGCLConv(4, 3, 1, **options), x.clone().requires_grad_()
    output = conv(x, edges)
    assert output.shape == (len(x), 3)
    if len(x):
        assert all(
            t.isfinite().all() for t in (output, *gradients(output, [x, *conv.parameters()]))
        )


def test_a_zero_degree_has_a_finite_weight_gradient():
    weights = torch.zeros(5, requires_grad=True)
    QGCLConv(3, 2, add_self_loops=False)(torch.randn(5, 3), EDGES, weights).sum().backward()
    assert weights.grad.isfinite().all()


@pytest.mark.parametrize(
    ("x", "graph", "message"),
    [
        (torch.full((5, 4), torch.nan), (EDGES,), r"x has 20 NaN.*\[0, 0\]"),
        (torch.ones(5, 3), (EDGES,), r"\[5, 3\].*in_channels=4"),
        (torch.ones(5, 4, dtype=torch.long), (EDGES,), r"x\.float\(\)"),
        (torch.ones(4, 4), (EDGES,), "node 4, which is out of range for 4"),
        (torch.ones(5, 4), (-EDGES,), "node -4"),
        (torch.ones(5, 4), (EDGES.T,), r"shape \[5, 2\]"),
        (torch.ones(5, 4), (torch.eye(5),), "to_sparse"),
        (torch.ones(5, 4), (torch.eye(4).to_sparse(),), "5 nodes but .* 4 nodes"),
        (torch.ones(5, 4), (None,), "edge_index is missing"),
        (torch.ones(5, 4), (EDGES, torch.full((5,), -3.0)), "node 0 the negative degree -5"),
        (torch.ones(5, 4), (EDGES, torch.full((5,), torch.inf)), "edge_weight has 5 NaN or inf"),
        (torch.ones(5, 4), (EDGES, torch.ones(4)), "one real weight per edge"),
    ],
)
def test_bad_input(x, graph, message):
    with pytest.raises(ValueError, match=message):
        QGCLConv(4, 2)(x, *graph)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ansatz": "star"}, "'ring', 'multiplexed'"),
        ({"ansatz": RingAnsatz(2)}, "has 2 wire.*need 3"),
        ({"ansatz": torch.nn.Identity()}, "tq.QuantumModule"),
        ({"shots": 0}, "shots is 0"),
        ({"diff_method": "finite"}, "parameter-shift"),
        ({"readout": "amplitude", "shots": 10}, "measures nothing"),
        ({"readout": "amplitude", "discard": "trace"}, "postselect"),
        ({"noise": {"readout": 2}}, "readout is 2"),
        ({"noise": {"depolarizing": 0.1}, "diff_method": "adjoint"}, "cannot be undone"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        QGCLConv(8, 2, **options)


def test_nothing_cached_outlives_a_change():
    conv, x = QGCLConv(4, 3), torch.randn(5, 4)
    edges, weights = EDGES.clone(), torch.rand(5)
    with torch.inference_mode():
        previous = conv(x, edges, weights)
    changes = [
        lambda: edges.numpy().__setitem__((0, 0), 3),
        lambda: weights.data.mul_(3),
        lambda: conv.ansatz.angles.data.add_(0.3),
        lambda: setattr(conv, "normalize", False),
        conv.reset_parameters,
    ]
    for change in changes:
        conv(x, edges, weights).sum().backward()
        change()
        result = conv(x, edges, weights)
        assert_close(result, copy.deepcopy(conv)(x, edges, weights))
        assert not torch.allclose(result, previous)
        previous = result
    assert conv(x.double(), edges, weights).dtype == torch.float64
    assert len(conv(torch.randn(7, 4), edges, weights)) == 7


@pytest.mark.parametrize("options", [{}, {"ansatz": RandomModule(3, 9, 0)}, {"encoding": "pauli"}])
def test_copies_and_state_dicts(options):
    conv, x = QGCLConv(5, 3, **options), torch.randn(5, 5)
    keys, expected = list(conv.state_dict()), conv(x, EDGES)
    conv.resources(EDGES)
    assert list(conv.state_dict()) == keys
    fresh = QGCLConv(5, 3, **copy.deepcopy(options))
    fresh.load_state_dict(conv.state_dict())
    for clone in (copy.deepcopy(conv), pickle.loads(pickle.dumps(conv)), fresh):
        assert_close(clone(x, EDGES), expected)


def test_a_custom_ansatz_sets_the_register():
    assert [QGCLConv(width, 7).num_qubits for width in (7, 8, 16, 17)] == [3, 4, 4, 5]
    assert QGCLConv(16, 7, ansatz=RingAnsatz(4)).reference == 0
    assert QGCLConv(3, 2, ansatz=RingAnsatz(4)).state(torch.ones(5, 3), EDGES).shape == (5, 16)


def test_an_ansatz_that_touches_the_state_still_runs():
    def body(qdev, angles):
        qdev.ry(0, params=angles[0])

    def opaque(qdev, angles):
        qdev.set_states(qdev.get_states_1d())
        body(qdev, angles)

    conv, x = QGCLConv(4, 2, ansatz=Functional(body)), torch.eye(6, 4)
    expected = conv(x, EDGES)
    conv.ansatz.body = opaque
    assert_close(conv(x, EDGES), expected)


def test_default_output_trains_as_hidden_features_and_as_logits():
    data = load_dataset("digits")
    layers = [(QGCLConv(64, 15, 4), "x, e -> x"), torch.nn.ReLU(), (QGCLConv(15, 10), "x, e -> x")]
    model = Sequential("x, e", layers)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.03)
    for _ in range(80):
        optimizer.zero_grad()
        logits = model(data.x, data.edge_index)
        torch.nn.functional.cross_entropy(
            logits[data.train_mask], data.y[data.train_mask]
        ).backward()
        optimizer.step()
    assert (logits.argmax(1) == data.y)[data.val_mask].float().mean() > 0.9


@pytest.mark.parametrize("options", [{}, {"readout": "probability"}, {"bias": False}])
@pytest.mark.parametrize("out_channels", [3, 8])
def test_first_and_second_derivatives_match_differences(options, out_channels):
    conv = QGCLConv(5, out_channels, 1, **options).double()
    names = [name for name, _ in conv.named_parameters()]
    edges = torch.tensor([[0, 1, 1, 2], [1, 0, 2, 0]])

    def output(x, *values):
        return torch.func.functional_call(conv, dict(zip(names, values, strict=True)), (x, edges))

    inputs = torch.randn(3, 5).double().requires_grad_(), *conv.parameters()
    assert torch.autograd.gradcheck(output, inputs) and torch.autograd.gradgradcheck(output, inputs)


@pytest.mark.parametrize("out_channels", [7, 16])
@pytest.mark.parametrize("discard", ["trace", "postselect"])
def test_a_full_register_shares_its_last_amplitude_with_the_reference(out_channels, discard):
    shared, x = QGCLConv(16, out_channels, discard=discard), torch.randn(5, 16)
    plain = QGCLConv(16, out_channels, ansatz=shared.ansatz, reference=0, discard=discard)
    plain.load_state_dict(shared.state_dict())
    assert_close(shared(x, EDGES), plain(x + torch.eye(16)[-1], EDGES))
    edges, _ = edges_of(nx.cycle_graph(40))
    x = torch.randn(40, 16)
    assert_close(shared(x, edges), plain(x + torch.eye(16)[-1], edges))


@pytest.mark.parametrize(("wires", "width"), [([2, 3], 4), ([0, 1], 4), ([1, 4], 5)])
def test_a_layer_that_lists_its_wires_fits_any_register_with_them(wires, width):
    conv = QGCLConv(16, 4, ansatz=tq.RandomLayer(n_ops=9, wires=wires))
    assert conv.num_qubits == width
    assert conv(torch.randn(2, 16), torch.tensor([[0, 1], [1, 0]])).shape == (2, 4)
