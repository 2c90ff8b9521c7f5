"""A quantum kernel between graphs, trained by kernel-target alignment, in an SVM on MUTAG.

A molecule is reduced classically to twelve counts of its atoms, bonds and degrees, and a circuit
uploads those three times on six qubits. Its scales and angles are trained so that the Gram matrix
resembles the labels' own. Fidelities are exact, and the SVM is classical.
"""

import argparse
import math

import numpy as np
import torch
from report import spread
from sklearn.model_selection import StratifiedKFold
from sklearn.svm import SVC
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import degree

from qgnn.data import load_graphs
from qgnn.nn import FidelityKernel

N_WIRES, N_UPLOADS = 6, 3
FIRST_SCALE, PENALTY = 0.2, 10


def counts_of(graph: Data) -> Tensor:
    """Count C, N, O and halogens, the bonds of each kind, the degrees to three, and the rings."""
    atoms, degrees = graph.x.sum(0), degree(graph.edge_index[0], graph.num_nodes, torch.long)
    others = torch.tensor([atoms[3:].sum(), graph.num_edges / 2 - graph.num_nodes + 1])
    return torch.cat(
        [atoms[:3], graph.edge_attr.sum(0) / 2, degrees.bincount(minlength=4)[1:4], others]
    )


def feature_map(qdev, x: Tensor, scales: Tensor, angles: Tensor) -> None:
    for scale, angle in zip(scales, angles, strict=True):
        uploaded = x * scale + angle
        for wire in range(N_WIRES):
            qdev.ry(wires=wire, params=uploaded[:, 2 * wire])
            qdev.rz(wires=wire, params=uploaded[:, 2 * wire + 1])
        for wire in range(N_WIRES):
            qdev.cz(wires=[wire, (wire + 1) % N_WIRES])


def alignment(gram: Tensor, signs: Tensor) -> Tensor:
    """Return the cosine between the Gram matrix and the labels' own, once both are centred."""
    centred, target = gram - gram.mean(0) - gram.mean(1, True) + gram.mean(), signs - signs.mean()
    return target @ centred @ target / (centred.norm() * target.square().sum())


def aligned_gram(angles: Tensor, steps: int, train: np.ndarray) -> Tensor:
    """Return the Gram matrix of all graphs. Only those of ``train`` scale it and train it."""
    x = (counts - counts[train].mean(0)) / counts[train].std(0).clamp(min=0.3)
    kernel, scales = FidelityKernel(feature_map, N_WIRES), torch.full_like(angles, FIRST_SCALE)
    weights = [scales.requires_grad_(), angles.clone().requires_grad_()]
    optimiser = torch.optim.Adam(weights, lr=0.02)
    for _ in range(steps):
        optimiser.zero_grad()
        (-alignment(kernel(x[train], None, *weights), signs[train])).backward()
        optimiser.step()
    return kernel(x, None, *weights).detach()


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--folds", type=int, default=10)
parser.add_argument("--steps", type=int, default=30, help="Adam's steps on the alignment")
args = parser.parse_args()
graphs = list(load_graphs("MUTAG"))
counts, y = torch.stack([*map(counts_of, graphs)]), np.array([int(graph.y) for graph in graphs])
signs = 2 * torch.tensor(y).float() - 1
torch.manual_seed(0)
first_angles = 2 * math.pi * torch.rand(N_UPLOADS, 2 * N_WIRES)
print(f"{len(y)} graphs, {np.bincount(y).max() / len(y):.1%} in the commonest class")
for name, steps in (("Before training", 0), ("After training", args.steps)):
    accuracies, alignments = [], []
    for train, test in StratifiedKFold(args.folds, shuffle=True, random_state=0).split(y, y):
        gram = aligned_gram(first_angles, steps, train)
        svm = SVC(C=PENALTY, kernel="precomputed").fit(gram[train][:, train].numpy(), y[train])
        accuracies.append(svm.score(gram[test][:, train].numpy(), y[test]))
        alignments.append(alignment(gram[test][:, test], signs[test]).item())
    print(f"{name}: test accuracy {spread(accuracies)}, test alignment {np.mean(alignments):.2f}")
