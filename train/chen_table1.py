"""Reproduce Table 1 and Fig. 8 of Chen et al. on the authors' inputs (see datasets/README.md).

Each training run takes a fixed number of Adam steps with exact values, and its last test accuracy
is reported, so nothing is chosen on the test nodes. A "residual" is an error in the adjacency
matrix. The paper's text puts it on the edges, and the authors' code on random pairs of nodes.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import scipy.sparse as sp
import torch
from report import mean_and_deviation, panels, save
from torch_geometric.nn import GCNConv
from torch_geometric.utils import from_scipy_sparse_matrix

from qgnn.nn import QGCLConv

BLOCKS = {1: 0.499, 2: 0.536, 5: 0.733, 10: 0.794, 14: 0.792}
RESIDUALS = {0.01: 0.782, 0.05: 0.752, 0.1: 0.747, 0.2: 0.716}
PAPER_GCN, PAPER_NO_ADJACENCY = 0.792, 0.692
TRAIN_NODES = 140


def load(folder: Path) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, torch.Tensor]:
    edges, weights = from_scipy_sparse_matrix(sp.load_npz(folder / "adj.npz").T)
    x, y = (torch.from_numpy(np.load(folder / f"{n}.npy")) for n in ("middle_layer", "labels"))
    return x.float(), y.long(), edges, weights.float()


def on_edges(edges: torch.Tensor, weights: torch.Tensor, residual: float) -> tuple:
    """Add ±``residual`` to each edge's weight with the probability ``residual``."""
    signs = torch.randint(2, weights.shape) * 2 - 1
    return edges, weights + residual * signs * (torch.rand(weights.shape) < residual)


def on_pairs(edges: torch.Tensor, weights: torch.Tensor, residual: float) -> tuple:
    """Add as many errors of ±``residual``, but between random nodes and in both directions."""
    pairs = torch.randint(int(edges.max()) + 1, (2, int(len(weights) * residual / 2)))
    errors = residual * (torch.randint(2, (pairs.numel(),)) * 2 - 1)
    return torch.cat([edges, pairs, pairs.flip(0)], 1), torch.cat([weights, errors])


def train(layer: torch.nn.Module, inputs: tuple, y: torch.Tensor, steps: int) -> np.ndarray:
    """Return the training loss and the test accuracy before each step and after the last."""
    optimizer, curve = torch.optim.Adam(layer.parameters(), lr=0.05), []
    for _ in range(steps + 1):
        out = layer(*inputs)
        loss = torch.nn.functional.cross_entropy(out[:TRAIN_NODES], y[:TRAIN_NODES])
        curve.append((loss.item(), (out.argmax(1) == y)[TRAIN_NODES:].float().mean().item()))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    return np.array(curve)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--steps", type=int, default=200)
    args = parser.parse_args()
    x, y, edges, weights = load(Path(os.environ.get("QGNN_DATA", "datasets")) / "qgcn-paper")
    loops = torch.arange(len(x)).repeat(2, 1)

    def quantum(blocks: int = 10) -> QGCLConv:
        return QGCLConv(16, 7, blocks, readout="probability", normalize=False)

    # Each row holds the paper's accuracy, its row in the figure, and what builds layer and graph.
    rows = {
        "classical": (PAPER_GCN, None, lambda: (GCNConv(16, 7, normalize=False), edges, weights))
    }
    for blocks, paper in BLOCKS.items():
        rows[f"{blocks} blocks"] = paper, 0, lambda b=blocks: (quantum(b), edges, weights)
    for e, paper in RESIDUALS.items():
        rows[f"residual {e}, edges"] = (
            paper,
            None,
            lambda e=e: (quantum(), *on_edges(edges, weights, e)),
        )
        rows[f"residual {e}, pairs"] = (
            paper,
            1,
            lambda e=e: (quantum(), *on_pairs(edges, weights, e)),
        )
    rows["no adjacency"] = PAPER_NO_ADJACENCY, 1, lambda: (quantum(), loops, None)

    figure, axes = panels(2, 2)
    print(f"{'':20} {'qgnn':>13} {'paper':>7}   (test accuracy, seeds 0 to {args.seeds - 1})")
    for name, (paper, panel, build) in rows.items():
        curves = []
        for seed in range(args.seeds):
            torch.manual_seed(seed)
            layer, *graph = build()
            curves.append(train(layer, (x, *graph), y, args.steps))
        last = np.array(curves)[:, -1, 1]
        print(f"{name:20} {mean_and_deviation(last)}  {paper:6.3f}", flush=True)
        if panel is not None:
            for column, label in enumerate(("training loss", "test accuracy")):
                axes[panel, column].plot(np.mean(curves, 0)[:, column], label=name)
                axes[panel, column].set(xlabel="step", ylabel=label)
            axes[panel, 1].legend(loc="lower right")
    save(figure, "chen_fig8")


if __name__ == "__main__":
    main()
