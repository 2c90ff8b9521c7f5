"""The caches keep what they are asked again, and stay within their budget of bytes."""

import gc
import random
import tracemalloc
from itertools import combinations

import numpy as np
import pytest
import torch

from qgnn._support import caches
from qgnn.nn import CircuitLayer, GraphCircuit


@pytest.fixture(autouse=True)
def small_budget(monkeypatch):
    monkeypatch.setattr(caches, "MOST_BYTES", 2e6)
    for ledger in caches._LEDGERS:
        ledger.clear()


def counting(make, most_entries=1000):
    calls = []
    return caches.cached(most_entries)(lambda key: calls.append(key) or make(key)), calls


@pytest.mark.parametrize(
    "make",
    [
        lambda key: np.zeros(10**5),
        lambda key: {"view": np.zeros(10**5)[:1]},
        lambda key: (torch.zeros(10**5, dtype=torch.float64),),
        lambda key: [float(number) for number in range(8000)],
        lambda key: [(None, key) for _ in range(13_000)],
    ],
)
def test_entries_are_kept_until_they_weigh_too_much(make):
    function, calls = counting(make)
    for key in (0, 1, 0, 1, 2, 3, 4, 4, 0):
        function(key)
    assert calls == [0, 1, 2, 3, 4, 0]
    assert function.cache_info().currsize <= 3


def test_what_entries_share_is_weighed_once_and_their_number_is_bounded():
    whole = np.zeros(10**5)
    function, calls = counting(lambda key: whole[key:], most_entries=100)
    for key in [*range(100), *range(101)]:
        function(key)
    assert calls == [*range(101)] and function.cache_info().currsize == 1


def test_the_entries_in_use_stay_however_large_they_are():
    pairs = [counting(lambda key: np.zeros(10**6)) for _ in range(2)]
    for function, _ in pairs * 3:
        function(0)
    assert [calls for _, calls in pairs] == [[0], [0]]


def test_a_circuit_for_each_of_a_thousand_graphs_is_planned_once(monkeypatch):
    def circuit(qdev, x, edges):
        for edge in edges:
            qdev.rxx(edge, params=x[:, 0])

    def misses_after_an_epoch():
        for edges in graphs:
            layer(torch.ones(1, 1), edges)
        return sum(ledger._entries.cache_info().misses for ledger in caches._LEDGERS)

    monkeypatch.undo()
    layer, graphs = CircuitLayer(circuit, 7), [*combinations(combinations(range(7), 2), 3)][:1000]
    assert misses_after_an_epoch() == misses_after_an_epoch() >= 3000


def test_a_known_gate_does_not_excuse_a_wire_that_is_no_integer():
    CircuitLayer(lambda qdev: qdev.h(1), 2)()
    with pytest.raises(ValueError, match=r"hadamard to wires \[1.0\]"):
        CircuitLayer(lambda qdev: (qdev.x(0), qdev.h(1.0)), 2)()


def by_columns(qdev, x):
    for wire, column in enumerate(x.T):
        qdev.ry(wire, params=column)


def random_gates(qdev, x):
    for wire in range(qdev.n_wires):
        getattr(qdev, random.choice(["rx", "ry"]))(wire, params=x[:, 0])
    qdev.cnot([0, 1])


def on_a_random_graph(_):
    layer = GraphCircuit(lambda q: (q.h(), q.rzz(0.3)), "X", engine="belief-propagation")
    layer(edge_index=torch.randint(20_000, (2, 20_000)).sort(0).values.unique(dim=1))


WORK = {
    "changing rows": lambda step: CircuitLayer(by_columns, 4)(torch.rand(10_000 + step, 4)),
    "random gates": lambda _: CircuitLayer(random_gates, 16, "probabilities")(torch.rand(4, 1)),
    "changing noise": lambda step: CircuitLayer(random_gates, 16, noise={"phase_damping": 0.1})(
        torch.rand(4, 1)
    ),
    "changing graphs": on_a_random_graph,
}


@pytest.mark.parametrize("name", WORK)
def test_work_that_never_repeats_leaves_little_behind(name):
    WORK[name](0)
    tracemalloc.start()
    try:
        for step in range(1, 40):
            WORK[name](step)
        gc.collect()
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    # The newest entries, which the budget leaves out, take up to 4 MB here.
    assert kept < caches.MOST_BYTES + 4e6
