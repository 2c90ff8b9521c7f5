"""Every module on the manual's own backend, which runs on Cirq and knows only public names."""

import copy
from functools import partial

import networkx as nx
import numpy as np
import pytest
import torch
from hypothesis import given
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Operator
from torch.testing import assert_close

from qgnn.backends import Backend, QiskitBackend, Simulator, Usage
from qgnn.circuits import RingAnsatz
from qgnn.nn import QGCLConv, VariationalEigenmap
from tests.backends.manual import CirqBackend, CirqSampler
from tests.backends.modules import EDGES, MODULES, X, built, errors
from tests.helpers import RandomModule, gradients, overlap, seeds
from tests.sampling import SEED

pytestmark = [
    pytest.mark.sampling,
    pytest.mark.filterwarnings("ignore:.*(threshold|eigenvalue|components)"),
    pytest.mark.usefixtures("reliable_searches"),
]


class Asked(CirqBackend):
    circuits = 0

    def distribution(self, circuit):
        self.circuits += 1
        return super().distribution(circuit)


class Forwarding(Backend):
    def __init__(self, shots=None, seed=None):
        super().__init__(shots, seed)
        self.requests = []

    def execute(self, request):
        self.requests.append(request)
        return Simulator().execute(request)


class Wrong(Backend):
    """Gives each circuit a made-up distribution."""

    def execute(self, request):
        random = np.random.default_rng(self.usage.circuits)
        sizes = (2 ** len(circuit.measured) for circuit in request.circuits())
        return request.from_probabilities(random.dirichlet(np.ones(size)) for size in sizes)


@pytest.mark.parametrize("name", MODULES)
def test_it_is_asked_for_every_circuit_and_gives_the_exact_results(name):
    backend = Asked()
    found = errors(name, backend)
    assert max(found.values()) < 1e-6, found
    # Grover's search draws several single shots from one exact distribution, and counts each.
    assert 0 < backend.circuits <= backend.usage.circuits and backend.usage.shots == 0
    assert backend.circuits == backend.usage.circuits or name == "QLLE"
    assert backend.summary().startswith("Computed on Asked, with exact values.")


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", MODULES)
def test_every_result_depends_on_its_answers(name):
    spoiled = errors(name, Wrong())
    # A count has five values, so made-up readings may hit the right one.
    assert min(error for key, error in spoiled.items() if key != "count") > 1e-3, spoiled


def differentiable_results(name, backend):
    """Return one number from the module's results, and the parameters, moved off any optimum."""
    module = copy.deepcopy(built(name)[0])
    module.backend = backend
    if hasattr(module, "times"):
        module.times.requires_grad_()
    trained = [getattr(module, "times", None), *module.parameters()]
    trained = [value for value in trained if value is not None and value.requires_grad]
    if hasattr(module, "eigenvalues"):
        with torch.no_grad():
            for value in trained:
                value += 0.3
        return module.loss()[None], trained
    (result,) = MODULES[name][1](module).values()
    # The equivariant circuits are read before their linear map.
    head = list(module.head.parameters()) if hasattr(module, "head") else []
    return result, [value for value in trained if not any(value is other for other in head)]


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in MODULES if name not in ("QSC", "QLLE")])
def test_its_shifted_circuits_give_the_exact_gradients(name):
    backend = Asked()
    result, trained = differentiable_results(name, backend)
    forward = backend.circuits
    expected = gradients(*differentiable_results(name, Simulator()))
    assert_close(gradients(result, trained), expected, atol=1e-6, rtol=0)
    assert backend.circuits > forward and max(part.abs().max() for part in expected) > 1e-3


@pytest.mark.parametrize("per_node", [False, True])
def test_the_features_get_their_gradient(per_node):
    conv, x = QGCLConv(2, 2, 1, per_node=per_node).double(), X[:2, :2].clone().requires_grad_()
    edges = torch.tensor([[0, 1], [1, 0]])
    expected = gradients(conv(x, edges), [x])
    conv.backend = CirqBackend()
    assert_close(gradients(conv(x, edges), [x]), expected)


@pytest.mark.parametrize("ansatz", ["tree", "ring"])
def test_a_fit_goes_through_it(ansatz):
    path, backend = nx.path_graph(4), Forwarding()
    found = VariationalEigenmap(path, 1, ansatz=ansatz, backend=backend).fit()
    exact = VariationalEigenmap(path, 1).fit()
    assert found.converged and overlap(found(), exact()) > 1 - 1e-5
    assert_close(found.eigenvalues, exact.eigenvalues, atol=1e-5, rtol=0)
    assert backend.usage.circuits == sum(request.n_circuits for request in backend.requests) > 100


@given(seeds)
def test_each_operation_has_the_matrix_of_its_qiskit_name(seed):
    backend, standard = Forwarding(), get_standard_gate_name_mapping()
    backend.probabilities(RandomModule(3, 8, seed), torch.randn(8, dtype=torch.complex128))
    (circuit,) = backend.requests[0].circuits()
    for operation in circuit.operations:
        np.testing.assert_allclose(
            operation.matrix @ operation.matrix.conj().T, np.eye(len(operation.matrix)), atol=1e-12
        )
        if operation.name != "unitary":
            gate, alone = standard[operation.name], QuantumCircuit(len(operation.targets))
            gate = gate if operation.angle is None else gate.base_class(operation.angle)
            alone.append(gate, alone.qubits)
            expected = Operator(alone.reverse_bits()).data
            np.testing.assert_allclose(operation.matrix, expected, atol=1e-12)


def test_any_gates_give_the_simulators_probabilities():
    ansatz, x = RandomModule(3, 60, 5).double(), torch.randn(2, 7, dtype=torch.complex128)
    found, exact = (b.probabilities(ansatz, x, [2, 0]) for b in (CirqBackend(), Simulator()))
    assert_close(found, exact, atol=1e-6, rtol=0)


@pytest.mark.parametrize("kind", [CirqBackend, CirqSampler, Forwarding])
def test_shots_are_drawn_seeded_and_counted(kind):
    ansatz, x, shots = RingAnsatz(2, 1).requires_grad_(False), torch.rand(4).expand(3, 4), 10_000
    seed = SEED
    backend, same_seed = kind(shots, seed), kind(shots, seed)
    first, second = (backend.probabilities(ansatz, x) for _ in range(2))
    # By Hoeffding, one of 12 frequencies is further off with a probability of at most 1e-6.
    bound = (np.log(2 * 12 / 1e-6) / (2 * shots)) ** 0.5
    assert_close(first, Simulator().probabilities(ansatz, x), atol=bound, rtol=0)
    assert same_seed.probabilities(ansatz, x).equal(first) and not second.equal(first)
    assert len(first.unique(dim=0)) > 1 and backend.usage == Usage(6, 6 * shots)


@pytest.mark.parametrize("name", ["QSC", "QLLE", "eigenmap"])
def test_single_shots_and_repeats_reach_a_backend_that_counts(name):
    asked = []

    class Counting(Backend):
        def execute(self, request):
            asked.append(request.n_circuits * next(request.circuits()).shots)
            return Simulator().execute(request)

    backend = Counting(shots=10**10)
    found = errors(name, backend)
    assert max(error for key, error in found.items() if key != "count") < 1e-2
    assert backend.usage.shots == sum(asked)
    assert name == "eigenmap" or min(asked) < 10**4


def test_only_a_backend_that_declares_it_is_bypassed():
    class Counting:
        calls = 0

        def execute(self, request):
            self.calls += 1
            return super().execute(request)

    class Watching(Counting, Simulator):
        pass

    class Quick(Forwarding):
        takes_shortcuts = True

    conv = QGCLConv(3, 2, 1).double()
    exact, conv.backend = conv(X, EDGES), Watching()
    assert_close(conv(X, EDGES), exact)
    assert conv.backend.calls == 1
    conv.backend = Quick()
    assert conv(X, EDGES).equal(exact) and not conv.backend.requests
    assert "Quick or by the modules' shortcuts" in conv.backend.summary()
    conv.backend.probabilities(RingAnsatz(2), X)
    assert len(conv.backend.requests) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", MODULES)
def test_a_backend_that_takes_shortcuts_gets_the_same_results(name):
    class Quick(Forwarding):
        takes_shortcuts = True

    assert max(errors(name, Quick()).values()) < 1e-9


@pytest.mark.parametrize("kind", [partial(QiskitBackend, "aer"), Simulator])
def test_a_request_can_be_passed_to_a_backend_that_then_counts_it_too(kind):
    device = kind(shots=100)

    class Logging(Backend):
        def __init__(self):
            self.names = []

        def execute(self, request):
            self.names.append(request.name)
            return device.execute(request)

    backend = Logging()
    with pytest.warns(UserWarning, match="asks for exact values, but .* takes 100 shots"):
        assert_close(backend.probabilities(RingAnsatz(2), X).sum(1), torch.ones(4).double())
    assert backend.names == ["the layer"] and device.usage == Usage(4, 400)
    backend.shots = 50
    backend.probabilities(RingAnsatz(2), X)
    assert backend.usage.shots == device.usage.shots - 400 == 200


def test_the_summary_says_how_a_passed_on_request_was_computed():
    inner = Simulator(noise={"readout": 0.2})
    inner.notes.append("A note.")
    backend = answering(inner.execute, shots=10)
    backend.probabilities(RingAnsatz(2), X)
    assert backend.summary().endswith(
        "they were computed on the simulator, with 10 shots per circuit and readout noise 0.2. "
        "A note."
    )
    assert inner.summary().count("counting those with other settings") == 1


@pytest.mark.parametrize("change", [{"shots": 20}, {"noise": {"readout": 0.1}}])
def test_the_summary_says_if_its_totals_include_other_settings(change):
    backend = Simulator(shots=10)
    backend.probabilities(RingAnsatz(2), X)
    backend.shots, before = 10, backend.usage
    assert "other settings" not in backend.summary()
    setattr(backend, *change.copy().popitem())
    backend.probabilities(RingAnsatz(2), X)
    assert "other settings" in backend.summary() and "other" not in backend.summary(before)


def answering(function, **settings):
    return type("Mine", (Backend,), {"execute": lambda _, request: function(request)})(**settings)


@pytest.mark.parametrize(
    ("function", "shots", "message"),
    [
        (lambda request: None, None, "Mine.execute returned a NoneType"),
        (lambda request: torch.ones(4), None, "not the request's answer"),
        (lambda request: torch.full((4, 4), torch.nan), None, "Mine.execute has 16 NaN"),
        (lambda request: request.from_probabilities([[1, 0, 0, 0]]), None, "4 circuit.*gave 1"),
        (lambda request: request.from_probabilities([[1, 0, 0, 0]] * 5), None, "gave 5"),
        (lambda request: request.from_probabilities([[1, 0]] * 4), None, "summed over the wires"),
        (lambda request: request.from_probabilities([[0.5] * 4] * 4), None, "sum to 2"),
        (lambda request: request.from_probabilities([[np.nan] * 4] * 4), None, "sum to nan"),
        (lambda request: request.from_probabilities([[1j, 0, 0, 0]] * 4), None, "real prob"),
        (lambda request: request.from_counts([{0: 9}] * 4), None, "Give the backend shots"),
        (lambda request: request.from_counts([{0: 8}] * 4), 9, "asks for 9 shots"),
        (lambda request: request.from_counts([{"0": 9}] * 4), 9, "not an outcome of 2"),
        (lambda request: request.from_counts([{4: 9}] * 4), 9, "not an outcome of 2"),
        (lambda request: request.from_counts([[9, 0, 0, 0]] * 4), 9, "give a mapping"),
    ],
)
def test_a_wrong_answer_is_refused_with_its_cause(function, shots, message):
    with pytest.raises((ValueError, TypeError), match=message):
        answering(function, shots=shots).probabilities(RingAnsatz(2), X)


@pytest.mark.parametrize("outcome", [2, np.int64(2), "10", (1, 0)])
def test_an_outcome_may_be_a_number_or_its_bits(outcome):
    backend = answering(lambda request: request.from_counts([{outcome: 3, 0: 1}]), shots=4)
    assert backend.probabilities(RingAnsatz(2), X[0]).tolist() == [0.25, 0, 0.75, 0]


def test_a_wide_circuit_is_refused_with_the_modules_remedy():
    backend = CirqBackend()
    backend.max_wires = 3
    with pytest.raises(ValueError, match=r"qubits, and CirqBackend takes 3.*per_node=True"):
        QGCLConv(3, 2, backend=backend).double()(X, EDGES)
