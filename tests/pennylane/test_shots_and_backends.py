"""Shots and seeds as in PennyLane, and the same QNodes on qgnn's backends."""

import copy

import numpy as np
import pennylane as qml
import pytest
import torch
from pennylane import numpy as pnp
from pennylane.exceptions import DeviceError
from torch.testing import assert_close

from qgnn.backends import BudgetError, QiskitBackend, Simulator
from qgnn.nn import CircuitLayer
from qgnn.sim import Noise
from tests.backends.samplers import Instant, Watched
from tests.pennylane.models import SHAPES, circuit, qnode
from tests.sampling import SEED, assert_unbiased, frequencies_fit, normal_bound

pytestmark = pytest.mark.sampling

X, WEIGHTS = np.array([0.3, 1.1, 2.0]), np.linspace(0, 5, 18).reshape(SHAPES["weights"])
MATRIX = np.array([[1, 2 - 1j], [2 + 1j, -0.5]])


def measuring(measure, device="qgnn.qubit", shots=None, **options):
    def function(x=X):
        qml.AngleEmbedding(x, range(3))
        qml.StronglyEntanglingLayers(WEIGHTS, range(3))
        return measure()

    return qnode(device, function, shots, **options)


def on(backend):
    return qml.device("qgnn.qubit", wires=3, backend=backend)


def outline(result):
    if isinstance(result, tuple | list):
        return [outline(each) for each in result]
    if isinstance(result, dict):
        return sum(result.values()), {type(key) for key in result}
    return type(result), result.dtype, result.shape


def averages():
    return (
        qml.expval(qml.X(0) @ qml.Y(2)),
        qml.expval(0.5 * qml.Z(0) - qml.X(1) + 2 * qml.I()),
        qml.expval(qml.Hermitian(MATRIX, 1)),
        qml.var(2 * qml.Y(1)),
        qml.var(qml.Z(0) + qml.X(1)),
        qml.probs([2, 0]),
        qml.probs(op=qml.X(1)),
    )


def single_shots():
    return (
        *(qml.sample(), qml.sample(wires=[2]), qml.sample(qml.X(0) @ qml.Y(1))),
        *(qml.counts(), qml.counts(qml.Z(1)), qml.counts(wires=[0, 2], all_outcomes=True)),
    )


@pytest.mark.parametrize("shots", [1, 7, (3, 3, 5)])
@pytest.mark.parametrize("rows", [(), (2,)])
@pytest.mark.parametrize("array", [np.array, torch.tensor])
@pytest.mark.parametrize("measure", [averages, single_shots, lambda: averages() + single_shots()])
def test_results_have_the_form_that_default_qubit_gives(measure, array, rows, shots):
    x = array(np.ones((*rows, 3)))
    found, expected = (
        measuring(measure, name, shots)(x) for name in ("qgnn.qubit", "default.qubit")
    )
    assert outline(found) == outline(expected)


def test_a_batch_of_one_keeps_its_dimension_as_it_does_without_shots():
    sampled, exact = (measuring(averages, shots=shots)(X[None]) for shots in (5, None))
    assert (
        outline(sampled) == outline(exact) == outline(measuring(averages, "default.qubit")(X[None]))
    )


@pytest.mark.parametrize("more", [tuple, lambda: (qml.sample(),)], ids=["alone", "with samples"])
def test_estimates_are_close_to_the_exact_values(more):
    shots, exact = 40_000, np.hstack(measuring(averages, "default.qubit")())
    found = np.hstack(measuring(lambda: averages() + more(), shots=shots)()[:7])
    # No shot's value is further than 4 from its mean, and nor is its square. A variance is also
    # biased, by at most 4 / shots.
    bound = normal_bound(4 / shots**0.5, len(exact)) + 4 / shots
    assert 0 < abs(found - exact).max() < bound


def test_samples_and_counts_follow_the_probabilities():
    bits, counts = measuring(lambda: (qml.sample(wires=[2, 0]), qml.counts()), shots=5000)()
    pair, whole = measuring(lambda: (qml.probs([2, 0]), qml.probs()), "default.qubit")()
    assert frequencies_fit(np.bincount(bits @ [2, 1], minlength=4) / 5000, pair, 5000, 2)
    assert frequencies_fit([counts.get(f"{k:03b}", 0) / 5000 for k in range(8)], whole, 5000, 2)


def test_measurements_in_one_basis_share_their_shots():
    def measure():
        first, second = qml.X(0), qml.Y(1)
        return qml.sample(first), qml.sample(second), qml.sample(first @ second), qml.expval(first)

    node = measuring(measure, shots=50)
    first, second, product, mean = node()
    assert (first * second == product).all() and mean == first.mean()
    assert node.device.backend.usage.shots == 50


@pytest.mark.parametrize(
    "seed", [lambda: SEED, lambda: np.random.default_rng(SEED), lambda: "global"]
)
@pytest.mark.parametrize("backend", [lambda: None, lambda: Simulator(noise=Noise(readout=0.1))])
def test_a_seed_repeats_the_samples_and_later_calls_get_others(seed, backend):
    def two_calls():
        np.random.seed(SEED)
        device = qml.device("qgnn.qubit", wires=3, seed=seed(), backend=backend())
        node = measuring(qml.sample, device, 200)
        return node(), node()

    (first, second), again = two_calls(), two_calls()
    assert np.array_equal((first, second), again) and not np.array_equal(first, second)


def test_the_summary_says_that_the_shots_were_the_qnodes():
    node = measuring(qml.probs, shots=100)
    node()
    backend = node.device.backend
    assert "with 100 shots per circuit: 100 shots of 1 circuit(s)." in backend.summary()
    qml.set_shots(node, None)()
    assert "exact values: 100 shots of 2 circuit(s), counting those with other" in backend.summary()


def test_a_shot_vector_of_samples_takes_one_run():
    node = measuring(qml.sample, shots=[(40, 3)])
    first, second, third = node()
    assert not np.array_equal(first, second) and third.shape == (40, 3)
    assert (node.device.backend.usage.circuits, node.device.backend.usage.shots) == (1, 120)


def test_a_gradient_with_shots_is_measured_and_unbiased_even_for_a_batch():
    def gradient(node):
        x = torch.tensor(np.array([X, X + 1]), requires_grad=True)
        return torch.autograd.grad(node(x).sum(), x)[0]

    measure, shots = lambda: qml.expval(qml.Z(1)), 100
    node = measuring(measure, shots=shots)
    estimates = torch.stack([gradient(node) for _ in range(30)])
    assert_unbiased(estimates, gradient(measuring(measure, "default.qubit")))
    assert node.device.backend.usage.shots == 30 * 2 * (1 + 2 * 3) * shots


@pytest.mark.parametrize(
    ("gate", "exact"),
    [
        (lambda a: qml.BitFlip(a, 0), -2),
        (lambda a: qml.DoubleExcitationPlus(a, range(4)), -np.sin(0.4) / 2),
    ],
)
def test_with_shots_pennylane_shifts_what_has_no_rule_in_qgnn(gate, exact):
    def function(a):
        qml.H(3)
        qml.CNOT([3, 2])
        gate(a)
        return qml.expval(qml.Z(0))

    ours = qml.QNode(function, qml.device("qgnn.qubit"), shots=10_000)
    # Either rule is the difference of two estimates, with weights of at most 1.
    assert abs(qml.grad(ours)(pnp.array(0.4)) - exact) < normal_bound((2 / 10_000) ** 0.5)


def test_with_shots_a_channel_that_pennylane_would_take_finite_differences_of_is_refused():
    node = qnode(function=lambda rate: (qml.AmplitudeDamping(rate, 0), qml.probs(0))[1], shots=100)
    with pytest.raises(ValueError, match="no shifted circuit can measure"):
        node(torch.tensor(0.1, requires_grad=True))


def postselected(measure):
    def function():
        qml.RY(1.0, 0)
        qml.CNOT([0, 1])
        qml.measure(0, reset=True, postselect=1)
        return measure()

    return function


def test_postselection_discards_shots():
    bits = qnode(function=postselected(qml.sample), shots=1000)()
    assert (bits == [0, 1, 0]).all()
    assert frequencies_fit([len(bits) / 1000], [np.sin(0.5) ** 2], 1000)
    with pytest.raises(DeviceError, match="fill-shots"):
        qnode(function=postselected(qml.sample), shots=10, postselect_mode="fill-shots")()


def test_a_batch_is_postselected_row_by_row():
    def function(x):
        qml.RY(x, 0)
        qml.CRY(1.0, [0, 1])
        qml.RX(x, 0)
        qml.cond(qml.measure(0, postselect=1), qml.H)(2)
        return qml.expval(qml.Z(1) + qml.X(2)), qml.probs([0, 1])

    node, x = qnode(function=function), torch.tensor(X)
    assert_close(node(x), qnode(qml.device("default.qubit"), function)(x))
    with pytest.raises(DeviceError, match="one row at a time"):
        qnode(function=lambda: (qml.RY(X, 2), postselected(qml.sample)())[1], shots=10)()


def test_classical_shadows_estimate_an_observable():
    word, shots = qml.X(0) @ qml.Z(1), 4000
    found = measuring(lambda: qml.shadow_expval(word), shots=shots)(np.array([X, X + 1]))
    exact = measuring(lambda: qml.expval(word), "default.qubit")(np.array([X, X + 1]))
    # A shadow's estimate of a string on k wires has a variance of at most 3**k.
    assert abs(found - exact).max() < normal_bound((9 / shots) ** 0.5, 2)


def test_a_backends_noise_is_that_of_a_circuit_layer():
    def gates(qdev, x):
        qdev.ry(0, params=x[:, 0])
        qdev.cnot([0, 2])
        qdev.rot(2, params=x)

    def function(x):
        qml.RY(x[:, 0], 0)
        qml.CNOT([0, 2])
        qml.Rot(*x.T, 2)
        return qml.expval(qml.X(2)), qml.expval(qml.Z(0))

    x, backend = torch.rand(4, 3).double().requires_grad_(), Simulator(noise="fake_manila")
    found = torch.stack(qnode(on(backend), function)(x), -1)
    expected = CircuitLayer(gates, 3, ["X2", "Z0"], backend)(x)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each.sum(), x) for each in (found, expected)))
    assert not torch.allclose(found, torch.stack(qnode(function=function)(x), -1), atol=1e-3)


def test_channels_give_a_density_matrix_but_a_backends_noise_gives_none():
    def function():
        qml.QubitDensityMatrix(np.array([[0.2, 0.1j], [-0.1j, 0.8]]), 1)
        qml.AmplitudeDamping(0.75, 1)
        return qml.density_matrix([1])

    expected = [[0.8, 0.05j], [-0.05j, 0.2]]
    np.testing.assert_allclose(qnode(function=function)(), expected, atol=1e-12)
    with pytest.raises(DeviceError, match="on a backend with noise"):
        qnode(on(Simulator(noise=Noise(amplitude_damping=0.1))), function)()


def test_a_trained_observable_keeps_its_gradient_under_channels():
    def function(matrix):
        qml.RY(0.4, 0)
        qml.AmplitudeDamping(0.2, 0)
        observable = qml.Hermitian(matrix + matrix.T, 0)
        return qml.expval(observable), qml.var(observable)

    matrix = torch.rand(2, 2).double().requires_grad_()
    assert torch.autograd.gradcheck(qnode(function=function), matrix)


def test_a_qiskit_backend_runs_every_kind_of_gate_and_measurement():
    def function():
        qml.StatePrep(np.array([0.6, 0.8j]), 1)
        qml.ctrl(qml.IsingXY(0.7, [0, 1]), 2, control_values=[0])
        qml.ctrl(qml.QubitUnitary(qml.Rot(1, 2, 3, 0).matrix(), 2), 0)
        qml.adjoint(qml.QFT([2, 0]))
        return qml.probs([1, 2]), qml.probs(op=qml.Y(0)), qml.expval(qml.X(2))

    *tables, value = qnode(on(QiskitBackend("aer", shots=4000, seed=SEED)), function)()
    *exact, expected = qnode("default.qubit", function)()
    assert all(frequencies_fit(*pair, 4000, 3) for pair in zip(tables, exact, strict=True))
    assert frequencies_fit([(1 + value) / 2], [(1 + expected) / 2], 4000, 3)


def test_samples_take_the_backends_shots_unless_the_qnode_has_some():
    device = on(QiskitBackend("aer", shots=30))
    assert measuring(qml.sample, device)().shape == (30, 3)
    assert measuring(qml.sample, device, shots=12)().shape == (12, 3)
    with pytest.raises(DeviceError, match="finite shots"):
        measuring(qml.state, device)()


@pytest.mark.parametrize("method", ["best", "parameter-shift"])
def test_a_quote_is_what_a_step_then_spends_in_two_jobs(method):
    backend = QiskitBackend(Instant(), shots=10)
    layer = qml.qnn.TorchLayer(qnode(on(backend), diff_method=method), SHAPES)

    def step():
        layer(torch.ones(3)).sum().backward()

    quote = backend.quote(step)
    assert backend.usage.shots == 0 and layer.weights.grad is None
    step()
    assert (quote.shots, quote.jobs) == (backend.usage.shots, 2) == (10 * (1 + 2 * 18), 2)


def test_a_journal_and_a_budget_hold_for_qnodes():
    sampler = Watched()

    def node():
        backend = QiskitBackend(sampler, shots=10, journal="jobs.sqlite", budget=25)
        return qml.QNode(circuit, on(backend))

    paid, again = node()(X, WEIGHTS), node()
    with pytest.warns(UserWarning, match="not a new measurement") as caught:
        assert again(X, WEIGHTS) == paid
    assert caught[0].filename == __file__
    with pytest.raises(BudgetError):
        again(np.ones((2, 3)), WEIGHTS)
    assert sampler.shots == [10]


@pytest.mark.parametrize("kind", [qml.MomentumOptimizer, qml.AdamOptimizer])
def test_a_quote_leaves_pennylanes_optimiser_as_it_was(kind):
    backend = QiskitBackend(Instant(), shots=10)
    cost, optimizer = measuring(lambda: qml.expval(qml.Z(0)), on(backend)), kind()
    for _ in range(2):
        before = copy.deepcopy(optimizer.accumulation)
        backend.quote(lambda: optimizer.step(cost, pnp.array(X)))
        np.testing.assert_equal(optimizer.accumulation, before)
        optimizer.step(cost, pnp.array(X))
    assert before is not None


@pytest.mark.parametrize(("level", "is_warned"), [(None, True), (0, False)])
def test_folds_that_the_transpiler_removes_are_reported(level, is_warned, recwarn):
    backend = QiskitBackend("aer", shots=10, optimization_level=level)
    node = measuring(qml.probs, on(backend))
    node()
    assert not backend.notes
    qml.noise.fold_global(node, 3)()
    assert any("zne=True" in str(each.message) for each in recwarn) == is_warned
