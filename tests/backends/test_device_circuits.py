"""What a device is sent: the same circuits, in fewer gates, and in gates that it takes."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.primitives.containers.sampler_pub import SamplerPub
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeTorino
from qiskit_ibm_runtime.utils.utils import is_valid_rzz_pub

from qgnn.backends import QiskitBackend, Simulator, Submission
from qgnn.backends._qiskit.fakes import FakeRunner
from qgnn.circuits import RingAnsatz
from qgnn.circuits._ansatz import GeneralAnsatz
from qgnn.nn import QGCLConv
from tests.sampling import SEED

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def line(gates, size=4):
    return GenericBackendV2(size, gates, coupling_map=CouplingMap.from_line(size), seed=0)


def exact_probabilities(circuit, row):
    """Run what is sent in Qiskit, on the qubits that it uses."""
    bound = circuit.assign_parameters(row)
    measured = {bound.find_bit(s.clbits[0]).index: s.qubits[0] for s in bound if s.clbits}
    steps = [step for step in bound if step.name not in ("measure", "barrier")]
    place = {
        qubit: i
        for i, qubit in enumerate({*measured.values(), *(q for s in steps for q in s.qubits)})
    }
    state = Statevector.from_int(0, 2 ** len(place))
    for step in steps:
        state = state.evolve(step.operation, [place[qubit] for qubit in step.qubits])
    return state.probabilities([place[measured[bit]] for bit in sorted(measured)])


def sent_for(backend, *arguments):
    """Return the quote, having checked each of its circuits against the simulator."""
    cost, exact = (
        backend.quote(lambda: backend.probabilities(*arguments)),
        Simulator().probabilities(*arguments),
    )
    for circuit, rows in cost.pubs:
        assert all(
            step.name == "barrier"
            or backend._device.target.instruction_supported(
                step.name, tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
            )
            for step in circuit
        )
        found = np.array([exact_probabilities(circuit, row) for row in rows])
        np.testing.assert_allclose(found, exact.detach(), atol=1e-5)
    return cost


@pytest.mark.sampling
def test_coras_circuit_takes_at_most_a_hundred_gates_whatever_the_seed_and_angles():
    backend, x = QiskitBackend(FakeTorino(), seed=SEED), torch.rand(2, 15)
    conv = QGCLConv(15, 7, blocks=10, reference=0.02, per_node=True, backend=backend)
    for scale in (1, 0.01, 0):
        conv.ansatz.angles.data *= scale
        assert backend.quote(lambda: conv(x, torch.tensor([[0], [1]]))).two_qubit_gates <= 100
    conv.reset_parameters()
    assert sent_for(backend, conv.ansatz, x, range(3)).two_qubit_gates <= 100
    backend.resynthesize = False
    assert 100 < backend.quote(lambda: conv(x, torch.tensor([[0], [1]]))).two_qubit_gates <= 170


@pytest.mark.sampling
def test_a_complex_stretch_between_angles_of_each_row_is_resynthesised_and_says_so():
    ansatz, backend = GeneralAnsatz(3, 40), QiskitBackend(line(["cz", "rz", "sx", "x"]), 10, SEED)

    def circuit(qdev, x):
        qdev.u3(0, params=x), ansatz(qdev), qdev.crx([2, 1], params=x[:, 0])

    shorter = sent_for(backend, circuit, x := torch.rand(2, 3))
    backend.probabilities(circuit, x)
    assert "fitted classically" in backend.summary()
    backend.resynthesize = False
    assert shorter.two_qubit_gates < 0.6 * sent_for(backend, circuit, x).two_qubit_gates


FRACTIONAL = [
    QiskitBackend(line(["cz", "rzz", "rx", "rz", "sx", "x"]), zne=(1, 3)),
    QiskitBackend(line(["rzz", "rz", "sx"])),
]
ANGLES = st.floats(-10, 10) | st.integers(-4, 4).map(lambda count: count * math.pi / 2)


def coupled(qdev, x):
    qdev.h(0), qdev.ry(1, params=x[:, 0]), qdev.rzz([0, 1], params=x[:, 1])
    qdev.rxx([1, 2], params=x[:, 2]), qdev.cnot([2, 0]), qdev.h(0), qdev.h(1)


@settings(max_examples=8)
@given(st.lists(ANGLES, min_size=6, max_size=6), st.sampled_from(FRACTIONAL))
def test_rzz_angles_are_in_range_at_every_noise_factor(angles, backend):
    cost = sent_for(backend, coupled, torch.tensor(angles).double().view(2, 3))
    for circuit, rows in cost.pubs:
        sizes = [
            float(s.params[0])
            for row in rows
            for s in circuit.assign_parameters(row)
            if s.name == "rzz"
        ]
        assert sizes and 0 <= min(sizes) <= max(sizes) <= math.pi / 2
        assert not is_valid_rzz_pub(SamplerPub.coerce((circuit, rows)))


@pytest.mark.parametrize("two_qubit_gate", ["cx", "cz", "ecr"])
def test_folding_multiplies_the_noisy_gates_and_changes_nothing_else(two_qubit_gate):
    backend = QiskitBackend(line([two_qubit_gate, "rz", "sx", "x"]), zne=True)
    cost = sent_for(backend, RingAnsatz(3, 1), torch.rand(1, 8))
    for name in (two_qubit_gate, "sx"):
        first, *others = (circuit.count_ops()[name] for circuit, _ in cost.pubs)
        assert others == [3 * first, 5 * first]


@pytest.mark.sampling
def test_a_fake_device_gives_the_shots_of_its_whole_noise_model():
    backend, device = QiskitBackend(FakeManilaV2()), FakeManilaV2()
    pubs = backend.quote(lambda: backend.probabilities(RingAnsatz(3, 2), torch.rand(2, 8))).pubs
    assert isinstance(backend._device.runner, FakeRunner)
    (found,) = backend._device.runner.run(Submission(pubs, 2000, SEED + 1, "")).result()
    device._setup_sim()
    whole = SamplerV2.from_backend(
        AerSimulator(noise_model=device.options.noise_model), seed=SEED + 1
    )
    (expected,) = whole.run(pubs, shots=2000).result()
    assert found.data.outcome == expected.data.outcome
    assert not isinstance(QiskitBackend(device)._device.runner, FakeRunner)
