"""Capabilities, batches and observables, as a backend of the user's own sees them."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch
from torch_geometric.utils import from_networkx

from qgnn.backends import Backend, QiskitBackend, Simulator, Usage
from qgnn.nn import CircuitLayer, GraphCircuit
from tests.backends.manual import CirqEstimator
from tests.backends.modules import MODULES, errors
from tests.helpers import gradients
from tests.sampling import SEED

pytestmark = [pytest.mark.sampling, pytest.mark.usefixtures("reliable_searches")]

X = torch.linspace(0.1, 1.2, 12).double().view(4, 3)
PATHS = Batch.from_data_list([from_networkx(nx.path_graph(size)) for size in (2, 3, 4)])


def entangled(qdev, x):
    for wire in range(3):
        qdev.ry(wire, params=x[:, wire])
    qdev.cnot([0, 1])
    qdev.rx(1, params=x[:, 0])
    qdev.rzz([1, 2], params=x[:, 1])


def on_paths(backend, angle):
    layer = GraphCircuit(lambda q, a: (q.h(), q.rzz(a), q.rx(a)), ["Z", "XX"], backend=backend)
    return torch.cat(layer(angle, edge_index=PATHS.edge_index, batch=PATHS.batch))


class Passing(Backend):
    def execute(self, request):
        return Simulator().execute(request)


class Batching(Passing):
    def __init__(self, shots=None, seed=None):
        super().__init__(shots, seed)
        self.sizes = []

    def execute_many(self, requests):
        self.sizes.append(len(requests))
        return super().execute_many(requests)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (Simulator, "is_exact is_noiseless is_free takes_shortcuts skips_gates allows_amplitudes"),
        (lambda: Simulator(shots=9), "has_shots is_noiseless is_free takes_shortcuts skips_gates"),
        (lambda: Simulator("torchquantum", noise={"readout": 0.1}), "is_free takes_shortcuts"),
        (Passing, "is_exact is_noiseless is_free"),
        (lambda: Batching(9), "has_shots is_free takes_batches"),
        (CirqEstimator, "is_exact is_noiseless is_free takes_observables"),
        (lambda: QiskitBackend("aer"), "has_shots takes_batches"),
    ],
)
def test_a_backend_declares_its_capabilities(make, expected):
    capabilities = make().capabilities
    holding = {name for name in dir(capabilities) if getattr(capabilities, name) is True}
    assert holding == set(expected.split())


def test_capabilities_follow_the_settings():
    backend = Simulator()
    backend.shots, backend.max_wires = 5, 7
    assert backend.capabilities.has_shots and backend.capabilities.max_wires == 7


def test_a_request_cannot_be_changed_and_holds_no_list():
    class Changing(Passing):
        def execute(self, request):
            with pytest.raises(dataclasses.FrozenInstanceError):
                request.shots = 1
            assert not any(isinstance(value, list) for value in vars(request).values())
            return super().execute(request)

    CircuitLayer(entangled, 3, backend=(backend := Changing()))(X)
    assert backend.usage.circuits == len(X)


def test_each_pass_reaches_execute_many_as_one_list():
    angle, backend, single = X[0, 2].clone().requires_grad_(), Batching(), Passing()
    found, expected = on_paths(backend, angle), on_paths(Simulator(), angle)
    assert_close(found, expected)
    assert_close(gradients(found, [angle]), gradients(expected, [angle]))
    gradients(on_paths(single, angle), [angle])
    assert backend.sizes == [3, 3] and backend.usage == single.usage


def test_shifted_circuits_come_in_several_lists_if_memory_is_short(monkeypatch):
    x, backend = X.repeat(10, 1).requires_grad_(), Batching()
    expected = gradients(CircuitLayer(entangled, 3)(x), [x])
    output = CircuitLayer(entangled, 3, backend=backend)(x)
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "2e-5")
    assert_close(gradients(output, [x]), expected)
    assert len(backend.sizes) > 2 and max(backend.sizes) > 1


def test_overriding_execute_many_stops_the_simulators_shortcuts():
    class Watching(Simulator):
        def execute_many(self, requests):
            self.notes.append("Seen.")
            return super().execute_many(requests)

    on_paths(backend := Watching(), X[0, 0])
    assert backend.notes == ["Seen."] and backend.usage == Usage(6, 0)


@pytest.mark.parametrize(
    ("answers", "message"),
    [
        (lambda found: found[1:], "got 3 request.*returned 2"),
        (lambda found: None, "got 3 request.*returned 0"),
        (lambda found: found[::-1], "Mine.execute_many returned a Tensor that is not the request"),
    ],
)
def test_a_wrong_list_of_answers_is_refused(answers, message):
    class Mine(Passing):
        def execute_many(self, requests):
            return answers(super().execute_many(requests))

    with pytest.raises((ValueError, TypeError), match=message):
        on_paths(Mine(), X[0, 0])


def test_answers_of_one_shape_in_the_wrong_order_are_refused_but_a_shared_one_is_not():
    class Reordering(CirqEstimator):
        def execute_many(self, requests):
            return [self.execute(requests[place]) for place in self.order]

    graphs = Batch.from_data_list([*map(from_networkx, (nx.path_graph(4), nx.star_graph(3)))])
    layer = GraphCircuit(lambda q, a: (q.h(), q.rzz(a)), "X", backend=Reordering())
    layer.backend.order = 0, 0
    assert layer(X[0, 0], edge_index=graphs.edge_index, batch=graphs.batch).shape == (8,)
    layer.backend.order = 1, 0
    with pytest.raises(ValueError, match="in the order of the requests"):
        layer(X[0, 0], edge_index=graphs.edge_index, batch=graphs.batch)


@pytest.mark.parametrize("change", [{"noise": None}, {"engine": "torchquantum"}])
def test_the_summary_says_if_exact_values_had_other_settings(change):
    layer = CircuitLayer(entangled, 3, backend=Simulator(noise={"readout": 0.2}))
    layer(X)
    assert "other settings" not in layer.backend.summary()
    setattr(layer.backend, *change.copy().popitem())
    before = layer.backend.usage
    layer(X)
    assert "4 earlier circuit(s) ran with other settings" in layer.backend.summary()
    assert "other settings" not in layer.backend.summary(before)


def test_a_backend_with_shortcuts_gets_light_cones_even_if_it_prefers_whole_graphs():
    class Quick(Passing):
        takes_shortcuts = prefers_whole_graphs = True

    layer = GraphCircuit(lambda q, a: [(q.rzz(a), q.rx(a)) for _ in "12"])
    ring = from_networkx(nx.cycle_graph(40)).edge_index
    expected, layer.backend = layer(X[0, 0], edge_index=ring), Quick()
    assert layer(X[0, 0], edge_index=ring).equal(expected)


def test_a_request_that_is_passed_on_in_another_thread_is_still_reported():
    class Threaded(Passing):
        def execute_many(self, requests):
            with ThreadPoolExecutor(2) as pool:
                return pool.map(self.execute, requests)

    on_paths(backend := Threaded(), X[0, 0])
    assert "where they were computed on the simulator" in backend.summary()


@pytest.mark.parametrize(
    "measure", ["Z", ["X0 Y1", "Z2", "Y2"], {"X0 X1": 0.5, "Z1": -2, "I": 1}, "probabilities"]
)
def test_observables_give_the_simulators_values_and_gradients(measure):
    x, layer = X.clone().requires_grad_(), CircuitLayer(entangled, 3, measure)
    expected, usage = layer(x), layer.backend.usage
    layer.backend = CirqEstimator()
    assert_close(found := layer(x), expected)
    assert layer.backend.usage == usage
    assert_close(gradients(found, [x]), gradients(expected, [x]))


@pytest.mark.filterwarnings("ignore:.*(threshold|eigenvalue|components)")
@pytest.mark.parametrize("name", MODULES)
def test_every_module_runs_on_a_backend_that_takes_observables(name):
    assert max(errors(name, CirqEstimator()).values()) < 1e-6


class Unentangled(Backend):
    """Exact at any width, for RY gates alone."""

    takes_observables = True

    def execute(self, request):
        assert request.n_circuits == len(list(request.circuits()))
        return request.from_expectations(map(self.values, request.circuits()))

    def values(self, circuit):
        angles = {operation.targets[0]: operation.angle for operation in circuit.operations}
        of = {"X": np.sin, "Z": np.cos}
        return [np.prod([of[p](angles[w]) for w, p in each]) for each in circuit.observables]


def rotations(qdev, x):
    for wire in range(qdev.n_wires):
        qdev.ry(wire, params=x[:, wire])


def test_expectation_values_need_no_table_at_any_width():
    x = torch.linspace(0, 3, 400).double().view(2, 200)
    measure = [f"{letter}{wire}" for letter in "XZ" for wire in range(200)]
    layer = CircuitLayer(rotations, 200, measure, Unentangled())
    assert_close(layer(x), torch.cat([x.sin(), x.cos()], 1))


def test_exact_expectation_values_get_the_backends_shots():
    shots = 10_000
    layer = CircuitLayer(rotations, 3, "Z", Unentangled(shots, SEED))
    first, second = layer(X), layer(X)
    # By Hoeffding, one of 12 means of ±1 is further off with a probability of at most 1e-6.
    assert_close(first, X.cos(), atol=(2 * np.log(2 * 12 / 1e-6) / shots) ** 0.5, rtol=0)
    assert not first.equal(second) and layer.backend.usage == Usage(8, 8 * shots)
    layer.backend = Unentangled(shots, SEED)
    assert layer(X).equal(first)


def answering(function, shots=None, takes_observables=True):
    members = {"execute": lambda _, r: function(r), "takes_observables": takes_observables}
    return CircuitLayer(entangled, 3, backend=type("Mine", (Backend,), members)(shots))


def test_estimates_are_used_as_they_are():
    values = np.linspace(-1.1, 1.1, 12).reshape(4, 3)
    layer = answering(lambda request: request.from_expectations(values, estimated=True), shots=5)
    assert layer(X).tolist() == values.tolist()


def test_a_request_with_observables_can_be_passed_on():
    inner = Simulator()
    assert_close(answering(inner.execute)(X), CircuitLayer(entangled, 3)(X))
    assert inner.usage.circuits == len(X)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda r: r.from_expectations(np.zeros((3, 3))), r"4 circuit.*gave 3 result"),
        (lambda r: r.from_expectations(np.zeros((4, 2))), r"3 observable.*shape \[2\]"),
        (lambda r: r.from_expectations([]), "gave 0 result"),
        (lambda r: r.from_expectations(np.full((4, 3), 2)), "magnitude 2"),
        (lambda r: r.from_expectations(np.full((4, 3), np.nan)), "magnitude nan"),
        (lambda r: r.from_expectations(np.full((4, 3), 0.5j)), "not real"),
        (lambda r: r.from_expectations([["a"] * 3] * 4), "not real"),
        (lambda r: r.from_expectations(np.zeros((4, 3)), estimated=True), "Give the backend shots"),
        (lambda r: r.from_probabilities(np.eye(8)[:4]), "answer with from_expectations"),
        (lambda r: r.from_counts([{0: 1}] * 4), "answer with from_expectations"),
    ],
)
def test_a_wrong_answer_to_observables_is_refused_with_its_cause(function, message):
    with pytest.raises(ValueError, match=message):
        answering(function)(X)


def test_observables_must_be_declared():
    def answer(request):
        assert not request.observables and not next(request.circuits()).observables
        return request.from_expectations(np.zeros((4, 3)))

    with pytest.raises(ValueError, match="Set takes_observables = True"):
        answering(answer, takes_observables=False)(X)


@pytest.mark.parametrize(("whole", "widths"), [(False, {3, 4, 5}), (True, {30})])
def test_a_backend_may_prefer_whole_graphs(whole, widths):
    seen = set()

    class Wide(Backend):
        takes_observables, prefers_whole_graphs = True, whole

        def execute(self, request):
            seen.add(request.n_wires)
            shape = request.n_circuits, len(request.observables)
            return request.from_expectations(np.zeros(shape))

    layer = GraphCircuit(lambda q, a: [(q.rzz(a), q.rx(a)) for _ in "12"], backend=Wide())
    layer(X[0, 0], edge_index=from_networkx(nx.path_graph(30)).edge_index)
    assert seen == widths
