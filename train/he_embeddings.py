"""Reproduce Fig. 7 of He et al.: embed the S-curve and the Swiss roll in two dimensions.

The methods are scikit-learn's LLE, both designs of VQLLE, and QLLE. Each is scored by its subspace
overlap with scikit-learn's result, by trustworthiness (whether close points were close before), and
by how well it recovers the position along the sheet. The plot shows the first seed.
"""

import argparse
import warnings

import numpy as np
import torch
from report import mean_and_deviation, panels, save
from sklearn.linear_model import LinearRegression
from sklearn.manifold import trustworthiness

from qgnn.baselines import locally_linear_embedding
from qgnn.baselines._subspaces import subspace_overlap
from qgnn.data import make_points
from qgnn.nn import QLLE, VQLLE

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--points", type=int, default=32)
parser.add_argument("--neighbors", type=int, default=4)
parser.add_argument(
    "--seed", type=int, default=1, help="the first seed; at 0 the S-curve's embedding is not unique"
)
parser.add_argument("--seeds", type=int, default=1, help="the number of point sets of each shape")
args = parser.parse_args()
sizes, seeds = (2, args.neighbors), range(args.seed, args.seed + args.seeds)
torch.manual_seed(0)
# With the paper's few points and neighbours, the neighbour graph is often disconnected.
warnings.filterwarnings("ignore", message=".*components")

METHODS = {
    "scikit-learn": lambda x: locally_linear_embedding(x, *sizes),
    "VQLLE vqe": lambda x: VQLLE(x, *sizes, "vqe", seed=0).fit()().numpy(force=True),
    "VQLLE end-to-end": lambda x: VQLLE(x, *sizes, "end-to-end", seed=0).fit()().numpy(force=True),
    "QLLE": lambda x: QLLE(*sizes)(x).numpy(),
}


def centred(points: np.ndarray) -> np.ndarray:
    """Remove the constant part, which scikit-learn leaves in if the graph is disconnected."""
    return points - points.mean(0)


figure, axes = panels(2, 1 + len(METHODS))
print(f"Means and standard deviations over seeds {seeds[0]} to {seeds[-1]}")
for (first, *row), name in zip(axes, ("s_curve", "swiss_roll"), strict=True):
    draws = [make_points(name, args.points, seed) for seed in seeds]
    first.scatter(draws[0].x[:, 0], draws[0].x[:, 2], c=draws[0].y, s=14)
    first.set_title(f"{name}, from the side")
    exact = [centred(METHODS["scikit-learn"](draw.x)) for draw in draws]
    for panel, (method, embed) in zip(row, METHODS.items(), strict=True):
        found = [centred(embed(draw.x)) for draw in draws]
        overlaps = list(map(subspace_overlap, exact, found))
        pairs = list(zip(draws, found, strict=True))
        local = [trustworthiness(d.x, points, n_neighbors=args.neighbors) for d, points in pairs]
        along = [LinearRegression().fit(points, d.y).score(points, d.y) for d, points in pairs]
        print(
            f"{name}, {method:17} overlap {mean_and_deviation(overlaps, '.4f')}, trustworthiness "
            f"{mean_and_deviation(local, '.2f')}, R² of position {mean_and_deviation(along, '.2f')}"
        )
        # An eigenvector's sign is arbitrary, so each column takes that of scikit-learn's.
        panel.scatter(*(found[0] * np.sign((found[0] * exact[0]).sum(0))).T, c=draws[0].y, s=14)
        panel.set_title(method)
save(figure, "he_embeddings")
