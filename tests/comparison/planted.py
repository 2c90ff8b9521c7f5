"""Models and data for which the right verdicts are known."""

import torch
from torch_geometric.data import Data
from torch_geometric.nn import GCNConv

from qgnn.data import NodeDataModule
from qgnn.nn import CircuitLayer


class Parity(NodeDataModule):
    """A node's class is the parity of its two bits, and the edges say nothing about it."""

    def __init__(self, split_seed: int = 0):
        random = torch.Generator().manual_seed(0)
        bits = (torch.arange(800)[:, None] >> torch.arange(2)) & 1
        edges = torch.randint(800, (2, 200), generator=random)
        graph = Data(x=bits.float(), y=bits.sum(1) % 2, edge_index=edges)
        super().__init__(graph, split_seed=split_seed)


def entangling(qdev, bits, weights):
    for wire in range(2):
        qdev.ry(wires=wire, params=torch.pi * bits[:, wire] + weights[wire])
    qdev.cnot(wires=[0, 1])


class NeedsEntanglement(torch.nn.Module):
    """Without the CNOT each output depends on one bit, and no linear layer finds the parity."""

    def __init__(self, in_channels: int, out_channels: int):
        super().__init__()
        self.weights = torch.nn.Parameter(0.1 * torch.rand(2))
        self.quantum = CircuitLayer(entangling, 2, measure="Z")
        self.readout = torch.nn.Linear(2, out_channels)

    def forward(self, x, edge_index):
        return self.readout(self.quantum(x, self.weights))


class IgnoresItsCircuit(torch.nn.Module):
    def __init__(self, in_channels: int, out_channels: int):
        super().__init__()
        self.conv = GCNConv(in_channels, out_channels)
        self.weights = torch.nn.Parameter(torch.rand(2))
        self.quantum = CircuitLayer(entangling, 2, measure="Z")

    def forward(self, x, edge_index):
        return self.conv(x, edge_index) + 0 * self.quantum(x, self.weights).sum()


def config_of(network, data=Parity, epochs=3, **arguments):
    task = {"network": {"class_path": network}, "lr": 0.1, "weight_decay": 0.0}
    return {
        "model": {"class_path": "qgnn.training.NodeClassifier", "init_args": task},
        "data": {"class_path": data, "init_args": arguments},
        "trainer": {"max_epochs": epochs},
    }


def without_bias(model, data):
    model.network.readout.bias.requires_grad_(False).zero_()
    return "The readout had no bias."
