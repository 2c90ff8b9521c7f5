"""Recognise the nodes of a model's training graph in a file that lists them in another order.

One-hot features and a random split follow the nodes' numbers, and those follow the file's rows. A
model's record therefore holds the training order, as each node's rank among the sorted names.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from torch_geometric.data import Data

from qgnn._support.digests import short_digest


class NodeOrder(NamedTuple):
    """The nodes in training order, or in the graph's order if the model has not seen them.

    Attributes:
        nodes: The graph's nodes in that order.
        digest: A hash of their names in that order.
        ranks: What the record stores. It is empty if the names are sorted already.
    """

    nodes: np.ndarray
    digest: str
    ranks: str


def node_order(graph: Data, record: dict[str, Any]) -> NodeOrder:
    as_given = np.arange(graph.num_nodes)
    if "node_names" not in graph:
        return NodeOrder(as_given, _digest([graph.num_nodes]), "")
    names = list(map(str, graph.node_names))
    # Shorter names come first, so that whole numbers are sorted by value.
    by_name = np.array(sorted(as_given.tolist(), key=lambda n: (len(names[n]), names[n])), int)
    if (digest := _digest(names)) != (wanted := record.get("source", digest)):
        stored = record.get("node_order", "")
        ranks = np.array(stored.split(), int) if stored else as_given
        if len(ranks) == len(names) and _digest([names[n] for n in by_name[ranks]]) == wanted:
            return NodeOrder(by_name[ranks], wanted, stored)
    is_sorted = np.array_equal(by_name, as_given)
    return NodeOrder(as_given, digest, "" if is_sorted else " ".join(map(str, by_name.argsort())))


def _digest(names: Sequence[Any]) -> str:
    return short_digest("\n".join(map(str, names)).encode())
