"""Small PennyLane models that several test files, and a config, use."""

import pennylane as qml
import torch
from torch_geometric.nn import GCNConv

from qgnn.nn import CircuitLayer

SHAPES = {"weights": (2, 3, 3)}


def circuit(inputs, weights):
    qml.AngleEmbedding(inputs, range(3))
    qml.StronglyEntanglingLayers(weights, range(3))
    return [qml.expval(qml.Z(wire)) for wire in range(3)]


def qnode(device="qgnn.qubit", function=circuit, shots=None, **options):
    device = qml.device(device, wires=3) if isinstance(device, str) else device
    return qml.QNode(function, device, shots=shots, **options)


class OwnWeights(torch.nn.Module):
    """Calls a QNode with a parameter of its own."""

    def __init__(self, node):
        super().__init__()
        self.node, self.weights = node, torch.nn.Parameter(torch.rand(SHAPES["weights"]))

    def forward(self, x):
        return torch.stack(self.node(x, self.weights), -1).float()


GLOBAL_QNODE = qnode()


def _through_a_function(x, weights):
    return torch.stack(GLOBAL_QNODE(x, weights), -1).float()


class UsesGlobal(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.rand(SHAPES["weights"]))

    def forward(self, x):
        return _through_a_function(x, self.weights[:2])


FORMS = {
    "from_pennylane": lambda: CircuitLayer.from_pennylane(qnode("default.qubit"), SHAPES),
    "TorchLayer": lambda: qml.qnn.TorchLayer(qnode(), SHAPES),
    "attribute": lambda: OwnWeights(qnode()),
    "global": UsesGlobal,
}
OTHER_FORMS = {
    "with shots": lambda: qml.qnn.TorchLayer(qnode(shots=200), SHAPES),
    "from a global": lambda: CircuitLayer.from_pennylane(GLOBAL_QNODE, SHAPES),
    "not moved": lambda: qml.qnn.TorchLayer(qnode("default.qubit"), SHAPES),
}


class Network(torch.nn.Module):
    def __init__(self, in_channels: int = 34, out_channels: int = 4, form: str = "TorchLayer"):
        super().__init__()
        self.encode, self.quantum = GCNConv(in_channels, 3), (FORMS | OTHER_FORMS)[form]()
        self.decode = GCNConv(3, out_channels)

    def forward(self, x, edge_index):
        return self.decode(self.quantum(self.encode(x, edge_index)), edge_index)
