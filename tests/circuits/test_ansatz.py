import pytest
import torch
import torchquantum as tq
from qiskit import QuantumCircuit
from qiskit.circuit.library import UCRYGate
from qiskit.quantum_info import Operator
from torch.testing import assert_close
from torchquantum.plugin import tq2qiskit

from qgnn import MemoryLimitError
from qgnn.circuits import MultiplexedAnsatz, RingAnsatz
from qgnn.sim import simulate
from tests.helpers import gradients, on_torchquantum, ring_in_qiskit


@pytest.mark.parametrize("n_wires", [2, 4, 7])
def test_ring_is_the_papers_block(n_wires):
    ansatz = RingAnsatz(n_wires, 3).double()
    expected = torch.tensor(Operator(ring_in_qiskit(ansatz.angles)).data.real)
    assert_close(simulate(ansatz, torch.eye(2**n_wires).double()).T, expected)


def test_multiplexed_is_qiskits_uniformly_controlled_rotation():
    ansatz, circuit = MultiplexedAnsatz(3, 2).double(), QuantumCircuit(3)
    for index, angles in enumerate(ansatz.angles.view(6, 4).tolist()):
        circuit.append(UCRYGate(angles), [index % 3, *(q for q in range(3) if q != index % 3)])
    expected = torch.tensor(Operator(circuit).data.real)
    assert_close(simulate(ansatz, torch.eye(8).double()).T, expected)


@pytest.mark.parametrize("n_wires", [1, 4])
@pytest.mark.parametrize("kind", [RingAnsatz, MultiplexedAnsatz])
def test_ansatz_runs_on_a_plain_torchquantum_device(kind, n_wires):
    ansatz, states = kind(n_wires, 2), torch.randn(3, 2**n_wires)
    expected, result = on_torchquantum(ansatz, states).real, simulate(ansatz, states)
    assert_close(result, expected, atol=1e-5, rtol=0)
    found = gradients(result, [ansatz.angles])
    assert_close(found, gradients(expected, [ansatz.angles]), atol=2e-5, rtol=0)


def test_bad_sizes():
    with pytest.raises(ValueError, match="blocks is 0"):
        RingAnsatz(3, 0)
    with pytest.raises(MemoryLimitError, match="angles"):
        MultiplexedAnsatz(30)


@pytest.mark.parametrize("kind", [RingAnsatz, MultiplexedAnsatz])
def test_torchquantums_own_tools_see_the_gates(kind):
    ansatz, qdev = kind(3, 2), tq.QuantumDevice(3)
    expected = simulate(ansatz, torch.eye(8)).T.detach()
    exported = Operator(tq2qiskit(tq.QuantumDevice(3), ansatz).reverse_bits()).data
    torch.testing.assert_close(torch.tensor(exported.real).float(), expected)
    ansatz.static_on(wires_per_block=2)
    ansatz(qdev)
    ansatz.static_off()
    torch.testing.assert_close(qdev.get_states_1d()[0].real, expected[:, 0])
    assert list(ansatz.state_dict()) == ["angles"]
