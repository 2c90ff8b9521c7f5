"""Find qubits of a device on which a graph's gates need no swaps."""

import numpy as np
import rustworkx as rx
from qiskit.transpiler import Target

# The search is exponential at worst. This stops it after some tens of milliseconds.
_MOST_STEPS = 100_000


def placement_on(target: Target, n_nodes: int, edges: np.ndarray) -> list[int] | None:
    """Return each node's qubit, or None if no placement was found."""
    if (coupling := target.build_coupling_map()) is None:
        return None
    graph, device = rx.PyGraph(), coupling.graph.to_undirected(multigraph=False)
    graph.add_nodes_from(range(n_nodes))
    graph.add_edges_from_no_data(list(map(tuple, edges.T.tolist())))
    if all(device.has_edge(*edge) for edge in graph.edge_list()):
        return list(range(n_nodes))
    matches = rx.vf2_mapping(
        device, graph, id_order=False, subgraph=True, induced=False, call_limit=_MOST_STEPS
    )
    node_of = next(matches, None)
    return None if node_of is None else sorted(node_of.keys(), key=node_of.__getitem__)
