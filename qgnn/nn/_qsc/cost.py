"""The cost of quantum spectral clustering: finding the threshold, and measuring ρ."""

import math

from qgnn.circuits._amplitudes import maximally_mixed, qubits_for
from qgnn.circuits._estimation import hadamards
from qgnn.circuits._evolution import ExactEvolution
from qgnn.circuits._fourier import qft
from qgnn.circuits._search import Schedule, amplified_probability, iteration
from qgnn.costs import CostOptions, CostReport
from qgnn.costs._stages import Part, stage_costs
from qgnn.nn._qsc.circuit import ClusteringCircuit

_CLASSICAL_STEPS = 100


def planned_cost(
    circuit: ClusteringCircuit,
    k: int,
    schedule: Schedule,
    counting: dict[int, int],
    options: CostOptions,
) -> CostReport:
    """Count from the settings alone, so that nothing is diagonalised."""
    note = (
        f"Nothing was run. This estimate assumes {k} clusters, a clear gap in the spectrum, the "
        "most expensive threshold oracle, and all counting qubits in every count. For the actual "
        "cost, estimate the result of run()."
    )
    success = amplified_probability(k / circuit.num_nodes, schedule)
    bound = circuit.n_readings - 1
    return clustering_cost(circuit, k, bound, schedule, counting, success, options, note)


def clustering_cost(
    circuit: ClusteringCircuit,
    k: int,
    bound: int,
    schedule: Schedule,
    counting: dict[int, int],
    success: float,
    options: CostOptions,
    note: str,
) -> CostReport:
    """``counting`` gives the shots of quantum counting, for each width of its counter."""
    precision, work = options.precision, options.work_qubits
    size, n_wires, stages = circuit.num_nodes, circuit.n_wires, []
    start = _start(circuit, work)
    everything = hadamards(range(n_wires), n_wires + 1)

    def rounds(phases: tuple[float, float], count: int, control: int | None = None) -> list[Part]:
        steps = dict(iteration(everything, circuit.oracle(0, bound), phases, control))
        starts = [part._replace(uses=part.uses * (2 * count + 1)) for part in start]
        return [*starts, *(Part(name, steps[name].gates, count) for name in ("ORACLE", "REFLECT"))]

    for width, shots in sorted(counting.items()):
        parts = rounds((math.pi, math.pi), 2**width - 1, n_wires)
        parts.append(Part("QFT", qft(range(width), width).gates))
        stages += stage_costs(f"counting on {width} qubits", parts, n_wires + width, work, shots)
    parts = rounds(schedule[0] if schedule else (math.pi, math.pi), len(schedule))
    shots_for_rho = 2 ** qubits_for(size) * size / precision**2
    stages += stage_costs("amplification", parts, n_wires, work, shots_for_rho, success)
    notes = (
        note,
        f"The shots give each entry of ρ a standard error of about {precision:g}/N. Seeding and "
        "hill climbing are classical, and are not counted.",
        f"The classical count is for {_CLASSICAL_STEPS} steps of a sparse iterative eigensolver on "
        f"{k} vectors.",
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
