"""The cost of one forward pass of equivariant circuits."""

from torch_geometric.data import Data

from qgnn.costs._report import CostReport
from qgnn.costs._stages import parts_of, stage_costs
from qgnn.nn import EquivariantCircuit


def equivariant_cost(
    module: EquivariantCircuit, data: Data, precision: float, work: bool
) -> CostReport:
    features = data.x if module.in_channels else None
    if features is None:
        features = module.head.weight.new_zeros(data.num_nodes, module.in_channels)
    program = module._program(features, data.edge_index, data.edge_weight, 0, None)
    parts = [own._replace(name=own.name.split()[0]) for own in parts_of(program)]
    circuits = len(module.angles.nodes)
    stages = stage_costs("whole graph", parts, program.n_wires, work, circuits / precision**2)
    notes = (
        f"The job is one forward pass of {circuits} circuit(s), each on the whole graph. The runs "
        f"give each measured value a standard error of at most {precision:g}.",
        "The classical count is that of as many layers of message passing.",
    )
    each_layer = data.num_edges + data.num_nodes * (module.in_channels + 1)
    return CostReport(tuple(stages), 2 * circuits * module.layers * each_layer, notes)
