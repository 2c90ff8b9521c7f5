"""Run the task of Thabet and Hullo's Figs. 7 to 9: classify 32 nodes into two communities.

The nodes are numbered at random, and all values are exact. qgnn's default embedding has nothing to
tune. The paper's circuit is trained once for each of --penalties. The script keeps the result whose
classifier has the lowest loss on a held-out sixth of the training nodes. That circuit scores near
50% here, and thabet_numbering.py shows why.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from report import band, panels, save, spread
from torch_geometric.data import Data

from qgnn import baselines
from qgnn.data import planted_communities
from qgnn.nn import QuantumClassifier, VariationalEigenmap

P_OUT = [*(n / 100 for n in range(1, 11)), 0.15, 0.2]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=9)
parser.add_argument("--p-in", type=float, default=0.7)
parser.add_argument("--p-out", type=float, nargs="+", default=P_OUT)
parser.add_argument("--paper", action="store_true", help="add the paper's circuit; it takes hours")
parser.add_argument("--optimizer", default="cobyla", help="for --paper; lbfgs is quicker")
parser.add_argument("--steps", type=int, default=1000)
parser.add_argument("--penalties", type=float, nargs="+", default=[10, 100, 200])
parser.add_argument("--thresholds", type=float, nargs="*", default=[0.13, 0.2, 0.5, 0.7])
args = parser.parse_args()
# Some graphs are disconnected, and the paper's shallow circuits cannot converge.
warnings.simplefilter("ignore", UserWarning)


def classical(graph: Data) -> np.ndarray:
    embedding = baselines.laplacian_eigenmap(graph, 4)
    return baselines.logistic_regression(embedding, graph.y, ~graph.test_mask)


def default(graph: Data, trained: bool = True) -> np.ndarray:
    eigenmap = VariationalEigenmap(graph, 4)
    classifier = QuantumClassifier(eigenmap.fit(progress=False) if trained else eigenmap)
    return classifier.fit(graph.y, ~graph.test_mask).predict().numpy()


def paper(layers: int, threshold: float, graph: Data) -> np.ndarray:
    def trained(penalty: float) -> QuantumClassifier:
        form = {"ansatz": "thabet-hullo", "layers": layers, "threshold": threshold}
        eigenmap = VariationalEigenmap(graph, 4, None, penalty=penalty, drop_first=False, **form)
        eigenmap.fit(args.steps, optimizer=args.optimizer, progress=False)
        return QuantumClassifier(eigenmap).fit(graph.y, graph.train_mask)

    best = min(map(trained, args.penalties), key=lambda c: c.loss(graph.y, graph.val_mask).item())
    return best.predict().numpy()


def accuracy(method: Callable[[Data], np.ndarray], p_out: float, seed: int) -> float:
    torch.manual_seed(seed)
    graph = planted_communities(32, args.p_in, p_out, val_share=0.125, seed=seed)
    return (method(graph) == graph.y.numpy())[graph.test_mask.numpy()].mean()


# Each method is listed with the panels that show it.
methods = {
    "classical eigenmap, logistic regression": (classical, [0]),
    "default eigenmap, quantum classifier": (default, [0]),
    "random embedding, quantum classifier": (partial(default, trained=False), [0]),
}
if args.paper:
    methods["2 layers, threshold 0.1"] = partial(paper, 2, 0.1), [0]
    methods["1 layer, threshold 0.1"] = partial(paper, 1, 0.1), [0, 1]
    methods |= {f"1 layer, threshold {t}": (partial(paper, 1, t), [1]) for t in args.thresholds}

figure, axes = panels(1, 1 + args.paper)
axes = np.atleast_1d(axes)
print(f"Test accuracy over p_out {args.p_out} and seeds 0 to {args.seeds - 1}")
for name, (method, shown) in methods.items():
    scores = [[accuracy(method, p, seed) for seed in range(args.seeds)] for p in args.p_out]
    print(f"{name:42} {spread(np.ravel(scores))}", flush=True)
    for panel in shown:
        band(axes[panel], args.p_out, scores, name)
for panel_axes, title in zip(axes, ("Figs. 7 and 8", "Fig. 9"), strict=False):
    panel_axes.set(xlabel="p_out", ylabel="test accuracy", ylim=(0, 1.03), title=title)
    panel_axes.legend(loc="lower left", fontsize=8)
save(figure, "thabet_accuracy")
