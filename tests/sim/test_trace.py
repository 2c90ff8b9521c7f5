import copy
from types import SimpleNamespace

import pytest
import torch
import torchquantum as tq
from torch.testing import assert_close
from torchquantum.operator import op_types

from qgnn.circuits import RingAnsatz, amplitude_encode
from qgnn.sim import simulate
from qgnn.sim._tracing.trace import describe
from tests.helpers import Functional, gradients, on_torchquantum

# All that run in torchquantum-ng 0.2.
OPERATORS = """
    I Hadamard SHadamard PauliX PauliY PauliZ S SDG T TDG SX SXDG CNOT CY CZ CS CSDG CSX SWAP SSWAP
    ISWAP CSWAP DCX ECR CCZ C3X C4X C3SX RX RY RZ RXX RYY RZZ RZX PhaseShift U3 R Rot CRX CRY CRZ
    CRot CU3 CU MultiCNOT MultiXCNOT MultiRZ
""".split()  # noqa: SIM905


class Single(tq.QuantumModule):
    def __init__(self, name, inverse):
        super().__init__()
        kind = getattr(tq, name)
        trained, any_width = kind.num_params > 0, name.startswith("Multi")
        self.gate = kind(trained, trained, n_wires=3 if any_width else None, inverse=inverse)
        self.on = [3, 0, 4, 1, 2][: 3 if any_width else kind.num_wires]

    def forward(self, qdev):
        self.gate(qdev, wires=self.on)


@pytest.mark.parametrize("inverse", [False, True])
@pytest.mark.parametrize("name", OPERATORS)
def test_every_torchquantum_operator_is_traced_faithfully(name, inverse):
    module, states = Single(name, inverse), torch.randn(2, 32, dtype=torch.complex64)
    inputs = [states.requires_grad_(), *module.parameters()]
    expected = on_torchquantum(module, states)
    result = simulate(module, states, diff_method="adjoint")
    assert_close(result, expected, atol=1e-5, rtol=0)
    assert_close(gradients(result, inputs), gradients(expected, inputs), atol=2e-5, rtol=0)


@pytest.mark.parametrize("is_quantised", [False, True])
def test_an_operator_follows_its_settings_and_keeps_its_last_wires(is_quantised, monkeypatch):
    # torchquantum-ng 0.2 does not import its own quantiser.
    quantiser = SimpleNamespace(quantize_sse=torch.round)
    monkeypatch.setattr(op_types, "CliffordQuantizer", quantiser, raising=False)
    gate, states = tq.RX(True, True, 0.7, wires=[0]), torch.randn(2, 4, dtype=torch.complex64)
    gate.clifford_quantization = is_quantised
    module = Functional(lambda qdev, _: (gate(qdev, wires=1), gate(qdev)))
    result = simulate(module, states, diff_method="adjoint")
    assert_close(result, on_torchquantum(module, states), atol=1e-5, rtol=0)


def test_shared_and_derived_angles_get_their_gradients():
    def body(qdev, angles):
        qdev.ry(0, params=angles[0] * angles[1])
        tq.functional.crx(qdev, [0, 1], params=angles[0].sin(), comp_method="einsum")
        qdev.rz(1, params=0.3)

    module, states = Functional(body), torch.randn(3, 4)
    expected = gradients(on_torchquantum(module, states), [module.angles])
    assert_close(gradients(simulate(module, states), [module.angles]), expected)


def test_a_trace_never_goes_stale():
    flags = {"flip": False}

    def body(qdev, angles):
        (qdev.ry if angles[0] > 0 else qdev.rx)(0, params=angles[1])
        if flags["flip"]:
            qdev.x(1)

    module, states = Functional(body), torch.randn(3, 4, dtype=torch.complex64)
    for change in (lambda: None, lambda: flags.update(flip=True), module.angles.data.neg_):
        change()
        assert_close(simulate(module, states), on_torchquantum(module, states))


def test_a_subclass_that_extends_a_built_in_ansatz_is_traced():
    class Extended(RingAnsatz):
        def forward(self, qdev):
            super().forward(qdev)
            qdev.h(0)

    module, states = Extended(2, 1), torch.randn(3, 4)
    assert_close(simulate(module, states), on_torchquantum(module, states).real)


@pytest.mark.parametrize(
    "body",
    [
        lambda qdev, angles: qdev.ry(0, params=angles[:3]),
        lambda qdev, angles: qdev.ry(0, params=angles[0].expand(qdev.bsz)),
    ],
)
def test_an_ansatz_may_give_each_state_its_own_angle(body):
    module, states = Functional(body), amplitude_encode(torch.randn(3, 4))
    assert_close(simulate(module, states, diff_method="adjoint"), on_torchquantum(module, states))


def test_what_is_not_a_fixed_circuit_runs_gate_by_gate():
    def body(qdev, angles):
        qdev.set_states(qdev.get_states_1d().flip(1) * angles[0].cos())

    module, states = Functional(body), amplitude_encode(torch.randn(3, 4))
    assert_close(simulate(module, states), on_torchquantum(module, states))
    with pytest.raises(ValueError, match="not a fixed sequence of gates"):
        simulate(module, states, diff_method="adjoint")


def test_a_module_keeps_nothing_from_a_call():
    class Keeper(tq.QuantumModule):
        def __init__(self):
            super().__init__()
            self.angle, self.gate = torch.nn.Parameter(torch.ones(1)), tq.RY()

        def forward(self, qdev):
            self.q_device = qdev
            self.gate(qdev, wires=0, params=2 * self.angle)
            qdev.set_states(qdev.states)

    module = Keeper()
    simulate(module, torch.eye(2))
    assert list(copy.deepcopy(module).state_dict()) == ["angle"]


def test_a_module_may_use_the_devices_history():
    def body(qdev, angles):
        qdev.reset_op_history()
        qdev.ry(0, params=angles[0])
        assert len(qdev.op_history) == 1

    module = Functional(body)
    (gradient,) = torch.autograd.grad(describe(module, 1).angles.sum(), module.angles)
    assert gradient.tolist() == [1, 0, 0, 0]
