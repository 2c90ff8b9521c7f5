"""Decide which graphs are one circuit and which are light cones, and refuse what cannot fit."""

import numpy as np

from qgnn._support.memory import require_memory
from qgnn.backends._backend import Backend
from qgnn.backends._graph.request import PROPAGATION, GraphRequest
from qgnn.backends._graph.simulation import state_bytes
from qgnn.backends._shortcuts import Needs
from qgnn.sim._description.graph.regions import Regions, light_cones, whole_graphs

# A graph up to this size is one circuit, even if its cones are quicker to simulate.
_MOST_ALWAYS_WHOLE = 12
# Gate noise needs a density matrix, so its limit is lower.
_MOST_WHOLE_WITH_NOISE = 10


def divide(backend: Backend, request: GraphRequest) -> list[Regions]:
    """Return regions that together give every output, the widest first."""
    topology = request.circuit.topology
    by_cones, undecided = _choices(backend, request)
    groups = [
        regions
        for centre in request.centres
        for regions in _cones(backend, request, centre, by_cones)
    ]
    # The cones of a single layer are always taken, since they have a closed form.
    if undecided.any() and not all(has_closed_form(request, centre) for centre in request.centres):
        # The entries of a state vector, or of a density matrix.
        base, entries = 4.0 if simulates_gate_noise(backend) else 2.0, np.zeros(topology.n_graphs)
        for regions in groups:
            np.add.at(entries, _graphs_of(regions), base ** min(regions.width, 250))
        by_cones &= ~undecided | (entries < base ** topology.sizes.clip(max=500))
        groups = [regions[by_cones[_graphs_of(regions)]] for regions in groups]
    groups = [*filter(len, groups), *whole_graphs(topology, ~by_cones)]
    groups.sort(key=lambda regions: -regions.width)
    for regions in groups:
        _require_room(backend, request, regions.centre, regions.owners[0], regions.width)
    if groups and simulates_gate_noise(backend) and not request.is_built_in:
        _require_room_for_noise(backend, request, groups)
    return groups


def has_closed_form(request: GraphRequest, centre: int) -> bool:
    """A node's cone of one layer is a star, on which belief propagation is exact at any degree."""
    return centre == 1 and request.depth <= 1


def simulates_gate_noise(backend: Backend) -> bool:
    return backend.takes_shortcuts and backend._shortcut_conditions.noise._affects_gates


def _choices(backend: Backend, request: GraphRequest) -> tuple[np.ndarray, np.ndarray]:
    """Return which graphs take light cones, and which of those may still be cheaper whole."""
    topology = request.circuit.topology
    by_cones = np.full(topology.n_graphs, bool(request.light_cone))
    undecided = np.full(topology.n_graphs, False)
    if request.light_cone is not None or request.counts_ones:
        return by_cones, undecided
    small = _MOST_WHOLE_WITH_NOISE if simulates_gate_noise(backend) else _MOST_ALWAYS_WHOLE
    firsts = np.cumsum([0, *topology.sizes])
    starts = topology.edges[0].searchsorted(firsts)
    for graph, size in enumerate(topology.sizes.tolist()):
        if backend._widest_circuit is not None and size > backend._widest_circuit:
            by_cones[graph] = True
        elif size > small:
            edges = topology.edges[:, starts[graph] : starts[graph + 1]] - firsts[graph]
            by_cones[graph] = undecided[graph] = not backend._suits_whole_graph(
                size, edges, request.depth
            )
    return by_cones, undecided


def _cones(
    backend: Backend, request: GraphRequest, centre: int, graphs: np.ndarray
) -> list[Regions]:
    topology = request.circuit.topology
    owners = np.flatnonzero(graphs[topology.batch[topology.centres(centre)[:, 0]]])

    def check(owner: int, width: int) -> None:
        _require_room(backend, request, centre, owner, width, " or more")

    return list(light_cones(topology, centre, owners, request.depth, check))


def _graphs_of(regions: Regions) -> np.ndarray:
    return regions.topology.batch[regions.nodes[:, 0]]


def _require_room(
    backend: Backend, request: GraphRequest, centre: int, owner: int, width: int, or_more: str = ""
) -> None:
    if has_closed_form(request, centre) and Needs.NO_GATES in backend._granted_needs:
        return
    approximately = f"approximate it with {PROPAGATION}"
    if centre:
        nodes = " and ".join(map(str, request.circuit.topology.centres(centre)[owner]))
        what = f"The light cone of node{'s' * (centre - 1)} {nodes}, with {width:,} nodes{or_more},"
        remedy = f"Use fewer layers, or {approximately}"
    else:
        what, remedy = f"A graph of {width:,} nodes", f"Use light cones, or {approximately}"
    if request.counts_ones:
        remedy = (
            "Counting ones needs all nodes in one circuit. Measure each node (measure='Z', or "
            f"readout='node'), on light cones or with {PROPAGATION}"
        )
    if backend.takes_shortcuts:
        require_memory(state_bytes(request, width), what, remedy)
    elif (most := backend._widest_circuit) is not None and width > most:
        raise ValueError(
            f"{what} is wider than the {most} qubits of {backend!r}. {remedy}. A device with more "
            "qubits may also do."
        )


def _require_room_for_noise(backend: Backend, request: GraphRequest, groups: list[Regions]) -> None:
    """Autograd keeps two density matrices for every gate of every circuit."""
    circuit, widest = request.circuit, groups[0].width
    n_bytes = 64 * 4.0 ** min(widest, 499)
    stores = backend._choose_route(circuit.needs_gradient, False, Needs(0), request.diff_method)
    if stores:
        entries = sum(len(each) * each.width * 4.0 ** min(each.width, 400) for each in groups)
        n_bytes += 32 * circuit.n_circuits * len(circuit.steps) * entries
    what = f"Simulating gate noise on up to {widest:,} qubits" + ", with gradients," * stores
    require_memory(n_bytes, what, "Use fewer layers or graphs")
