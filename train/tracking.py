"""Find particle tracks with a circuit as the message function, after Tüysüz et al.

Their network scores each edge between two hits with a circuit, and passes messages in proportion to
the scores. The events here are made up: circular tracks through five layers of a detector.
"""

import argparse
import math

import torch
import torchquantum as tq
from report import spread
from sklearn.metrics import roc_auc_score
from torch import Tensor
from torch.nn import Linear, Sequential, Sigmoid, Tanh
from torch_geometric.data import Batch, Data
from torch_geometric.nn import MessagePassing

from qgnn.nn import CircuitLayer

WIRES = 4


def event(tracks: int = 12, layers: int = 5) -> Data:
    """A hit is its radius, azimuth and slope along the beam. Edges lead to the next layer."""
    radius = torch.arange(1, layers + 1)[:, None].expand(-1, tracks) / layers
    start, bend, slope = 2 * torch.rand(3, tracks) - 1
    hits = torch.stack(
        [radius, start + torch.asin(0.5 * bend * radius), slope.expand_as(radius)], -1
    )
    x = hits.flatten(0, 1) + 0.01 * torch.randn(layers * tracks, 3)
    layer, track = torch.arange(len(x)) // tracks, torch.arange(len(x)) % tracks
    is_near = (layer == layer[:, None] + 1) & (torch.cdist(x[:, 1:], x[:, 1:]) < 0.6)
    edges = is_near.nonzero().T
    return Data(x, edges, y=(track[edges[0]] == track[edges[1]]).float())


class Circuit(tq.QuantumModule):
    """Angle encoding, then layers of RY with a ring of CZ between them."""

    def __init__(self, layers: int = 2) -> None:
        super().__init__()
        self.weights = torch.nn.Parameter(2 * math.pi * torch.rand(layers, WIRES))

    def forward(self, qdev: tq.QuantumDevice, x: Tensor) -> None:
        for wire in range(WIRES):
            qdev.ry(wire, params=math.pi * x[:, wire])
        for layer in self.weights:
            for wire in range(WIRES):
                qdev.cz([wire, (wire + 1) % WIRES])
            for wire in range(WIRES):
                qdev.ry(wire, params=layer[wire])


class EdgeNetwork(MessagePassing):
    """Each edge is one row of the circuit. ``middle`` is the circuit, or what stands in for it."""

    def __init__(self, channels: int, middle: torch.nn.Module) -> None:
        super().__init__(aggr="add")
        self.score = Sequential(Linear(2 * channels, WIRES), Tanh(), middle, Linear(WIRES, 1))

    def logits(self, x_i: Tensor, x_j: Tensor) -> Tensor:
        return self.score(torch.cat([x_i, 4 * (x_i - x_j)], -1))

    def message(self, x_i: Tensor, x_j: Tensor) -> Tensor:
        return self.logits(x_i, x_j).sigmoid() * (x_j - x_i)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return self.propagate(edge_index, x=x)


class Tracker(torch.nn.Module):
    def __init__(self, middle: torch.nn.Module, hidden: int = 4, rounds: int = 2) -> None:
        super().__init__()
        self.embed, self.rounds = Sequential(Linear(3, hidden), Sigmoid()), rounds
        self.edges = EdgeNetwork(3 + hidden, middle)
        self.nodes = Sequential(Linear(2 * (3 + hidden), hidden), Sigmoid())

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        state = torch.cat([x, self.embed(x)], -1)
        for _ in range(self.rounds):
            gathered = torch.cat([state, self.edges(state, edge_index)], -1)
            state = torch.cat([x, self.nodes(gathered)], -1)
        return self.edges.logits(state[edge_index[1]], state[edge_index[0]])[:, 0]


def trained_auc(middle: torch.nn.Module, steps: int) -> float:
    model = Tracker(middle)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    for _ in range(steps):
        batch = Batch.from_data_list([event() for _ in range(8)])
        optimizer.zero_grad()
        logits = model(batch.x, batch.edge_index)
        torch.nn.functional.binary_cross_entropy_with_logits(logits, batch.y).backward()
        optimizer.step()
    unseen = Batch.from_data_list([event() for _ in range(100)])
    return roc_auc_score(unseen.y, model(unseen.x, unseen.edge_index).detach())


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--seeds", type=int, default=5)
args = parser.parse_args()
middles = {
    "a circuit": lambda: CircuitLayer(Circuit(), WIRES),
    "a classical layer": lambda: Sequential(Linear(WIRES, WIRES), Tanh()),
}
for name, middle in middles.items():
    scores = []
    for seed in range(args.seeds):
        torch.manual_seed(seed)
        scores.append(trained_auc(middle(), args.steps))
    print(f"With {name}: test AUC {spread(scores)}")
