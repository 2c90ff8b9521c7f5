"""Random graphs and point sets, as used in the papers' experiments."""

from functools import partial

import networkx as nx
import numpy as np
import torch
from sklearn import datasets
from torch_geometric.data import Data
from torch_geometric.utils import to_undirected

from qgnn._support.checks import check_choice, check_count, check_range
from qgnn._support.random import checked_seed
from qgnn._support.sparse import csr_tensor
from qgnn.data._splits import split_by_fraction

POINT_SETS = {
    "s_curve": datasets.make_s_curve,
    "swiss_roll": datasets.make_swiss_roll,
    "moons": partial(datasets.make_moons, noise=0.05),
    "blobs": partial(datasets.make_blobs, centers=[[0, 0], [8, 0], [4, 7]]),
}


def planted_communities(
    num_nodes: int = 32,
    p_in: float = 0.7,
    p_out: float = 0.05,
    communities: int = 2,
    *,
    val_share: float = 0.0,
    test_share: float = 0.25,
    seed: int = 0,
) -> Data:
    """Generate a random graph with communities of equal size (a planted partition model).

    This is the graph of section 4.1 of Thabet and Hullo. The nodes are shuffled, so that a node's
    index does not reveal its community.

    Args:
        num_nodes: The number of nodes N.
        p_in: The probability of an edge between two nodes of the same community.
        p_out: The probability of an edge between two nodes of different communities.
        communities: The number of communities.
        val_share: The fraction of each community in ``val_mask``.
        test_share: The fraction of each community in ``test_mask``. The rest is in ``train_mask``.
        seed: The seed of the edges, the shuffle and the split.

    Returns:
        A PyG ``Data`` with ``edge_index``, each node's community ``y`` ``[N]``, the three masks,
        and one-hot features ``x`` ``[N, N]``, which are sparse above 1,024 nodes.

    >>> int(planted_communities(32).test_mask.sum())
    8
    """
    check_count("communities", communities)
    check_count("num_nodes", num_nodes, communities)
    check_range("p_in", p_in, 0, 1)
    check_range("p_out", p_out, 0, 1)
    places = np.array_split(np.random.RandomState(seed).permutation(num_nodes), communities)
    graph = nx.random_partition_graph(
        [len(members) for members in places], p_in, p_out, seed=checked_seed(seed)
    )
    place, y = torch.from_numpy(np.concatenate(places)), torch.zeros(num_nodes, dtype=torch.long)
    for label, members in enumerate(places):
        y[members] = label
    edges = place[torch.tensor(list(graph.edges), dtype=torch.long).view(-1, 2).T]
    masks = split_by_fraction(y, val_share, test_share, seed)
    return Data(
        one_hot_features(num_nodes), to_undirected(edges, num_nodes=num_nodes), y=y, **masks
    )


def make_points(name: str, num_points: int = 256, seed: int = 0) -> Data:
    """Generate one of scikit-learn's point sets, for manifold learning or clustering.

    Args:
        name: ``"s_curve"`` or ``"swiss_roll"``, which are surfaces in three dimensions, or
            ``"moons"`` or ``"blobs"``, which are two and three clusters in the plane.
        num_points: The number of points N.
        seed: The seed of the points.

    Returns:
        A PyG ``Data`` without edges. ``x`` ``[N, D]`` holds the points in double precision. ``y``
        ``[N]`` holds each point's position along the surface, or its cluster.

    >>> make_points("swiss_roll", 32).x.shape
    torch.Size([32, 3])
    """
    check_choice("The point set", name, POINT_SETS)
    check_count("num_points", num_points)
    x, y = POINT_SETS[name](num_points, random_state=seed)
    return Data(torch.from_numpy(np.ascontiguousarray(x)), y=torch.from_numpy(y))


def one_hot_features(num_nodes: int, columns: torch.Tensor | None = None) -> torch.Tensor:
    """Return the identity, or else a one in each node's entry of ``columns``. Sparse if large."""
    steps = torch.arange(num_nodes + 1)
    columns = steps[:-1] if columns is None else columns
    if num_nodes <= 1024:
        return torch.eye(num_nodes)[columns]
    return csr_tensor(steps, columns, torch.ones(num_nodes), (num_nodes, num_nodes))
