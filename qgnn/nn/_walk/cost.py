"""The cost of a walk from every start, at every time."""

from collections.abc import Sequence

from qgnn.circuits._program import Program
from qgnn.costs import CostOptions, CostReport
from qgnn.costs._stages import parts_of, stage_costs
from qgnn.nn._walk.circuit import Particles


def walk_cost(
    walk: Particles, programs: Sequence[tuple[float, Program]], error: float, options: CostOptions
) -> CostReport:
    """``programs`` pairs each time with its circuit, and ``error`` is their Trotter error."""
    # Every start takes at least two shots, and n_i·n_j has a standard deviation of at most 1/2.
    shots, stages = max(2 * walk.n_placements, options.shots_per_probability), []
    for number, (time, program) in enumerate(programs, 1):
        name = f"walk {number}, for {time:g}"
        stages += stage_costs(name, parts_of(program), walk.num_nodes, options.work_qubits, shots)
    notes = (
        f"The shots are spread over {walk.n_placements:,} starting sets, and give each covariance "
        f"a standard error of at most about {options.precision:g}. The error of the Trotter "
        f"product formula is at most {error:.2g}.",
        "The classical operation count is for diagonalising the Hamiltonian on the states with "
        "this number of particles.",
    )
    return CostReport(tuple(stages), (10 + 4 * len(programs)) * walk.n_placements**3, notes)
