"""Draw Thabet and Hullo's Fig. 10: classical and variational embeddings of three small graphs.

The paper's circuit runs twice, with the nodes numbered at random and by community. Each panel shows
the first two of four coordinates. Its overlap is that of all four with the classical eigenmap.
"""

import argparse
import warnings

import numpy as np
from report import panels, save
from torch_geometric.data import Data

from qgnn.baselines import laplacian_eigenmap
from qgnn.baselines._subspaces import subspace_overlap
from qgnn.data import planted_communities
from qgnn.nn import VariationalEigenmap

GRAPHS = {
    "8 nodes": planted_communities(8, 0.9, 0.15, seed=2),
    "32 nodes, p_out 0.02": planted_communities(32, 0.8, 0.02, 4),
    "32 nodes, p_out 0.1": planted_communities(32, 0.8, 0.1, 4),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=1000, help="steps of COBYLA")
steps = parser.parse_args().steps
warnings.filterwarnings("ignore", message=".* has not converged")


def embedding(graph: Data, steps: int | None = None, ansatz: str = "auto") -> np.ndarray:
    return VariationalEigenmap(graph, 4, None, ansatz=ansatz, seed=0).fit(steps)().numpy(force=True)


figure, axes = panels(3, 4)
for row, (name, graph) in zip(axes, GRAPHS.items(), strict=True):
    exact = laplacian_eigenmap(graph, 4, None)
    order = graph.y.argsort(stable=True)
    embeddings = {
        "classical": exact,
        "default": embedding(graph),
        "paper": embedding(graph, steps, ansatz="thabet-hullo"),
        "paper, by community": embedding(graph.subgraph(order), steps, ansatz="thabet-hullo")[
            order.argsort()
        ],
    }
    for panel, (kind, points) in zip(row, embeddings.items(), strict=True):
        overlap = subspace_overlap(exact, points)
        print(f"{name}, {kind}: overlap {overlap:.3f}")
        panel.scatter(*points.T[:2], c=graph.y, cmap="tab10", vmax=9)
        panel.set_title(f"{name}\n{kind}, overlap {overlap:.2f}", fontsize=10)
save(figure, "thabet_embeddings")
