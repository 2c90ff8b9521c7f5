"""Ten-fold cross-validation on molecules and proteins, beside GIN and counts. None is tuned."""

import argparse

import torch
from report import cross_validated, spread, standardised
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.nn import GIN, MLP, global_add_pool
from torch_geometric.utils import degree

from qgnn.baselines import GCN
from qgnn.data import load_graphs
from qgnn.nn import QGCN, EquivariantCircuit
from qgnn.training import GraphClassifier
from qgnn.transforms import AddQuantumWalkPE

# The largest protein has 620 nodes and a degree of 25, which leaves one particle and one layer.
SETS = {
    "MUTAG": {"reach": 2, "epochs": 40, "batch_size": 32},
    "PROTEINS": {"reach": 1, "epochs": 20, "batch_size": 128},
}
WIDTH = 16


class Pooled(torch.nn.Module):
    """Sums the nodes' outputs and applies an MLP, which can set a threshold on a graph's size."""

    def __init__(self, nodes: torch.nn.Module, classes: int) -> None:
        super().__init__()
        self.nodes, self.head = nodes, MLP([WIDTH, 32, classes])

    def forward(self, x: Tensor, edge_index: Tensor, batch: Tensor) -> Tensor:
        return self.head(global_add_pool(self.nodes(x, edge_index), batch))


class Linear(torch.nn.Linear):
    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        return super().forward(x)


def counts_and_degrees(graph: Data) -> Data:
    """Make the graph one node, with its numbers of nodes, edges, and nodes of each degree to 6."""
    degrees = degree(graph.edge_index[0], graph.num_nodes, torch.long).clamp(max=6)
    counts = torch.tensor([graph.num_nodes, graph.num_edges, *degrees.bincount(minlength=7)])
    return Data(counts.log1p()[None], graph.edge_index[:, :0], y=graph.y)


def compare(dataset: str, args: argparse.Namespace) -> None:
    reach, epochs, batch_size = SETS[dataset].values()
    graphs, encode = load_graphs(dataset, attributes=False), AddQuantumWalkPE(reach, attr_name=None)

    def gin(features: int) -> GIN:
        return GIN(features, 32, 3, WIDTH, jk="cat", norm="batch_norm")

    models = {
        "counts and degrees": (
            standardised([counts_and_degrees(graph) for graph in graphs]),
            lambda features: Linear(features, WIDTH),
        ),
        "GIN": (standardised(graphs), gin),
        f"GIN, walk of {reach}": (standardised([encode(graph) for graph in graphs]), gin),
        f"equivariant, {reach} layer(s)": (
            graphs,
            lambda features: EquivariantCircuit(features, WIDTH, reach, light_cone=True),
        ),
    }
    if dataset == "MUTAG":
        layers = "classical", "classical", "quantum"
        models["GCN"] = graphs, lambda f: GCN(f, 32, WIDTH, num_layers=3, dropout=0.0)
        models["QGCN"] = graphs, lambda f: QGCN(f, [32, 15], WIDTH, layers, dropout=0.0)
    for name, (inputs, network) in models.items():
        if not name.startswith(tuple(args.models)):
            continue

        def build(features: int, classes: int, network=network, name=name) -> GraphClassifier:
            rate = 0.03 if name.startswith("equivariant") else None
            return GraphClassifier(Pooled(network(features), classes), angle_lr=rate, pooling=None)

        scores = cross_validated(inputs, build, args.folds, args.epochs or epochs, batch_size)
        print(f"{dataset:9}{name:26}{spread(scores)}", flush=True)


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--datasets", nargs="+", choices=SETS, default=list(SETS))
parser.add_argument("--models", nargs="+", default=[""], help="prefixes of the models to run")
parser.add_argument("--folds", type=int, default=10)
parser.add_argument("--epochs", type=int)
args = parser.parse_args()
for dataset in args.datasets:
    compare(dataset, args)
