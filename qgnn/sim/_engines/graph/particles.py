"""Simulate a batch of graphs on the placements of their particles, with one row for each circuit.

Every graph is a system of the sector, or several if its circuits differ in their particles. In
terms of the occupations n_i = (1 - Z_i)/2, and up to a constant for each graph,

    Σ z_i·Z_i + Σ zz_ij·Z_i·Z_j = -2·Σ (z_i + Σ_j zz_ij)·n_i + 4·Σ zz_ij·n_i·n_j.
"""

from collections.abc import Collection
from itertools import dropwhile

import numpy as np
import torch
from torch import Tensor

from qgnn._support.caches import cached
from qgnn._support.lanes import BYTES
from qgnn.sim._description.graph.circuit import GraphGates, Step
from qgnn.sim._description.graph.layouts import layouts_by_shape
from qgnn.sim._description.graph.regions import whole_graphs
from qgnn.sim._description.graph.topology import Topology
from qgnn.sim._engines.evolution.chebyshev import evolved
from qgnn.sim._engines.graph.arithmetic import sums_at_nodes
from qgnn.sim._engines.particles.gates import with_xy_gates
from qgnn.sim._engines.particles.hops import Hops
from qgnn.sim._engines.particles.sector import BYTES_PER_MEMBER, Sector

# These multiples of one real number for each amplitude are measured.
_COPIES, _KEPT_BY_EACH_STEP, _COPIES_OF_PAIRS = 24, 18, 12
_WORKING_VECTORS = 4


def n_particles(circuit: GraphGates) -> np.ndarray:
    """Return the number of particles ``[graphs, circuits]``."""
    assert circuit.particles is not None
    running = np.pad(circuit.particles.cumsum(0), ((1, 0), (0, 0)))
    return np.diff(running[np.cumsum([0, *circuit.topology.sizes])], axis=0)


def sector_of(circuit: GraphGates) -> Sector:
    return _sector(circuit.topology, n_particles(circuit).tobytes())


def particle_bytes(circuit: GraphGates, observables: Collection[str]) -> float:
    """Return about how much memory the simulation takes, with its gradient if one is needed."""
    sector, steps = sector_of(circuit), _after_the_start(circuit)
    n_occupied = sector.n_members(circuit.topology.centres(1), 1)
    n_members = n_occupied + sector.n_members(circuit.topology.edges.T, 1) * bool(steps)
    copies = _COPIES + _KEPT_BY_EACH_STEP * len(steps) * circuit.needs_gradient
    n_flipped = 0.0
    if flipping := {"XX", "YY"}.intersection(observables):
        n_flipped = len(flipping) * sector.n_members(circuit.topology.centres(2), 1)
    per_circuit = copies * sector.size + 2 * n_occupied + _COPIES_OF_PAIRS * n_flipped
    n_bytes = circuit.n_circuits * per_circuit * circuit.zero.element_size()
    # The series of several circuits works on whole vectors, however few of their lanes it fills.
    n_bytes += _WORKING_VECTORS * BYTES * sector.size * (circuit.n_circuits > 1)
    return n_bytes + BYTES_PER_MEMBER * (n_members + n_flipped)


def final_states(circuit: GraphGates) -> Tensor:
    """Return the complex amplitudes ``[circuits, placements]``, up to each graph's phase."""
    sector, topology = sector_of(circuit), circuit.topology
    states = _first_states(circuit, sector).to(circuit.zero) + 0j
    for step in _after_the_start(circuit.with_cz_as_phase):
        if not step.moves_particles:
            energies = _energies(step, circuit, sector)
            states = states * torch.polar(torch.ones_like(energies), -energies)
            continue
        hops = sector.groups(topology.edges.T, 1, by_owner=bool(step.direction))
        if step.direction:
            angles = step.angles[0].T.expand(-1, topology.n_edges)
            states = with_xy_gates(hops, _edge_order(topology)[:: step.direction], angles, states)
        else:
            energies = _energies(step, circuit, sector)
            rates = step.coefficients["xy"].T.expand(-1, topology.n_edges)
            states = evolved(Hops(hops, states.shape[1]), energies, rates, states)
    return states


def _after_the_start(circuit: GraphGates) -> list[Step]:
    """Until a particle moves, the state is one placement, and the gates give it only a phase."""
    return list(dropwhile(lambda step: not step.moves_particles, circuit.steps))


@cached(4)
def _sector(topology: Topology, counts: bytes) -> Sector:
    by_graph = np.frombuffer(counts, int).reshape(topology.n_graphs, -1)
    graphs = np.flatnonzero(topology.sizes)
    pairs = np.stack(np.broadcast_arrays(graphs[:, None], by_graph[graphs]), -1).reshape(-1, 2)
    graphs, particles = np.unique(pairs, axis=0).T
    firsts = topology.sizes.cumsum() - topology.sizes
    return Sector(firsts[graphs], topology.sizes[graphs], particles)


def _first_states(circuit: GraphGates, sector: Sector) -> Tensor:
    assert circuit.particles is not None
    states = np.zeros((circuit.n_circuits, sector.starts[-1]), bool)
    systems = zip(sector.firsts, sector.widths, sector.particles, strict=True)
    for system, (first, width, count) in enumerate(systems):
        bits = circuit.particles[first : first + width].T
        rows = np.flatnonzero(bits.sum(1) == count)
        occupied = bits[rows].nonzero()[1].reshape(len(rows), count)
        states[rows, sector.numbers(system, occupied)] = True
    return torch.from_numpy(states)


def _occupation_weights(step: Step, circuit: GraphGates) -> tuple[Tensor | None, Tensor | None]:
    """Return a and b, such that the step's diagonal terms are Σ a_i·n_i + Σ b_ij·n_i·n_j."""
    if step.terms:
        z, zz = map(step.coefficients.get, ("z", "zz"))
    elif not step.on_edges:
        # Every diagonal gate on a node is diag(1, exp(iθ)), up to a phase.
        fixed = circuit.zero.view(1, 1) + (step.gates[0].record.phase or 0)
        return -(step.angles[0] if step.angles else fixed), None
    elif step.gates[0].controls:
        return None, -step.angles[0]
    else:
        z, zz = None, step.angles[0] / 2
    if zz is None:
        return None if z is None else -2 * z, None
    fields = sums_at_nodes(circuit.topology, zz)
    return -2 * (fields if z is None else fields + z), 4 * zz


def _energies(step: Step, circuit: GraphGates, sector: Sector) -> Tensor:
    """Return the step's diagonal terms for each placement, as ``[1 or circuits, placements]``."""
    topology, zero = circuit.topology, circuit.zero
    on_nodes, on_edges = _occupation_weights(step, circuit)
    energies = zero.new_zeros(1, sector.starts[-1])
    for weights, qubits in ((on_nodes, topology.centres(1)), (on_edges, topology.edges.T)):
        if weights is not None:
            filled = sector.groups(qubits, qubits.shape[1])
            members, owners = (torch.from_numpy(each).to(zero.device) for each in filled)
            terms = weights.T.expand(-1, len(qubits)).index_select(1, owners)
            sums = terms.new_zeros(len(terms), energies.shape[1])
            energies = energies + sums.index_add(1, members[:, 0], terms)
    return energies


@cached(4)
def _edge_order(topology: Topology) -> np.ndarray:
    """Return all edges in the order in which a device gets each graph's gates."""
    groups = whole_graphs(topology, np.ones(topology.n_graphs, bool))
    layouts = (layout for regions in groups for layout in layouts_by_shape(regions, True, True))
    return np.concatenate([layout.edges.ravel() for layout in layouts])
