import networkx as nx
import numpy as np
import pytest
import torch
import torchquantum as tq
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector
from torch_geometric.data import Batch, Data

from qgnn import MemoryLimitError
from qgnn.backends import Simulator
from qgnn.backends._simulator.engines import graph_loops
from qgnn.costs import estimate
from qgnn.data import GraphDataModule, cycle_graphs
from qgnn.nn import EquivariantCircuit, GraphCircuitNet
from qgnn.training import GraphClassifier, Trainer
from tests.helpers import assert_counts_match, edges_of, gradients, seeds, weighted_graph

few = settings(max_examples=12)


def example(size, seed, density=0.35):
    x = torch.tensor(np.random.default_rng(seed).normal(size=(size, 2)))
    return x, *edges_of(weighted_graph(size, seed, density))


@pytest.mark.parametrize("kind", [EquivariantCircuit, GraphCircuitNet])
def test_vmap_runs_a_batch_of_node_and_edge_features(kind):
    model, path = kind(2, 2, edge_dim=3), torch.tensor([[0, 1, 1, 2], [1, 0, 2, 1]])
    xs, edge_attrs = torch.rand(2, 3, 2), torch.rand(2, 4, 3)

    def call(x, edge_attr):
        return model(x, path, edge_attr=edge_attr)

    one_by_one = torch.stack(list(map(call, xs, edge_attrs)))
    torch.testing.assert_close(torch.vmap(call)(xs, edge_attrs), one_by_one)


def by_hand(layer, x, edges, weights, edge_attr=None):
    """Mernyei's circuit, gate by gate, from the first set of angles."""
    angles, circuit = layer.angles, QuantumCircuit(len(x))
    circuit.h(range(len(x)))
    for depth in range(layer.layers + 1):
        for (a, b), weight in zip(edges.T.tolist(), weights.tolist(), strict=True):
            if depth and a < b:
                both, each = (weight * angles.edges[0, depth - 1]).tolist()
                if edge_attr is not None:
                    mean = edge_attr[((edges == a) | (edges == b)).all(0)].mean(0)
                    both += weight * (angles.edge_features[0, depth - 1] @ mean).item()
                circuit.rzz(both, a, b)
                circuit.rz(each, [a, b])
        for node, features in enumerate(x):
            alpha, beta = (angles.nodes[0, depth] + angles.features[0, depth] @ features).tolist()
            circuit.rz(alpha, node)
            circuit.ry(beta, node)
    return Statevector(circuit)


def z_of(state, qubit):
    return -np.diff(state.probabilities([qubit]))[0]


@few
@given(seeds, st.integers(1, 9), st.integers(1, 3), st.booleans())
def test_outputs_and_exports_are_qiskits(seed, size, layers, light_cone):
    layer, inputs = (
        EquivariantCircuit(2, 1, layers, light_cone=light_cone).double(),
        example(size, seed),
    )
    state = by_hand(layer, *inputs)
    expected = [z_of(state, node) for node in range(size)]
    np.testing.assert_allclose(layer.measure(*inputs)[:, 0].detach(), expected, atol=1e-12)
    exported = layer.to_qiskit(*inputs)
    assert Statevector(exported).equiv(state)
    assert_counts_match(layer.resources(*inputs), exported, exported)
    cone = Statevector(layer.to_qiskit(*inputs, node=seed % size))
    assert z_of(cone, 0) == pytest.approx(expected[seed % size])


@few
@given(seeds)
def test_edge_features_set_the_angles_of_the_edges(seed):
    layer, (x, edges, weights) = (
        EquivariantCircuit(2, 1, edge_dim=3).double(),
        example(6, seed, 0.6),
    )
    edge_attr = torch.randn(edges.shape[1], 3).double()
    state = by_hand(layer, x, edges, weights, edge_attr)
    found = layer.measure(x, edges, weights, edge_attr=edge_attr)[:, 0].detach()
    np.testing.assert_allclose(found, [z_of(state, node) for node in range(6)], atol=1e-12)
    assert Statevector(layer.to_qiskit(x, edges, weights, edge_attr=edge_attr)).equiv(state)
    for data in (Data(edge_index=edges, num_nodes=6), (x, edges)):
        assert estimate(layer, data).stages[0].qubits == 6


class WithBonds(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = EquivariantCircuit(1, 2, 1, edge_dim=3, readout="graph")

    def forward(self, x, edge_index, edge_attr, batch):
        return self.layer(x, edge_index, batch=batch, edge_attr=edge_attr)


def test_tasks_and_costs_pass_edge_features_to_a_network_that_needs_them():
    graphs = Batch.from_data_list(cycle_graphs([6]))
    graphs.edge_attr, network = torch.rand(graphs.num_edges, 3), WithBonds()
    expected = network(graphs.x, graphs.edge_index, graphs.edge_attr, graphs.batch)
    for each in (network, network.layer):
        torch.testing.assert_close(GraphClassifier(each, pooling=None)(graphs), expected)
    for edge_dim in (None, 3):
        assert len(GraphClassifier(EquivariantCircuit(1, 2, edge_dim=edge_dim))(graphs)) == len(
            expected
        )
    assert estimate(network, graphs).stages[0].qubits == 6


def test_edge_features_and_edge_dim_go_together():
    x, edges, _ = example(4, 0, 1)
    with pytest.raises(ValueError, match="edge_attr is missing"):
        EquivariantCircuit(2, 1, edge_dim=3)(x, edges)
    with pytest.raises(ValueError, match="edge_dim=None"):
        EquivariantCircuit(2, 1)(x, edges, edge_attr=torch.ones(edges.shape[1], 3))
    assert set(EquivariantCircuit(2, 1).angles.state_dict()) == {"nodes", "features", "edges"}


def test_the_graph_readout_bins_the_fraction_of_ones():
    layer, inputs = (
        EquivariantCircuit(2, 1, circuits=1, readout="graph", bins=4).double(),
        example(6, 0),
    )
    by_count = np.bincount(np.bitwise_count(np.arange(64)), by_hand(layer, *inputs).probabilities())
    expected = by_count[::2] + np.convolve(by_count[1::2], [0.5, 0.5])
    np.testing.assert_allclose(layer.measure(*inputs)[0].detach(), expected)


@few
@given(seeds, st.sampled_from(["node", "graph"]))
def test_batch_mates_and_the_order_of_nodes_do_not_matter(seed, readout):
    layer = EquivariantCircuit(2, 3, readout=readout).double()
    inputs = [example(size, seed + size, 0.12) for size in (3, 14, 1, 3, 6)]
    batch = Batch.from_data_list([Data(x, edges, edge_weight=w) for x, edges, w in inputs])
    together = layer(batch.x, batch.edge_index, batch.edge_weight, batch.batch)
    torch.testing.assert_close(together, torch.cat([layer(*graph) for graph in inputs]))
    (x, edges, weights), order = inputs[1], torch.randperm(14)
    moved, plain = layer(x[order], order.argsort()[edges], weights), layer(x, edges, weights)
    torch.testing.assert_close(moved, plain[order] if readout == "node" else plain)


@pytest.mark.parametrize("layers", [1, 2])
@pytest.mark.parametrize(
    "options",
    [
        {"light_cone": True},
        {"diff_method": "parameter-shift"},
        {"diff_method": "parameter-shift", "light_cone": True},
        {"backend": Simulator("torchquantum")},
    ],
)
def test_every_way_gives_the_same_gradients(layers, options, monkeypatch):
    plain, other = (
        EquivariantCircuit(2, 1, layers, circuits=2, **o).double() for o in ({}, options)
    )
    other.load_state_dict(plain.state_dict())
    x, edges, weights = example(5, 1, 0.5)
    wanted = x.requires_grad_(), weights.requires_grad_()
    expected = gradients(plain(x, edges, weights), [*wanted, *plain.parameters()])
    monkeypatch.setattr(graph_loops, "_MOST_ROWS_AT_ONCE", 1)
    found = gradients(other(x, edges, weights), [*wanted, *other.parameters()])
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def test_it_runs_on_a_torchquantum_device():
    layer, (x, edges, weights) = EquivariantCircuit(2, 1), example(4, 0)
    device = tq.QuantumDevice(4)
    layer.to_torchquantum(x.float(), edges, weights)(device)
    found = tq.MeasureAll(tq.PauliZ)(device)[0].flip(0)
    torch.testing.assert_close(found, layer.measure(x.float(), edges, weights)[:, 0])
    assert gradients(found, [layer.angles.edges])[0].any()


def test_light_cones_reach_large_graphs_and_the_rest_is_refused():
    ring = torch.arange(5000)
    ring = torch.stack([ring, ring.roll(1)])
    ring = torch.cat([ring, ring.flip(0)], 1)
    layer, star = EquivariantCircuit(0, 1, 3), edges_of(nx.star_graph(200))[0]
    small = layer(None, edges_of(nx.cycle_graph(9))[0])[:1]
    torch.testing.assert_close(layer(None, ring), small.expand(5000, 1))
    assert EquivariantCircuit(0, 1, 1)(None, star).isfinite().all()
    assert (
        estimate(layer, Data(edge_index=ring, num_nodes=5000)).stages[-1].two_qubit_gates == 15_000
    )
    with pytest.raises(MemoryLimitError, match=r"201 nodes.*fewer layers"):
        layer(None, star)
    with pytest.raises(MemoryLimitError, match=r"5,000 nodes.*readout='node'"):
        EquivariantCircuit(0, 1, readout="graph")(None, ring)
    with pytest.raises(ValueError, match="directed"):
        layer(None, ring[:, :5000])
    with pytest.raises(ValueError, match="no edge between"):
        layer(None, ring, batch=torch.arange(5000) // 100)


def test_it_tells_one_cycle_from_two_under_the_graph_classifier():
    model = GraphClassifier(EquivariantCircuit(1, 2, 4, readout="graph"), 0.1, pooling=None)
    data = GraphDataModule(cycle_graphs([6, 7] * 3), folds=3)
    trainer = Trainer(max_epochs=40, logger=False, enable_checkpointing=False)
    trainer.fit(model, data)
    assert trainer.test(model, data, verbose=False)[0]["test_acc"] == 1
