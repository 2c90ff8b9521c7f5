import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from qgnn.backends import QiskitBackend, Simulator
from qgnn.baselines import PolynomialGCN
from qgnn.nn import QGCN, QGCLConv
from qgnn.operators import normalized_adjacency
from qgnn.sim import simulate
from tests.helpers import aer_state, assert_counts_match, edges_of, gradients, seeds, weighted_graph
from tests.sampling import SEED, fixed_input, normal_bound

GRAPH = weighted_graph(4, seed=2, density=0.7)
EDGES, WEIGHTS = edges_of(GRAPH)
X = torch.tensor([[2, 0, 0.3], [-1, 2, 0], [0.5, -2, 1], [0, 1, -2]]).double()
FILTERS = [[1, 0, 0], [0.5, -1, 0.3], [[1, 0, 0], [0.2, 0.7, -0.4]], [[0, 0], [0.5, 0.5]]]


def layer(powers, **options):
    with fixed_input():
        return QGCLConv(3, 2, 1, powers=powers, train_powers=True, **options).double()


@settings(max_examples=10)
@given(seeds, st.sampled_from([1, 2, 4]), st.integers(0, 3))
def test_the_exported_circuit_applies_the_trained_filters(seed, count, degree):
    conv = QGCLConv(7, 2, 1, powers=np.ones((count, degree + 1)), train_powers=True).double()
    conv.powers.data = torch.tensor(np.random.default_rng(seed).normal(size=(count, degree + 1)))
    x, matrix = torch.randn(4, 7).double(), normalized_adjacency(GRAPH).toarray()
    encoded = np.c_[x, np.ones(4)]
    steps = np.stack([np.linalg.matrix_power(matrix, k) @ encoded for k in range(degree + 1)])
    filtered = np.einsum("dk,knd->nd", conv.powers.detach()[np.arange(8) % count], steps)
    expected = simulate(conv.ansatz, torch.tensor(filtered)).detach().numpy()

    circuit, resources = conv.to_qiskit(x, EDGES, WEIGHTS), conv.resources(EDGES, WEIGHTS)
    kept = aer_state(circuit)[:32].reshape(4, 8)
    np.testing.assert_allclose(
        kept * resources.alpha * np.linalg.norm(encoded), expected, atol=1e-8
    )
    np.testing.assert_allclose(
        conv.state(x, EDGES, WEIGHTS).detach(), kept / np.linalg.norm(kept), atol=1e-8
    )
    assert conv.success_probability(x, EDGES, WEIGHTS) == pytest.approx(np.linalg.norm(kept) ** 2)
    assert_counts_match(resources, circuit, conv.to_qiskit(x, EDGES, WEIGHTS, decompose=True))


@pytest.mark.parametrize("powers", FILTERS)
@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"diff_method": "parameter-shift"}, 1e-9),
        ({"diff_method": "parameter-shift", "full_register": True}, 1e-9),
        (
            {"diff_method": "parameter-shift", "full_register": True, "noise": {"readout": 1e-12}},
            1e-6,
        ),
        ({"diff_method": "parameter-shift", "per_node": True}, 1e-6),
        pytest.param({"shots": 10**14, "seed": SEED}, 1e-3, marks=pytest.mark.sampling),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_shifted_filters_give_the_exact_gradient(powers, options, tolerance):
    exact, shifted = layer(powers), layer(powers, **options)
    inputs = X, EDGES, WEIGHTS
    if "noise" in options:
        # Noise takes a density matrix of the full register, so this graph has one node qubit.
        inputs = X[:2], torch.tensor([[0, 1], [1, 0]]), torch.full((2,), 0.4).double()
    expected, found = (gradients(conv(*inputs), [conv.powers]) for conv in (exact, shifted))
    torch.testing.assert_close(found, expected, atol=tolerance, rtol=0)
    assert expected[0].abs().max() > 0.01


def test_backpropagation_matches_finite_differences():
    conv = layer(FILTERS[2])
    assert torch.autograd.gradcheck(
        lambda powers: torch.func.functional_call(conv, {"powers": powers}, (X, EDGES)), conv.powers
    )


@pytest.mark.sampling
def test_a_device_measures_the_gradient_of_every_filter_in_its_circuit():
    first = {"readout": "amplitude", "reference": 0.0, "powers": [0.8, -0.3]}
    second = {"readout": "probability", "powers": [0.7, 0]}
    with fixed_input():
        model = QGCN(2, 2, 2, [first, second], blocks=1, train_powers=True).double().eval()
    filters = [conv.powers for conv in model.convs]
    for conv in model.convs:
        conv.ansatz.requires_grad_(False)
    inputs = X[:2, :2], torch.tensor([[0, 1], [1, 0]])
    expected = gradients(model(*inputs), filters)
    model.backend = QiskitBackend("aer", 80_000, seed=SEED)
    # Each of the four entries has a standard error of about 2/√shots.
    bound = normal_bound(2.2 / 80_000**0.5, 4)
    torch.testing.assert_close(gradients(model(*inputs), filters), expected, atol=bound, rtol=0)
    assert model.backend.usage.circuits == 1 + 2 * 4 and expected[0].abs().max() > 0.15


def test_the_filter_learns_to_tell_a_node_from_its_neighbours():
    graph = nx.random_regular_graph(3, 60, seed=0)
    # The accuracy depends on how many nodes lie near the boundary.
    with fixed_input():
        edges, x = edges_of(graph)[0], torch.randn(60, 1)
    y = (x[:, 0] > torch.tensor(nx.to_numpy_array(graph)).float() @ x[:, 0] / 3).long()
    conv = QGCLConv(1, 2, 1, powers=[1, 1], train_powers=True, reference=3.0)
    optimizer = torch.optim.Adam(conv.parameters(), lr=0.1)
    for _ in range(150):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(conv(x, edges), y).backward()
        optimizer.step()
    assert (conv(x, edges).argmax(1) == y).float().mean() > 0.93 and conv.powers.prod() < 0
    response = conv.filter_response(torch.tensor([-1.0, 1.0]))[0]
    torch.testing.assert_close(response, torch.stack([-conv.powers.diff()[0], conv.powers.sum()]))
    conv.reset_parameters()
    assert conv.powers.tolist() == [1, 1]


def test_the_classical_counterpart_resets_every_parameter():
    model = PolynomialGCN(3, 4, 2, [1, 0.5], train_powers=True)
    for parameter in model.parameters():
        parameter.data.fill_(7)
    model.reset_parameters()
    assert model.powers.tolist() == [1, 0.5]
    assert all((parameter != 7).all() for parameter in model.parameters())


def test_the_classical_counterpart_has_the_same_filters():
    classical = (
        PolynomialGCN(3, 4, 2, FILTERS[2], train_powers=True, filter_first=False).double().eval()
    )
    hidden, matrix = classical.first(X).relu(), torch.tensor(normalized_adjacency(GRAPH).toarray())
    mixed = (0.2 * torch.eye(4) + 0.7 * matrix - 0.4 * matrix @ matrix) @ hidden
    expected = classical.last(torch.where(torch.arange(4) % 2 == 1, mixed, hidden))
    torch.testing.assert_close(classical(X, EDGES, WEIGHTS), expected)


def test_a_linear_layer_sees_no_edges_and_may_be_lazy():
    model = QGCN(-1, 3, 2, ["linear", "quantum"], powers=[1]).eval()
    assert model.in_channels == -1
    torch.testing.assert_close(model(X.float(), EDGES), model(X.float(), EDGES[:, :0]))
    assert model.in_channels == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"train_powers": True}, "Pass powers"),
        ({"powers": [[1], [1], [1]]}, "2, 4, 8"),
        ({"powers": [[1], [1, 0]]}, "as many weights"),
        ({"powers": [[1]] * 4}, "cannot take 4"),
        ({"powers": [[1], [1]], "polynomial": "qsp"}, "polynomial='lcu'"),
        ({"powers": [1, 0], "train_powers": True, "full_register": True}, "parameter-shift"),
        (
            {
                "powers": [1],
                "train_powers": True,
                "amplification": 1,
                "backend": Simulator(shots=9),
            },
            "amplification=0",
        ),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        QGCLConv(3, 2, 1, **options)(X, EDGES)
