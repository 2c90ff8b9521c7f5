"""What TensorBoard shows of one call of a convolution."""

from contextlib import suppress
from typing import Any

from torch import Tensor

from qgnn._support.memory import MemoryLimitError, capped_at
from qgnn._support.sparse import is_sparse
from qgnn.nn._circuit.figures import resource_figures
from qgnn.sim._tracing.trace import NotACircuitError

# Counting gates takes seconds on more edges, and on a graph with hubs more memory than a whole fit.
_MOST_COUNTED_EDGES = 200_000
_MOST_COUNTING_BYTES = 3e8


def circuit_figures(
    conv: Any, x: Any, edge_index: Any, edge_weight: Any, with_resources: bool
) -> dict[str, float]:
    if isinstance(edge_index, Tensor) and not is_sparse(edge_index):
        with_resources &= edge_index.shape[1] <= _MOST_COUNTED_EDGES
    figures = {}
    # A layer can train although its circuit is too large to count, or its ansatz is not a circuit.
    with suppress(MemoryLimitError, NotACircuitError):
        figures["success_probability"] = conv.success_probability(x, edge_index, edge_weight)
        if conv.powers is not None:
            graph = conv._graph(edge_index, edge_weight, x.shape[-2], x)
            figures["alpha"] = float(graph.alphas(None))
        if with_resources:
            with capped_at(_MOST_COUNTING_BYTES):
                figures |= resource_figures(conv.resources(edge_index, edge_weight, x.shape[-2]))
    return figures
