"""The error of belief propagation against the number of layers, for circuits with random angles."""

import argparse
import math

import networkx as nx
import numpy as np
import torch
from report import panels, save
from torch_geometric.data import Batch
from torch_geometric.utils import from_networkx

from qgnn.data import load_graphs
from qgnn.nn import GraphCircuit, NodeQubits, propagation_error

CIRCUITS, SAMPLES, LARGEST_EDGE_ANGLE = 8, 128, 1.5


def random_circuit(q: NodeQubits, layers: int) -> None:
    def rotate_nodes() -> None:
        q.u3(*2 * math.pi * torch.rand(3, q.num_nodes, CIRCUITS, dtype=torch.double))

    rotate_nodes()
    for _ in range(layers):
        # Both directions of an edge get one angle, since their mean would be less spread.
        angles = LARGEST_EDGE_ANGLE * torch.rand(q.num_nodes**2, CIRCUITS, dtype=torch.double)
        lower, upper = q.edge_index.sort(0).values
        q.rzz(angles[lower * q.num_nodes + upper])
        rotate_nodes()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--layers", type=int, default=6)
args = parser.parse_args()
torch.manual_seed(0)
# These are small enough that no light cone is skipped at any depth.
families = {
    "MUTAG's molecules": [graph for graph in load_graphs("MUTAG") if graph.num_nodes <= 16][:20],
    "12 nodes, 24 random edges": [from_networkx(nx.gnm_random_graph(12, 24, s)) for s in range(10)],
    "Triangular lattice, 15 nodes": [
        from_networkx(nx.Graph(nx.triangular_lattice_graph(4, 4).edges))
    ],
}
figure, axes = panels(1, 2)
depths = np.arange(2, args.layers + 1)
for name, graphs in families.items():
    batch = Batch.from_data_list(graphs)
    graph = {"edge_index": batch.edge_index, "batch": batch.batch}
    reports = [
        propagation_error(GraphCircuit(random_circuit), layers, **graph, samples=SAMPLES)
        for layers in depths
    ]
    for panel, kind in zip(axes, ("mean", "largest"), strict=True):
        errors = np.array([getattr(report, kind) for report in reports])
        print(f"{name}, {kind}: {' '.join(f'{error:.1e}' for error in errors)}")
        # An error that is only rounding is not drawn.
        panel.semilogy(depths, np.where(errors > 1e-12, errors, np.nan), "o-", label=name)
        panel.set(xlabel="layers", ylabel=f"{kind} error of ⟨Z⟩", xticks=depths, ylim=(1e-5, 1))
        panel.grid(alpha=0.3)
axes[1].legend(loc="lower right")
save(figure, "propagation_depth")
