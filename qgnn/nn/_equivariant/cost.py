"""The cost of one forward pass of equivariant circuits."""

from qgnn.circuits._program import Program
from qgnn.costs import CostOptions, CostReport
from qgnn.costs._stages import parts_of, stage_costs


def equivariant_cost(
    program: Program, circuits: int, classical_operations: int, options: CostOptions
) -> CostReport:
    """``program`` is one of the ``circuits`` on the whole graph. Its layers are added up."""
    parts = [part._replace(name=part.name.split()[0]) for part in parts_of(program)]
    shots = circuits / options.precision**2
    # No gate is wide enough to gain from work qubits.
    stages = stage_costs("whole graph", parts, program.n_wires, False, shots)
    notes = (
        f"The job is one forward pass of {circuits} circuit(s), each on the whole graph. With "
        f"these shots, each measured value has a standard error of at most {options.precision:g}.",
        "The classical operation count is for the same number of message-passing layers.",
    )
    return CostReport(tuple(stages), classical_operations, notes)
