"""The cost of applying a block encoding."""

from qgnn.costs._report import CostOptions, CostReport
from qgnn.costs._stages import parts_of, stage_costs
from qgnn.operators import BlockEncoding


def encoding_cost(encoding: BlockEncoding, options: CostOptions) -> CostReport:
    program = encoding._program(options.work_qubits)
    stages = stage_costs(
        f"{encoding.method} encoding",
        parts_of(program),
        program.n_wires,
        options.work_qubits,
        options.shots_per_probability,
        encoding.success_probability(),
    )
    notes = (
        "The shots give the probability of any outcome a standard error of at most "
        f"{options.precision:g}, for an average input state, at alpha = {encoding.alpha:.4g}.",
        "The classical count is one product of the sparse matrix with a vector.",
    )
    return CostReport(tuple(stages), 2 * encoding.matrix.nnz, notes)
