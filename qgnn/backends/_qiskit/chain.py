"""Order qubits along the chain of a matrix-product state.

Each two-qubit rotation across a link of the chain can double that link's bond dimension, so an
order is good if few pairs of qubits span any one link.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph


class Chain(NamedTuple):
    """Each qubit's place, and the most pairs that span one link."""

    places: np.ndarray
    cut: int


def chain_for(n_qubits: int, pairs: np.ndarray) -> Chain:
    """Return the best of the given order, a breadth-first one and a depth-first one."""
    joined = sp.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (n_qubits, n_qubits))
    joined = joined + joined.T
    narrow = csgraph.reverse_cuthill_mckee(joined, symmetric_mode=True)
    _, components = csgraph.connected_components(joined, directed=False)
    starts = narrow[np.unique(components[narrow], return_index=True)[1]]
    deep = np.concatenate([_small_branches_first(joined, start) for start in starts])
    options = (order.argsort() for order in (np.arange(n_qubits), narrow, deep))
    return min((Chain(places, _cut(places, pairs)) for places in options), key=lambda c: c.cut)


def _small_branches_first(joined: sp.csr_array, start: int) -> list[int]:
    """Walk a depth-first tree. A branch that waits spans the chain, so the long ones go last."""
    nodes, parents = csgraph.depth_first_order(joined, start)
    sizes, children = dict.fromkeys(nodes, 1), defaultdict(list)
    for node in nodes[:0:-1]:
        sizes[parents[node]] += sizes[node]
        children[parents[node]].append(node)
    order, waiting = [], [start]
    while waiting:
        order.append(waiting.pop())
        waiting += sorted(children[order[-1]], key=lambda child: -sizes[child])
    return order


def _cut(places: np.ndarray, pairs: np.ndarray) -> int:
    opened, closed = (np.bincount(end, minlength=len(places)) for end in np.sort(places[pairs], 0))
    return int((opened - closed).cumsum().max())
