"""Pick the count that suits a method."""

from contextlib import nullcontext
from typing import Any

import numpy as np
import torch
from torch_geometric.data import Data

from qgnn._support.checks import check_count, check_range
from qgnn.backends._owner import simulated_exactly
from qgnn.costs._encoding import encoding_cost
from qgnn.costs._report import CostReport
from qgnn.nn import (
    QGCN,
    QLLE,
    QSC,
    EquivariantCircuit,
    QGCLConv,
    QLLEResult,
    QSCResult,
    QuantumClassifier,
    QuantumWalk,
)
from qgnn.nn._convolution.cost import convolution_cost
from qgnn.nn._eigen.cost import classifier_cost, solver_cost
from qgnn.nn._eigen.eigensolver import Eigensolver
from qgnn.nn._equivariant.cost import equivariant_cost
from qgnn.nn._lle.cost import lle_cost
from qgnn.nn._qsc.cost import clustered_cost, clustering_cost
from qgnn.nn._walk.cost import walk_cost
from qgnn.operators import BlockEncoding
from qgnn.operators._graphs import adjacency_matrix


def estimate(
    method: Any,
    data: Any = None,
    *,
    precision: float = 0.01,
    work_qubits: bool = True,
    steps: int = 100,
) -> CostReport:
    """Count the gates and runs of a whole job, without building its circuits.

    Args:
        method: A module of ``qgnn.nn``, a ``BlockEncoding``, or the result of a ``run``.
        data: For a layer or a walk the graph, with features if it is a PyG ``Data``. For ``QSC``
            and ``QLLE``, what ``run`` takes. The others hold their data.
        precision: The standard error that the runs are counted for; the notes say of what.
        work_qubits: Take the cheaper circuits, on more qubits.
        steps: The gradient steps of a variational fit.

    >>> import networkx as nx
    >>> report = estimate(QSC(2), nx.karate_club_graph())
    >>> report.from_matrix, estimate(QSC(2, evolution="walk"), nx.karate_club_graph()).from_matrix
    (True, False)
    """
    check_range("precision", precision, 1e-15, 1)
    check_count("steps", steps)
    takes_data = isinstance(method, QGCLConv | QGCN | QSC | QLLE | QuantumWalk | EquivariantCircuit)
    holds_data = BlockEncoding | Eigensolver | QuantumClassifier | QSCResult | QLLEResult
    name, options = type(method).__name__, (precision, work_qubits)
    if not (takes_data or isinstance(method, holds_data)):
        raise TypeError(f"A {name} has no circuits. Pass a module of qgnn.nn, or an encoding.")
    if takes_data == (data is None):
        remedy = "Pass its graph or points as data" if takes_data else "Leave data out"
        raise ValueError(f"A {name} holds {'no' if takes_data else 'its own'} data. {remedy}.")
    # Chances of success are simulated, so that a cost spends no runs of a module's backend.
    is_simulated = isinstance(method, QGCLConv | QGCN | QLLE)
    with torch.no_grad(), simulated_exactly(method) if is_simulated else nullcontext():
        if isinstance(method, QGCLConv | QGCN):
            return convolution_cost(method, _as_data(data), *options)
        if isinstance(method, QuantumWalk):
            return walk_cost(method, data, *options)
        if isinstance(method, EquivariantCircuit):
            return equivariant_cost(method, _as_data(data), *options)
        if isinstance(method, QSC):
            return clustering_cost(method, data, *options)
        if isinstance(method, QLLE | QLLEResult):
            return lle_cost(method.run(data) if isinstance(method, QLLE) else method, *options)
        if isinstance(method, QSCResult):
            return clustered_cost(method, *options)
        if isinstance(method, QuantumClassifier):
            return classifier_cost(method, *options)
        if isinstance(method, Eigensolver):
            return solver_cost(method, precision, steps, work_qubits)
        return encoding_cost(method, *options)


def _as_data(graph: Any) -> Data:
    if isinstance(graph, Data) and "edge_index" in graph:
        return graph
    entries = adjacency_matrix(graph).tocoo()
    return Data(
        x=graph.x if isinstance(graph, Data) else None,
        edge_index=torch.from_numpy(np.stack([entries.row, entries.col])).long(),
        edge_weight=torch.from_numpy(entries.data).float(),
        num_nodes=entries.shape[0],
    )
