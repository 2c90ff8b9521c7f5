"""The cost of quantum spectral clustering: finding the threshold, and reading ρ."""

import math

from qgnn.circuits._amplitudes import maximally_mixed, qubits_for
from qgnn.circuits._estimation import hadamards
from qgnn.circuits._evolution import ExactEvolution
from qgnn.circuits._fourier import qft
from qgnn.circuits._search import Schedule, amplified_probability, iteration
from qgnn.costs._report import CostReport
from qgnn.costs._stages import Part, stage_costs
from qgnn.nn import QSC, QSCResult
from qgnn.nn._qsc.circuit import ClusteringCircuit
from qgnn.operators._graphs import Graph
from qgnn.operators._laplacian import null_vector

_CLASSICAL_STEPS = 100


def clustering_cost(module: QSC, graph: Graph, precision: float, work: bool) -> CostReport:
    """Count from the settings alone, so that nothing is diagonalised."""
    module._check_settings()
    weights = module._weights(graph)
    circuit = module._circuit(weights, null_vector(weights, module.normalization), False)
    k = min(module.n_clusters or module.max_clusters, circuit.num_nodes)
    share, (kind, width) = k / circuit.num_nodes, module._counting_plan(circuit)
    edges = 0 if module.threshold is not None else 2 if module.n_clusters else k
    schedule = module._schedule(share, share)
    note = (
        f"Nothing was run: this takes {k} clusters, a clear gap, the costliest comparison, and "
        "every count at full width. A result of run() gives its own counts."
    )
    counting = {width: kind.planned_runs(edges, circuit.n_readings)}
    success, bound = amplified_probability(share, schedule), circuit.n_readings - 1
    return _cost(circuit, k, bound, schedule, counting, success, precision, work, note)


def clustered_cost(result: QSCResult, precision: float, work: bool) -> CostReport:
    note = "Counting is as this run did it, but every count takes the last threshold's comparison."
    return _cost(
        result._circuit,
        result.n_clusters,
        result._bound,
        result._schedule,
        result._counting_runs,
        result.success_probability,
        precision,
        work,
        note,
    )


def _cost(
    circuit: ClusteringCircuit,
    k: int,
    bound: int,
    schedule: Schedule,
    counting: dict[int, int],
    success: float,
    precision: float,
    work: bool,
    note: str,
) -> CostReport:
    size, n_wires, stages = circuit.num_nodes, circuit.n_wires, []
    start = _start(circuit, work)
    everything = hadamards(range(n_wires), n_wires + 1)

    def rounds(phases: tuple[float, float], count: int, control: int | None = None) -> list[Part]:
        own = dict(iteration(everything, circuit.oracle(0, bound), phases, control))
        starts = [part._replace(uses=part.uses * (2 * count + 1)) for part in start]
        return [*starts, *(Part(name, own[name].gates, count) for name in ("ORACLE", "REFLECT"))]

    for width, runs in sorted(counting.items()):
        parts = rounds((math.pi, math.pi), 2**width - 1, n_wires)
        parts.append(Part("QFT", qft(range(width), width).gates))
        stages += stage_costs(f"counting on {width} qubits", parts, n_wires + width, work, runs)
    parts = rounds(schedule[0] if schedule else (math.pi, math.pi), len(schedule))
    runs_for_rho = 2 ** qubits_for(size) * size / precision**2
    stages += stage_costs("amplification", parts, n_wires, work, runs_for_rho, success)
    notes = (
        note,
        f"The runs give each entry of ρ a standard error of about {precision:g}/N. Seeding and "
        "hill climbing are classical, and are not counted.",
        f"The classical count is {_CLASSICAL_STEPS} steps of a sparse iteration on {k} vectors.",
    )
    operations = 2 * _CLASSICAL_STEPS * k * (circuit.evolution.matrix.nnz + k * size)
    return CostReport(tuple(stages), operations, notes)


def _start(circuit: ClusteringCircuit, work: bool) -> list[Part]:
    """Return the parts of :meth:`ClusteringCircuit.start`, with one step of the evolution."""
    clock, nodes, evolved = circuit.wires(0)
    step = circuit.evolution.power(1, clock[0], evolved, circuit.n_wires, True, work)
    # A matrix is raised to each power classically.
    is_matrix = isinstance(circuit.evolution, ExactEvolution)
    return [
        Part("MIXED", maximally_mixed(circuit.num_nodes, nodes, circuit.n_wires).gates),
        Part("EVOLVE", step.gates, len(clock) if is_matrix else 2 ** len(clock) - 1),
        Part("QFT", qft(clock, circuit.n_wires).gates),
    ]
