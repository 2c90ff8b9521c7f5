"""Henry et al.'s quantum evolution kernel with an SVM, beside a baseline of size and degree counts.

Each graph evolves under its Ising Hamiltonian, with rotations of all qubits in between. The kernel
of two graphs is exp(-JS(P, P')), for the Jensen-Shannon divergence of their distributions of the
number of ones. That needs whole state vectors, so only the small graphs of each set are used.
"""

import argparse
import math

import numpy as np
import torch
from report import spread
from scipy.special import entr
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import StratifiedKFold
from sklearn.preprocessing import scale
from sklearn.svm import SVC
from torch import Tensor
from torch_geometric.data import Batch, Data
from torch_geometric.utils import degree

from qgnn.data import load_graphs
from qgnn.nn import GraphCircuit, NodeQubits

LAYERS, PENALTIES = 2, (1, 10, 100, 1000)


def evolution(q: NodeQubits, rotations: Tensor, times: Tensor) -> None:
    q.ry(rotations[0])
    for rotation, time in zip(rotations[1:], times, strict=True):
        q.rzz(time)
        q.ry(rotation)


def quantum_kernels(graphs: list[Data], count: int) -> list[np.ndarray]:
    """Return a kernel for each of ``count`` random choices of angles, which run as one call."""
    batch, angles = Batch.from_data_list(graphs), math.pi * torch.rand(2 * LAYERS + 1, 1, count)
    distributions = GraphCircuit(evolution, "ones")(
        angles[: LAYERS + 1], angles[LAYERS + 1 :], edge_index=batch.edge_index, batch=batch.batch
    )
    kernels = []
    for table in distributions.double().numpy().transpose(2, 0, 1):
        entropies, mixed = entr(table).sum(1), entr((table[:, None] + table) / 2).sum(2)
        kernels.append(np.exp((entropies[:, None] + entropies) / 2 - mixed))
    return kernels


def counting_kernels(graphs: list[Data], count: int) -> list[np.ndarray]:
    """Return Gaussian kernels of the numbers of nodes, edges, and nodes of each degree to 6."""
    degrees = (degree(g.edge_index[0], g.num_nodes, torch.long).clamp(max=6) for g in graphs)
    sizes = [[graph.num_nodes, graph.num_edges] for graph in graphs]
    counts = scale(np.log1p(np.hstack([sizes, [each.bincount(minlength=7) for each in degrees]])))
    return [rbf_kernel(counts, gamma=gamma) for gamma in np.geomspace(1e-3, 1, count)]


def accuracy(
    kernel: np.ndarray, penalty: float, y: np.ndarray, train: np.ndarray, test: np.ndarray
) -> float:
    svm = SVC(C=penalty, kernel="precomputed").fit(kernel[np.ix_(train, train)], y[train])
    return float(np.mean(svm.predict(kernel[np.ix_(test, train)]) == y[test]))


def cross_validated(kernels: list[np.ndarray], y: np.ndarray, folds: int, seed: int) -> float:
    """Within each fold's training graphs, three inner folds choose the kernel and the penalty."""
    options, scores = [(kernel, penalty) for kernel in kernels for penalty in PENALTIES], []
    for train, test in StratifiedKFold(folds, shuffle=True, random_state=seed).split(y, y):
        inner = list(StratifiedKFold(3, shuffle=True, random_state=seed).split(train, y[train]))
        validated = [sum(accuracy(*o, y, train[a], train[b]) for a, b in inner) for o in options]
        scores.append(accuracy(*options[np.argmax(validated)], y, train, test))
    return float(np.mean(scores))


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--datasets", nargs="+", default=["MUTAG", "PROTEINS"])
parser.add_argument("--most-nodes", type=int, default=18)
parser.add_argument(
    "--candidates", type=int, default=32, help="kernels that each model chooses from"
)
parser.add_argument("--folds", type=int, default=10)
parser.add_argument("--seeds", type=int, default=5)
args = parser.parse_args()
for dataset in args.datasets:
    graphs = [g for g in load_graphs(dataset, attributes=False) if g.num_nodes <= args.most_nodes]
    y = np.array([int(graph.y) for graph in graphs])
    print(f"{dataset}: {len(y)} graphs, {np.bincount(y).max() / len(y):.1%} in the commonest class")
    for name, build in (("evolution kernel", quantum_kernels), ("counts", counting_kernels)):
        scores = []
        for seed in range(args.seeds):
            torch.manual_seed(seed)
            scores.append(cross_validated(build(graphs, args.candidates), y, args.folds, seed))
        print(f"  {name:18}{spread(scores)}", flush=True)
