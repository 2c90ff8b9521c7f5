"""Simulate a circuit on graphs that keeps its number of ones, on the states with that number."""

import math

import torch
from torch import Tensor

from qgnn._support.memory import memory_limit, report_size
from qgnn.backends._graph.request import GraphRequest
from qgnn.backends._observables import SEPARATE_SHOTS, sampled_expectations
from qgnn.backends._simulation import Simulation
from qgnn.backends._simulator.engine import Engine
from qgnn.backends._simulator.engines.graph_states import state_bytes
from qgnn.backends._simulator.engines.particles import FixedParticles
from qgnn.sim._description.gate_errors import is_zero
from qgnn.sim._engines.graph.particles import final_states, n_particles, particle_bytes, sector_of
from qgnn.sim._engines.outcomes import squared
from qgnn.sim._engines.particles import readings
from qgnn.sim._engines.shots import sample_counts


class GraphParticles(Engine):
    """It takes a whole batch at once, since each graph has few amplitudes."""

    name = FixedParticles.name
    answers = GraphRequest

    def supports(self, request: GraphRequest, simulation: Simulation) -> bool:
        circuit = request.circuit
        if circuit.particles is None or not circuit.topology.n_nodes or request.light_cone:
            return False
        if request.needs_gates(simulation.capabilities):
            return False
        # Other shots have their joint outcomes only from all amplitudes, wherever those fit.
        has_other_shots = simulation.has_shots and not _shots_are_placements(request, simulation)
        if has_other_shots and state_bytes(request, circuit.topology.sizes.max()) <= memory_limit():
            return False
        return particle_bytes(circuit, request.observables) <= memory_limit()

    def cost(self, request: GraphRequest, simulation: Simulation) -> float:
        """No other exact engine takes whole batches, and an approximation is preferred by name."""
        return math.inf

    def run(self, request: GraphRequest, simulation: Simulation) -> Tensor:
        report_size(particle_bytes(request.circuit, request.observables))
        if request.counts_ones:
            answer = _numbers_of_ones(request, simulation)
        elif request.shots is not None:
            answer = _samples(request, request.shots, simulation)
        else:
            answer = _expectations(request, simulation)
        if simulation.has_shots and answer.requires_grad:
            simulation.note_exact_gradient(request.name)
        simulation.count(self.name, request.n_whole_circuits, request.shots)
        return answer + request.circuit.table[:0].sum()


def _shots_are_placements(request: GraphRequest, simulation: Simulation) -> bool:
    is_unrotated = all(observable[0] == "Z" for observable in request.observables)
    return request.is_joint or (is_unrotated and is_zero(simulation.noise.readout))


def _numbers_of_ones(request: GraphRequest, simulation: Simulation) -> Tensor:
    """The number is certain, so only misread bits spread it, wherever the particles are."""
    circuit, error = request.circuit, simulation.noise.readout
    zero, counts = circuit.zero, torch.from_numpy(n_particles(circuit)).to(circuit.zero.device)
    sizes = torch.from_numpy(circuit.topology.sizes).to(zero.device)[:, None]
    tables = torch.nn.functional.one_hot(counts, request.n_counts).to(zero)
    for node in range(0 if is_zero(error) else request.n_counts - 1):
        # Take the particles first. A misread one lowers the number, and a misread zero raises it.
        misread = torch.where((node < counts)[..., None], tables.roll(-1, -1), tables.roll(1, -1))
        tables = tables + (node < sizes)[..., None] * error * (misread - tables)
    if (shots := simulation.shots) is not None and not is_zero(error):
        exact = tables.detach().cpu().double()
        drawn = sample_counts(
            exact / exact.sum(-1, True), shots, simulation.stream.for_shots(exact)
        )
        tables = (drawn / shots).to(zero) + (tables - tables.detach())
    return tables.mT.flatten(0, 1)


def _samples(request: GraphRequest, shots: int, simulation: Simulation) -> Tensor:
    circuit = request.circuit
    exact = squared(final_states(circuit))
    how = float(simulation.noise.readout), simulation.stream.for_shots(exact.cpu())
    bits = readings.drawn_bits(sector_of(circuit), exact, circuit.topology.n_nodes, shots, *how)
    return bits.flatten(1).T


def _expectations(request: GraphRequest, simulation: Simulation) -> Tensor:
    circuit, shots, stream = request.circuit, simulation.shots, simulation.stream
    sector, states = sector_of(circuit), final_states(circuit)
    probabilities, are_placements = squared(states), _shots_are_placements(request, simulation)
    if shots and are_placements:
        generator = stream.for_shots(probabilities.detach().cpu())
        probabilities = readings.frequencies(sector, probabilities, shots, generator)
    parts = []
    for letters in request.observables:
        qubits = circuit.topology.centres(len(letters))
        found = readings.expectations(sector, states, probabilities, letters, qubits)
        # Each misread bit negates the value.
        parts.append(found.T * (1 - 2 * simulation.noise.readout) ** len(letters))
    values = torch.cat(parts)
    if not shots or are_placements:
        return values
    simulation.warn_once(SEPARATE_SHOTS.format(request.name))
    return sampled_expectations(values, shots, stream.for_shots(values.detach().cpu()))
