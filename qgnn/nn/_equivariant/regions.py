"""Which nodes each circuit holds: a whole graph, or the light cone of one node.

After L layers of edges, a node's outcome depends only on the nodes within L edges of it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from qgnn._support.memory import require_memory

# A graph up to this size is one circuit, even if its cones are quicker to simulate.
_MOST_ALWAYS_WHOLE = 12


class Regions(NamedTuple):
    """Circuits of one width, one for each row of ``nodes``.

    For light cones, each row starts with the cone's centre, and ``hops`` holds distances from it.
    """

    nodes: np.ndarray
    hops: np.ndarray | None


def regions_of(
    edges: np.ndarray, batch: np.ndarray, layers: int, light_cone: bool | None
) -> list[Regions]:
    """With ``light_cone=None``, a graph is split into cones if they need fewer amplitudes."""
    sizes = np.bincount(batch)
    by_cones = sizes > _MOST_ALWAYS_WHOLE if light_cone is None else np.full(len(sizes), light_cone)
    found = []
    if by_cones.any():
        cones = _cones(edges, len(batch), layers)
        widths = np.diff(cones.indptr)
        if light_cone is None and layers > 1:
            amplitudes = np.bincount(batch, 2.0 ** widths.clip(max=500), len(sizes))
            by_cones &= amplitudes < 2.0 ** sizes.clip(max=1000)
        for width in np.unique(widths[by_cones[batch]]):
            rows = np.flatnonzero(by_cones[batch] & (widths == width))
            entries = cones.indptr[rows, None] + np.arange(width)
            entries = np.take_along_axis(entries, (-cones.data[entries]).argsort(1, "stable"), 1)
            found.append(
                Regions(cones.indices[entries].astype(int), layers + 1 - cones.data[entries])
            )
    firsts = sizes.cumsum() - sizes
    for size in np.unique(sizes[~by_cones & (sizes > 0)]):
        found.append(Regions(firsts[~by_cones & (sizes == size), None] + np.arange(size), None))
    return found


def _cones(edges: np.ndarray, size: int, layers: int) -> sp.csr_array:
    """Return the matrix whose entry (i, j) is L + 1 - distance(i, j), where that is positive."""
    arcs = sp.csr_array((np.ones(edges.shape[1], bool), tuple(edges)), (size, size))
    ball = sp.eye_array(size, dtype=bool, format="csr")
    step, nearness = arcs + arcs.T + ball, ball.astype(int)
    for _ in range(layers):
        most = np.minimum(ball @ np.diff(step.indptr), size).sum()
        require_memory(24 * most, f"The light cones of {size:,} nodes", "Use fewer layers")
        ball = ball @ step
        nearness = nearness + ball
    return sp.csr_array(nearness)
