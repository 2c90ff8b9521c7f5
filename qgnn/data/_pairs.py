"""Split the pairs of a graph's nodes, and draw pairs that no edge joins, without an N x N table.

Both depend on the nodes' names and not on their numbers, so a file keeps its split if its rows are
reordered.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from qgnn._support.messages import Message
from qgnn.data._splits import held_out_count

STAGES = "train", "val", "test"
TRAIN, VAL, TEST = range(3)


def node_hashes(names: Sequence[Any]) -> np.ndarray:
    return pd.util.hash_array(np.array(list(map(str, names)), object), categorize=False)


def pair_hashes(pairs: np.ndarray, of_nodes: np.ndarray, seed: int = 0) -> np.ndarray:
    """Return a pseudo-random number for each pair ``[2, P]``, the same in either direction."""
    low, high = np.sort(of_nodes[pairs], 0)
    return pd.util.hash_array(pd.util.hash_array(low + np.uint64(seed)) + high)


def pair_keys(pairs: np.ndarray, size: int, ordered: bool = False) -> np.ndarray:
    """Return a number that only the same pair has."""
    first, second = pairs if ordered else np.sort(pairs, 0)
    return first.astype(np.int64) * size + second


def split_pairs(hashes: np.ndarray, val_share: float, test_share: float, what: str) -> np.ndarray:
    """Return each pair's stage. The repeats and the reverse of a pair have the same stage.

    The pairs of lowest hash are held out, so most of them still are after edges have been added.
    """
    distinct, ranks = np.unique(hashes, return_inverse=True)
    count = len(distinct)
    n_val, n_test = held_out_count(val_share, count), held_out_count(test_share, count)
    if count <= n_val + n_test:
        raise ValueError(
            f"The graph is too small to split. It has {count:,} {what}, and holding out {n_val:,} "
            f"for validation and {n_test:,} for testing leaves none to train on. "
            + Message("Pass a larger graph, or lower `val_share` and `test_share`.")
        )
    return np.where(ranks < n_test, TEST, np.where(ranks < n_test + n_val, VAL, TRAIN))


class NonEdges:
    """The pairs of two different nodes that no edge joins, in either direction.

    They are the free cells of a table with a row for each source and a column for each target. Only
    the taken cells are stored. A draw picks the r-th free cell, so it takes the same time at any
    density.

    Args:
        edges: The pairs ``[2, E]`` that are never drawn.
        order: All the nodes, in an order that does not depend on the file's.
        sides: If the graph is two-sided, each node's side. Pairs then lead from side 0 to side 1.
    """

    def __init__(self, edges: np.ndarray, order: np.ndarray, sides: np.ndarray | None) -> None:
        self._size, self._is_square = len(order), sides is None
        self._ends = [order if sides is None else order[sides[order] == side] for side in (0, 1)]
        self._places = np.full((2, len(order)), -1, np.int64)
        for places, nodes in zip(self._places, self._ends, strict=True):
            places[nodes] = np.arange(len(nodes))
        self._taken = np.empty(0, np.int64)
        self._take(np.hstack([edges, np.stack([order, order])]))

    def __len__(self) -> int:
        """The number of pairs, each counted in one direction."""
        return self._free_cells // 2 if self._is_square else self._free_cells

    def draw(self, count: int, random: np.random.RandomState) -> np.ndarray:
        """Return ``[2, count]`` pairs, drawn uniformly and with replacement."""
        ranks = random.randint(self._free_cells, size=count, dtype=np.int64)
        cells = ranks + np.searchsorted(self._free_before, ranks, "right")
        rows, columns = np.divmod(cells, len(self._ends[1]))
        return np.stack([self._ends[0][rows], self._ends[1][columns]])

    def hold_out(self, count: int, random: np.random.RandomState) -> np.ndarray:
        """Return ``[2, count]`` different pairs, which no later draw gives in either direction."""
        found = np.empty((2, 0), np.int64)
        while (missing := count - found.shape[1]) > 0:
            drawn = self.draw(missing, random)
            first = np.unique(pair_keys(drawn, self._size), return_index=True)[1]
            self._take(drawn)
            found = np.hstack([found, drawn[:, np.sort(first)]])
        return found

    @property
    def _free_cells(self) -> int:
        return len(self._ends[0]) * len(self._ends[1]) - len(self._taken)

    def _take(self, pairs: np.ndarray) -> None:
        sources, targets = np.hstack([pairs, pairs[::-1]])
        rows, columns = self._places[0, sources], self._places[1, targets]
        cells = (rows * len(self._ends[1]) + columns)[(rows >= 0) & (columns >= 0)]
        cells = np.sort(np.append(self._taken, cells))
        self._taken = cells[np.diff(cells, prepend=-1) > 0]
        self._free_before = self._taken - np.arange(len(self._taken))
