"""Devices that compile, name their gates and state their limits as AQT, IonQ, IQM or Braket do."""

import math
from types import SimpleNamespace

import numpy as np
import pydantic
import pytest
import torch
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Measure, Parameter
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.circuit.library import CXGate, RGate, RXXGate, RZGate, UGate
from qiskit.primitives import BackendSamplerV2
from qiskit.providers import BackendV2, Options
from qiskit.quantum_info import Operator, Statevector
from qiskit.result import Result
from qiskit.transpiler import CouplingMap, PassManager, Target, TransformationPass
from qiskit.transpiler.passes import BasisTranslator
from qiskit.transpiler.preset_passmanagers.plugin import PassManagerStagePluginManager
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFractionalBackend, FakeManilaV2

from qgnn.backends import QiskitBackend
from qgnn.nn import CircuitLayer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

X = torch.tensor([[-2.0, 0.7], [2.5, -1.0], [7.0, 4.0]])
# The mock rounds exact probabilities to counts, so this many shots leave almost no error.
MANY = 100_000


def triangle(qdev, x):
    qdev.ry(0, params=x[:, 0]), qdev.ry(1, params=x[:, 1]), qdev.rz(0, params=x[:, 1])
    qdev.rxx([0, 1], params=x[:, 0]), qdev.cnot([1, 2]), qdev.rzz([2, 0], params=x[:, 1])
    qdev.rx(0, params=x[:, 1])


def assert_exact(backend):
    found = CircuitLayer(triangle, 3, backend=backend)(X)
    torch.testing.assert_close(found, CircuitLayer(triangle, 3)(X), atol=1e-3, rtol=0)


class Machine(BackendV2):
    """Refuses what its target lacks, and keeps the circuits and shots of each job."""

    max_circuits = target = None

    def __init__(self, target=None, **attributes):
        super().__init__(name="machine")
        self.target = target or standard("rz", "sx", "cz")
        self.jobs = []
        vars(self).update(attributes)

    @classmethod
    def _default_options(cls):
        return Options(shots=100)

    @property
    def sent(self):
        return [circuit for circuits, _ in self.jobs for circuit in circuits]

    def run(self, circuits, shots, memory=False, **_):
        self.jobs.append((circuits, shots))
        results = []
        for circuit in circuits:
            counts = self._counts(circuit, shots)
            data = {"counts": counts}
            if memory:
                data["memory"] = [key for key, count in counts.items() for _ in range(count)]
            header = {"memory_slots": circuit.num_clbits}
            results.append({"shots": shots, "success": True, "data": data, "header": header})
        result = Result.from_dict({"success": True, "results": results})
        return SimpleNamespace(result=lambda: result, job_id=lambda: str(len(self.jobs)))

    def _counts(self, circuit, shots):
        state, measured = Statevector.from_int(0, 2**circuit.num_qubits), {}
        for step in circuit:
            qubits = tuple(circuit.find_bit(qubit).index for qubit in step.qubits)
            if step.name == "measure":
                measured[circuit.find_bit(step.clbits[0]).index] = qubits[0]
            elif step.name != "barrier":
                assert step.name in self.target and {qubits, None} & set(self.target[step.name])
                state = state.evolve(Operator(step.operation), qubits)
        probabilities = state.probabilities([measured[bit] for bit in sorted(measured)])
        counts = np.diff(np.round(probabilities.cumsum() * shots), prepend=0).astype(int)
        return {hex(outcome): int(count) for outcome, count in enumerate(counts) if count}


def standard(*gates, coupling=None):
    return Target.from_configuration([*gates, "measure"], 3, coupling)


def angles_of(machine, name):
    return [float(s.params[0]) for circuit in machine.sent for s in circuit if s.name == name]


class Rewrite(TransformationPass):
    """Replaces each gate of one name by a circuit of its angles, which must be numbers."""

    def __init__(self, name, rule):
        super().__init__()
        self.gate, self.rule = name, rule

    def run(self, dag):
        for node in dag.named_nodes(self.gate):
            circuit = QuantumCircuit(node.op.num_qubits)
            self.rule(circuit, *map(float, node.op.params))
            dag.substitute_node_with_dag(node, circuit.to_dag())
        return dag


def positive_r(circuit, theta, phi):
    theta = math.remainder(theta, math.tau)
    circuit.r(abs(theta), phi + math.pi * (theta < 0), 0)


def positive_rxx(circuit, theta):
    circuit.rxx(theta % math.tau, 0, 1)


def pulses_for_u(circuit, theta, phi, lam):
    circuit.append(GPI2Gate(0.5 - lam / math.tau), [0])
    circuit.append(GPIGate((theta + phi - lam) / (2 * math.tau)), [0])
    circuit.append(GPI2Gate(0.5 + phi / math.tau), [0])


def pulses_for_cx(circuit):
    circuit.append(GPI2Gate(0.25), [0])
    circuit.append(MSGate(0.0, 0.0, 0.25), [0, 1])
    for phase, qubit in ((0.5, 0), (0.5, 1), (-0.25, 0)):
        circuit.append(GPI2Gate(phase), [qubit])


class GPIGate(Gate):
    def __init__(self, phase):
        super().__init__("gpi", 1, [phase])

    def __array__(self, dtype=None, copy=None):
        return RGate(math.pi, math.tau * float(self.params[0])).to_matrix()


class GPI2Gate(Gate):
    def __init__(self, phase):
        super().__init__("gpi2", 1, [phase])

    def __array__(self, dtype=None, copy=None):
        return RGate(math.pi / 2, math.tau * float(self.params[0])).to_matrix()


class MSGate(Gate):
    """Qiskit has another gate of this class's name, with other arguments."""

    def __init__(self, first, second, angle):
        super().__init__("ms", 2, [first, second, angle])

    def __array__(self, dtype=None, copy=None):
        first, second, angle = (math.tau * float(each) for each in self.params)
        frame = np.kron(RZGate(second).to_matrix(), RZGate(first).to_matrix())
        return frame @ RXXGate(angle).to_matrix() @ frame.conj().T


def native(coupling=None):
    target, (a, b, c) = Target(num_qubits=3), map(Parameter, "abc")
    each_qubit = coupling and {(qubit,): None for qubit in range(3)}
    for operation in (GPIGate(a), GPI2Gate(a), Measure()):
        target.add_instruction(operation, each_qubit)
    target.add_instruction(MSGate(a, b, c), coupling and dict.fromkeys(coupling.get_edges()))
    return target


@pytest.fixture
def equivalences():
    """Teach Qiskit the native gates, as IonQ's provider does, for one test."""
    angles = [*map(Parameter, "abc")]
    rules = {"u": (UGate(*angles), pulses_for_u), "cx": (CXGate(), pulses_for_cx)}
    before = {name: SessionEquivalenceLibrary.get_entry(gate) for name, (gate, _) in rules.items()}
    for gate, rule in rules.values():
        rule(circuit := QuantumCircuit(gate.num_qubits), *gate.params)
        SessionEquivalenceLibrary.add_equivalence(gate, circuit)
    yield
    for name, (gate, _) in rules.items():
        SessionEquivalenceLibrary.set_entry(gate, before[name])


@pytest.fixture
def plugins(monkeypatch):
    """Return a function that makes some passes the stages of a machine."""
    find, stages = PassManagerStagePluginManager.get_passmanager_stage, {}

    def found(self, stage, name, *arguments, **options):
        if name == "mock":
            return PassManager(stages[stage])
        return find(self, stage, name, *arguments, **options)

    def install(machine, **passes):
        stages.update(passes)
        for stage in passes:
            setattr(machine, f"get_{stage}_stage_plugin", lambda: "mock")
        return machine

    monkeypatch.setattr(PassManagerStagePluginManager, "get_passmanager_stage", found)
    return install


class ProvidersSampler(BackendSamplerV2):
    pass


@pytest.mark.parametrize("face", [None, BackendSamplerV2, ProvidersSampler])
def test_every_circuit_goes_through_stages_that_need_numbers(plugins, face):
    machine = plugins(
        Machine(standard("rz", "r", "rxx")),
        translation=[Rewrite("rxx", positive_rxx)],
        scheduling=[Rewrite("r", positive_r)],
    )
    assert_exact(QiskitBackend(face(backend=machine) if face else machine, 30_000, zne=(1, 3)))
    assert min(angles_of(machine, "rxx")) >= 0
    assert 0 <= min(angles_of(machine, "r")) <= max(angles_of(machine, "r")) <= math.pi


@pytest.mark.parametrize("coupling", [None, CouplingMap.from_line(3)], ids=["full", "line"])
def test_a_stage_may_be_the_only_way_to_the_native_gates(plugins, coupling):
    passes = [BasisTranslator(SessionEquivalenceLibrary, ["u", "cx"])]
    passes += [Rewrite("u", pulses_for_u), Rewrite("cx", pulses_for_cx)]
    machine = plugins(Machine(native(coupling)), translation=passes)
    assert_exact(backend := QiskitBackend(machine, MANY, zne=(1, 3)))
    assert backend.last_cost.two_qubit_gates == machine.sent[-1].count_ops()["ms"]


def test_a_stage_that_fails_does_so_before_any_job(plugins):
    def refuse(circuit, angle):
        raise ZeroDivisionError

    machine = plugins(Machine(), scheduling=[Rewrite("rz", refuse)])
    with pytest.raises(ZeroDivisionError):
        assert_exact(backend := QiskitBackend(machine))
    assert not machine.jobs and backend.usage.shots == 0


@pytest.mark.skipif(not hasattr(Target, "has_angle_bounds"), reason="new in Qiskit 2.2")
def test_angles_keep_to_the_bounds_in_a_target(monkeypatch):
    from qiskit.transpiler import WrapAngleRegistry
    from qiskit.transpiler.passes import WrapAngles

    def wrapped(angles, qubits):
        positive_rxx(circuit := QuantumCircuit(2), *angles)
        return circuit.to_dag()

    (registry := WrapAngleRegistry()).add_wrapper("rxx", wrapped)
    monkeypatch.setattr(WrapAngles, "DEFAULT_REGISTRY", registry)
    target = standard("rz", "r")
    target.add_instruction(RXXGate(Parameter("a")), angle_bounds=[(0, math.tau)])
    assert_exact(QiskitBackend(machine := Machine(target), MANY))
    assert min(angles_of(machine, "rxx")) >= 0


@pytest.mark.usefixtures("equivalences")
@pytest.mark.parametrize(
    ("target", "gates"),
    [
        (native, ["gpi", "gpi2", "ms"]),
        (lambda: native(CouplingMap.from_line(3)), ["gpi", "gpi2", "ms"]),
        (lambda: standard("rz", "sx", "iswap"), ["sx", "iswap"]),
        (lambda: standard("r", "cz", coupling=CouplingMap.from_line(3)), ["r", "cz"]),
    ],
    ids=["ions", "ions on a line", "iswap", "no virtual gate"],
)
def test_folding_multiplies_every_native_gate(target, gates):
    assert_exact(QiskitBackend(machine := Machine(target()), MANY, zne=True))
    for name in gates:
        first, *others = (circuit.count_ops()[name] for circuit in machine.jobs[-1][0][:: len(X)])
        assert others == [3 * first, 5 * first]


@pytest.mark.usefixtures("equivalences")
def test_native_gates_come_back_from_a_journal(tmp_path):
    for zne in (False, (1, 3)):
        assert_exact(QiskitBackend(Machine(native()), MANY, zne=zne, journal=tmp_path / "jobs"))


class ModelOptions(pydantic.BaseModel):
    shots: int = pydantic.Field(100, ge=1, le=2000)


def validated(least, most):
    (options := Options(shots=100)).set_validator("shots", (least, most))
    return options


def braket(least, most):
    return SimpleNamespace(
        properties=SimpleNamespace(service=SimpleNamespace(shotsRange=(least, most)))
    )


def configured(**settings):
    return {"configuration": lambda: SimpleNamespace(**settings)}


@pytest.mark.parametrize(
    "statement",
    [
        {"max_shots": 2000},
        {"MAX_SHOTS": 2000},
        {"_max_shots": 2000},
        configured(max_shots=2000),
        {"_options": validated(1, 2000)},
        {"_options": ModelOptions()},
        {"_options": SimpleNamespace(max_shots=lambda: 2000)},
        {"_device": braket(0, 2000)},
        {"_backend": Machine(MAX_SHOTS=2000)},
    ],
)
def test_a_limit_on_shots_is_kept_wherever_it_is_stated(statement):
    backend = QiskitBackend(machine := Machine(**statement), 5000, mitigate_readout=True)
    CircuitLayer(triangle, 3, backend=backend)(X[:1])
    assert max(shots for _, shots in machine.jobs) == 2000
    assert sum(len(circuits) * shots for circuits, shots in machine.jobs) == 5000 + 2 * 8192


@pytest.mark.parametrize(
    "statement", [{"_device": braket(10, 50)}, {"_options": validated(10, 50)}]
)
def test_too_few_shots_are_rounded_up_and_quoted_so(statement):
    backend = QiskitBackend(machine := Machine(**statement), 53)
    layer = CircuitLayer(triangle, 3, backend=backend)
    quote = backend.quote(lambda: layer(X))
    layer(X)
    assert [shots for _, shots in machine.jobs] == [50, 10]
    assert quote.shots == backend.usage.shots == 60 * len(X)


def test_a_simulator_that_states_one_shot_gets_them_all_in_one_job():
    assert_exact(QiskitBackend(machine := Machine(_max_shots=1), MANY))
    assert len(machine.jobs) == 1


@pytest.mark.parametrize(
    "statement",
    [
        {"max_circuits": 2},
        {"max_circuits": 2, **configured(max_experiments=1)},
        {"_max_experiments": 2},
        configured(max_experiments=2),
    ],
)
def test_a_limit_on_circuits_is_kept_wherever_it_is_stated(statement):
    assert_exact(QiskitBackend(machine := Machine(**statement), MANY))
    assert [len(circuits) for circuits, _ in machine.jobs] == [2, 1]


def test_the_old_limit_in_ibms_configuration_splits_no_job():
    backend = QiskitBackend(device := FakeManilaV2(), 1)
    x = torch.zeros(device.configuration().max_experiments + 1, 2)
    assert backend.quote(lambda: CircuitLayer(triangle, 3, backend=backend)(x)).jobs == 1


@pytest.mark.parametrize(("kind", "has_budget"), [("device", True), ("simulator", False)])
def test_hardware_has_a_budget_even_if_its_configuration_says_simulator(kind, has_budget):
    machine = Machine(resource_type=kind, **configured(simulator=True))
    assert (QiskitBackend(machine).budget is not None) == has_budget


@pytest.mark.parametrize("on_sampler", [False, True])
def test_twirling_does_without_fractional_gates_even_those_in_a_journal(tmp_path, on_sampler):
    def gates_sent(device, **options):
        backend = QiskitBackend(device, 64, journal=tmp_path / "jobs", **options)
        CircuitLayer(triangle, 3, backend=backend)(X[:1])
        return {step.name for circuit, _ in backend.last_cost.pubs for step in circuit}

    device = FakeFractionalBackend()
    assert "rzz" in gates_sent(device)
    (sampler := SamplerV2(device)).options.twirling.enable_gates = True
    twirled = gates_sent(sampler) if on_sampler else gates_sent(device, twirling=True)
    assert "cx" in twirled and not twirled & {"rx", "rzz"}
