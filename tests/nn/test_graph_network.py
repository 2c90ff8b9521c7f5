import pytest
import torch
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, Statevector
from torch.testing import assert_close
from torch_geometric.data import Batch

from qgnn.backends import Simulator
from qgnn.baselines import GINE, FeatureCounts
from qgnn.costs import estimate
from qgnn.data import read_graphs
from qgnn.nn import GraphCircuitNet
from tests.graph_files import write_molecules


@pytest.fixture
def molecules():
    return read_graphs(write_molecules())[::7]


def outputs(model, graphs):
    batch = Batch.from_data_list(graphs)
    bonds = {} if isinstance(model, FeatureCounts) else {"edge_attr": batch.edge_attr}
    return model(batch.x, batch.edge_index, batch=batch.batch, **bonds)


@pytest.mark.parametrize("engine", ["fused", "torchquantum", "belief-propagation"])
def test_the_readout_gets_the_expectation_values_of_the_stated_circuit(engine):
    """The molecule has no ring, so belief propagation is exact too."""
    graph, seen = read_graphs(write_molecules())[4], []
    model = GraphCircuitNet(33, 1, 7, circuits=2, backend=Simulator(engine))
    model.readout.register_forward_pre_hook(lambda _, args: seen.append(args[0]))
    outputs(model, [graph])
    angles = model.quantum.circuit
    on_atoms = angles.nodes(graph.x)[:, 1::2].tolist()
    on_bonds = (graph.edge_attr @ angles.edges[1::2, :-1].T + angles.edges[1::2, -1]).tolist()
    circuit = QuantumCircuit(graph.num_nodes)
    for layer in range(3):
        for (first, second), bond in zip(graph.edge_index.T.tolist(), on_bonds, strict=True):
            if layer and first < second:
                circuit.rzz(bond[layer - 1], first, second)
        for qubit, atom in enumerate(on_atoms):
            circuit.rz(atom[2 * layer - 1] * bool(layer), qubit)
            circuit.ry(atom[2 * layer], qubit)
    state, qubits = Statevector(circuit), range(graph.num_nodes)
    expected = [[state.expectation_value(Pauli(p), [q]).real for p in "XYZ"] for q in qubits]
    assert_close(seen[0][:, 1::2], torch.tensor(expected).float())


@pytest.mark.parametrize(
    ("build", "sees_bonds"),
    [
        (lambda: GraphCircuitNet(33, 2, 7, circuits=2), True),
        (lambda: GraphCircuitNet(33, 2, 7, circuits=2, edge_gates=False), False),
        (lambda: GINE(33, 2, 7), True),
        (lambda: FeatureCounts(33, 2), False),
    ],
)
def test_a_molecule_is_alone_in_its_batch_and_the_controls_see_no_bonds(
    build, sees_bonds, molecules
):
    model = build()
    together = outputs(model, molecules)
    assert_close(together, torch.cat([outputs(model, [graph]) for graph in molecules]))
    for graph in molecules:
        graph.edge_index, graph.edge_attr = graph.edge_index[:, :0], graph.edge_attr[:0]
    assert torch.allclose(outputs(model, molecules), together, atol=1e-6) != sees_bonds


def test_a_frozen_circuit_trains_only_its_readout(molecules):
    model = GraphCircuitNet(33, 1, 7, circuits=2, train_angles=False)
    outputs(model, molecules).sum().backward()
    trained = {name.split(".")[0] for name, p in model.named_parameters() if p.grad is not None}
    assert trained == {"readout"} and estimate(model, molecules[1]).qubits == molecules[1].num_nodes


def test_features_of_another_width_are_refused(molecules):
    for model in (GraphCircuitNet(33, 1, 4), GINE(33, 1, 4)):
        with pytest.raises(ValueError, match=r"edge_attr is of the shape \[\d+, 7\]"):
            outputs(model, molecules)
