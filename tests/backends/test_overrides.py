"""A subclass sees every request in ``execute``, and what it passes on is still sent together."""

import copy
import queue
import threading
from contextvars import ContextVar

import networkx as nx
import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Batch
from torch_geometric.utils import from_networkx

from qgnn.backends import BudgetError, QiskitBackend, Simulator
from qgnn.nn import GraphCircuit
from tests.backends.cloud import Cloud, CloudSampler
from tests.backends.modules import MODULES, built
from tests.backends.samplers import Instant
from tests.sampling import SEED

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::UserWarning")]

# One request for each, of as many wires as it has nodes. The widest is sent first.
GRAPHS = Batch.from_data_list([from_networkx(nx.path_graph(n)) for n in (2, 3, 4)])
SHOTS = 10


def overriding(around, device=None, **options):
    """Return a backend whose ``execute`` is ``around(backend, request, inherited)``."""

    class Overriding(QiskitBackend):
        def execute(self, request):
            return around(self, request, super().execute)

    return Overriding(device or Instant(), SHOTS, SEED, **options)


def measure(backend, angle=0.3):
    layer = GraphCircuit(lambda q, a: (q.h(), q.rzz(a), q.rx(a)), backend=backend)
    return layer(angle, edge_index=GRAPHS.edge_index, batch=GRAPHS.batch)


@pytest.fixture(autouse=True)
def no_thread_is_left():
    before = set(threading.enumerate())
    yield
    assert not [each for each in set(threading.enumerate()) - before if each.daemon]


def test_a_subclass_that_watches_gets_the_same_jobs_values_and_gradients():
    log, found = [], []

    def watch(_, request, execute):
        log.append(("before", request.n_wires))
        answer = execute(request)
        log.append(("after", request.n_wires))
        return answer

    samplers = Instant(), Instant()
    for backend in (QiskitBackend(samplers[0], SHOTS, SEED), overriding(watch, samplers[1])):
        angle = torch.tensor(0.3, requires_grad=True)
        cost = backend.quote(lambda: measure(backend, angle).sum().backward())  # noqa: B023
        log.clear()
        (values := measure(backend, angle)).sum().backward()
        found.append((cost, backend.usage, values.tolist(), angle.grad.item()))
    assert found[0] == found[1] and samplers[0].shots == samplers[1].shots and cost.jobs == 2
    assert log == 2 * [(when, n) for when in ("before", "after") for n in (4, 3, 2)]


def test_single_shots_pass_through_a_subclass_unchanged_or_as_it_answers():
    def read(backend):
        module = copy.deepcopy(built("QSC")[0])
        module.backend, backend.shots = backend, 200
        return MODULES["QSC"][1](module), backend.usage

    seen = []
    plain, usage = read(QiskitBackend("aer", SHOTS, SEED))
    watched = read(overriding(lambda _, r, execute: seen.append(r) or execute(r), "aer"))
    assert_close(watched[0], plain, atol=0, rtol=0)
    assert watched[1] == usage and sum(r.n_circuits for r in seen) == usage.circuits
    assert read(overriding(lambda _, request, __: Simulator().execute(request)))[1].shots == 0


def test_only_what_is_passed_on_is_bought_and_the_subclass_has_the_last_word():
    def cache(_, request, execute):
        return Simulator().execute(request) * 0 if request.n_wires == 3 else execute(request) + 5

    values = measure(overriding(cache, sampler := Instant()))
    assert sampler.shots == [2 * SHOTS]
    assert (values[2:5] == 0).all() and (values[:2] >= 4).all() and (values[5:] >= 4).all()


@pytest.mark.parametrize("kind", [PermissionError, queue.Empty, KeyboardInterrupt])
def test_a_refusal_buys_nothing_and_unwinds_the_other_calls(kind):
    ended = []

    def refuse(_, request, execute):
        try:
            if request.n_wires == 2:
                raise kind
            return execute(request)
        finally:
            ended.append(request.n_wires)

    with pytest.raises(kind):
        measure(overriding(refuse, sampler := Instant()))
    assert not sampler.shots and sorted(ended) == [2, 3, 4]


def test_each_call_can_catch_the_error_of_its_own_request_and_of_the_budget():
    caught = []

    def fall_back(_, request, execute):
        try:
            return execute(request)
        except ValueError as error:
            caught.append((request.n_wires, type(error)))
            return Simulator().execute(request)

    def narrow_device(backend, request, execute):
        backend.max_wires = 3
        return fall_back(backend, request, execute)

    backend = overriding(narrow_device, budget=2 * SHOTS)
    for _ in range(2):
        backend.max_wires = None
        measure(backend)
    assert caught == [(4, ValueError), (4, ValueError), (3, BudgetError), (2, BudgetError)]
    assert backend.usage.shots == 2 * SHOTS


def test_a_call_has_the_context_and_the_grad_mode_of_its_caller():
    variable, seen = ContextVar("variable"), []

    def look(_, request, execute):
        seen.append((variable.get(), torch.is_grad_enabled(), torch.is_inference_mode_enabled()))
        return execute(request)

    variable.set("set")
    measure(backend := overriding(look))
    with torch.inference_mode():
        measure(backend)
    assert seen == [("set", False, False)] * 3 + [("set", False, True)] * 3


def test_a_setting_that_is_changed_around_one_call_reaches_only_that_call():
    def mitigate(backend, request, execute):
        before, backend.zne = backend.zne, backend.zne or request.n_wires == 3
        try:
            return execute(request)
        finally:
            backend.zne = before

    measure(backend := overriding(mitigate))
    assert backend.usage.circuits == 1 + (3 + 2) + 1 and not backend.zne


def test_a_lock_around_the_call_makes_the_requests_go_one_by_one(monkeypatch):
    monkeypatch.setattr("qgnn.backends._jobs.overrides._STALL_SECONDS", 0.2)
    lock, threads = threading.Lock(), []

    def locked(_, request, execute):
        with lock:
            threads.append(threading.current_thread())
            return execute(request)

    backend = overriding(locked, sampler := Instant())
    measure(backend), measure(backend)
    assert sampler.shots == [SHOTS] * 6 and threads[3:] == [threading.current_thread()] * 3


def test_ctrl_c_unwinds_every_call_and_a_repetition_buys_only_what_is_missing():
    cloud = Cloud({("result", 2): "interrupt"})
    backend = overriding(lambda _, r, execute: execute(r), CloudSampler(cloud), job_runs=SHOTS)
    with pytest.raises(KeyboardInterrupt):
        measure(backend)
    assert [job.state for job in cloud.jobs] == ["DONE", "CANCELLED", "CANCELLED"]
    measure(backend)
    assert cloud.billed == backend.usage.shots == 3 * SHOTS


def test_an_override_of_execute_many_stays_in_the_callers_thread():
    class Listing(QiskitBackend):
        def execute_many(self, requests):
            self.seen = threading.current_thread(), len(requests)
            return super().execute_many(requests)

    measure(backend := Listing(sampler := Instant(), SHOTS))
    assert backend.seen == (threading.current_thread(), 3) and sampler.shots == [3 * SHOTS]
