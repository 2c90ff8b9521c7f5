"""A user's QAOA beside TorchQuantum and PennyLane, and the time of a walk.

PennyLane comes with ``pip install -e '.[bench]'``.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import networkx as nx
import pennylane as qml
import torch
import torchquantum as tq
from measure import chosen_device, medians, parse_with_device, table, timed
from torch import Tensor
from torch_geometric.data import Batch
from torch_geometric.utils import from_networkx

from qgnn.nn import GraphCircuit, NodeQubits, QuantumWalk

LAYERS = 3
Pairs = list[tuple[int, int]]
# It takes the qubits, the pairs, their angles [layers, pairs, rows] and the βs, and gives ⟨ZZ⟩.
Peer = Callable[[int, Pairs, Tensor, Tensor], Tensor]


def qaoa(q: NodeQubits, gammas: Tensor, betas: Tensor) -> None:
    q.h()
    for gamma, beta in zip(gammas, betas, strict=True):
        q.rzz(gamma)
        q.rx(beta)


def apply_gates(size: int, pairs: Pairs, gammas: Tensor, betas: Tensor, *gates: Any) -> None:
    h, rzz, rx = gates
    for node in range(size):
        h(node)
    for couplings, beta in zip(gammas, betas, strict=True):
        for pair, gamma in zip(pairs, couplings, strict=True):
            rzz(gamma, list(pair))
        for node in range(size):
            rx(beta, node)


def on_torchquantum(size: int, pairs: Pairs, gammas: Tensor, betas: Tensor) -> Tensor:
    device = tq.QuantumDevice(size, bsz=gammas.shape[-1])
    rotations = (
        lambda angle, wires, gate=gate: gate(wires, angle.view(-1, 1))
        for gate in (device.rzz, device.rx)
    )
    apply_gates(size, pairs, gammas, betas, device.hadamard, *rotations)
    # One product measures all pairs, which is quicker than TorchQuantum's own measurements.
    signs = 1.0 - 2 * (torch.arange(2**size) >> torch.arange(size).flip(0)[:, None] & 1)
    return signs[torch.tensor(pairs)].prod(1) @ device.get_states_1d().abs().square().T


def on_pennylane(name: str, method: str) -> Peer:
    def run(size: int, pairs: Pairs, gammas: Tensor, betas: Tensor) -> Tensor:
        # The adjoint method takes one pass for each observable, so it gets their sum as one.
        @qml.qnode(qml.device(name, wires=size), interface="torch", diff_method=method)
        def values(gammas: Tensor, betas: Tensor) -> Any:
            apply_gates(size, pairs, gammas, betas, qml.Hadamard, qml.IsingZZ, qml.RX)
            terms = [qml.Z(first) @ qml.Z(second) for first, second in pairs]
            return qml.expval(qml.sum(*terms)) if is_single else [*map(qml.expval, terms)]

        if is_single := gammas.shape[-1] == 1:
            return values(gammas[..., 0], betas)
        return torch.stack(values(gammas, betas))

    return run


def one_by_one(peer: Peer, graphs: list[nx.Graph], gammas: Tensor, betas: Tensor) -> Tensor:
    return sum(
        peer(len(g), list(g.edges), gammas[:, None, None].expand(-1, g.size(), 1), betas).sum()
        for g in graphs
    )


def as_one_batch(peer: Peer, graphs: list[nx.Graph], gammas: Tensor, betas: Tensor) -> Tensor:
    """Each graph is a row, with the angle 0 on the edges that only other graphs have."""
    pairs = list(nx.compose_all(graphs).edges)
    present = torch.tensor([[graph.has_edge(*pair) for graph in graphs] for pair in pairs])
    return (peer(len(graphs[0]), pairs, gammas[:, None, None] * present, betas) * present).sum()


def compare(count: int, size: int) -> Iterator[tuple[Any, ...]]:
    torch.manual_seed(0)
    graphs = [nx.random_regular_graph(3, size, seed) for seed in range(count)]
    batch, layer = Batch.from_data_list([*map(from_networkx, graphs)]), GraphCircuit(qaoa, "ZZ")
    angles, batch = torch.rand(2, LAYERS, requires_grad=True), batch.to(chosen_device())

    def ours(*angles: Tensor) -> Tensor:
        moved = (each.to(chosen_device()) for each in angles)
        return layer(*moved, edge_index=batch.edge_index, batch=batch.batch).sum() / 2

    default = on_pennylane("default.qubit", "backprop")
    energies = {
        "qgnn": ours,
        "TorchQuantum": partial(one_by_one, on_torchquantum, graphs),
        "PennyLane default.qubit": partial(one_by_one, default, graphs),
        "PennyLane lightning.qubit": partial(
            one_by_one, on_pennylane("lightning.qubit", "adjoint"), graphs
        ),
    }
    if count > 1:
        energies["TorchQuantum, as one batch"] = partial(as_one_batch, on_torchquantum, graphs)
        energies["PennyLane default.qubit, as one batch"] = partial(as_one_batch, default, graphs)
    steps = {
        name: lambda energy=energy: torch.autograd.grad(energy(*angles), angles)
        for name, energy in energies.items()
    }
    for step in steps.values():
        torch.testing.assert_close(step(), steps["qgnn"](), atol=1e-2, rtol=1e-3)
    times = medians(steps, 25)
    for name, seconds in times.items():
        yield count, size, name, 1000 * seconds, seconds / times["qgnn"]


def walk(particles: int, size: int) -> tuple[Any, ...]:
    graph = nx.random_regular_graph(4, size, seed=0)
    return particles, size, timed(lambda: QuantumWalk(particles)(graph))[1]


if __name__ == "__main__":
    parse_with_device(argparse.ArgumentParser(description=__doc__))
    title = f"QAOA of {LAYERS} layers, forward and backward"
    header = "graphs", "nodes", "simulator", "ms", "× qgnn"
    table(title, header, [*compare(16, 12), *compare(1, 18)])
    rows = map(walk, (1, 2, 2, 3), (1000, 30, 60, 25))
    table("One walk, which always runs on the CPU", ("particles", "nodes", "s"), rows)
