"""The command ``qgnn cost``."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch_geometric.data import Data

from qgnn.cli._inputs import given_graph, given_points, symmetric_matrix
from qgnn.cli._output import write_json
from qgnn.cli._runs import trained
from qgnn.costs import estimate
from qgnn.costs._estimate import has_cost
from qgnn.nn import (
    QLLE,
    QSC,
    VQLLE,
    EquivariantCircuit,
    GraphVQE,
    QGCLConv,
    QuantumWalk,
    VariationalEigenmap,
)
from qgnn.operators import block_encode, normalized_adjacency
from qgnn.operators._graphs import adjacency_matrix

# The input channels of a convolution on a graph without features.
_CHANNELS = 15


def cost(args: Namespace) -> None:
    is_checkpoint = Path(args.file).suffix == ".ckpt"
    if is_checkpoint == bool(args.method):
        raise ValueError(
            "A checkpoint already holds the method to count. Leave out --method."
            if is_checkpoint
            else f"Say which method to count on {args.file}, as in --method eigenmap."
        )
    method, data = _of_checkpoint(args) if is_checkpoint else _of_file(args)
    report = estimate(
        method, data, precision=args.precision, work_qubits=args.work_qubits, steps=args.steps
    )
    print(f"\n{report}")
    if args.json:
        totals = {name: getattr(report, name) for name in ("qubits", "runs", "total", "loading")}
        write_json(args.json, asdict(report) | totals)
        print(f"Wrote {args.json}")


def _of_file(args: Namespace) -> tuple[Any, Any]:
    torch.manual_seed(args.seed)
    if args.method in ("vqlle", "qlle"):
        points = given_points(args).x
        if args.method == "qlle":
            return QLLE(args.k, args.neighbors, seed=args.seed), points
        return VQLLE(points, args.k, args.neighbors, seed=args.seed), None
    graph = given_graph(args)
    if args.method == "encoding":
        return block_encode(normalized_adjacency(adjacency_matrix(graph))), None
    if args.method == "convolution":
        channels = _CHANNELS if graph.x is None else graph.x.shape[1]
        return QGCLConv(channels, args.k), graph
    if args.method == "spectrum":
        return GraphVQE(adjacency_matrix(graph), args.k, seed=args.seed), None
    matrix = symmetric_matrix(graph)
    if args.method == "walk":
        return QuantumWalk(args.k), matrix
    if args.method == "equivariant":
        return EquivariantCircuit(0, 1, args.k), matrix
    if args.method == "eigenmap":
        return VariationalEigenmap(matrix, args.k, seed=args.seed), None
    return QSC(args.k, evolution=args.evolution), matrix


def _of_checkpoint(args: Namespace) -> tuple[Any, Data | None]:
    run, _ = trained(Namespace(config=args.config, ckpt_path=args.file, overrides=[], seed=None))
    task, data = run.model.eval(), getattr(run.datamodule, "data", None)
    # A task holds one network, solver or clusterer, beside its metrics.
    method = next(filter(has_cost, task.children()), getattr(task, "network", task))
    if not getattr(method, "takes_data", True):
        return method, None
    if data is None:
        run.datamodule.setup("test")
        data = run.datamodule.test_dataloader().dataset[0]
        print("The costs are those of the first test graph.")
    return method, data
