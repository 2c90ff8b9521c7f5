"""Graphs that come with scikit-learn and PyG, and need no download."""

import numpy as np
import torch
from sklearn.datasets import load_digits
from sklearn.neighbors import kneighbors_graph
from torch_geometric.data import Data
from torch_geometric.datasets import KarateClub
from torch_geometric.utils import from_scipy_sparse_matrix, to_undirected

from qgnn.data._splits import split_per_class


def digits() -> Data:
    """Return scikit-learn's 8×8 digits as a graph that joins each image to its ten nearest.

    Twenty nodes of each class are for training, 500 for validation, and the rest for testing.
    """
    pixels, labels = load_digits(return_X_y=True)
    # Pixel distances tie often. The jitter settles ties the same way on every machine.
    jitter = np.random.RandomState(0).uniform(0, 1e-4, pixels.shape)
    edges, _ = from_scipy_sparse_matrix(kneighbors_graph(pixels + jitter, n_neighbors=10))
    x, y = torch.tensor(pixels / 16, dtype=torch.float32), torch.tensor(labels)
    return Data(x, to_undirected(edges), y=y, **split_per_class(y, 20, 500))


def karate() -> Data:
    """Return the karate club: one node of each class for training, and ten for validation."""
    club = KarateClub()[0]
    others = (~club.train_mask).cumsum(0) * ~club.train_mask
    club.val_mask = (others > 0) & (others % 3 == 0)
    club.test_mask = ~(club.train_mask | club.val_mask)
    return club
