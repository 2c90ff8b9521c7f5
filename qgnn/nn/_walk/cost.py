"""The cost of a walk from every start, at every time."""

from qgnn.costs._report import CostReport
from qgnn.costs._stages import parts_of, stage_costs
from qgnn.nn import QuantumWalk
from qgnn.operators._graphs import Graph


def walk_cost(module: QuantumWalk, graph: Graph, precision: float, work: bool) -> CostReport:
    walk, stages = module._walk(graph), []
    # Every start is run at least twice, and each run's n_i·n_j has a deviation of at most 1/2.
    runs = max(2 * walk.n_placements, 1 / (2 * precision) ** 2)
    for index, time in enumerate(module.times.tolist()):
        parts = parts_of(module._program(graph, None, index))
        stages += stage_costs(f"walk {index + 1}, for {time:g}", parts, walk.num_nodes, work, runs)
    notes = (
        f"The runs, spread over {walk.n_placements:,} starts, give each covariance a standard "
        f"error of about {precision:g} at most. The product formula's error is at most "
        f"{module.evolution_error(graph):.2g}.",
        "The classical count is that of diagonalising H on the particles' placements.",
    )
    return CostReport(tuple(stages), (10 + 4 * len(module.times)) * walk.n_placements**3, notes)
