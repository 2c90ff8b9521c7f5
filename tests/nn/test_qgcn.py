import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch_geometric.nn import GCNConv

from qgnn._support.sparse import drop_rows, dropout, to_csr
from qgnn.baselines import GCN, PolynomialGCN
from qgnn.nn import QGCN, QGCLConv
from qgnn.operators import normalized_adjacency
from tests.helpers import aer_state, assert_counts_match, edges_of, weighted_graph
from tests.sampling import frequencies_fit

EDGES, WEIGHTS = edges_of(weighted_graph(4, seed=2, density=0.7))
COHERENT = [{"ansatz": "multiplexed", "blocks": 1, "readout": "amplitude", "reference": 0.5}, {}]


def test_the_hybrid_is_a_gcn_layer_then_a_smaller_quantum_one():
    model, x = QGCN(1433, 15, 7).eval(), torch.randn(4, 1433)
    assert [type(conv) for conv in model.convs] == [GCNConv, QGCLConv]
    assert_close(model(x, EDGES), model.convs[1](model.convs[0](x, EDGES).relu(), EDGES))
    sizes = [sum(p.numel() for p in m.convs[1].parameters()) for m in (model, GCN(1433, 16, 7))]
    assert sizes == [88, 119]


@pytest.mark.parametrize(
    ("kind", "arguments"), [(QGCN, (9, 31, 2)), (QGCN, (9, 4, 2, COHERENT)), (GCN, (9, 32, 2))]
)
def test_sparse_features_give_the_same_output(kind, arguments):
    # Behind a ReLU the hidden layer is wide: a narrow one can start all zero and hide the input.
    model, x = kind(*arguments), torch.randn(4, 9).relu()
    assert_close(model.eval()(to_csr(x), EDGES), model(x, EDGES))
    assert not torch.allclose(model.train()(to_csr(x), EDGES), model.eval()(x, EDGES))


def test_sparse_dropout_drops_and_rescales():
    values = dropout(to_csr(torch.ones(100, 100)), 0.75, True).to_dense()
    assert values.unique().tolist() == [0, 4]
    assert frequencies_fit(values.mean() / 4, 0.25, 100 * 100)


def test_the_all_quantum_model_is_one_circuit():
    model = QGCN(7, 4, 2, COHERENT, blocks=2, readout="probability").double().eval()
    x = torch.randn(4, 7).double()
    circuit = model.to_qiskit(x, EDGES, WEIGHTS)
    # Node, the measured qubit, the one the second layer ignores, the one the first selects.
    joint = (np.abs(aer_state(circuit)[:32]) ** 2).reshape(4, 2, 2, 2)[..., 0].sum(2)
    expected = joint / joint.sum(1, keepdims=True)
    np.testing.assert_allclose(model(x, EDGES, WEIGHTS).detach(), expected, atol=1e-10)
    assert model.success_probability(x, EDGES, WEIGHTS) == pytest.approx(joint.sum())
    decomposed = model.to_qiskit(x, EDGES, WEIGHTS, decompose=True)
    assert_counts_match(model.resources(EDGES, WEIGHTS), circuit, decomposed)


def test_a_hybrid_exports_its_quantum_layer_with_the_hidden_features():
    model, x = QGCN(5, 3, 2, blocks=1), torch.randn(4, 5)
    hidden = model.convs[0](x, EDGES).relu()
    assert model.to_qiskit(x, EDGES) == model.convs[1].to_qiskit(hidden, EDGES)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((5, 3, 2, ["classical", "optical"]), "'classical', 'linear', 'quantum'"),
        ((5, [3, 3], 2), "2 widths; 2 layers need 1"),
        ((5, 3, 2, COHERENT), "power of two"),
        ((5, 4, 2, [COHERENT[0], "classical"]), "follow it by a quantum layer"),
        ((5, 3, 2, ["quantum"] * 2, 1.5), "dropout is 1.5"),
    ],
)
def test_bad_stacks(arguments, message):
    with pytest.raises(ValueError, match=message):
        QGCN(*arguments)


@pytest.mark.parametrize(
    ("x", "graph", "message"),
    [
        (torch.full((4, 5), torch.nan), (EDGES,), "NaN"),
        (torch.ones(4, 6), (EDGES,), "in_channels=5"),
        (torch.ones(4, 5), (EDGES + 1,), "out of range"),
        (torch.ones(4, 5), (EDGES, -9 * WEIGHTS.float()), "negative degree"),
    ],
)
def test_bad_input_is_named_before_the_classical_layer_garbles_it(x, graph, message):
    with pytest.raises(ValueError, match=message):
        QGCN(5, 3, 2)(x, *graph)


@pytest.mark.parametrize("layout", [torch.clone, to_csr])
def test_node_dropout_takes_whole_rows_in_training_only(layout):
    x = layout(torch.ones(2000, 3))
    rows = drop_rows(x, 0.75, True).to_dense()
    assert rows.unique(dim=0).tolist() == [[0, 0, 0], [4, 4, 4]]
    assert frequencies_fit(rows.mean() / 4, 0.25, 2000)
    model, x = QGCN(3, 31, 2, dropout=0.0, node_dropout=1.0), layout(torch.ones(4, 3))
    assert_close(model.train()(x, EDGES), model.eval()(torch.zeros(4, 3), EDGES))
    assert not torch.allclose(model.eval()(x, EDGES), model.train()(x, EDGES))


def test_the_classical_counterpart_applies_the_stated_polynomial():
    powers, x = [0.2, -0.3, 0.0, 0.5], torch.randn(4, 5).double()
    classical = PolynomialGCN(5, 3, 2, powers).double().eval()
    step = torch.tensor(normalized_adjacency(weighted_graph(4, seed=2, density=0.7)).toarray())
    polynomial = sum(weight * step.matrix_power(k) for k, weight in enumerate(powers))
    assert_close(
        classical(x, EDGES, WEIGHTS), classical.last((polynomial @ classical.first(x)).relu())
    )
