"""Reproduce Figs. 1, 4 and 5 of Li et al.: cluster two moons and three blobs of 256 points.

The methods are k-means, scikit-learn's spectral clustering and QSC. The adjusted Rand index (ARI)
is 1 for the true clusters and about 0 for random ones. The plot shows the first seed.
"""

import argparse
import time
import warnings

import numpy as np
import torch
from matplotlib.collections import LineCollection
from report import mean_and_deviation, panels, save
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import adjusted_rand_score

from qgnn import baselines
from qgnn._support.points import neighbor_graph
from qgnn.data import make_points
from qgnn.nn import QSC

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=10)
seeds = range(parser.parse_args().seeds)
# These graphs are disconnected. With mutual neighbours they often have too many components.
warnings.simplefilter("ignore", UserWarning)

PAPER = {"n_neighbors": 8, "mutual": True, "normalization": None, "amplification": "paper"}
# The paper divides the Laplacian by 16 and then takes 2⁻⁹. QSC takes the value before scaling.
THRESHOLD = 16 * 2**-9
METHODS = {
    "k-means": baselines.kmeans,
    "scikit-learn": lambda x, k: baselines.spectral_clustering(neighbor_graph(x, 10), k),
    "QSC": lambda x, k: QSC(k)(x),
    "QSC, random start": lambda x, k: QSC(k, start="random")(x),
    "QSC, k counted": lambda x, k: QSC()(x),
    "QSC, paper's settings": lambda x, k: QSC(k, **PAPER)(x),
    "QSC, paper's threshold": lambda x, k: QSC(threshold=THRESHOLD, **PAPER)(x),
}

torch.manual_seed(0)
figure, axes = panels(2, len(METHODS))
print(f"Adjusted Rand index on 256 points, seeds 0 to {seeds[-1]}")
for row, (name, k) in zip(axes, {"moons": 2, "blobs": 3}.items(), strict=True):
    draws = [make_points(name, 256, seed) for seed in seeds]
    mutual = [neighbor_graph(draw.x.numpy(), 8, mutual=True) for draw in draws]
    print(
        f"{name}: the paper's graph has {[connected_components(g)[0] for g in mutual]} components"
    )
    for panel, (method, cluster) in zip(row, METHODS.items(), strict=True):
        start = time.perf_counter()
        labels = [cluster(draw.x.numpy(), k) for draw in draws]
        seconds = (time.perf_counter() - start) / len(draws)
        scores = np.array(list(map(adjusted_rand_score, (draw.y for draw in draws), labels)))
        print(
            f"{name}, {method:22} {mean_and_deviation(scores)}, at least 0.98 for "
            f"{(scores >= 0.98).sum()} seed(s), {seconds:.2f} s each, "
            f"clusters {[len(np.unique(found)) for found in labels]}"
        )
        points = draws[0].x.numpy()
        if method == "QSC":
            ends = np.transpose(neighbor_graph(points, 10).nonzero())
            panel.add_collection(LineCollection(points[ends], color="0.8", lw=0.5, zorder=0))
        panel.scatter(*points.T, c=labels[0], s=12, cmap="tab10", vmax=9)
        panel.set(title=f"{method}: ARI {scores[0]:.2f}", xticks=[], yticks=[])
save(figure, "li_clustering")
