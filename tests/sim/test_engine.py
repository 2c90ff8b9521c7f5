import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from qiskit.quantum_info import Operator
from torch.testing import assert_close

from qgnn import MemoryLimitError
from qgnn.backends import Simulator
from qgnn.circuits import RingAnsatz, amplitude_encode
from qgnn.circuits._export import export
from qgnn.nn import CircuitLayer
from qgnn.sim import Noise, simulate
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gates import Gate
from qgnn.sim._engines.rotations import rotated
from qgnn.sim._engines.states import matrix_block, run
from qgnn.sim._tracing.trace import describe
from tests.helpers import RandomModule, gradients, on_torchquantum, random_pattern_circuit, seeds


@given(st.integers(1, 8), st.integers(1, 40), seeds, st.booleans())
def test_engines_agree_with_torchquantum_and_qiskit(n_wires, n_gates, seed, real):
    module = RandomModule(n_wires, n_gates, seed, real)
    states = amplitude_encode(torch.randn(3, 2**n_wires)).requires_grad_()
    unitary = torch.tensor(Operator(module.qiskit()).data)
    direct = on_torchquantum(module, states)
    expected_gradients = gradients(direct, [states, module.angles])
    for engine in ("fused", "torchquantum"):
        for diff_method in ("backprop", "adjoint"):
            result = simulate(module, states, engine, diff_method).to(torch.complex64)
            assert_close(result, (states.cdouble() @ unitary.T).cfloat(), atol=1e-5, rtol=0)
            assert_close(result, direct, atol=1e-5, rtol=0)
            found = gradients(result, [states, module.angles])
            assert_close(found, expected_gradients, atol=5e-5, rtol=1e-4)


@given(st.integers(1, 8), seeds)
def test_fused_engine_keeps_double_precision(n_wires, seed):
    module = RandomModule(n_wires, 30, seed).double()
    result = simulate(module, torch.eye(2**n_wires, dtype=torch.complex128))
    assert_close(result.T, torch.tensor(Operator(module.qiskit()).data), atol=1e-12, rtol=0)


@pytest.mark.parametrize("diff_method", ["backprop", "adjoint"])
@pytest.mark.parametrize("real", [True, False])
def test_gradcheck(real, diff_method):
    circuit = describe(RandomModule(3, 15, 3, real), 3)
    inputs = torch.randn(2, 8).double(), circuit.angles.detach().double()
    assert torch.autograd.gradcheck(
        lambda states, angles: run(circuit.with_angles(angles), states, "fused", diff_method),
        [value.requires_grad_() for value in inputs],
    )


@pytest.mark.parametrize("engine", ["fused", "torchquantum"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_result_is_real_exactly_when_the_gates_are(dtype, engine):
    states = torch.eye(8, dtype=dtype)
    assert simulate(RandomModule(3, 20, 0, real=True), states, engine).dtype == dtype
    assert simulate(RandomModule(3, 20, 0), states, engine).dtype == dtype.to_complex()


GATE_OPERATORS = {}


def qiskit_unitary(circuit):
    """``Operator(circuit)`` would multiply out a multi-controlled gate each time that it occurs."""
    product = Operator(np.exp(1j * circuit.global_phase) * np.eye(2**circuit.num_qubits))
    for step in circuit.data:
        if (key := (step.name, len(step.qubits), *step.params)) not in GATE_OPERATORS:
            GATE_OPERATORS[key] = Operator(step.operation)
        product = product.compose(GATE_OPERATORS[key], [*map(circuit.qubits.index, step.qubits)])
    return torch.tensor(product.data)


@given(seeds)
def test_gates_with_control_patterns_equal_their_unrolled_form(seed):
    circuit = random_pattern_circuit(seed)
    basis = torch.eye(32, dtype=torch.complex128)
    expected = qiskit_unitary(export(circuit, {"q": 5})).T
    assert_close(run(circuit, basis), expected, atol=1e-10, rtol=0)
    assert_close(run(circuit, basis, "torchquantum"), expected, atol=1e-5, rtol=0)
    assert_close(run(circuit.inverse(), expected), basis, atol=1e-10, rtol=0)


@pytest.mark.parametrize("engine", ["fused", "torchquantum"])
def test_a_batch_of_angle_settings_equals_each_setting_alone(engine):
    circuit = random_pattern_circuit(1)
    settings, states = torch.randn(3, len(circuit.angles)), torch.randn(2, 32)
    expected = torch.stack([run(circuit.with_angles(angles), states) for angles in settings])
    assert_close(run(circuit.with_angles(settings), states, engine), expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize(("rows", "n_columns"), [(range(0, 16, 4), 11), (range(16), 3)])
def test_matrix_block_is_a_block_of_the_unitary(rows, n_columns):
    module = RandomModule(4, 30, 5).double()
    expected = torch.tensor(Operator(module.qiskit()).data)[list(rows), :n_columns].T
    assert_close(matrix_block(describe(module, 4), rows, n_columns, module.angles), expected)


def stored_bytes(blocks, diff_method):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.nbytes), lambda t: t):
        simulate(RingAnsatz(9, blocks), torch.randn(64, 512), diff_method=diff_method)
    return sum(sizes)


def test_adjoint_stores_one_state_at_any_depth():
    state, angles = 64 * 512 * 4, 20 * 18 * 4
    assert stored_bytes(20, "adjoint") < state + 4 * angles
    assert stored_bytes(20, "backprop") > 5 * stored_bytes(2, "backprop")


def test_a_plan_made_in_inference_mode_still_trains():
    ansatz = RingAnsatz(7, 3)
    with torch.inference_mode():
        simulate(ansatz, torch.randn(5, 128))
    simulate(ansatz, torch.randn(5, 128)).sum().backward()
    assert ansatz.angles.grad.abs().sum() > 0


def test_states_stay_on_their_device():
    circuit = random_pattern_circuit(2)
    assert run(circuit, torch.empty(2, 32, device="meta")).device.type == "meta"


def test_too_many_states_are_refused(monkeypatch):
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "0.001")
    with pytest.raises(MemoryLimitError, match=r"1,000 state.*10 qubits.*0\.001 GB"):
        simulate(RingAnsatz(10, 1), torch.zeros(1000, 1024))


@pytest.mark.parametrize(
    ("states", "options", "message"),
    [
        (torch.ones(2, 3), {}, "power of two"),
        (torch.ones(2, 4, dtype=torch.long), {}, "precision"),
        (torch.full((2, 4), torch.nan), {}, "NaN"),
        (torch.ones(2, 2), {}, "register has 1 wires"),
        (torch.ones(2, 4), {"engine": "fast"}, "'fused', 'torchquantum'"),
    ],
)
def test_bad_input(states, options, message):
    with pytest.raises(ValueError, match=message):
        simulate(RingAnsatz(2, 1), states, **options)


@given(st.integers(1, 23), seeds, st.booleans())
def test_states_taken_a_few_at_a_time_give_the_same(monkeypatch, count, seed, real):
    monkeypatch.setattr("qgnn.sim._engines.adjoint.CACHE_BYTES", 4096)
    module = RandomModule(7, 30, seed, real).double()
    states = torch.randn(count, 128, dtype=torch.float64, requires_grad=True)
    found, expected = (simulate(module, states, diff_method=m) for m in ("adjoint", "backprop"))
    assert_close(found, expected)
    inputs = states, module.angles
    assert_close(gradients(found, inputs), gradients(expected, inputs))


def test_adjoint_gives_second_derivatives_by_the_angles_alone():
    ansatz, states, found = RingAnsatz(7, 2).double(), torch.randn(3, 128).double(), []
    for method in ("backprop", "adjoint"):
        loss = simulate(ansatz, states, diff_method=method)[:, 0].square().sum()
        (gradient,) = torch.autograd.grad(loss, ansatz.angles, create_graph=True)
        found.append(torch.autograd.grad(gradient.square().sum(), ansatz.angles)[0])
    assert found[0].any()
    torch.testing.assert_close(*found)


@given(st.integers(0, 10**6), st.booleans())
def test_the_loop_for_ry_gates_equals_the_engine(seed, undo):
    random, gates = np.random.default_rng(seed), []
    for count in random.choice([1, 1, 2, 2, 3], 12):
        target, *controls = random.permutation(4)[:count].tolist()
        patterns = (2 ** len(controls) - 1,), (0,), range(2 ** len(controls))
        gates.append(Gate("ry", (target,), tuple(controls), patterns[random.choice([0, 0, 1, 2])]))
    angles = torch.randn(sum(each.n_angles for each in gates), dtype=torch.float64)
    circuit, states = Circuit(4, tuple(gates), angles), torch.randn(19, 16, dtype=torch.float64)
    inputs = [angles.requires_grad_(), states.requires_grad_()]
    found, expected = (
        rotated(circuit, states, undo),
        run(circuit.inverse() if undo else circuit, states),
    )
    assert_close((found, gradients(found, inputs)), (expected, gradients(expected, inputs)))


@pytest.mark.parametrize("noise", [None, Noise(0.1)])
def test_an_infinite_memory_limit_changes_no_result(noise, monkeypatch):
    def circuit(qdev, x):
        qdev.ry(wires=0, params=x[:, 0])

    layer, x = CircuitLayer(circuit, 1, backend=Simulator(noise=noise)), torch.rand(3, 1)
    expected = layer(x)
    monkeypatch.setenv("QGNN_MEMORY_LIMIT_GB", "inf")
    assert_close(layer(x), expected)
