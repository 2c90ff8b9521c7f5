"""The pairs that a model learns from and is scored on, for missing links or for edges' targets."""

import numpy as np
import torch
from torch import Tensor

from qgnn._support.messages import Message
from qgnn.data._pairs import TRAIN, NonEdges, pair_hashes, pair_keys, split_pairs
from qgnn.data._splits import RandomSplit
from qgnn.data._targets import FLAGS, Targets


class PairRows:
    """Pairs ``[2, P]`` with their targets, and each pair's stage, which is -1 without a target."""

    def __init__(self, pairs: np.ndarray, targets: Targets, stages: np.ndarray) -> None:
        self.pairs, self.targets, self.stages = pairs, targets, stages

    def count(self, stage: int) -> int:
        return int((self.stages == stage).sum())

    def of(self, stage: int, random: np.random.RandomState) -> tuple[np.ndarray, Tensor]:
        """Return the pairs and the targets of one pass through a stage."""
        picked = self.stages == stage
        return self.pairs[:, picked], self.targets.rows(torch.from_numpy(picked))

    def are_held_out(self, edges: np.ndarray, size: int) -> np.ndarray:
        """Return which edges join a pair of the validation or test set, in either direction."""
        held_out = self.pairs[:, self.stages > TRAIN]
        return np.isin(pair_keys(edges, size), pair_keys(held_out, size))


class MissingLinks(PairRows):
    """A graph's edges with the target 1, and as many pairs without an edge with the target 0.

    The negative samples for validation and testing are fixed. Those for training are drawn for each
    pass, and are never among the fixed ones. Otherwise a model could tell a held-out edge from a
    held-out negative sample by its never having been one in training.
    """

    def __init__(
        self,
        edges: np.ndarray,
        of_nodes: np.ndarray,
        sides: np.ndarray | None,
        directed: bool,
        split: RandomSplit,
    ) -> None:
        val_share, test_share, seed = split
        self._sides = sides
        links, hashes = _distinct_links(edges, of_nodes, sides, directed, seed)
        stages = split_pairs(hashes, val_share, test_share, "pair(s) of nodes joined by an edge")
        is_held_out = stages != TRAIN
        count = int(is_held_out.sum())
        self._non_edges = NonEdges(edges, of_nodes.argsort(), sides)
        if len(self._non_edges) < (needed := max(2 * count, 1)):
            raise ValueError(
                f"The graph is too dense to split. Only {len(self._non_edges):,} pair(s) of nodes "
                f"lack an edge, and {needed:,} are needed as negative samples. "
                + Message(
                    "Remove the weakest edges, lower `val_share` and `test_share`, or pass "
                    "`target` to predict a column of the edges, such as their weight."
                )
            )
        negatives = self._non_edges.hold_out(count, np.random.RandomState(seed))
        y = torch.cat([torch.ones(len(stages), 1), torch.zeros(count, 1)]).double()
        super().__init__(
            np.hstack([links, self._directed_like(negatives, links[:, is_held_out])]),
            Targets(FLAGS, y, ["link"]),
            np.append(stages, stages[is_held_out]),
        )

    def count(self, stage: int) -> int:
        return super().count(stage) * (2 if stage == TRAIN else 1)

    def of(self, stage: int, random: np.random.RandomState) -> tuple[np.ndarray, Tensor]:
        links, y = super().of(stage, random)
        if stage != TRAIN:
            return links, y
        negatives = self._directed_like(self._non_edges.draw(len(y), random), links)
        return np.hstack([links, negatives]), torch.cat([y, torch.zeros_like(y)])

    def _directed_like(self, negatives: np.ndarray, links: np.ndarray) -> np.ndarray:
        """Start each negative sample on its link's side, so that the side gives nothing away."""
        if self._sides is None:
            return negatives
        return np.where(self._sides[links[0]] == 1, negatives[::-1], negatives)


def _distinct_links(
    edges: np.ndarray, of_nodes: np.ndarray, sides: np.ndarray | None, directed: bool, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each edge between two different nodes once, in the order of the returned hashes."""
    links = edges[:, edges[0] != edges[1]]
    links = links[:, np.unique(pair_keys(links, len(of_nodes), directed), return_index=True)[1]]
    hashes = pair_hashes(links, of_nodes, seed)
    if not directed:
        # Which node comes first must be as random as it is in a negative sample.
        is_reversed = (of_nodes[links[0]] < of_nodes[links[1]]) ^ (hashes % 2 == 1)
        links = np.where(is_reversed if sides is None else sides[links[0]] == 1, links[::-1], links)
    order = np.lexsort((of_nodes[links[0]], hashes))
    return links[:, order], hashes[order]
