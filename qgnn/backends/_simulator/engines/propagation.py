"""Answer a request by belief propagation, with noise and shots, and say what that leaves out."""

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import zero_tied_to
from qgnn._support.messages import DEFAULT_SIMULATOR, Message, either
from qgnn.backends._graph.request import GraphRequest
from qgnn.backends._observables import sampled_expectations
from qgnn.backends._simulation import Simulation
from qgnn.backends._simulator.engine import Engine, amplitudes
from qgnn.sim._description.noise import DeviceNoise
from qgnn.sim._description.shift import MEASURED_METHODS
from qgnn.sim._engines.graph.cycles import cones_without_cycles
from qgnn.sim._engines.graph.propagation import propagate

_EDGE_NOISE = (
    "Belief propagation applies an edge gate's noise to each of its two qubits independently, "
    "after the layer. That leaves out the correlation of the two errors, so no output is exact."
)
_DEVICE_NOISE = (
    "Belief propagation places no node on a qubit. Every gate and measurement gets the device's "
    "median error, as depolarising noise and bit flips."
)
_SHOTS = (
    "Each output's shots are drawn independently, which leaves out the correlations between "
    "outputs that a device measures in the same shots."
)


class BeliefPropagation(Engine):
    name = "belief propagation"
    answers = GraphRequest
    settings = ("belief-propagation",)
    is_exact = False

    def supports(self, request: GraphRequest, simulation: Simulation) -> bool:
        return simulation.capabilities.takes_shortcuts

    def cost(self, request: GraphRequest, simulation: Simulation) -> float:
        circuit = request.circuit
        return circuit.n_circuits * circuit.topology.n_edges * amplitudes(request.depth) ** 2

    def run(self, request: GraphRequest, simulation: Simulation) -> Tensor:
        """Return the answer with any shots, and with the gradient of the one without."""
        answer = _propagated(request, simulation)
        simulation.count(self.name, request.n_whole_circuits)
        simulation.report_accuracy(self.name, *_count_exact(request, simulation), _accuracy)
        return answer

    def check_diff_method(self, diff_method: str, simulation: Simulation) -> None:
        if diff_method in MEASURED_METHODS:
            raise ValueError(
                Message(
                    "Belief propagation is differentiated by autograd, and shifts no angles. "
                    "Leave `diff_method` at 'auto', or use {}.",
                    DEFAULT_SIMULATOR,
                )
            )

    @property
    def refusal(self) -> str:
        return (
            "Belief propagation needs one qubit for each node, so it takes only a GraphCircuit "
            "or an EquivariantCircuit, directly. Give other modules "
            + either("the default Simulator()", "`backend='simulator'`")
            + "."
        )


def _accuracy(exact: int, total: int) -> str:
    sentence = (
        f"Belief propagation is exact for {exact:,} of the {total:,} outputs so far. It is exact "
        "where a light cone has no cycle."
    )
    if exact < total:
        return f"{sentence} qgnn.nn.propagation_error measures how far off the others are."
    return sentence


def _propagated(request: GraphRequest, simulation: Simulation) -> Tensor:
    if request.shots is not None:
        raise ValueError(
            "Belief propagation gives the expectation values of nodes and edges, and no joint "
            "samples of a graph. Measure each node (measure='Z'), or use "
            + DEFAULT_SIMULATOR
            + " or a device."
        )
    if request.counts_ones:
        raise ValueError(
            "Belief propagation gives the expectation values of nodes and edges, and no "
            "distribution of the number of ones. Measure each node (measure='Z', or "
            "readout='node'), or use " + DEFAULT_SIMULATOR + "."
        )
    circuit, noise = request.circuit, simulation.noise
    if not circuit.topology.n_nodes:
        return request.blank_answer()
    if not circuit.has_light_cones:
        raise ValueError(
            Message(
                "{} evolves under terms that do not commute, but belief propagation takes only "
                "layers of commuting gates. Use {}. Without xy terms, a product formula of a few "
                "trotter_steps is such layers.",
                circuit.topology.named(circuit.topology.sizes.argmax()),
                DEFAULT_SIMULATOR,
            )
        )
    if circuit.topology.pairs is not None:
        raise ValueError(
            "Belief propagation gives the expectation values of nodes and edges, and of no other "
            "pairs. Leave out measured_pairs, or use " + DEFAULT_SIMULATOR + "."
        )
    if _has_edge_noise(request, simulation):
        simulation.warn_once(_EDGE_NOISE)
    if isinstance(noise, DeviceNoise):
        simulation.warn_once(_DEVICE_NOISE)
    values = torch.cat(propagate(circuit, request.observables, noise))
    steps = zip(circuit.steps, request.reaches, strict=True)
    if unfelt := [a for step, reach in steps if step.on_edges and not reach for a in step.angles]:
        values = values + zero_tied_to(*unfelt)
    if (shots := simulation.shots) is None:
        return values
    simulation.note(_SHOTS)
    if values.requires_grad:
        simulation.note("Gradients by belief propagation are exact, and take no shots.")
    return sampled_expectations(values, shots, simulation.stream.for_shots(values))


def _count_exact(request: GraphRequest, simulation: Simulation) -> tuple[int, int]:
    """Return the number of outputs whose light cone has no cycle, and the number of outputs."""
    circuit, topology = request.circuit, request.circuit.topology
    depth = max(circuit.reaches(request.observables, simulation.noise._affects(1)), default=0)
    exact = total = 0
    for observable in request.observables:
        is_tree = cones_without_cycles(topology, len(observable), depth)
        if len(observable) == 2:
            # An edge is an output in each direction, and a self-loop is always 1.
            is_tree = np.append(is_tree, True)[topology.edge_of_column]
        exact, total = exact + int(is_tree.sum()), total + len(is_tree)
    if _has_edge_noise(request, simulation):
        exact = 0
    return exact * circuit.n_circuits, total * circuit.n_circuits


def _has_edge_noise(request: GraphRequest, simulation: Simulation) -> bool:
    circuit = request.circuit
    has_gates = circuit.topology.n_edges and any(step.on_edges for step in circuit.steps)
    return bool(has_gates and simulation.noise._affects(2))
