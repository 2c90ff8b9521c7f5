"""Find each node's best new links, a block of nodes at a time and so without an N x N table."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from qgnn._support.memory import require_memory


def best_new_links(
    logits_of: Callable[[Tensor, Tensor], Tensor],
    embeddings: Tensor,
    edges: Tensor,
    sides: Tensor | None,
    top: int,
    pairs_per_block: int,
) -> tuple[Tensor, Tensor]:
    """Return the pairs ``[2, P]`` and their logits ``[P, 1]``, by node and from best to worst.

    ``logits_of`` maps two sets of embeddings to the table of their pairs. A node is never paired
    with itself, with a node of its own side, or with one that ``edges`` join it to either way.
    """
    size, device = len(embeddings), embeddings.device
    what = f"A list of {top:,} links for each of {size:,} nodes"
    require_memory(300 * size * min(top, size), what, "Ask for fewer")
    joined = sp.coo_array((np.ones(edges.shape[1], bool), edges.numpy(force=True)), (size, size))
    joined = sp.csr_array(joined + joined.T + sp.eye_array(size, dtype=bool))
    every = torch.arange(size)
    groups = [every] if sides is None else [every[sides.cpu() == side] for side in (0, 1)]
    pairs, logits = [], []
    for sources, targets in zip(groups, reversed(groups), strict=True):
        taken, candidates = joined[:, targets.numpy()], embeddings[targets.to(device)]
        for block in sources.split(max(1, pairs_per_block // max(1, len(targets)))):
            table = logits_of(embeddings[block.to(device)], candidates)
            if not table.sum().isfinite() and not table.isfinite().all():
                raise FloatingPointError("A score is not finite. Check the features and weights.")
            rows, columns = torch.from_numpy(np.array(taken[block.numpy()].nonzero())).to(device)
            table[rows, columns] = -torch.inf
            best, places = (each.cpu() for each in table.topk(min(top, len(targets))))
            is_new = best > -torch.inf
            ends = torch.stack([block[:, None].expand_as(places), targets[places]])
            pairs.append(ends[:, is_new])
            logits.append(best[is_new])
    found = torch.cat(pairs, 1)
    order = found[0].argsort(stable=True)
    return found[:, order], torch.cat(logits)[order, None]
