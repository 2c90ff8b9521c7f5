"""Forward plus backward of one layer on Cora's graph, beside other simulators and GCNConv."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from measure import Peak, alone, chosen_device, medians, parse_with_device, table, timed
from peers import PEERS, Step, torch_step
from torch_geometric.nn import GCNConv

from qgnn.data import load_dataset
from qgnn.nn import QGCLConv
from qgnn.operators import normalized_adjacency

# Qubits, blocks and the outcomes that are measured.
CASES = {"narrow": (4, 10, 8), "wide": (11, 2, 2048), "deep": (11, 20, 2048)}

# lightning.qubit runs states one by one, so it is timed on a few and the time is scaled up.
MOST_STATES = {"PennyLane lightning.qubit": 100}


def layer_step(layer: torch.nn.Module, x: torch.Tensor, edges: torch.Tensor, w: Any) -> Step:
    parameters = sorted(layer.to(chosen_device()).parameters(), key=torch.numel, reverse=True)
    x, edges, w = (torch.as_tensor(each, device=chosen_device()) for each in (x, edges, w))
    x.requires_grad_()
    return torch_step(lambda: (layer(x, edges) @ w).sum(), *parameters, x)


def measure(name: str, case: str, dataset: str) -> tuple[float, float, float]:
    """Check the result, and return the first call's time, the median and the added memory."""
    qubits, blocks, outcomes = CASES[case]
    graph = load_dataset(dataset)
    torch.manual_seed(0)
    layer = QGCLConv(2**qubits, outcomes, blocks, readout="probability")
    x, weights = torch.randn(graph.num_nodes, 2**qubits), torch.randn(outcomes).numpy()
    count = MOST_STATES.get(name, graph.num_nodes)
    if name == "qgnn":
        step = layer_step(layer, x, graph.edge_index, weights)
    else:
        # The peers are handed the adjacency's product, which qgnn computes in each step.
        states = normalized_adjacency(graph) @ x.numpy()
        states = (states / np.linalg.norm(states, axis=1, keepdims=True)).astype(np.float32)
        step = PEERS[name](states[:count], layer.ansatz.angles.numpy(force=True), weights)
    peak = Peak(chosen_device() if name == "qgnn" else torch.device("cpu"))
    (value, gradient), first = timed(step)
    figures = first, medians({name: step})[name] * graph.num_nodes / count, peak.added

    layer.cpu()
    expected = (
        layer.double()(x.double(), graph.edge_index)[:count] @ torch.tensor(weights).double()
    ).sum()
    expected_gradient = torch.autograd.grad(expected, layer.ansatz.angles)[0].numpy()
    np.testing.assert_allclose(value, expected.item(), rtol=1e-3)
    np.testing.assert_allclose(
        gradient, expected_gradient, atol=2e-3 * abs(expected_gradient).max()
    )
    return figures


def against_peers(case: str, dataset: str, names: list[str]) -> Iterator[tuple[Any, ...]]:
    for name in ("qgnn", *names):
        first, seconds, memory = alone(measure, name, case, dataset)
        if name == "qgnn":
            ours = seconds
        yield name, 1e3 * seconds, seconds / ours, first, memory


def against_gcn(dataset: str) -> Iterator[tuple[Any, ...]]:
    graph = load_dataset(dataset)
    layers = {
        "GCNConv(16, 7, cached=True)": GCNConv(16, 7, cached=True),
        "QGCLConv(16, 7)": QGCLConv(16, 7),
        'QGCLConv(16, 7, readout="probability")': QGCLConv(16, 7, readout="probability"),
    }
    steps = {
        name: layer_step(
            conv, torch.randn(graph.num_nodes, conv.in_channels), graph.edge_index, torch.rand(7)
        )
        for name, conv in layers.items()
    }
    times = medians(steps, 10)
    classical = next(iter(times.values()))
    return ((name, 1e3 * seconds, seconds / classical) for name, seconds in times.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", default="cora")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    args = parse_with_device(parser)
    table("Against GCNConv", ("layer", "ms", "× GCNConv"), against_gcn(args.dataset))
    header = ("simulator", "ms", "× qgnn", "first call, s", "added GB")
    for case, (qubits, blocks, _) in CASES.items():
        # At 20 blocks, backprop through every gate would store tens of gigabytes.
        rows = against_peers(case, args.dataset, [] if case == "deep" else args.peers)
        table(f"{qubits} qubits, {blocks} blocks", header, rows)


if __name__ == "__main__":
    main()
