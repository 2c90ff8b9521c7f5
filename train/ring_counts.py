"""Count the five- and six-membered rings at each atom, by trained quantum walks.

A particle starts on an atom and hops along the bonds. Its exact probabilities of being found on
that atom again, at several times, go into a classical network. One particle has as many amplitudes
as the molecule has atoms, so such a walk is easy to compute classically.
"""

import argparse
import os
from pathlib import Path

import networkx as nx
import torch
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import MLP
from torch_geometric.utils import scatter, to_networkx

from qgnn.data import read_graphs
from qgnn.nn import GraphCircuit, NodeQubits

FILE = Path(os.environ.get("QGNN_DATA", "datasets"), "molecules", "Lipophilicity.csv")
RING_SIZES = 5, 6
WIDTH, ENCODINGS, BATCH_SIZE, LEARNING_RATE = 64, 8, 32, 0.01


def columns(values: Tensor, names: list[str], *kinds: str) -> Tensor:
    return values[:, [name.startswith(kinds) for name in names]]


def labelled(molecule: Data, skeleton: nx.Graph) -> Data:
    """Count the simple cycles through each atom, and drop the features that say "in ring"."""
    y = torch.zeros(molecule.num_nodes, len(RING_SIZES))
    for cycle in nx.simple_cycles(skeleton, max(RING_SIZES)):
        if len(cycle) in RING_SIZES:
            y[cycle, RING_SIZES.index(len(cycle))] += 1
    atoms = columns(molecule.x, molecule.feature_names, "element", "neighbours")
    bonds = columns(molecule.edge_attr, molecule.edge_feature_names, "bond")
    bonds_at_atoms = scatter(bonds, molecule.edge_index[0], dim_size=len(atoms))
    return Data(torch.cat([atoms, bonds_at_atoms], 1), molecule.edge_index, bonds, y)


def distinct_molecules(most_atoms: int) -> list[Data]:
    """Keep one molecule of each skeleton's hash, so that no test graph occurs in training."""
    by_hash = {}
    for molecule in read_graphs(FILE, "exp"):
        if molecule.num_nodes <= most_atoms:
            skeleton = to_networkx(molecule, to_undirected=True)
            nx.set_node_attributes(skeleton, dict(skeleton.degree), "degree")
            key = nx.weisfeiler_lehman_graph_hash(skeleton, node_attr="degree", iterations=8)
            by_hash.setdefault(key, (molecule, skeleton))
    return [labelled(*pair) for pair in by_hash.values()]


def walk(q: NodeQubits, start: Tensor, times: Tensor, energies: Tensor, rates: Tensor) -> None:
    q.x(start)
    # Z = 1 - 2n, so the particle has its atom's energy, up to a constant.
    q.evolve(times, z=-energies / 2, xy=rates)


class QuantumWalks(torch.nn.Module):
    """Each walk has a time, a hopping rate for each kind of bond, and energies on the atoms."""

    def __init__(self, example: Data) -> None:
        super().__init__()
        self.times = torch.nn.Parameter(torch.linspace(0.5, 4, ENCODINGS))
        self.energies = torch.nn.Parameter(torch.zeros(example.num_node_features, ENCODINGS))
        self.rates = torch.nn.Parameter(torch.ones(example.num_edge_features, ENCODINGS))
        self.quantum = GraphCircuit(walk)

    def forward(self, graphs: Batch) -> Tensor:
        """Return the probability that a particle returns to each atom, ``[atoms, walks]``."""
        atoms = torch.arange(graphs.num_nodes)
        place = atoms - graphs.ptr[graphs.batch]
        start = torch.nn.functional.one_hot(place).bool()
        # Circuit (i, w) runs walk w from atom i of every molecule.
        settings = self.times[None], graphs.x @ self.energies, graphs.edge_attr @ self.rates
        z = self.quantum(
            start.repeat_interleave(ENCODINGS, 1),
            *(each.repeat(1, start.shape[1]) for each in settings),
            edge_index=graphs.edge_index,
            batch=graphs.batch,
        )
        return (1 - z.unflatten(1, (-1, ENCODINGS))[atoms, place]) / 2


class RingCounter(torch.nn.Module):
    """An MLP on each atom's features and on its walks' probabilities of returning."""

    def __init__(self, example: Data) -> None:
        super().__init__()
        self.walks, self.normalise = QuantumWalks(example), torch.nn.BatchNorm1d(ENCODINGS)
        self.read = MLP([example.num_node_features + ENCODINGS, *[WIDTH] * 3, len(RING_SIZES)])

    def forward(self, graphs: Batch) -> Tensor:
        return self.read(torch.cat([graphs.x, self.normalise(self.walks(graphs))], 1))


def fit(model: RingCounter, batches: list[Batch], epochs: int) -> None:
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, epochs * len(batches))
    for _ in range(epochs):
        for index in torch.randperm(len(batches)):
            optimizer.zero_grad()
            graphs = batches[index]
            torch.nn.functional.smooth_l1_loss(model(graphs), graphs.y, beta=0.1).backward()
            optimizer.step()
            schedule.step()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--most-atoms", type=int, default=24)
parser.add_argument("--epochs", type=int, default=40)
args = parser.parse_args()
molecules = distinct_molecules(args.most_atoms)
counts = torch.cat([molecule.y for molecule in molecules])
in_five, in_six = (counts > 0).float().mean(0)
print(f"{len(molecules)} molecules, {len(counts)} atoms", end=": ")
print(f"{in_five:.1%} in a ring of five, {in_six:.1%} in a ring of six", flush=True)
torch.manual_seed(0)
training, held_out = torch.utils.data.random_split(molecules, [0.8, 0.2])
model, test = RingCounter(molecules[0]), Batch.from_data_list(list(held_out))
fit(model, list(DataLoader(training, BATCH_SIZE)), args.epochs)
with torch.no_grad():
    errors = (model.eval()(test) - test.y).abs()
right = (errors < 0.5).all(1).float().mean()
print(f"Test atoms: mean absolute error {errors.mean():.3f}, both counts right for {right:.1%}")
