"""Small models, written as public quantum GNNs are, give on the device what PennyLane's own do.

The idioms come from these projects, and none of the code does: cnktysz/HepTrkX-quantum,
ML4SCI/QMLHEP, LeGiangK62/QGNN_Comm, QunaSys/IsoQGNN, Nowwise/hybrid-qgnn-recommender,
dhanshri0507/finite-noise-qgnn-qm9, SnehalRaj/mp-qgnns, and the demonstrations of the recurrent
network and of the equivariant embedding in PennyLaneAI/qml. The last tests add common tools of
PennyLane itself.
"""

import copy
import pickle
from functools import partial
from itertools import combinations

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane import numpy as pnp
from scipy.linalg import expm
from torch import nn
from torch_geometric.nn import MessagePassing

from tests.pennylane.circuits import assert_same, double_by_default
from tests.sampling import SEED

GRAPH = nx.Graph([(0, 1), (1, 2), (2, 3), (0, 2)])
EDGE_INDEX = torch.tensor(list(GRAPH.to_directed().edges)).T
SINGLE, DOUBLE = 1e-4, 1e-8


def assert_agree(model, tolerance=DOUBLE, reference="default.qubit"):
    """Call ``model`` with the name of each device, from the same random numbers."""
    results = []
    for name in ("qgnn.qubit", reference):
        torch.manual_seed(SEED)
        np.random.seed(SEED)
        results.append(model(name))
    assert_same(*results, tolerance, exact_types=True)


def trained(module, *inputs, steps=2):
    """Return the outputs and gradients of each step of gradient descent, and a last evaluation."""
    optimizer, history = torch.optim.SGD(module.parameters(), 0.05), []
    for _ in range(steps):
        optimizer.zero_grad()
        output = module(*inputs)
        (output - torch.rand_like(output)).square().mean().backward()
        # A weight that cannot change the result may have no gradient, or one of zeros.
        gradients = {
            name: torch.zeros_like(each) if each.grad is None else each.grad.clone()
            for name, each in module.named_parameters()
        }
        history.append((output, gradients))
        optimizer.step()
    with torch.no_grad():
        return history, module.eval()(*inputs)


def layered(inputs, weights):
    qml.AngleEmbedding(inputs, range(3), rotation="Y")
    qml.StronglyEntanglingLayers(weights, range(3))
    return [qml.expval(qml.PauliZ(wire)) for wire in range(3)]


def layer_on(name, **options):
    qnode = qml.QNode(layered, qml.device(name, wires=3), **options)
    return qml.qnn.TorchLayer(qnode, {"weights": (2, 3, 3)})


def tree(inputs, angles):
    """Halve the wires until one is left, with the angles in one flat array."""
    wires, remaining = list(range(inputs.shape[-1])), iter(angles)
    for wire in wires:
        qml.RY(inputs[..., wire], wires=wire)
    while len(wires) > 1:
        for pair in zip(wires[::2], wires[1::2], strict=True):
            for wire in pair:
                qml.RY(next(remaining), wires=wire)
            qml.CNOT(wires=pair)
        wires = wires[1::2]
    return qml.expval(qml.PauliZ(wires=wires[0]))


def test_one_qnode_is_called_for_each_edge_and_another_for_each_node():
    class Tracker(nn.Module):
        def __init__(self, name):
            super().__init__()
            self.of_edge = qml.QNode(tree, qml.device(name, wires=4), interface="torch")
            self.of_node = qml.QNode(tree, qml.device(name, wires=2), interface="torch")
            self.edge_angles, self.node_angles = (
                nn.Parameter(6 * torch.rand(count, dtype=torch.float64)) for count in (6, 2)
            )

        def scores(self, hits):
            pairs = (torch.cat([hits[u], hits[v]]) for u, v in GRAPH.edges)
            return torch.stack([(1 - self.of_edge(pair, self.edge_angles)) / 2 for pair in pairs])

        def forward(self, hits):
            incidence = torch.tensor(nx.incidence_matrix(GRAPH).toarray())
            mixed = incidence * self.scores(hits) @ incidence.T @ hits
            hidden = torch.stack([self.of_node(row, self.node_angles) for row in mixed])
            return self.scores(torch.stack([hidden, hits[:, 0]], 1))

    assert_agree(lambda name: trained(Tracker(name), torch.rand(4, 2, dtype=torch.float64)))


def test_torch_layers_embed_nodes_and_weigh_messages():
    class Attention(MessagePassing):
        def __init__(self, name):
            super().__init__()
            qnode = qml.QNode(tree, qml.device(name, wires=4), interface="torch")
            self.embed, self.attend = layer_on(name), qml.qnn.TorchLayer(qnode, {"angles": 6})

        def forward(self, x, edge_index):
            return self.propagate(edge_index, x=self.embed(x))

        def message(self, x_i, x_j):
            return self.attend(torch.cat([x_i[:, :2], x_j[:, 1:]], 1)).view(-1, 1) * x_j

    assert_agree(lambda name: trained(Attention(name), torch.randn(4, 3), EDGE_INDEX), SINGLE)


@pytest.mark.parametrize("measures_probabilities", [False, True])
def test_a_flattened_star_of_any_size_is_reshaped_in_the_circuit(measures_probabilities):
    def star(inputs, coupling, mixing, unused):
        nodes = inputs.reshape(-1, 2)
        for wire, (tilt, phase) in enumerate(nodes):
            qml.RY(tilt, wires=wire)
            qml.RZ(phase, wires=wire)
        for leaf in range(1, len(nodes)):
            qml.CRX(phi=coupling[0, 0], wires=[leaf, 4])
            qml.StronglyEntanglingLayers(weights=mixing[0], wires=[leaf, 4, 0])
        if measures_probabilities:
            return qml.probs(wires=[0, 4])
        return [qml.expval(qml.PauliX(0))]

    class Stars(nn.Module):
        def __init__(self, name):
            super().__init__()
            shapes = {"coupling": (1, 2), "mixing": (1, 1, 3, 3), "unused": (0, 4)}
            qnode = qml.QNode(star, qml.device(name, wires=6), interface="torch")
            self.encode = nn.Linear(3, 2)
            self.layer = qml.qnn.TorchLayer(qnode, shapes, partial(nn.init.uniform_, b=np.pi))

        def forward(self, x):
            angles = np.pi * self.encode(x).tanh()
            return torch.stack([self.layer(angles[[v, *GRAPH[v]]].flatten()) for v in GRAPH])

    assert_agree(lambda name: trained(Stars(name), torch.randn(4, 3)), SINGLE)


def test_a_method_is_a_qnode_that_takes_each_molecule_as_lists():
    molecules = [("CCO", [(0, 1, 0), (1, 2, 1)]), ("NC", [(1, 0, 1)]), ("O", []), ("", [])]

    class Molecules(nn.Module):
        def __init__(self, name):
            super().__init__()
            self.of_atom, self.of_bond = nn.Parameter(torch.randn(3)), nn.Parameter(torch.randn(2))
            self.qnode = qml.QNode(self.circuit, qml.device(name, wires=4), interface="torch")

        def circuit(self, atoms, bonds, of_atom):
            for wire, atom in enumerate(atoms):
                qml.RY(of_atom["CNO".index(atom)], wires=wire)
            for first, second, kind in bonds:
                qml.CZ(wires=[first, second])
                qml.RX(self.of_bond[kind], wires=first)
                qml.RX(self.of_bond[kind], wires=second)
            return [qml.expval(qml.PauliZ(wire)) for wire in range(4)]

        def forward(self):
            rows = (self.qnode(list(atoms), bonds, self.of_atom) for atoms, bonds in molecules)
            return torch.stack([torch.stack(row) for row in rows])

    assert_agree(lambda name: trained(Molecules(name)), SINGLE)


@pytest.mark.parametrize(
    "options",
    [
        {"diff_method": "best"},
        {"diff_method": "backprop", "interface": "torch"},
        {"diff_method": "adjoint", "interface": "torch"},
        {"diff_method": "adjoint", "device_vjp": True},
        {"diff_method": "parameter-shift"},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_rows_go_one_by_one_under_each_diff_method(options, dtype):
    def model(name):
        qnode = qml.QNode(layered, qml.device(name, wires=3), **options)
        x, weights = (torch.randn(s, dtype=dtype, requires_grad=True) for s in [(2, 3), (1, 3, 3)])
        rows = [qnode(row, weights) for row in x]
        outputs = torch.stack([torch.stack(row) for row in rows])
        return rows, torch.autograd.grad(outputs.square().sum(), [x, weights])

    assert_agree(model, SINGLE if dtype is torch.float32 else DOUBLE)


@pytest.mark.parametrize("rate", [0.0, 0.05])
def test_a_channel_follows_each_gate(rate):
    def model(name):
        @qml.qnode(qml.device(name, wires=4), interface="torch")
        def circuit(features, angles):
            for node in GRAPH:
                qml.RY(np.pi * features[node], wires=node)
            for edge in GRAPH.edges:
                for gate in (qml.CNOT, lambda e: qml.RZ(angles[4], e[1]), qml.CNOT):
                    gate(edge)
                    qml.DepolarizingChannel(rate, wires=edge[1])
            for node in GRAPH:
                qml.RX(angles[node], wires=node)
            return tuple(qml.expval(qml.PauliZ(node)) for node in GRAPH)

        features = np.random.rand(4).tolist()
        angles = torch.randn(5, dtype=torch.float64, requires_grad=True)
        values = circuit(features, angles)
        return values, torch.autograd.grad(sum(values), angles), circuit(features, angles.tolist())

    with double_by_default():
        assert_agree(model, reference="default.mixed")


def test_a_swap_test_trains_couplings_with_pennylanes_adam():
    def model(name):
        start = np.exp(1j * np.random.rand(4)) / 2
        target = qml.matrix(0.8 * qml.Z(0) @ qml.Z(1) + qml.X(0) + qml.X(1))

        def overlap(coupling, fields, time=None):
            qml.StatePrep(pnp.kron(start, start), wires=range(4))
            qml.QubitUnitary(expm(-1j * time * target), wires=(0, 1))
            for _ in range(int(time / 0.1)):
                qml.MultiRZ(0.2 * coupling[0], wires=(2, 3))
                for wire, field in zip((2, 3), fields, strict=True):
                    qml.RZ(0.2 * field, wires=wire)
                    qml.RX(0.2, wires=wire)
            qml.Hadamard(4)
            for wire in (0, 1):
                qml.CSWAP((4, wire, wire + 2))
            qml.Hadamard(4)
            return qml.expval(qml.PauliZ(4))

        def cost(*weights):
            return -sum(qnode(*weights, time=time) for time in (0.15, 0.35))

        qnode = qml.QNode(overlap, qml.device(name, wires=5), interface="autograd")
        optimizer, weights = qml.AdamOptimizer(0.3), [pnp.random.rand(1), pnp.random.rand(2)]
        for _ in range(2):
            weights, value = optimizer.step_and_cost(cost, *weights)
        return weights, value

    assert_agree(model, 1e-6)


def equivariant(adjacency, observable, angles):
    for node in range(len(adjacency)):
        qml.Hadamard(node)
    for coupling, mixing in angles:
        for u, v in combinations(range(len(adjacency)), 2):
            qml.IsingZZ(coupling * adjacency[u, v], wires=[u, v])
        for node, weight in enumerate(np.diag(adjacency)):
            qml.RX(mixing * weight, wires=node)
    return qml.expval(observable)


def test_an_adjacency_matrix_and_an_observable_are_arguments():
    def model(name):
        qnode, order = qml.QNode(equivariant, qml.device(name, wires=4)), [2, 0, 3, 1]
        adjacency, angles = np.random.rand(4, 4), np.random.rand(2, 2)
        adjacency += adjacency.T
        value = qnode(adjacency, qml.X(order[0]) @ qml.Y(order[1]), angles)
        permuted = qnode(adjacency[order][:, order], qml.X(0) @ qml.Y(1), angles)
        assert permuted == pytest.approx(value)
        return value, qml.grad(qnode)(adjacency, qml.X(0), pnp.array(angles))

    assert_agree(model)


def test_a_qnode_is_drawn_and_counted():
    def describe(name):
        qnode = qml.QNode(equivariant, qml.device(name, wires=4))
        arguments = nx.to_numpy_array(GRAPH), qml.Z(1), [(0.1, 0.2)]
        return qml.draw(qnode)(*arguments), qml.specs(qnode)(*arguments)["resources"].gate_types

    assert describe("qgnn.qubit") == describe("default.qubit")
    assert "IsingZZ" in qml.draw(qml.QNode(equivariant, qml.device("qgnn.qubit")), level="device")(
        np.ones((2, 2)), qml.Z(1), [(0.1, 0.2)]
    )


def test_particles_hop_by_givens_rotations_and_an_exact_evolution():
    def model(name):
        hopping = sum(qml.X(u) @ qml.X(v) + qml.Y(u) @ qml.Y(v) for u, v in GRAPH.edges)

        @qml.qnode(qml.device(name, wires=4))
        def circuit(angles, time):
            qml.BasisState(np.array([1, 0, 1, 0]), wires=range(4))
            for angle, edge in zip(angles, GRAPH.edges, strict=True):
                qml.SingleExcitation(angle, wires=edge)
            qml.evolve(hopping, time)
            return qml.state()

        inputs = [torch.randn(s, dtype=torch.float64, requires_grad=True) for s in [(4,), ()]]
        state = circuit(*inputs)
        return state, torch.autograd.grad(state.real @ torch.randn(16).double(), inputs)

    assert_agree(model)


@pytest.mark.parametrize(
    "optimizer",
    [
        qml.GradientDescentOptimizer,
        qml.NesterovMomentumOptimizer,
        partial(qml.SPSAOptimizer, maxiter=10),
        partial(qml.QNGOptimizer, lam=0.1),
    ],
)
def test_qaoa_layers_are_optimised(optimizer):
    def model(name):
        cut, mixer = qml.qaoa.maxcut(GRAPH)

        def alternate(angles):
            qml.qaoa.cost_layer(angles[0], cut)
            qml.qaoa.mixer_layer(angles[1], mixer)

        @qml.qnode(qml.device(name, wires=4))
        def cost(angles):
            for node in GRAPH:
                qml.Hadamard(node)
            qml.layer(alternate, 1, angles)
            return qml.expval(cut)

        return optimizer().step_and_cost(cost, pnp.random.rand(1, 2))

    assert_agree(model)


def test_edge_weights_are_trained_through_a_hamiltonian():
    def model(name):
        @qml.qnode(qml.device(name))
        def circuit(features, weights):
            qml.AmplitudeEmbedding(features, wires=list(GRAPH), pad_with=0.0, normalize=True)
            terms = [qml.X(u) @ qml.Z(v) for u, v in GRAPH.edges]
            qml.ApproxTimeEvolution(qml.Hamiltonian(weights, terms), 0.7, 2)
            return qml.probs(wires=[3, 1])

        inputs = [torch.randn(s, dtype=torch.float64, requires_grad=True) for s in [(5, 11), (4,)]]
        probabilities = circuit(*inputs)
        return probabilities, torch.autograd.grad(probabilities.square().sum(), inputs)

    assert_agree(model)


def test_each_end_of_an_edge_is_amplitude_encoded_in_its_own_register():
    def edge(inputs, weights):
        qml.AmplitudeEmbedding(inputs[..., :4], wires=[0, 1], normalize=True)
        qml.AmplitudeEmbedding(inputs[..., 4:], wires=[2, 3], normalize=True)
        qml.BasicEntanglerLayers(weights, wires=range(4))
        return qml.probs(wires=[3, 0])

    def model(name):
        qnode = qml.transforms.merge_amplitude_embedding(qml.QNode(edge, qml.device(name, wires=4)))
        network = nn.Sequential(nn.Linear(6, 8), qml.qnn.TorchLayer(qnode, {"weights": (2, 4)}))
        return trained(network, torch.randn(4, 3)[EDGE_INDEX.T].flatten(1))

    assert_agree(model, SINGLE)


def test_a_kernel_matrix_comes_from_an_embedding_and_its_adjoint():
    def model(name):
        @qml.qnode(qml.device(name, wires=4))
        def overlaps(first, second):
            embed = partial(qml.IQPEmbedding, wires=range(4), pattern=list(GRAPH.edges))
            embed(first)
            qml.adjoint(embed)(second)
            return qml.probs()

        return qml.kernels.square_kernel_matrix(np.random.rand(3, 4), lambda *x: overlaps(*x)[0])

    assert_agree(model)


def test_results_are_accumulated_in_place():
    def model(name):
        qnode = qml.QNode(tree, qml.device(name, wires=2))
        x, angles = torch.randn(3, 2).double(), torch.randn(2).double().requires_grad_()
        total = qnode(x[0], angles)
        for row in x[1:]:
            total += qnode(row, angles)
        return total, torch.autograd.grad(total, angles)

    assert_agree(model)


def test_a_weight_of_one_element_is_shared_by_all_rows():
    def scaled(inputs, shift):
        qml.RY(inputs[:, 0], wires=0)
        qml.RX(shift, wires=0)
        return qml.expval(qml.PauliZ(0))

    def model(name):
        layer = qml.qnn.TorchLayer(qml.QNode(scaled, qml.device(name, wires=1)), {"shift": (1,)})
        return trained(layer, torch.randn(3, 1))

    assert_agree(model, SINGLE)


@pytest.mark.parametrize("shape", [(3,), (1, 3), (2, 4, 3)], ids=str)
def test_a_torch_layer_takes_any_leading_dimensions(shape):
    assert_agree(lambda name: trained(layer_on(name), torch.randn(shape)), SINGLE)


@pytest.mark.parametrize(
    "transform",
    [
        partial(qml.batch_input, argnum=0),
        qml.transforms.broadcast_expand,
        qml.transforms.split_non_commuting,
        qml.compile,
    ],
)
def test_a_transformed_qnode_takes_a_batch(transform):
    def model(name):
        qnode = transform(qml.QNode(layered, qml.device(name, wires=3)))
        weights = torch.randn(1, 3, 3, dtype=torch.float64, requires_grad=True)
        values = qnode(torch.randn(4, 3, dtype=torch.float64), weights)
        return values, torch.autograd.grad(sum(values).square().sum(), weights)

    assert_agree(model)


def test_a_model_is_copied_pickled_and_run_in_inference_mode():
    def model(name):
        layer, x = layer_on(name), torch.randn(2, 3)
        device = pickle.loads(pickle.dumps(layer.qnode.device))
        history = trained(copy.deepcopy(layer), x)
        with torch.inference_mode():
            return history, qml.QNode(layered, device)(x, layer.weights)

    assert_agree(model, SINGLE)


def test_forces_are_trained_through_a_second_derivative():
    def model(name):
        layer = layer_on(name).double()
        positions = torch.randn(2, 3, dtype=torch.float64, requires_grad=True)
        (forces,) = torch.autograd.grad(layer(positions).sum(), positions, create_graph=True)
        return forces, torch.autograd.grad(forces.square().sum(), layer.weights)

    assert_agree(model)


def test_a_hessian_is_taken_in_numpy():
    def model(name):
        cost = partial(qml.QNode(tree, qml.device(name, wires=2)), np.random.rand(2))
        return qml.jacobian(qml.grad(cost))(pnp.random.rand(2))

    assert_agree(model)
