"""A quote is what is then sent, and changes nothing."""

import copy
import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from qgnn.backends import BudgetError, QiskitBackend, Simulator, Usage
from qgnn.nn import (
    QLLE,
    QSC,
    VQLLE,
    CircuitLayer,
    GraphVQE,
    QGCLConv,
    QuantumClassifier,
    QuantumWalk,
    VariationalEigenmap,
)
from tests.accelerator.devices import DOUBLE, on_accelerator
from tests.backends.modules import EDGES, MODULES, PAIRS, POINTS, X, built, uploading
from tests.backends.samplers import Instant
from tests.sampling import SEED

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::UserWarning")]


def quoted_and_sent(backend, work):
    cost, sampler = backend.quote(work), backend._device.runner.sampler
    before, first = backend.usage, len(sampler.shots)
    work()
    spent, jobs = backend.usage - before, sampler.shots[first:]
    assert spent.shots == sum(jobs)
    return cost, (len(jobs), spent.circuits, spent.shots)


def amounts(cost):
    return cost.jobs, cost.circuits, cost.shots


@pytest.mark.parametrize("name", [name for name in MODULES if name not in ("QSC", "QLLE")])
def test_a_forward_pass_and_a_training_step_of_every_module(name):
    module, read = copy.deepcopy(built(name)[0]), MODULES[name][1]
    module.backend = backend = QiskitBackend(Instant(), 200, SEED)

    def step():
        results = [value for value in read(module).values() if value.requires_grad]
        sum((value * torch.rand_like(value)).real.sum() for value in results).backward()

    forward, sent = quoted_and_sent(backend, torch.no_grad()(lambda: read(module)))
    assert amounts(forward) == sent and forward.kind == "exact"
    if any(parameter.requires_grad for parameter in module.parameters()):
        cost, sent = quoted_and_sent(backend, step)
        assert amounts(cost) == sent and cost.circuits > forward.circuits


@pytest.mark.parametrize("name", ["QSC", "QLLE"])
def test_where_counts_decide_what_is_sent_it_is_an_estimate_and_resources_are_free(name):
    module, given = copy.deepcopy(built(name)[0]), nx.complete_graph(4) if name == "QSC" else POINTS
    module.backend = backend = QiskitBackend(Instant(), 500, SEED)
    cost = backend.quote(lambda: module(given))
    assert cost.kind == "estimate" and str(cost).startswith("about") and cost.jobs > 2
    assert module.resources(given).qubits == module.to_qiskit(given).num_qubits
    assert backend.usage == Usage()


def test_the_graphs_of_a_batch_and_their_gradients_go_in_one_job_each_way():
    conv = QGCLConv(3, 2, 1, backend=QiskitBackend(Instant(), 2000, SEED))
    x, batch = torch.rand(5, 3, requires_grad=True), torch.tensor([0, 0, 1, 1, 1])
    edges = torch.tensor([[0, 1, 2, 3], [1, 0, 3, 2]])
    conv.diff_method = "spsa"
    cost, sent = quoted_and_sent(conv.backend, lambda: conv(x, edges, batch=batch).sum().backward())
    assert amounts(cost) == sent and sent[:2] == (2, 2 * (1 + 2 + 2))


def test_noise_factors_are_quoted_and_the_calibration_only_until_it_is_known():
    layer = CircuitLayer(uploading, 2, "Z", QiskitBackend(Instant(), 100, zne=True))
    for jobs, circuits in ((2, 4 * 3 + 2), (1, 4 * 3)):
        cost, sent = quoted_and_sent(layer.backend, lambda: layer(X))
        assert amounts(cost) == sent and sent[:2] == (jobs, circuits)


def test_the_times_of_a_walk_and_the_terms_of_a_cost_go_in_one_job():
    backend = QiskitBackend("aer", 100)
    walk = QuantumWalk(1, [0.3, 0.6], trotter_steps=1, backend=backend)
    eigenmap = VariationalEigenmap(PAIRS, 2, backend=backend)
    assert backend.quote(lambda: walk(PAIRS)).jobs == backend.quote(eigenmap.loss).jobs == 1


def test_nothing_is_sent_from_another_thread_and_every_devices_budget_is_checked():
    first, second = QiskitBackend(Instant(), 100), QiskitBackend(Instant(), 100, budget=399)
    layers = [CircuitLayer(uploading, 2, "Z", backend) for backend in (first, second)]
    with ThreadPoolExecutor(1) as pool:
        assert first.quote(lambda: pool.submit(layers[0], X).result()).shots == 400
    with pytest.raises(BudgetError, match="budget of 399"):
        first.require_budget(lambda: [layer(X) for layer in layers])
    with pytest.raises(ValueError, match="sends nothing"):
        first.require_budget(lambda: layers[1](X))
    assert first.usage == second.usage == Usage()


@pytest.mark.long
@pytest.mark.parametrize("dtype", DOUBLE, ids=str)
@on_accelerator
def test_no_device_is_sent_anything_by_the_backward_pass_of_an_accelerator(dtype, device):
    backends = [QiskitBackend(Instant(), 100) for _ in range(2)]
    x = X.to(device, dtype).requires_grad_()
    loss = sum(CircuitLayer(uploading, 2, "Z", backend)(x).sum() for backend in backends)
    before = [backend.usage for backend in backends]
    assert backends[0].quote(loss.backward).shots > 0
    assert [backend.usage for backend in backends] == before


def test_a_quote_changes_nothing():
    def trained(is_quoted):
        torch.manual_seed(SEED), random.seed(SEED), np.random.seed(SEED)
        backend, other = QiskitBackend("aer", 50), QiskitBackend(Instant(), 50, SEED)
        model = torch.nn.Sequential(
            torch.nn.Linear(3, 3),
            torch.nn.BatchNorm1d(3),
            torch.nn.Dropout(0.2),
            CircuitLayer(uploading, 2, ["Z0", "Z1", "Z0 Z1"], backend, diff_method="spsa"),
            CircuitLayer(uploading, 2, ["Z0", "Z1", "Z0 Z1"], Simulator(shots=50, seed=SEED)),
            CircuitLayer(uploading, 2, "Z", other),
        )
        optimizer = torch.optim.Adam(model.parameters(), 0.1)
        schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)

        def step():
            optimizer.zero_grad(set_to_none=False)
            (model(X.float()).sum() * random.random() * np.random.rand()).backward()
            optimizer.step(), schedule.step()

        for _ in range(2):
            step()
            if is_quoted:
                backend.quote(step)
        usages = [layer.backend.usage for layer in model[3:]]
        return [*model.state_dict().values(), *(p.grad for p in model.parameters())], usages

    (with_quotes, usages), (without, expected) = trained(True), trained(False)
    assert_close(with_quotes, without, atol=0, rtol=0)
    assert usages == expected


GENERATORS = {
    "torch": lambda: partial(torch.rand, (), generator=torch.Generator().manual_seed(SEED)),
    "Generator": lambda: np.random.default_rng(SEED).random,
    "BitGenerator": lambda: np.random.PCG64(SEED).random_raw,
    "RandomState": lambda: np.random.RandomState(SEED).standard_normal,
    "RandomState on PCG64": lambda: np.random.RandomState(np.random.PCG64(SEED)).rand,
    "Random": lambda: random.Random(SEED).random,
    "Random.gauss": lambda: partial(random.Random(SEED).gauss, 0, 1),
}


@pytest.mark.parametrize("kind", GENERATORS)
def test_a_quote_restores_each_kind_of_generator(kind):
    draw, untouched, stateless = GENERATORS[kind](), GENERATORS[kind](), random.SystemRandom()
    layer = CircuitLayer(uploading, 2, "Z", QiskitBackend(Instant(), 10))
    # Normal numbers are made in pairs, so one is now waiting.
    assert draw() == untouched()
    layer.backend.quote(lambda: layer(X * float(draw() % 1) * stateless.random()))
    assert [draw(), draw()] == [untouched(), untouched()]


ISLANDS = nx.disjoint_union(nx.path_graph(3), nx.path_graph(2))
FITS = {
    "natural": (lambda: VariationalEigenmap(PAIRS, 1), 45),
    "per component": (lambda: VariationalEigenmap(ISLANDS, 1, per_component=True), 45),
    "newton": (lambda: GraphVQE(PAIRS, 2, optimizer="newton"), 11),
    "adam": (lambda: VariationalEigenmap(PAIRS, 1, ansatz="ring", layers=1, restarts=2), 3),
    "spsa": (lambda: VariationalEigenmap(PAIRS, 1, optimizer="spsa"), 3),
    "directed": (lambda: GraphVQE(nx.cycle_graph(2, nx.DiGraph).edge_subgraph([(0, 1)]), 1), 3),
}


@pytest.mark.parametrize("name", FITS)
def test_a_fit_has_an_upper_bound_and_a_step(name):
    module, steps = FITS[name][0](), FITS[name][1]
    module.backend = backend = QiskitBackend("aer", 50, SEED)
    before = copy.deepcopy(module.state_dict())
    cost = backend.quote(lambda: module.fit(steps))
    assert_close(module.state_dict(), before, atol=0, rtol=0)
    assert not module.history and cost.kind == "bound" and str(cost).startswith("at most")
    backend._device.runner.sampler = sampler = Instant()
    module.fit(steps)
    assert steps * cost.step.shots < cost.shots >= sum(sampler.shots) > cost.step.shots


def test_the_bound_is_reached_by_a_fit_that_never_converges():
    module = VariationalEigenmap(PAIRS, 1, backend=QiskitBackend("aer", 400, SEED))
    cost = module.backend.quote(lambda: module.fit(5, tol=1e-9))
    assert module.fit(5, tol=1e-9).usage == Usage(cost.circuits, cost.shots)
    classifier = QuantumClassifier(module, 2, 1, diff_method="spsa")
    cost = module.backend.quote(lambda: classifier.fit([0, 0, 1, 1], steps=7))
    assert amounts(replace(cost, jobs=0)) == (0, 7 * 3, 7 * 3 * 400) and cost.step.circuits == 3


def test_a_step_that_cannot_finish_is_refused_before_its_first_job():
    backend = QiskitBackend(sampler := Instant(), 100, budget=1500)
    eigenmap = VariationalEigenmap(PAIRS, 1, ansatz="ring", restarts=1, backend=backend)
    conv = QGCLConv(3, 2, 1, per_node=True, backend=backend).double()
    backend.require_budget(lambda: conv(X, EDGES))
    for refused in (
        eigenmap.fit,
        lambda: QuantumClassifier(eigenmap).fit([0, 0, 1, 1]),
        lambda: backend.require_budget(lambda: conv(X, EDGES).sum().backward()),
    ):
        with pytest.raises(BudgetError, match=r"(A step|That work) would take"):
            refused()
    assert not sampler.shots
    with pytest.raises(BudgetError):
        conv(X.clone().requires_grad_(), EDGES).sum().backward()
    assert sampler.shots == [400]


def test_no_constructor_spends_and_the_weights_of_vqlle_are_measured_by_its_fit():
    backend = QiskitBackend(sampler := Instant(), 100)
    eigenmap, lle = (
        VariationalEigenmap(PAIRS, 1, backend=backend),
        VQLLE(POINTS, 1, 2, backend=backend),
    )
    for module in (eigenmap, lle, QuantumClassifier(eigenmap), GraphVQE(PAIRS, backend=backend)):
        module.resources(), module.to_qiskit()
    QSC(2, backend=backend), QLLE(backend=backend)
    assert not sampler.shots
    simulated = lle.weight_angles.clone()
    first, second = (lle.fit(1) and backend.usage.shots for _ in range(2))
    assert not lle.weight_angles.equal(simulated) and first > second - first
