"""The engine's values are tested through CircuitLayer. These tests hold it to little work."""

import numpy as np
import torch

from qgnn.sim._engines.rows.plan import new_plan
from qgnn.sim._engines.rows.readings import Reading
from qgnn.sim._engines.rows.walks import GENERAL, PHASE, TABLE
from qgnn.sim._tracing.trace import trace

WIRES = range(9)
RING = [[wire, (wire + 1) % 9] for wire in WIRES]


def tables_of(circuit, letter="Z"):
    wiring = trace(circuit, 9, [torch.rand(5, 9)], {}).circuit.wiring
    return new_plan(wiring, (), 0, Reading(tuple(((wire, letter),) for wire in WIRES)), 20).tables


def kinds_of(tables):
    return tables.passes[: tables.n_passes, 0].tolist()


def upload(qdev, x):
    for wire in WIRES:
        qdev.ry(wire, params=x[:, wire]), qdev.rz(wire, params=0.3)


def test_a_run_of_gates_is_one_pass_and_a_cnot_is_none():
    tables = tables_of(lambda q, x: [upload(q, x), *map(q.cnot, RING), upload(q, x)])
    assert kinds_of(tables) == [GENERAL] * 18 and len(tables.row_columns) == 9
    # The first layer builds a product state, one wire at a time.
    assert tables.passes[:, 5].tolist() == [*(2 ** np.arange(9)), *[256] * 9]


def test_phases_merge_and_are_dropped_where_no_observable_sees_them():
    def circuit(qdev, x):
        upload(qdev, x), [*map(qdev.cnot, RING)]
        for edge in RING:
            qdev.rzz(edge, params=x[:, edge[0]])

    assert kinds_of(tables_of(circuit, "X"))[9:] == [TABLE, *[PHASE] * 3]
    assert kinds_of(tables_of(circuit, "Z"))[9:] == []
