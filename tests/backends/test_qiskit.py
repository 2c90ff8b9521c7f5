import copy
import logging

import networkx as nx
import numpy as np
import pytest
import torch
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2
from torch.testing import assert_close

from qgnn.backends import BudgetError, JobError, QiskitBackend, Simulator, Usage
from qgnn.backends._qiskit import compiler, devices
from qgnn.circuits import RingAnsatz
from qgnn.nn import QGCN, QSC, CircuitLayer, QGCLConv, VariationalEigenmap
from tests.backends.samplers import Watched
from tests.helpers import RandomModule, edges_of, gradients, overlap
from tests.sampling import SEED, fixed_input, frequencies_fit, normal_bound

EDGES, _ = edges_of(nx.path_graph(4))
X = torch.tensor([[2, 0, 0.3, 1], [-1, 2, 0, 0], [0.5, -2, 1, 0], [0, 0, -2, 1]])
with fixed_input():
    ANSATZ = RingAnsatz(2, 2).requires_grad_(False)
EXACT = Simulator().probabilities(ANSATZ, X)


def watched(failing=(), shots=100, **options):
    sampler = Watched(failing)
    return sampler, QiskitBackend(sampler, shots, **options)


@pytest.mark.sampling
@pytest.mark.parametrize(
    "device",
    [
        lambda: "aer",
        lambda: "fake_manila",
        AerSimulator,
        SamplerV2,
        StatevectorSampler,
        FakeManilaV2,
        lambda: GenericBackendV2(3, seed=0),
        lambda: BackendSamplerV2(backend=FakeManilaV2()),
        lambda: SamplerV2.from_backend(FakeManilaV2()),
        lambda: RuntimeSampler(mode=FakeManilaV2()),
    ],
)
def test_every_kind_of_device_is_right_and_seeded(device):
    backend, same_seed = (QiskitBackend(device(), 4000, seed=SEED) for _ in range(2))
    first, second = (backend.probabilities(ANSATZ, X) for _ in range(2))
    # The fake devices' noise moves a probability by up to 0.06.
    assert_close(first, EXACT, atol=0.06 + normal_bound(0.5 / 4000**0.5, 16), rtol=0)
    assert same_seed.probabilities(ANSATZ, X).equal(first) and not second.equal(first)
    assert backend.usage == Usage(8, 32_000)


@pytest.mark.sampling
@pytest.mark.parametrize("device", [lambda: "aer", lambda: "fake_manila", StatevectorSampler])
def test_equal_circuits_draw_other_shots_which_follow_torchs_generator(device):
    draws = []
    for seed in (SEED, SEED, SEED + 1):
        torch.manual_seed(seed)
        draws.append(QiskitBackend(device(), 1000).probabilities(ANSATZ, X[:1].expand(6, -1)))
    assert draws[0].equal(draws[1]) and not draws[0].equal(draws[2])
    assert len(draws[0].unique(dim=0)) > 1


@pytest.mark.sampling
@pytest.mark.parametrize("device", [SamplerV2, StatevectorSampler, FakeManilaV2, RuntimeSampler])
def test_the_pubs_of_one_job_draw_other_shots(device):
    backend = QiskitBackend(
        device(mode=FakeManilaV2()) if device is RuntimeSampler else device(), 10**4
    )
    # The two settings of each row are pubs of their own, and here measure the same.
    layer = CircuitLayer(lambda qdev, x: qdev.ry(0, params=x[:, 0]), 1, ["X0", "Z0"], backend)
    values = layer(torch.full((8, 1), torch.pi / 4))
    assert len(values.unique()) > 8


@pytest.mark.sampling
def test_a_sampler_whose_seed_cannot_be_replaced_is_found_out():
    class Hiding(Watched):
        def run(self, pubs, *, shots=None):
            return SamplerV2(seed=SEED).run(pubs, shots=shots)

    backend = QiskitBackend(Hiding(), 1000)
    backend.probabilities(ANSATZ, X)
    with pytest.warns(UserWarning, match="same shots again"):
        backend.probabilities(ANSATZ, X)


@pytest.mark.sampling
def test_a_samplers_own_seed_does_not_repeat_its_errors_in_every_job():
    sampler = SamplerV2(seed=SEED)
    backend = QiskitBackend(sampler, 100)
    assert not backend.probabilities(ANSATZ, X).equal(backend.probabilities(ANSATZ, X))
    assert sampler.seed == SEED


@pytest.mark.sampling
def test_every_gate_of_a_users_ansatz_gets_its_angle():
    ansatz, x = RandomModule(3, 60, 5), torch.randn(2, 7, dtype=torch.complex64)
    assert {"cry", "crx", "crz", "phaseshift"} <= {name for name, *_ in ansatz.steps}
    found, exact = (
        b.probabilities(ansatz, x, [2, 0])
        for b in (QiskitBackend("aer", 30_000, SEED), Simulator())
    )
    assert frequencies_fit(found, exact, 30_000)


@pytest.mark.sampling
def test_it_transpiles_once_and_sends_rows_of_angles_in_full_jobs(monkeypatch):
    calls, real = [], compiler.transpile
    monkeypatch.setattr(compiler, "transpile", lambda *a, **k: calls.append(1) or real(*a, **k))
    sampler, backend = watched(job_runs=300)
    conv = QGCLConv(4, 2, 1, per_node=True, reference=0, backend=backend)
    for _ in range(2):
        conv.reset_parameters()
        conv(X, EDGES).sum().backward()
    # Each pass runs 4 nodes, and then two shifts of 2 plain angles and four of 2 controlled ones.
    assert len(calls) == 1 and sampler.shots == 2 * [300, 100, *[300] * 16]
    assert backend.usage == Usage(104, 10_400)


@pytest.mark.sampling
def test_more_shots_than_a_job_holds_are_split():
    sampler, backend = watched(shots=2500, job_runs=1000)
    assert frequencies_fit(backend.probabilities(ANSATZ, X), EXACT, 2500)
    assert max(sampler.shots) == 1000 and backend.usage.shots == 10_000


@pytest.mark.sampling
@pytest.mark.parametrize("per_node", [False, True])
def test_gradients_by_angles_and_features_come_from_counts(per_node):
    conv = QGCLConv(2, 2, 1, readout="probability", per_node=per_node)
    torch.nn.init.constant_(conv.ansatz.angles, 0.2)
    x, (edges, _) = (
        torch.tensor([[1.0, 0], [-0.5, 1]], requires_grad=True),
        edges_of(nx.path_graph(2)),
    )
    expected = gradients(conv(x, edges)[0, 0], [x, *conv.parameters()])
    conv.backend = QiskitBackend("aer", 40_000, seed=SEED)
    found = gradients(conv(x, edges)[0, 0], [x, *conv.parameters()])
    # Each of the five entries has a standard error below 2/√shots.
    bound = normal_bound(2 / 40_000**0.5, 5)
    assert min(gradient.abs().max() for gradient in expected) > 3 * bound
    assert_close(found, expected, atol=bound, rtol=0)


@pytest.mark.sampling
def test_a_hybrid_trains_on_aer():
    edges, _ = edges_of(nx.barbell_graph(3, 0))
    x, y = torch.eye(6), torch.tensor([0, 0, 0, 1, 1, 1])
    options = {"blocks": 1, "dropout": 0, "per_node": True}
    # So narrow a network does not learn from every start, even with exact values.
    with fixed_input():
        model = QGCN(6, 3, 2, backend=QiskitBackend("aer", 500, seed=SEED), **options)
    optimizer = torch.optim.Adam(model.parameters(), lr=0.1)
    for _ in range(15):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(x, edges, nodes=[0, 5]), y[[0, 5]]).backward()
        optimizer.step()
    assert model(x, edges).argmax(1).equal(y)


@pytest.mark.sampling
def test_an_eigenmap_is_fitted_on_aer():
    path = nx.path_graph(4)
    found = VariationalEigenmap(path, 1, backend=QiskitBackend("aer", 300, seed=SEED)).fit()
    assert found.converged and overlap(found(), VariationalEigenmap(path, 1).fit()()) > 0.99


@pytest.mark.usefixtures("reliable_searches")
@pytest.mark.sampling
def test_clusters_are_found_on_aer():
    module = QSC(
        2,
        phase_qubits=3,
        counting_qubits=4,
        backend=QiskitBackend("aer", 500, seed=SEED),
        seed=SEED,
    )
    assert module(nx.Graph([(0, 1), (2, 3), (1, 2, {"weight": 0.1})])).tolist() == [0, 0, 1, 1]


@pytest.mark.sampling
def test_each_graph_of_a_batch_is_a_circuit():
    conv, batch = QGCLConv(4, 2, 1, readout="probability"), torch.tensor([0] * 4 + [1] * 2)
    inputs = torch.cat([X, 100 * X[:2]]), torch.cat([EDGES, torch.tensor([[4, 5], [5, 4]])], 1)
    exact, conv.backend = conv(*inputs), QiskitBackend("aer", 100_000, seed=SEED)
    # Each node keeps over 2,000 of its graph's shots.
    bound = normal_bound(0.5 / 2000**0.5, 6)
    assert_close(conv(*inputs, batch=batch), exact, atol=bound, rtol=0)
    assert conv.backend.usage == Usage(2, 200_000)


@pytest.mark.sampling
def test_mitigation_undoes_each_qubits_own_readout_errors():
    model = NoiseModel()
    for qubit, (up, down) in enumerate([(0.02, 0.2), (0.15, 0.05)]):
        model.add_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]), [qubit])
    raw, mitigated = (
        QiskitBackend(AerSimulator(noise_model=model), 20_000, SEED, mitigate_readout=mitigate)
        for mitigate in (False, True)
    )
    errors = [
        (backend.probabilities(ANSATZ, X) - EXACT).abs().max() for backend in (raw, mitigated)
    ]
    # The shots and the calibration each give about 0.5/√shots, which the inverse magnifies by 1.3.
    assert errors[1] < normal_bound(1.3 * 0.5 * (1 / 20_000 + 1 / 8192) ** 0.5, 16) < errors[0] / 3
    mitigated.probabilities(ANSATZ, X)
    assert mitigated.usage.shots == 2 * raw.usage.shots + 2 * 8192


@pytest.mark.sampling
def test_the_cost_is_known_before_anything_is_sent(caplog):
    backend = QiskitBackend(FakeManilaV2(), 500, seed=SEED)
    cost = backend.quote(lambda: backend.probabilities(ANSATZ, X))
    assert (cost.jobs, cost.circuits, cost.shots, backend.usage) == (1, 4, 2000, Usage())
    ((circuit, values),) = cost.pubs
    assert values.shape == (4, circuit.num_parameters) and circuit.count_ops()["measure"] == 2
    assert cost.two_qubit_gates == circuit.count_ops()["cx"] and 0.7 < cost.clean_chance < 0.99
    with caplog.at_level(logging.INFO, "qgnn.backends"):
        backend.probabilities(ANSATZ, X)
    assert backend.last_cost == cost and backend.usage == Usage(4, 2000)
    assert caplog.messages[-1].endswith(str(cost))


@pytest.mark.sampling
def test_nothing_is_sent_past_the_budget_which_copies_share():
    sampler, backend = watched(budget=700)
    conv = QGCLConv(4, 2, 1, per_node=True, backend=backend)
    conv(X, EDGES)
    with pytest.raises(BudgetError, match=r"400 shots, and 300 are left.*Raise budget"):
        copy.deepcopy(conv)(2 * X + 1, EDGES)
    assert sampler.shots == [400]


@pytest.mark.sampling
def test_a_failed_job_is_sent_again_and_finished_ones_are_not():
    sampler, backend = watched(failing={2}, job_runs=100)
    backend.probabilities(ANSATZ, X)
    assert sampler.calls == 5

    sampler, backend = watched(failing={3, 4}, job_runs=100)
    with pytest.raises(JobError, match=r"went away.*same call"):
        backend.probabilities(ANSATZ, X)
    assert backend.usage.shots == 200
    recovered = backend.probabilities(ANSATZ, X)
    assert sampler.shots == [100] * 4 and backend.usage.shots == 400
    assert frequencies_fit(recovered, EXACT, 100)
    assert not backend.probabilities(ANSATZ, X).equal(recovered)


@pytest.mark.sampling
def test_a_fit_that_is_cut_short_keeps_its_steps():
    path = nx.path_graph(4)
    module = VariationalEigenmap(path, 1, backend=watched(failing={25}, retries=0)[1], seed=SEED)
    with pytest.raises(JobError):
        module.fit()
    module.backend = None
    assert overlap(module(), VariationalEigenmap(path, 1).fit()()) > 0.95 and not module.converged


def test_ibm_hardware_gets_its_own_sampler_a_budget_and_its_job_size(monkeypatch):
    device = FakeManilaV2()
    service = type("Service", (), {"least_busy": lambda _, operational: device})
    monkeypatch.setattr("qiskit_ibm_runtime.QiskitRuntimeService", service)
    monkeypatch.setattr(devices, "_is_ibm_hardware", lambda backend: backend is device)
    backend = QiskitBackend("ibm_least_busy", 4_000_000)
    device.configuration().max_shots = None
    assert isinstance(backend._device.runner.sampler, RuntimeSampler)
    assert backend.quote(lambda: backend.probabilities(ANSATZ, X)).jobs == 2
    with pytest.raises(BudgetError, match="10,000,000"):
        backend.probabilities(ANSATZ, X)
    with pytest.raises(ValueError, match=r"retired.*ibm_least_busy"):
        QiskitBackend("ibm_gone")


@pytest.mark.sampling
def test_twirling_decoupling_and_batches_are_ibms(monkeypatch):
    sent, run = [], RuntimeSampler.run
    monkeypatch.setattr(RuntimeSampler, "run", lambda *a, **k: sent.append(a[0]) or run(*a, **k))
    options = {"twirling": True, "dynamical_decoupling": "XY4", "batch": True}
    backend = QiskitBackend("fake_manila", 1000, SEED, **options)
    cost = backend.quote(lambda: backend.probabilities(ANSATZ, X))
    found = backend.probabilities(ANSATZ, X)
    assert_close(found, EXACT, atol=0.06 + normal_bound(0.5 / 1000**0.5, 16), rtol=0)
    # Earlier versions of IBM's sampler leave twirling out on a fake device.
    twirls = "executor" in RuntimeSampler.__module__
    assert cost.shots == 4 * 1024 and backend.usage.shots == (cost.shots if twirls else 4000)
    assert isinstance(sent[0].mode, Batch)
    assert "twirling, dynamical decoupling" in backend.summary().replace(" and", ",")
    assert sent[0].options.dynamical_decoupling.sequence_type == "XY4"


@pytest.mark.sampling
def test_what_a_device_cannot_run_is_refused_or_warned_of():
    conv = QGCLConv(3, 2, 1, backend=QiskitBackend("fake_manila", 10))
    with pytest.raises(ValueError, match=r"6 qubits, and fake_manila has 5.*per_node=True"):
        conv(X[:, :3], EDGES)
    conv.backend.resynthesize = False
    with pytest.warns(UserWarning, match="too deep for fake_manila"):
        conv.backend.probabilities(RingAnsatz(4, 40), X[:1])
    conv.backend, (edges, _) = QiskitBackend("aer"), edges_of(nx.cycle_graph(2000))
    with pytest.raises(ValueError, match=r"24 qubits.*too many.*per_node=True"):
        conv(torch.ones(2000, 3), edges)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"device": "fake_torin"}, "no device.*'fake_torino'"),
        ({"device": np.eye(2)}, "BackendV2"),
        ({"device": "aer", "shots": 0}, "shots is 0"),
        ({"device": "aer", "budget": -1}, "budget is -1"),
        ({"device": "aer", "budget_seconds": float("nan")}, "budget_seconds is nan"),
        ({"device": "aer", "zne": (1, 2)}, "odd noise factors"),
        ({"device": "aer", "twirling": True}, "IBM's devices"),
        ({"device": "fake_manila", "dynamical_decoupling": "XZ"}, "'XY4'"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        QiskitBackend(**arguments)
