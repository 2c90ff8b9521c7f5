"""The work with which release d53cece wrote ``tests/stored/journal_v1_training.sqlite``."""

import torch

from qgnn.backends import QiskitBackend
from qgnn.nn import CircuitLayer, GraphCircuit
from tests.backends.cloud import CloudDevice

EDGES = torch.tensor([[0, 1, 2, 3, 3, 4], [1, 0, 3, 2, 4, 3]])


def on_rows(qdev, x, weight):
    qdev.ry(0, params=x[:, 0])
    qdev.crx([0, 1], params=weight)


def on_graphs(q, weight):
    q.h(), q.rzz(weight), q.rx(0.5)


def journalled_work(journal, cloud):
    """Return values and gradients from split and mitigated jobs, and the usage before and after."""
    backend = QiskitBackend(CloudDevice(cloud), 50, 0, job_runs=40_000, journal=journal)
    before, weight = backend.usage, torch.tensor(0.75, requires_grad=True)
    rows = CircuitLayer(on_rows, 2, ["Z1", "X0"], backend)
    graphs = GraphCircuit(on_graphs, backend=backend)
    x, batch = torch.tensor([[0.5], [2.0]]), torch.tensor([0, 0, 1, 1, 1])
    totals = [rows(x, weight).sum(), graphs(weight, edge_index=EDGES, batch=batch).sum()]
    gradients = [torch.autograd.grad(total, weight)[0] for total in totals]
    backend.zne = True
    totals.append(rows(x, weight).sum())
    backend.zne, backend.job_runs = False, 30
    totals.append(rows(x[:1], weight).sum())
    return [value.item() for value in (*totals, *gradients)], (before, backend.usage)
