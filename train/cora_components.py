"""Compare Cora's eigenmap as a whole with its eigenmap for each component, from exact values.

A logistic regression is fitted to the coordinates alone, without Cora's words, on the public split.
The plot shows the first two coordinates of the nodes of the largest component.
"""

import argparse
import time
import warnings

import numpy as np
from report import mean_and_deviation, save, spread

from qgnn import baselines
from qgnn.data import load_dataset
from qgnn.nn import VariationalEigenmap
from qgnn.plots import plot_embeddings

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=5)
parser.add_argument("--vectors", type=int, default=16)
args = parser.parse_args()
warnings.filterwarnings("ignore", message=".* connected components")
CORA = load_dataset("cora")


def accuracy(embedding: np.ndarray) -> float:
    predicted = baselines.logistic_regression(embedding, CORA.y, CORA.train_mask)
    return float((predicted == CORA.y.numpy())[CORA.test_mask].mean())


pictures = {}
for title, per_component in (("the whole graph", False), ("per component", True)):
    scores, seconds, converged = [], [], 0
    for seed in range(args.seeds):
        start = time.process_time()
        eigenmap = VariationalEigenmap(CORA, args.vectors, seed=seed, per_component=per_component)
        embedding = eigenmap.fit(progress=False)().numpy(force=True)
        seconds.append(time.process_time() - start)
        scores.append(accuracy(embedding))
        converged += eigenmap.converged
    is_in_largest = eigenmap.component == 0
    pictures[title] = embedding[is_in_largest, :2]
    print(
        f"{title}: test accuracy {spread(scores)}, {mean_and_deviation(seconds, '.1f')} s, "
        f"{converged} of {args.seeds} converged"
    )

classical = baselines.laplacian_eigenmap(CORA, args.vectors, per_component=True)
print(f"per component, by SciPy: test accuracy {accuracy(classical):.1%}")
save(plot_embeddings(pictures, CORA.y[is_in_largest]), "cora_components")
