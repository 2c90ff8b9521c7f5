"""A user's circuit with one qubit for each node, simulated exactly."""

import networkx as nx
import numpy as np
import pytest
import torch
import torchquantum as tq
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Statevector
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close
from torch_geometric.data import Data

from qgnn import MemoryLimitError
from qgnn.backends import Simulator
from qgnn.backends._simulator.engines import graph_loops, graph_states
from qgnn.costs import estimate
from qgnn.data import NodeDataModule
from qgnn.nn import GraphCircuit, circuits_of
from qgnn.training import NodeClassifier, Trainer
from tests.backends.modules import EDGES, Passing, X, on_nodes
from tests.graph_circuits import OBSERVABLES, edge_index_of, example, play, qaoa
from tests.helpers import assert_counts_match, gradients, seeds

few = settings(max_examples=12)
measures = st.lists(st.sampled_from(OBSERVABLES), min_size=1, max_size=3, unique=True)
PATH = edge_index_of(nx.path_graph(3))
ENGINES = ["fused", "belief-propagation"]


def graph_of(size, seed):
    return nx.gnp_random_graph(size, 0.45, seed)


@few
@given(seeds, st.integers(1, 7), st.integers(0, 3), measures)
def test_every_way_gives_qiskits_values_and_the_same_gradients(seed, size, layers, measure):
    case = example([graph_of(size, seed)], seed, layers, circuits=2)
    expected, found = case.expected(measure, circuit=1), []
    for light_cone, in_torch in ((False, False), (True, False), (False, True), (True, True)):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(graph_loops, "suits_kernels", lambda _, in_torch=in_torch: not in_torch)
            patch.setattr(graph_states, "_MOST_KEPT_BYTES", 0)
            outputs = case.run(GraphCircuit(play, measure, light_cone=light_cone))
        assert_close([each[:, 1] for each in outputs], expected, atol=1e-10, rtol=0)
        found.append(gradients(torch.cat(outputs), case.angles))
    by_gates = case.run(GraphCircuit(play, measure, engine="torchquantum"))
    assert_close(found[1:], found[:1] * 3, atol=1e-9, rtol=0)
    assert_close(gradients(torch.cat(by_gates), case.angles), found[0], atol=2e-4, rtol=0)


@pytest.mark.parametrize(("measure", "light_cone"), [(["X", "ZZ"], True), ("ones", None)])
@pytest.mark.parametrize("seed", range(3))
def test_a_backend_that_gets_every_gate_agrees_by_parameter_shift(measure, light_cone, seed):
    case = example([nx.cycle_graph(3), nx.empty_graph(0), nx.path_graph(2)], seed, circuits=2)
    layers = (GraphCircuit(play, measure, b, light_cone=light_cone) for b in (None, Passing()))
    exact, shifted = (torch.cat([*case.run(layer)]) for layer in layers)
    assert_close(shifted, exact)
    assert_close(gradients(shifted, case.angles), gradients(exact, case.angles))


@few
@given(seeds, st.lists(st.integers(0, 6), min_size=1, max_size=5))
def test_each_graph_of_a_batch_gets_its_own_values(seed, sizes):
    case = example([graph_of(size, seed + n) for n, size in enumerate(sizes)], seed)
    ones, z = (case.run(GraphCircuit(play, name)).detach()[..., 0] for name in ("ones", "Z"))
    assert ones.shape == (len(sizes), max(sizes) + 1) and len(z) == sum(sizes)
    for graph, size in enumerate(sizes):
        table = Statevector(case.gates(graph)).probabilities() if size else np.ones(1)
        outcomes = np.arange(2**size)
        counts = np.bincount(np.bitwise_count(outcomes), table, max(sizes) + 1)
        np.testing.assert_allclose(ones[graph], counts, atol=1e-10)
        signs = 1 - 2 * (outcomes >> np.arange(size)[:, None] & 1)
        np.testing.assert_allclose(z[case.batch == graph], signs @ table, atol=1e-10)


def test_large_graphs_take_light_cones_of_nodes_and_edges():
    layer, angles = GraphCircuit(qaoa, ["X", "ZZ"]), torch.rand(2, 2).double()
    small, large = (layer(*angles, edge_index=edge_index_of(nx.cycle_graph(n))) for n in (8, 500))
    assert_close(large, (small[0][0].expand(500), small[1][0].expand(1000)))


@pytest.mark.parametrize("engine", ENGINES)
def test_an_edge_takes_the_mean_of_its_listings_and_a_self_loop_no_gate(engine):
    def circuit(q, angles):
        q.ry(0.7), q.rxx(angles)

    layer = GraphCircuit(circuit, "ZZ", engine=engine)
    listed = torch.tensor([[0, 1, 0, 2, 2], [1, 0, 1, 1, 2]])
    found = layer(torch.tensor([0.1, 0.3, 0.8, 1.0, 9.0]), edge_index=listed)
    first, second = layer(torch.tensor([0.4, 1.0]), edge_index=PATH[:, :2])
    assert_close(found, torch.stack([first, first, first, second, torch.tensor(1.0)]))


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("nodes", [0, 1, 3])
def test_graphs_without_edges_still_give_each_angle_a_gradient(engine, nodes):
    angles = torch.rand(2, 2, 1, 4, requires_grad=True)
    x, zz = GraphCircuit(qaoa, ["X", "ZZ"], engine=engine)(
        *angles, edge_index=PATH[:, :0], num_nodes=nodes
    )
    assert_close(x, torch.ones(nodes, 4))
    assert zz.shape == (0, 4) and gradients(zz, [angles])[0].eq(0).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_gates_that_commute_with_the_measurement_still_get_a_gradient(engine):
    def circuit(q, angle):
        q.ry(0.3)
        q.rzz(angle)

    angle = torch.rand(1, requires_grad=True)
    GraphCircuit(circuit, engine=engine)(angle, edge_index=PATH).sum().backward()
    assert_close(angle.grad, torch.zeros(1))


@few
@given(seeds, st.integers(1, 6))
def test_exports_are_the_gates_that_were_written(seed, size):
    case, layer = example([graph_of(size, seed)], seed, circuits=2), GraphCircuit(play, "X")
    exported, written = layer.to_qiskit(case.steps, **case.graph, circuit=1), case.gates(0, 1)
    assert Statevector(exported).equiv(Statevector(written)) and exported.size() == written.size()
    assert_counts_match(layer.resources(case.steps, **case.graph), exported, exported)
    cone = layer.to_qiskit(case.steps, **case.graph, node=seed % size)
    cone.h(0)
    expected = case.expected(["X"])[0][seed % size].item()
    assert -np.diff(Statevector(cone).probabilities([0]))[0] == pytest.approx(expected)


def test_it_is_drawn_counted_and_run_on_a_torchquantum_device():
    layer, x, device = GraphCircuit(on_nodes), X.float(), tq.QuantumDevice(4)
    layer.to_torchquantum(x, edge_index=EDGES)(device)
    assert_close(tq.MeasureAll(tq.PauliZ)(device)[0].flip(0), layer(x, edge_index=EDGES))
    assert layer.draw(x, edge_index=EDGES).axes
    count = layer.resources(x, edge_index=EDGES).two_qubit_gates
    assert circuits_of(layer, x, edge_index=EDGES)[""].resources().two_qubit_gates == count > 0
    graph = Data(x, EDGES)
    for data in (graph, (x, graph), (x, EDGES), {"x": x, "edge_index": EDGES}):
        (stage,) = estimate(layer, data, precision=0.1).stages
        assert (stage.qubits, stage.two_qubit_gates, stage.runs) == (4, count, 100)
    (stage,) = estimate(GraphCircuit(qaoa), ([1, 1], [1, 1], nx.cycle_graph(300))).stages
    assert (stage.qubits, stage.two_qubit_gates) == (300, 600)


def test_a_traced_circuit_is_drawn_with_the_first_node_on_top():
    layer, x = GraphCircuit(lambda q, x: q.ry(x)), torch.tensor([0.1, 0.2, 0.3])
    traced = circuits_of(layer, x, edge_index=PATH)[""]
    for figure in (layer.draw(x, edge_index=PATH), traced.draw()):
        from_top = sorted(figure.axes[0].texts, key=lambda text: -text.get_position()[1])
        angles = [text.get_text() for text in from_top if text.get_text().startswith("0.")]
        assert angles == ["0.1", "0.2", "0.3"]


@pytest.mark.parametrize("engine", ENGINES)
def test_transforms_second_derivatives_and_autocast(engine):
    layer = GraphCircuit(qaoa, "ZZ", engine=engine)

    def energy(angles):
        return layer(*angles, edge_index=PATH.flip(1)).sum()

    angles = torch.rand(3, 2, 2).double()
    assert_close(torch.func.vmap(energy)(angles), torch.stack([*map(energy, angles)]))
    assert_close(
        torch.func.hessian(energy)(angles[0]), torch.autograd.functional.hessian(energy, angles[0])
    )
    assert torch.autograd.gradgradcheck(energy, angles[0].requires_grad_())
    with torch.autocast("cpu"):
        lowered = energy(angles[1].float())
    assert_close(lowered, energy(angles[1]).float())


@pytest.mark.parametrize(
    ("circuit", "error", "match"),
    [
        (lambda q: q.cnot(), AttributeError, "no direction.*CircuitLayer"),
        (lambda q: q.rx(wires=0, params=1.0), TypeError, "takes no 'wires'"),
        (lambda q: q.h(0), TypeError, "pass no wires"),
        (lambda q: q.rx(torch.ones(5)), ValueError, r"3 node.*\[1, circuits\].*num_nodes"),
        (lambda q: q.rzz(torch.ones(3)), ValueError, "4 edge"),
        (lambda q: q.rx(1.0, per="edge"), ValueError, "'node', 'graph'"),
        (lambda q: q.rx(torch.nan), ValueError, "angle of rx has 1 NaN"),
        (lambda q: q.rx(torch.ones(3, 1, 1)), ValueError, "at most two dimensions"),
        (lambda q: q.rx([torch.ones(())] * 3), TypeError, "torch.stack"),
        (lambda q: q.u3(torch.ones(1, 2), torch.ones(3, 3), 0), ValueError, "2 and 3 circuits"),
    ],
)
def test_a_bad_gate_is_refused(circuit, error, match):
    with pytest.raises(error, match=match):
        GraphCircuit(circuit)(edge_index=PATH)


def test_a_gate_keeps_its_angle_when_the_tensor_changes_in_place():
    def ramp(q, step):
        angle = torch.zeros(())
        for _ in range(3):
            angle += step
            q.ry(angle)

    step = torch.tensor(0.2, requires_grad=True)
    found = GraphCircuit(ramp)(step, edge_index=PATH)[0]
    assert_close(
        (found, *torch.autograd.grad(found, step)), ((6 * step).cos(), -6 * (6 * step).sin())
    )


def test_a_length_that_fits_nodes_and_graphs_is_not_guessed():
    layer = GraphCircuit(lambda q, angles, per=None: q.ry(angles, per=per))
    graph, angles = {"edge_index": PATH[:, :1], "batch": torch.tensor([1, 1])}, torch.rand(2)
    with pytest.raises(ValueError, match="per='graph'"):
        layer(angles, **graph)
    assert_close(layer(angles, per="node", **graph), angles.cos())
    assert_close(layer(angles, per="graph", **graph), angles[[1, 1]].cos())


@pytest.mark.parametrize(
    ("graph", "match"),
    [
        ({}, "Pass it by name"),
        ({"edge_index": PATH, "num_nodes": 2}, "out of range"),
        ({"edge_index": PATH - 1}, "node -1, which is out of range for 2 node"),
        ({"edge_index": torch.full((2, 2), 0.5).to_sparse()}, "has weights"),
        ({"edge_index": PATH.float()}, "pass integers"),
        ({"edge_index": PATH * 10**12}, "Number the nodes from 0"),
        ({"edge_index": PATH, "batch": torch.tensor([0, 0, 1])}, "no edge between"),
        ({"edge_index": PATH, "batch": torch.zeros(3)}, "integer tensor"),
        ({"edge_index": PATH, "batch": torch.ones(3).long(), "num_graphs": 1}, "at least 2"),
    ],
)
def test_a_bad_graph_is_refused(graph, match):
    with pytest.raises((TypeError, ValueError), match=match):
        GraphCircuit(lambda q: q.h())(**graph)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        (
            {"measure": "ZZ", "engine": "torchquantum"},
            "light cone of nodes 0 and 1, with 201 nodes",
        ),
        ({"light_cone": False}, "A graph of 201 nodes"),
        ({"measure": "ones"}, "Counting ones"),
        ({"engine": "torchquantum"}, "light cone of node 0"),
    ],
)
def test_what_is_too_wide_is_refused_with_belief_propagation_as_a_remedy(options, match):
    with pytest.raises(MemoryLimitError, match=f"{match}.*belief-propagation"):
        GraphCircuit(qaoa, **options)([1], [1], edge_index=edge_index_of(nx.star_graph(200)))


def test_gate_noise_takes_a_hub_one_neighbour_at_a_time_but_no_dense_graph():
    noise, inputs = {"depolarizing": 0.01, "multi_qubit_depolarizing": 0}, ([0.05], [1])
    exact, on_trees = (
        GraphCircuit(qaoa, engine=e, noise=noise) for e in ("fused", "belief-propagation")
    )
    star = edge_index_of(nx.star_graph(200))
    assert_close(exact(*inputs, edge_index=star), on_trees(*inputs, edge_index=star))
    with pytest.raises(MemoryLimitError, match=r"noise on the density matrix.*belief-propagation"):
        exact([1, 1], [1, 1], edge_index=edge_index_of(nx.complete_graph(18)))


class Network(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.encode, self.decode = torch.nn.Linear(3, 2), torch.nn.Linear(2, 2)
        self.couplings = torch.nn.Parameter(torch.rand(2, 1, 2))
        self.layer = GraphCircuit(self.circuit, backend=Simulator("belief-propagation"))

    def circuit(self, q, angles):
        for coupling in self.couplings:
            q.ry(angles), q.rzz(coupling)
        q.ry(angles)

    def forward(self, x, edge_index):
        return self.decode(self.layer(self.encode(x), edge_index=edge_index, num_nodes=len(x)))


def test_a_task_finds_the_angles_and_watches_a_graph_too_large_for_exact_values():
    graph = Data(torch.rand(61, 3), edge_index_of(nx.star_graph(60)), y=torch.arange(61) % 2)
    model, trainer = NodeClassifier(Network(), angle_lr=0.125), Trainer(max_epochs=1)
    trainer.fit(model, NodeDataModule(graph))
    (angles,) = [g["params"] for g in trainer.optimizers[0].param_groups if g["lr"] == 0.125]
    assert len(angles) == 1 and angles[0] is model.network.couplings
    assert "output_spread/layer" in EventAccumulator(trainer.log_dir).Reload().Tags()["scalars"]
