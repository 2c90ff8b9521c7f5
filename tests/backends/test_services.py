"""What Qiskit's providers do in their own ways: options, results, usage, batches and accounts."""

import pickle
import warnings
from concurrent.futures import wait
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from qiskit.primitives import BackendSamplerV2, BitArray, DataBin, PrimitiveJob, SamplerPubResult
from qiskit.providers import Options
from qiskit.result import Result
from qiskit_ibm_runtime import IBMBackend, RuntimeJobV2
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qgnn.backends import BudgetError, JobError, QiskitBackend, Usage
from qgnn.nn import CircuitLayer
from tests.backends.cloud import Cloud, CloudDevice, CloudSampler
from tests.backends.samplers import Instant

# The outcomes are certain: 01, 10 and 11.
X = torch.pi * torch.tensor([[0.0, 1], [1, 0], [1, 1]])
EXPECTED = torch.eye(4)[1:]


def flips(qdev, x):
    qdev.ry(0, params=x[:, 0]), qdev.ry(1, params=x[:, 1])


def layer_on(device, **options):
    return CircuitLayer(flips, 2, "probabilities", QiskitBackend(device, 100, **options))


def ibm_hardware():
    fake = FakeManilaV2()
    client = SimpleNamespace(token="made up")
    device = IBMBackend(fake.configuration(), SimpleNamespace(is_local=False), client)
    device._properties = fake.properties()
    return device


class Editing(CloudDevice):
    """Names its experiments, and passes the list of them through ``edit``."""

    def __init__(self, edit):
        super().__init__(Cloud())
        self.edit = edit

    def run(self, circuits, shots):
        experiments = super().run(circuits, shots).result().to_dict()["results"]
        for experiment, circuit in zip(experiments, circuits, strict=True):
            experiment["header"] |= {"name": circuit.name, "creg_sizes": [["outcome", 2]]}
        result = Result.from_dict({"success": True, "results": self.edit(experiments)})
        return SimpleNamespace(result=lambda: result)


def with_first(**fields):
    return lambda experiments: [experiments[0] | fields, *experiments[1:]]


def renamed(name_of):
    return lambda experiments: [
        each | {"header": each["header"] | {"name": name_of(each["header"]["name"])}}
        for each in experiments
    ]


@pytest.mark.parametrize(
    "edit", [list, lambda found: found[::-1], lambda found: found[1:] + found[:1], renamed(len)]
)
def test_experiments_are_matched_by_name_or_else_by_order(edit):
    assert layer_on(Editing(edit))(X).equal(EXPECTED)


@pytest.mark.parametrize(
    "edit",
    [
        lambda found: found[1:],
        lambda found: found[:1] + found,
        lambda found: found[:1] + found[:2],
        renamed(lambda name: "qgnn-0" + name[name.rindex("-") :]),
        with_first(success=False),
        with_first(data={"counts": {"0x5": 100}}),
        with_first(data={"counts": {"0x1": 120, "0x2": -20}}),
        with_first(data={"counts": {"0x1": 0.7, "0x2": 99.3}}),
        with_first(data={"counts": {}}),
    ],
)
def test_a_backends_result_that_is_not_of_its_job_is_refused(edit):
    layer = layer_on(device := Editing(edit))
    for _ in range(2):
        with pytest.raises(JobError, match="cannot be read"):
            layer(X)
    assert len(device.cloud.jobs) == 1


@pytest.mark.parametrize(
    ("n_pubs", "n_rows", "n_bits", "byte"), [(2, 3, 2, 1), (1, 4, 2, 1), (1, 3, 3, 1), (1, 3, 2, 4)]
)
def test_a_samplers_result_that_is_not_of_its_job_is_refused(n_pubs, n_rows, n_bits, byte):
    bits = BitArray(np.full((n_rows, 100, 1), byte, np.uint8), n_bits)
    result = [SamplerPubResult(DataBin(outcome=bits, shape=bits.shape))] * n_pubs
    sampler = Instant()
    sampler.run = lambda *_, **__: SimpleNamespace(result=lambda: result)
    with pytest.raises(JobError, match="cannot be read"):
        layer_on(sampler)(X)


@pytest.mark.parametrize("known", [[], ["seed_simulator"], ["sampler_seed"]])
def test_a_backend_gets_a_seed_only_under_a_name_that_it_knows(known):
    class Strict(CloudDevice):
        @classmethod
        def _default_options(cls):
            return Options(shots=1, **dict.fromkeys(known))

        def run(self, circuits, **options):
            self.given = options
            return super().run(circuits, options["shots"])

    layer_on(device := Strict(Cloud()))(X)
    assert set(device.given) == {"shots", *known} and all(device.given.values())
    layer_on(BackendSamplerV2(backend=device, options={"run_options": {"verbatim": True}}))(X)
    assert set(device.given) == {"shots", "verbatim", *known}


def test_ibm_is_told_the_time_that_is_left_and_the_jobs_stay_the_same(monkeypatch):
    limits, instant = [], Instant()

    def run(sampler, pubs, shots):
        limits.append(sampler.options.max_execution_time)
        return instant.run(pubs, shots=shots)

    monkeypatch.setattr(RuntimeSampler, "run", run)
    sampler = RuntimeSampler(ibm_hardware())
    layer = layer_on(sampler, seed=0, budget_seconds=100, job_runs=100, journal="jobs")
    with warnings.catch_warnings(action="ignore"):
        layer(X[:2]), layer(X[2:])
        assert limits == [50, 50, 95] and not isinstance(sampler.options.max_execution_time, int)
        sampler.options.max_execution_time = 7
        layer(X[:1] + 1)
        layer_on(sampler, seed=0, budget_seconds=999, job_runs=100, journal="jobs")(X[:2])
        layer_on(RuntimeSampler(FakeManilaV2()), budget_seconds=100)(X)
    assert limits[3] == 7 and len(limits) == 5 and not isinstance(limits[4], int)


@pytest.mark.parametrize(("final", "usage"), [(400, Usage(3, 300)), (0, Usage())])
def test_a_job_that_ibm_has_stopped_counts_while_its_usage_is_pending(final, usage):
    stopped = {"state": {"status": "Cancelled", "reason": "Try again", "reason_code": 1305}}
    charge = {"status": "pending", "qpu_charge_time_seconds": 50}
    client = SimpleNamespace(
        job_get=lambda **_: stopped,
        job_results=lambda **_: "",
        job_metadata=lambda _: {"usage": charge},
    )
    sampler = CloudSampler(Cloud())
    sampler.run = lambda *_, **__: RuntimeJobV2(None, client, "job", "sampler", None)
    layer = layer_on(sampler, budget_seconds=51)
    with pytest.raises(JobError, match="may be permanent"):
        layer(X)
    with pytest.raises(BudgetError, match=r"1\.0 are left"):
        layer(X)
    charge.update(status="complete", qpu_charge_time_seconds=final)
    assert (layer.backend.seconds, layer.backend.usage) == (final, usage)


@pytest.mark.filterwarnings("ignore:Noise on")
def test_a_batch_that_fails_to_open_or_close_costs_no_job(monkeypatch):
    from qiskit_ibm_runtime import Batch

    faults, start = [ConnectionRefusedError()], Batch.__init__

    def open_batch(batch, *arguments):
        if faults:
            raise faults.pop()
        start(batch, *arguments)

    def close_batch(_):
        raise ConnectionError

    monkeypatch.setattr(Batch, "__init__", open_batch)
    monkeypatch.setattr(Batch, "close", close_batch)
    layer = layer_on("fake_manila", batch=True)
    assert layer(X).argmax(1).tolist() == [1, 2, 3]
    assert not faults and layer.backend.usage == Usage(3, 300)


class Threaded(Instant):
    """Waits for its device in a thread and reads its seed there, as Qiskit's own samplers do."""

    _seed, faults = None, ()

    def run(self, pubs, *, shots=None):
        def work():
            results = Instant.run(self, pubs, shots=shots).result()
            if len(self.shots) in self.faults:
                raise ConnectionError
            return results

        (job := PrimitiveJob(work))._submit()
        return job


def test_a_job_that_a_samplers_thread_has_lost_counts_against_the_budget():
    (sampler := Threaded()).faults = {1}
    layer = layer_on(sampler, budget=600)
    layer(X)
    assert sampler.shots == [300, 300] and layer.backend.usage.shots == 300
    with pytest.raises(BudgetError, match="sets 300 aside"):
        layer(X)


def test_ctrl_c_while_a_samplers_thread_runs_does_not_lose_its_job(monkeypatch):
    def interrupted(threads):
        wait(threads)
        raise KeyboardInterrupt

    layer = layer_on(sampler := Threaded())
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("qgnn.backends._qiskit.runners.wait", interrupted)
        layer(X)
    assert layer.backend.usage.shots == 300
    layer(X)
    assert sampler.shots == [300]


@pytest.mark.parametrize("wrap", [lambda device: device, RuntimeSampler])
def test_a_backend_on_ibms_hardware_is_not_pickled(wrap):
    with pytest.raises(TypeError, match=r"API key.*state_dict"):
        pickle.dumps(layer_on(wrap(ibm_hardware())))


def test_a_pickle_of_another_paid_provider_warns_of_its_account():
    device = CloudDevice(Cloud())
    with warnings.catch_warnings(action="error"):
        pickle.dumps(layer_on(device))
    device._provider = SimpleNamespace(token="made up")
    with pytest.warns(UserWarning, match="credentials"):
        pickle.dumps(layer_on(device))
