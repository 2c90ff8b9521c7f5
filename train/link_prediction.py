"""Predict Cora's held-out citations with a graph autoencoder whose layers are quantum."""

from collections.abc import Callable
from functools import partial

import torch
import torch_geometric.transforms as T
from torch_geometric.nn import GAE, Sequential

from qgnn.data import load_dataset
from qgnn.nn import QGCLConv

Conv = Callable[[int, int], torch.nn.Module]


def link_prediction(first: Conv, last: Conv, epochs: int = 200) -> tuple[float, float]:
    """Return the validation and test AUC of the epoch that is best on validation."""
    split = T.RandomLinkSplit(
        0.05, 0.1, is_undirected=True, split_labels=True, add_negative_train_samples=False
    )
    train, *held_out = split(T.NormalizeFeatures()(load_dataset("cora")))
    layers = [(first(1433, 32), "x, e -> x"), torch.nn.ReLU(), (last(32, 16), "x, e -> x")]
    model, x = GAE(Sequential("x, e", layers)), train.x.to_sparse_csr()
    optimizer, scores = torch.optim.Adam(model.parameters(), 0.01), []
    for epoch in range(epochs):
        optimizer.zero_grad()
        model.recon_loss(model.encode(x, train.edge_index), train.pos_edge_label_index).backward()
        optimizer.step()
        if (epochs - epoch) % 10 == 1:
            with torch.no_grad():
                val, test = (
                    model.test(
                        model.encode(x, split.edge_index),
                        split.pos_edge_label_index,
                        split.neg_edge_label_index,
                    )[0]
                    for split in held_out
                )
            scores.append((val, test))
    return max(scores, key=lambda pair: pair[0])


if __name__ == "__main__":
    torch.manual_seed(0)
    quantum = partial(QGCLConv, ansatz="auto")
    print(f"Test AUC {link_prediction(quantum, quantum)[1]:.1%}")
