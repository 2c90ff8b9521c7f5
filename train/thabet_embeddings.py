"""Fig. 10 of Thabet and Hullo: embeddings of small graphs, classical and variational."""

import argparse
import warnings

from report import panels, save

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
parser.add_argument("--steps", type=int, default=1000, help="of COBYLA")
steps = parser.parse_args().steps
warnings.filterwarnings("ignore", message=".* has not converged")

figure, axes = panels(3, 3)
for row, (name, graph) in zip(axes, GRAPHS.items(), strict=True):
    exact = laplacian_eigenmap(graph, 4, None)
    solvers = {
        "default": VariationalEigenmap(graph, 4, None, seed=0).fit(),
        "paper": VariationalEigenmap(graph, 4, None, ansatz="thabet-hullo", seed=0).fit(steps),
    }
    embeddings = {"classical": exact} | {
        k: solver().numpy(force=True) for k, solver in solvers.items()
    }
    for panel, (kind, points) in zip(row, embeddings.items(), strict=True):
        overlap = subspace_overlap(exact, points)
        print(f"{name}, {kind}: overlap {overlap:.3f}")
        panel.scatter(*points.T[:2], c=graph.y, cmap="tab10", vmax=9)
        panel.set_title(f"{name}: {kind}, overlap {overlap:.2f}", fontsize=10)
save(figure, "thabet_embeddings")
