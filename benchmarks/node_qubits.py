"""The equivariant circuit beside TorchQuantum and PennyLane, and the time of a walk.

PennyLane comes with ``pip install -e '.[bench]'``.
"""

from collections.abc import Callable
from typing import Any

import networkx as nx
import pennylane as qml
import torch
import torchquantum as tq
from measure import medians, table, timed
from torch import Tensor
from torch_geometric.utils import from_networkx

from qgnn.nn import EquivariantCircuit, QuantumWalk

QUBITS, LAYERS = 14, 4
EDGES = from_networkx(nx.random_regular_graph(3, QUBITS, seed=0)).edge_index
PAIRS = EDGES[:, EDGES[0] < EDGES[1]].T.tolist()


def apply_gates(angles: Any, gates: dict[str, Callable[..., Any]]) -> None:
    """Each angle holds one value for each circuit, so that the peers batch them too."""
    for node in range(QUBITS):
        gates["h"](node)
    for layer in range(LAYERS + 1):
        for pair in PAIRS * bool(layer):
            gates["rzz"](angles.phis[:, layer - 1], pair)
        for node in range(QUBITS):
            gates["rz"](angles.alphas[:, layer, node], node)
            gates["ry"](angles.betas[:, layer, node], node)


def on_torchquantum(angles: Any) -> Tensor:
    device = tq.QuantumDevice(QUBITS, bsz=len(angles.phis))
    rotations = {
        name: lambda angle, wires, name=name: getattr(device, name)(wires, angle[:, None])
        for name in ("rzz", "rz", "ry")
    }
    apply_gates(angles, {"h": device.hadamard, **rotations})
    return tq.MeasureAll(tq.PauliZ)(device).T


def on_pennylane(name: str, method: str) -> Callable[[Any], Tensor]:
    @qml.qnode(qml.device(name, wires=QUBITS), interface="torch", diff_method=method)
    def expectation_values(angles: Any) -> Any:
        apply_gates(angles, {"h": qml.Hadamard, "rzz": qml.IsingZZ, "rz": qml.RZ, "ry": qml.RY})
        return [qml.expval(qml.PauliZ(node)) for node in range(QUBITS)]

    return lambda angles: torch.stack(expectation_values(angles)).float()


def compare(circuits: int) -> list[tuple[Any, ...]]:
    torch.manual_seed(0)
    layer = EquivariantCircuit(3, 1, LAYERS, circuits=circuits, light_cone=False)
    x, weights = torch.randn(QUBITS, 3), torch.randn(QUBITS, circuits)
    peers = {
        "TorchQuantum": on_torchquantum,
        "PennyLane default.qubit": on_pennylane("default.qubit", "backprop"),
        "PennyLane lightning.qubit": on_pennylane("lightning.qubit", "adjoint"),
    }
    forwards = {"qgnn": lambda: layer.measure(x, EDGES)}
    forwards |= {
        name: lambda peer=peer: peer(layer._angles(x, EDGES, None)) for name, peer in peers.items()
    }
    steps = {
        name: lambda forward=forward: torch.autograd.grad(
            (forward() * weights).sum(), layer.angles.parameters()
        )
        for name, forward in forwards.items()
    }
    for step in steps.values():
        torch.testing.assert_close(step(), steps["qgnn"](), atol=1e-3, rtol=0)
    times = medians(steps, 12)
    return [
        (circuits, name, 1000 * seconds, seconds / times["qgnn"]) for name, seconds in times.items()
    ]


def walk(particles: int, size: int) -> tuple[Any, ...]:
    graph = nx.random_regular_graph(4, size, seed=0)
    return particles, size, timed(lambda: QuantumWalk(particles)(graph))[1]


if __name__ == "__main__":
    title = f"{QUBITS} qubits, {LAYERS} layers, forward and backward"
    table(title, ("circuits", "simulator", "ms", "× qgnn"), [*compare(1), *compare(4)])
    rows = map(walk, (1, 2, 2, 3), (1000, 30, 60, 25))
    table("One walk", ("particles", "nodes", "s"), rows)
