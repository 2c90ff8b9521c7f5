"""Noise, channels and resets against Qiskit's ``DensityMatrix``, and the engines' twins."""

import copy

import numpy as np
import pytest
import torch
import torchquantum as tq
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix, Kraus, partial_trace
from torch.testing import assert_close

from qgnn import MemoryLimitError
from qgnn.backends import Simulator
from qgnn.circuits import MultiplexedAnsatz
from qgnn.nn import CircuitLayer, FidelityKernel, QGCLConv, circuits_of
from qgnn.sim import Noise, simulate, simulate_sparse
from qgnn.sim._engines.pauli import engine, tables
from tests.backends.modules import MODULES
from tests.noisy_circuits import RATES, noisy_circuits, random_kraus, rate_tables
from tests.random_circuits import inputs, labels

pytestmark = pytest.mark.filterwarnings("ignore:Noise (is applied once|misses)")
EVERY_RATE = dict(zip(RATES, (0.02, 0.03, 0.05, 0.07, 0.11), strict=True))


def ring(qdev, x, weights):
    n_wires = qdev.n_wires
    for layer in weights:
        for wire in range(n_wires):
            qdev.ry(wire, params=x[:, wire])
            qdev.rot(wire, params=layer[wire])
        for wire in range(n_wires):
            qdev.cnot([wire, (wire + 1) % n_wires])


def ring_inputs(rows, n_wires, layers=2):
    shapes = (rows, n_wires), (layers, n_wires, 3)
    return [torch.randn(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]


def trained(rates):
    return {
        name: torch.tensor(rate, dtype=float, requires_grad=True) for name, rate in rates.items()
    }


def with_gradients(values, sources):
    loss = (values.flatten() * torch.arange(values.numel()).cos()).sum()
    if not loss.requires_grad:
        return [values, *map(torch.zeros_like, sources)]
    return [values, *torch.autograd.grad(loss, sources, materialize_grads=True)]


@settings(max_examples=40)
@given(noisy_circuits(), rate_tables, st.data())
def test_values_and_all_gradients_match_qiskits_density_matrices(circuit, rates, data):
    strings, (x, w), tensors = data.draw(labels(circuit.n_wires)), inputs(2), trained(rates)
    layer = CircuitLayer(circuit, circuit.n_wires, strings or "probabilities", noise=tensors)
    sources = [x, w, *tensors.values()]
    values, *gradients = with_gradients(layer(x, w), sources)
    assert_allclose(values.detach(), circuit.on_qiskit(x, w, rates, strings), atol=1e-6)
    layer.noise = rates
    assert_close(layer(x, w), values)

    moves, step = [torch.randn_like(source) for source in sources], 1e-5

    def loss(distance):
        x, w, *moved = (s.detach() + distance * m for s, m in zip(sources, moves, strict=True))
        found = circuit.on_qiskit(x, w, dict(zip(rates, map(float, moved), strict=True)), strings)
        return found.ravel() @ np.cos(np.arange(found.size))

    along = sum((gradient * move).sum() for gradient, move in zip(gradients, moves, strict=True))
    assert_allclose(along, (loss(step) - loss(-step)) / (2 * step), atol=2e-5, rtol=1e-5)


@settings(max_examples=30)
@given(noisy_circuits(most_wires=5), rate_tables, st.data())
def test_the_loops_and_their_twin_match_the_same_gates_one_by_one(circuit, rates, data):
    measure, tensors = data.draw(labels(circuit.n_wires)) or "probabilities", trained(rates)
    # More rows than a vector has lanes.
    sources = [*inputs(11), *tensors.values()]

    def outcome(**settings):
        layer = CircuitLayer(circuit, circuit.n_wires, measure, noise=tensors, **settings)
        return with_gradients(layer(*sources[:2]), sources)

    # TorchQuantum's own gates, which run a circuit without any noise, have single precision.
    expected = outcome(engine="torchquantum")
    assert_close(outcome(), expected, atol=1e-4, rtol=1e-5)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(engine, "_suits_loops", lambda *_: False)
        assert_close(outcome(), expected, atol=1e-4, rtol=1e-5)


@pytest.mark.parametrize("rates", [{}, EVERY_RATE], ids=["ideal gates", "noisy gates"])
@pytest.mark.parametrize("engine", ["fused", "torchquantum"])
def test_given_states_and_multiplexers_take_channels_and_noise(rates, engine):
    ansatz, kraus = MultiplexedAnsatz(3, 1).double(), random_kraus(2, 0, 0.0)

    def circuit(qdev, x):
        qdev.set_states(x / x.norm(dim=1, keepdim=True))
        ansatz(qdev), qdev.channel(kraus, [2, 0]), qdev.reset(1), qdev.crx([0, 1], params=0.8)

    layer = CircuitLayer(circuit, 3, "probabilities", engine=engine, noise=rates)
    x = torch.randn(2, 8, dtype=torch.complex128, requires_grad=True)
    reference = CircuitLayer(circuit, 3, "probabilities", engine="torchquantum", noise=rates)
    assert_close(layer(x), reference(x))
    assert torch.autograd.gradcheck(layer, x, fast_mode=True)
    if not rates:
        expected = [DensityMatrix(layer.to_qiskit(x, row=row)).probabilities() for row in (0, 1)]
        assert_allclose(layer(x).detach(), expected, atol=1e-9)


@pytest.mark.parametrize("name", MODULES)
def test_every_module_gives_the_same_under_damping_as_gate_by_gate(name, monkeypatch):
    build, read = MODULES[name]
    module, found = build().double().eval(), []
    for shortest in (1, np.inf):
        monkeypatch.setattr("qgnn.sim._engines.densities._SHORTEST_STRETCH", shortest)
        module.backend = Simulator(noise={n: rate / 50 for n, rate in EVERY_RATE.items()}, seed=0)
        found.append(read(module))
        monkeypatch.setattr("qgnn.backends._simulator.engines.pauli.is_narrow", lambda _: False)
    assert_close(*found, atol=1e-6, rtol=1e-6)


def encoding(qdev, x):
    tq.AmplitudeEncoder()(qdev, x), qdev.crx([0, 2], params=0.8), qdev.h(1)


@pytest.mark.parametrize("width", [3, 5, 8])
@pytest.mark.parametrize("engine", ["fused", "torchquantum"])
def test_the_gradient_by_an_input_follows_the_noise_of_its_encoding(width, engine):
    settings, edges = {"noise": EVERY_RATE, "engine": engine}, torch.tensor([[0, 1], [1, 0]])
    # Away from zero, so that finite differences stay on one side of every sign.
    a, b = ((0.2 + torch.rand(2, 2, width).double()) * torch.randn(2, 2, width).sign()).unbind()
    given = a.requires_grad_(), b.requires_grad_()
    layer, kernel = CircuitLayer(encoding, 3, **settings), FidelityKernel(encoding, 3, **settings)
    per_node = QGCLConv(width, 2, 1, per_node=True, **settings).double()
    for function in (lambda a, _: layer(a), kernel, lambda a, _: per_node(a.abs(), edges)):
        assert torch.autograd.gradcheck(function, given, fast_mode=True)
    assert "biases" not in layer.backend.summary()
    assert_close(torch.func.jacfwd(layer)(a), torch.autograd.functional.jacobian(layer, a))


def test_an_input_whose_angles_have_no_derivative_gets_the_devices_rule_and_a_note():
    x = torch.tensor([[0.0, 0, 1, 2], [1, 2, 3, 4]], dtype=float, requires_grad=True)

    def gradients(noise, **settings):
        layer, kernel = (
            k(encoding, 3, noise=noise, **settings) for k in (CircuitLayer, FidelityKernel)
        )
        results = layer(x), kernel(x.detach().flip(1) + 1, x)
        return [with_gradients(each, [x])[1] for each in results], layer.backend.summary()

    (exact, _), (ideal, _) = gradients({"depolarizing": 1e-9}), gradients(None)
    assert_close(exact, ideal, atol=1e-6, rtol=0)
    found, summary = gradients(EVERY_RATE)
    shifted, of_shifts = gradients(EVERY_RATE, diff_method="parameter-shift")
    assert_close([each[0] for each in found], [each[0] for each in shifted])
    assert not torch.allclose(found[0][1], shifted[0][1], atol=1e-3)
    assert "a pair of zeros" in summary and "biases" in of_shifts


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_model_that_builds_its_noise_in_each_call_is_copied_and_counted():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.logit = (
                CircuitLayer(encoding, 3),
                torch.nn.Parameter(torch.tensor(30.0)),
            )

        def forward(self, x):
            self.layer.noise = Noise(amplitude_damping=self.logit.sigmoid())
            return self.layer(x)

    model, x = Model(), torch.rand(2, 8)
    model(x).sum().backward()
    # The sigmoid has rounded to 1.
    assert model.logit.grad == 0
    assert_close(copy.deepcopy(model)(x), model(x))
    assert list(circuits_of(model, x)) == ["layer"]
    with pytest.raises(TypeError, match=r"no rate 'damping'. It has depolarizing"):
        model.layer.noise = {"damping": 0.1}


def test_recomputed_states_give_the_same_gradients_in_little_room(monkeypatch):
    sources = ring_inputs(9, 4, layers=12)

    def outcome(budget):
        monkeypatch.setattr(tables, "_ALWAYS_KEPT", budget)
        tables.tables_of.cache_clear()
        return with_gradients(CircuitLayer(ring, 4, noise=EVERY_RATE)(*sources), sources)

    assert_close(outcome(0), outcome(10**9))
    monkeypatch.setattr(tables, "_ALWAYS_KEPT", 0)
    _, segments, room = tables.layout_of([256] * 401)
    assert len(segments) > 10 and room[1] <= 256 * (2 * 400**0.5 + 2)


def test_a_shallow_circuit_takes_noise_on_a_hundred_wires():
    def wall(qdev, x):
        for wire in range(qdev.n_wires):
            qdev.ry(wire, params=x[:, wire % 2])
        for first in (0, 1):
            for wire in range(first, qdev.n_wires - 1, 2):
                qdev.rxx([wire, wire + 1], params=x[:, 2])

    x = torch.randn(3, 3, dtype=torch.float64, requires_grad=True)
    wide = CircuitLayer(wall, 100, "Z", noise=EVERY_RATE)(x)
    narrow = CircuitLayer(wall, 6, "Z", noise=EVERY_RATE, engine="torchquantum")(x)
    # Every wire but the two at each end sees what wire 2 or 3 of the narrow wall does.
    expected = narrow[:, [0, 1, *[2, 3] * 48, 4, 5]]
    assert_close(with_gradients(wide, [x]), with_gradients(expected, [x]))


def test_second_derivatives_and_transforms_work_under_noise():
    x, w = ring_inputs(2, 2, layers=1)

    def values(x, w, rate):
        def circuit(qdev, x, w):
            ring(qdev, x, w), qdev.channel(random_kraus(1, 0, rate), 1), qdev.h(0)

        return CircuitLayer(circuit, 2, ["X0 Y1", "Z1"], noise={"amplitude_damping": rate})(x, w)

    given = x, w, torch.tensor(0.2, dtype=float, requires_grad=True)
    assert torch.autograd.gradgradcheck(values, given, fast_mode=True)
    expected = torch.autograd.functional.jacobian(values, given)
    assert_close(torch.func.jacrev(values, (0, 1, 2))(*given), expected)
    assert_close(torch.func.jacfwd(values, (0, 1, 2))(*given), expected)
    batch = torch.stack([x, 2 * x])
    each = torch.stack([values(rows, *given[1:]) for rows in batch])
    assert_close(torch.func.vmap(values, (0, None, None))(batch, *given[1:]), each)


def test_rows_that_do_not_fit_together_are_recomputed_in_the_twin(monkeypatch):
    sources, layer = ring_inputs(40, 4), CircuitLayer(ring, 4, noise=EVERY_RATE)
    expected = with_gradients(layer(*sources), sources)
    monkeypatch.setattr(engine, "_suits_loops", lambda *_: False)
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.001")
    assert_close(with_gradients(layer(*sources), sources), expected)


@pytest.mark.parametrize("name", RATES)
def test_a_rate_has_a_gradient_at_zero(name):
    x, w = ring_inputs(2, 2)

    def total(rate):
        return CircuitLayer(ring, 2, noise={name: rate})(x, w).sum()

    zero = torch.zeros((), dtype=float, requires_grad=True)
    expected = (total(1e-7) - total(0.0)).detach() / 1e-7
    assert_close(torch.autograd.grad(total(zero), zero)[0], expected, atol=1e-4, rtol=1e-4)


def test_a_rate_is_learnt_from_data():
    x, w = (each.detach() for each in ring_inputs(16, 2))
    seen = CircuitLayer(ring, 2, noise={"amplitude_damping": 0.07})(x, w)
    rate = torch.nn.Parameter(torch.tensor(0.02, dtype=float))
    layer = CircuitLayer(ring, 2, noise={"amplitude_damping": rate})
    for _ in range(8):
        # Gauss-Newton steps, which change the rate in place as an optimiser does.
        slope = torch.autograd.grad((layer(x, w) * (layer(x, w) - seen).detach()).sum(), rate)[0]
        before = layer(x, w).detach()
        with torch.no_grad():
            rate += 1e-6
            rate -= 1e-6 + slope / ((layer(x, w) - before) / 1e-6).square().sum()
    assert abs(rate.item() - 0.07) < 1e-6
    assert "amplitude damping 0.07" in layer.backend.summary()
    with torch.no_grad():
        rate -= 0.1
    with pytest.raises(ValueError, match=r"amplitude_damping is -0\.03.*clamp"):
        layer(x, w)


@pytest.mark.parametrize("reset", [tq.Reset(), tq.functional.reset, tq.QuantumDevice.reset])
def test_a_reset_leaves_its_partner_mixed(reset):
    def circuit(qdev, x):
        qdev.ry(0, params=x[:, 0]), qdev.cnot([0, 1]), reset(qdev, wires=0)

    x = torch.rand(3, 1)
    layer = CircuitLayer(circuit, 2, ["Z0", "Z1", "X1"])
    assert_close(layer(x), torch.cat([1 + 0 * x, x.cos(), 0 * x], 1))
    assert layer.to_qiskit(x).count_ops()["reset"] == 1 and layer.resources(x).gates == 3


def test_qiskits_resets_and_channels_keep_their_qubits():
    circuit = QuantumCircuit(3)
    circuit.h(0), circuit.ry(1.0, 1), circuit.cx(0, 2), circuit.reset(0)
    circuit.append(Kraus(list(random_kraus(2, 1, 0.0).numpy())), [1, 2]), circuit.cx(2, 0)
    layer = CircuitLayer.from_qiskit(circuit, measure="probabilities")
    assert_allclose(layer()[0], DensityMatrix(circuit).probabilities(), atol=1e-6)
    exported = partial_trace(DensityMatrix(layer.to_qiskit()), [0])
    assert_allclose(exported.data, partial_trace(DensityMatrix(circuit), [0]).data, atol=1e-6)
    with pytest.raises(ValueError, match="reset is no gate"):
        simulate_sparse(circuit)


def test_shifted_angles_give_the_gradient_through_a_channel():
    def circuit(qdev, x, w):
        ring(qdev, x, w[:1]), qdev.channel(random_kraus(2, 3, 0.0), [1, 0]), ring(qdev, x, w[1:])

    sources = ring_inputs(2, 2)
    layers = (CircuitLayer(circuit, 2, "X", diff_method=m) for m in ("auto", "parameter-shift"))
    assert_close(*(with_gradients(layer(*sources), sources) for layer in layers))


@pytest.mark.parametrize(
    ("kraus", "wires", "cause"),
    [
        (torch.eye(2)[None] * 0.9, 0, "no channel.*square root"),
        (torch.eye(2).repeat(2, 1, 1), 0, "no channel"),
        (torch.full((1, 2, 2), torch.nan), 0, "no channel"),
        (torch.zeros(0, 2, 2), 0, "no channel"),
        (torch.eye(2), 0, r"are \[2, 2\], but .* takes \[K, 2, 2\]"),
        (torch.eye(2)[None], [0, 1], r"takes \[K, 4, 4\]"),
        (torch.eye(2).repeat(3, 1, 1, 1), 0, "All rows share one channel"),
        (torch.eye(32)[None], [0, 1, 2, 3, 4], "one to four wires"),
        (torch.eye(4)[None], [1, 1], "distinct wires"),
        (torch.eye(2)[None], 3, "the register has 3 wires"),
        ("damping", 0, "no array of numbers"),
    ],
)
def test_what_is_no_channel_is_refused(kraus, wires, cause):
    with pytest.raises(ValueError, match=cause):
        CircuitLayer(lambda qdev: qdev.channel(kraus, wires), 3)()


@pytest.mark.parametrize(
    "form", [torch.Tensor.numpy, list, lambda k: k.tolist(), lambda k: [*k.numpy()]]
)
def test_kraus_operators_may_be_arrays_or_lists(form):
    kraus = torch.tensor([[[1, 0], [0, 0.6]], [[0, 0.8], [0, 0]]])
    layer = CircuitLayer(lambda qdev: (qdev.x(0), qdev.channel(form(kraus), 0)), 1)
    assert_close(layer(), torch.tensor([[0.64 - 0.36]]))


@pytest.mark.parametrize(
    ("rates", "cause"),
    [
        ({"amplitude_damping": 1.5}, "from 0 to 1"),
        ({"phase_damping": None}, "phase_damping"),
        ({"readout": torch.rand(2)}, "pass one real number"),
        ({"depolarizing": torch.tensor(torch.nan)}, "must stay from 0"),
    ],
)
def test_what_is_no_rate_is_refused(rates, cause):
    with pytest.raises(ValueError, match=cause):
        Noise(**rates)


def test_no_shifted_circuit_pretends_to_give_a_rates_gradient():
    rate, sources = torch.tensor(0.1, requires_grad=True), ring_inputs(2, 2)
    with_rate = CircuitLayer(ring, 2, shots=10, noise={"readout": rate})
    with_kraus = CircuitLayer(lambda q, *_: q.channel(random_kraus(1, 0, rate), 0), 1, shots=10)
    for layer in (with_rate, with_kraus):
        with pytest.raises(ValueError, match="no shifted circuit can measure"):
            layer(*sources)
        layer.diff_method = "backprop"
        assert torch.autograd.grad(layer(*sources).sum(), rate)[0] != 0


@pytest.mark.parametrize("measure", ["Z", "probabilities"])
def test_a_density_matrix_past_the_limit_is_refused(measure):
    with pytest.raises(MemoryLimitError, match=r"noise on the density matrix.*Use fewer qubits"):
        CircuitLayer(ring, 20, measure, noise={"phase_damping": 0.1})(*ring_inputs(2, 20, 3))


def test_a_second_derivative_past_the_limit_is_refused(monkeypatch):
    x, w = ring_inputs(500, 5)
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.02")
    loss = CircuitLayer(ring, 5, noise=EVERY_RATE)(x, w).sum()
    with pytest.raises(MemoryLimitError, match="second derivatives of 500 row"):
        torch.autograd.grad(loss, w, create_graph=True)


def test_an_ansatz_cannot_reset_or_apply_a_channel():
    class Damped(tq.QuantumModule):
        def forward(self, qdev):
            qdev.channel(torch.eye(2)[None], 0)

    with pytest.raises(ValueError, match=r"mixed state.*CircuitLayer"):
        simulate(Damped(), torch.eye(2))
