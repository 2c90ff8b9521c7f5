"""Weighted MaxCut by QAOA whose angles a GNN predicts, beside fixed angles and a classical cut.

Both kinds of angles train by belief propagation on small graphs. They are tested on larger graphs,
by belief propagation and by exact light cones.
"""

import argparse
import copy

import networkx as nx
import numpy as np
import torch
from report import spread
from torch import Tensor
from torch_geometric.data import Batch
from torch_geometric.nn import MLP, GINEConv
from torch_geometric.utils import from_networkx

from qgnn.backends import Simulator
from qgnn.nn import GraphCircuit, NodeQubits

WIDTH = 16


def qaoa(q: NodeQubits, gammas: Tensor, betas: Tensor) -> None:
    q.h()
    for gamma, beta in zip(gammas, betas, strict=True):
        q.rzz(gamma)
        q.rx(beta)


def random_graphs(count: int, size: int, random: np.random.Generator) -> list[nx.Graph]:
    """Return 3-regular graphs less a tenth of their edges, with weights between 0 and 1."""
    graphs = [nx.random_regular_graph(3, size, int(random.integers(2**31))) for _ in range(count)]
    for graph in graphs:
        graph.remove_edges_from([edge for edge in graph.edges if random.random() < 0.1])
        nx.set_edge_attributes(graph, {edge: random.random() for edge in graph.edges}, "weight")
    return graphs


class FixedAngles(torch.nn.Module):
    """The usual QAOA: each layer has one γ, which the weights multiply, and one β."""

    def __init__(self, layers: int) -> None:
        super().__init__()
        ramp = (torch.arange(layers)[:, None] + 0.5) / layers
        self.gammas, self.betas = (
            torch.nn.Parameter(-2 * ramp),
            torch.nn.Parameter(1.2 * (1 - ramp)),
        )

    def forward(self, graphs: Batch) -> tuple[Tensor, Tensor]:
        return self.gammas * graphs.weight, self.betas


class PredictedAngles(FixedAngles):
    """A GNN adds to the γ of each edge and to the β of each node."""

    def __init__(self, layers: int) -> None:
        super().__init__(layers)
        self.convs = torch.nn.ModuleList(
            GINEConv(MLP([WIDTH] * 3, norm=None), edge_dim=1) for _ in range(2)
        )
        self.of_edges = MLP([2 * WIDTH + 1, WIDTH, layers], norm=None)
        self.of_nodes = torch.nn.Linear(WIDTH, layers)

    def forward(self, graphs: Batch) -> tuple[Tensor, Tensor]:
        x, weights = torch.ones(graphs.num_nodes, WIDTH), graphs.weight[:, None]
        for conv in self.convs:
            x = x + conv(x, graphs.edge_index, weights).tanh()
        # The two directions of an edge get different angles, and its gate takes their mean.
        on_edges = self.of_edges(torch.cat([*x[graphs.edge_index], weights], 1))
        gammas, betas = super().forward(graphs)
        return gammas + on_edges.T, betas + 0.1 * self.of_nodes(x).T


def cut_fraction(model: torch.nn.Module, graphs: Batch, layer: GraphCircuit) -> Tensor:
    """Return the expected weight of one shot's cut, as a fraction of all the weight."""
    zz = layer(*model(graphs), edge_index=graphs.edge_index, batch=graphs.batch)
    return (graphs.weight * (1 - zz) / 2).sum() / graphs.weight.sum()


def fitted(model: torch.nn.Module, train: Batch, validation: Batch, steps: int) -> torch.nn.Module:
    """Try two learning rates, and return the model that did best on the validation graphs."""
    found = []
    for rate in (0.003, 0.02):
        trial = copy.deepcopy(model)
        optimizer = torch.optim.Adam(trial.parameters(), rate)
        for _ in range(steps):
            optimizer.zero_grad()
            (-cut_fraction(trial, train, PROPAGATED)).backward()
            optimizer.step()
        found.append((cut_fraction(trial, validation, PROPAGATED).item(), trial))
    return max(found, key=lambda pair: pair[0])[1]


def local_search(graphs: list[nx.Graph], seed: int) -> float:
    """Move single nodes across a random cut for as long as that helps."""
    cuts = (
        nx.approximation.one_exchange(
            graph, nx.approximation.randomized_partitioning(graph, seed)[1][0], seed, "weight"
        )[0]
        for graph in graphs
    )
    return sum(cuts) / sum(graph.size("weight") for graph in graphs)


PROPAGATED = GraphCircuit(qaoa, "ZZ", Simulator("belief-propagation"))
EXACT = GraphCircuit(qaoa, "ZZ")

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--steps", type=int, default=300)
parser.add_argument("--test-graphs", type=int, default=10)
args = parser.parse_args()
scores: dict[str, list[float]] = {}
for seed in range(args.seeds):
    torch.manual_seed(seed)
    random = np.random.default_rng(seed)
    sets = [
        random_graphs(*sizes, random) for sizes in ((32, 30), (16, 30), (args.test_graphs, 100))
    ]
    train, validation, test = (Batch.from_data_list([*map(from_networkx, each)]) for each in sets)
    for name, kind in (("fixed angles", FixedAngles), ("predicted angles", PredictedAngles)):
        model = fitted(kind(layers=2), train, validation, args.steps).requires_grad_(False)
        for how, layer in (("exact", EXACT), ("belief propagation", PROPAGATED)):
            scores.setdefault(f"{name}, {how}", []).append(cut_fraction(model, test, layer).item())
    scores.setdefault("classical local search", []).append(local_search(sets[2], seed))
for name, values in scores.items():
    print(f"{name:38}{spread(values)}")
