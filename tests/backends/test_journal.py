"""The journal on disk, and the budget of several processes."""

import multiprocessing
import os
import pickle
import shutil
import signal
import sqlite3
import warnings
from contextlib import closing
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import networkx as nx
import pytest
import torch
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound
from torch.utils.data import DataLoader

from qgnn.backends import BudgetError, JobError, QiskitBackend, Usage
from qgnn.nn import CircuitLayer, GraphCircuit, VariationalEigenmap
from tests.backends.cloud import Cloud, CloudDevice, CloudSampler, Killed, backend_on, cirq_provider
from tests.backends.journalled import journalled_work
from tests.processes import needs_signals_and_fork
from tests.sampling import SEED

pytestmark = pytest.mark.sampling

STORED = Path(__file__).parents[1] / "stored"
X = torch.tensor([[1.5], [1.25], [1.75]])


def rotation(qdev, x):
    qdev.ry(0, params=x[:, 0])


def layer_on(cloud, seed=SEED, face=CloudSampler, shots=1000, **options):
    backend = backend_on(face(cloud), shots, seed, job_runs=shots, **options)
    return CircuitLayer(rotation, 1, "Z", backend)


def measure_until_killed():
    cloud = Cloud({("result", 2): "kill"})

    def die():
        cloud.on_kill, cloud.is_dead = None, False
        Path("cloud").write_bytes(pickle.dumps(cloud))
        os.kill(os.getpid(), signal.SIGKILL)

    cloud.on_kill = die
    layer_on(cloud, journal="jobs")(X)


@pytest.mark.long
@needs_signals_and_fork
def test_a_new_process_picks_up_the_queued_and_finished_jobs_of_a_killed_one():
    process = multiprocessing.get_context("fork").Process(target=measure_until_killed)
    process.start(), process.join(120), process.kill()
    assert process.exitcode == -signal.SIGKILL
    cloud = pickle.loads(Path("cloud").read_bytes())
    assert [job.state for job in cloud.jobs] == ["DONE", "QUEUED", "QUEUED"]
    layer = layer_on(cloud, journal="jobs", budget=3000)
    assert layer.backend.quote(lambda: layer(X)).shots == 0
    assert layer(X).equal(layer_on(Cloud())(X))
    assert len(cloud.jobs) == 3 and layer.backend.usage == Usage(3, 3000)


@pytest.mark.parametrize("face", [CloudSampler, cirq_provider])
@pytest.mark.parametrize("seed", [SEED, None])
def test_a_run_that_is_repeated_says_so_and_then_measures_afresh(seed, face):
    first = layer_on(cloud := Cloud(), seed, face, journal="jobs")
    results, again = [first(X), first(X)], layer_on(cloud, seed, face, journal="jobs")
    with pytest.warns(UserWarning, match="not a new measurement. To continue that run, keep"):
        assert all(again(X).equal(result) for result in results)
    assert len(cloud.jobs) == 6 and "from the journal" in again.backend.summary()
    again(X)
    assert cloud.billed == again.backend.usage.shots == 9000


def test_the_bound_of_a_fit_does_not_take_its_later_steps_for_bought():
    def eigenmap():
        backend = QiskitBackend("aer", 20, SEED, journal="jobs")
        return VariationalEigenmap(nx.path_graph(2), 1, seed=SEED, backend=backend)

    first = eigenmap()
    bound = first.backend.quote(lambda: first.fit(9))
    with warnings.catch_warnings(action="ignore"):
        first.fit(1)
    again = eigenmap()
    assert again.backend.quote(lambda: again.fit(9)) == bound


def test_another_seed_is_another_experiment_on_the_same_budget():
    layer_on(cloud := Cloud(), journal="jobs")(X)
    layer_on(cloud, SEED + 1, journal="jobs")(X)
    with pytest.raises(BudgetError, match="2,000 are left"):
        layer_on(cloud, SEED + 2, journal="jobs", budget=8000)(X)
    assert cloud.billed == 6000


def test_a_job_that_cannot_be_fetched_is_bought_anew_only_when_asked_again():
    def without_lookup(cloud):
        device = CloudDevice(cloud)
        del device.retrieve_job
        return device

    with pytest.raises(Killed):
        layer_on(cloud := Cloud({("result", 1): "kill"}), face=without_lookup, journal="jobs")(
            X[:1]
        )
    cloud.is_dead, layer = False, layer_on(cloud, face=without_lookup, journal="jobs")
    with pytest.raises(JobError, match=r"Job 0 .* no retrieve_job"):
        layer(X[:1])
    layer(X[:1])
    assert cloud.billed == layer.backend.usage.shots == 2000


def not_found(status):
    error = OSError("There is no such job")
    error.response = SimpleNamespace(status_code=status)
    return error


@pytest.mark.parametrize(
    ("face", "method", "error"),
    [
        (CloudSampler, "job", RuntimeJobNotFound("There is no such job")),
        (CloudDevice, "job", not_found(404)),
        (cirq_provider, "_finish", not_found(410)),
    ],
)
def test_a_job_that_the_provider_no_longer_has_is_bought_anew_when_asked_again(face, method, error):
    with pytest.raises(Killed):
        layer_on(cloud := Cloud({("result", 1): "kill"}), face=face, journal="jobs")(X[:1])
    cloud.is_dead = False
    setattr(cloud if method == "job" else cloud.jobs[0], method, Mock(side_effect=error))
    with pytest.raises(JobError, match=r"Job 0 .* no such job.*billed again"):
        layer_on(cloud, face=face, journal="jobs")(X[:1])
    assert len(cloud.jobs) == 1
    (layer := layer_on(cloud, face=face, journal="jobs"))(X[:1])
    assert cloud.billed == layer.backend.usage.shots == 2000


def test_a_job_that_the_provider_denies_only_in_passing_is_picked_up():
    with pytest.raises(Killed):
        layer_on(cloud := Cloud({("result", 1): "kill"}), journal="jobs")(X[:1])
    cloud.is_dead, cloud.job = False, Mock(side_effect=[not_found(404), cloud.jobs[0]])
    layer_on(cloud, journal="jobs")(X[:1])
    assert len(cloud.jobs) == 1


def test_a_journal_of_an_earlier_release_is_reused_and_nothing_is_bought():
    shutil.copy(STORED / "journal_v1_training.sqlite", "jobs")
    with pytest.warns(UserWarning, match="from the journal"):
        found, usages = journalled_work("jobs", cloud := Cloud())
    assert not cloud.calls and usages[0] == usages[1] == Usage(27, 66_786)
    assert found == pytest.approx([3.16, -0.96, 3.35, 1.48, -0.490208, 0.18], abs=1e-5)


def test_the_stored_journal_gives_its_counts_and_its_queued_job():
    shutil.copy(STORED / "journal_v1.sqlite", "jobs")
    # The provider still has the last job, which had not finished.
    layer_on(cloud := Cloud(), 0, shots=100)(X)
    layer = layer_on(cloud, 0, shots=100, journal="jobs")
    assert layer.backend.usage == Usage(3, 300)
    assert layer(X)[:2, 0].tolist() == pytest.approx([0.04, 0.16])
    assert len(cloud.jobs) == 3 and cloud.calls[-2:] == ["retrieve", "result"]


def test_an_override_of_execute_keeps_its_separate_jobs_in_a_journal_of_an_earlier_release():
    class Watched(QiskitBackend):
        def execute(self, request):
            return super().execute(request)

    class AsReleased(Watched):
        def execute_many(self, requests):
            return [self.execute(request) for request in requests]

    def jobs_sent(kind, journal):
        backend = kind(CloudSampler(cloud := Cloud()), 10, SEED, journal=journal)
        layer = GraphCircuit(lambda q, angle: (q.h(), q.rzz(angle)), "X", backend=backend)
        edges, batch = torch.tensor([[0, 1], [1, 0]]), torch.tensor([0, 0, 1])
        with warnings.catch_warnings(action="ignore"):
            layer(torch.tensor(0.3), edge_index=edges, batch=batch)
        return len(cloud.jobs)

    assert jobs_sent(AsReleased, "earlier") == 2
    with closing(sqlite3.connect("earlier")) as database:
        database.execute("DROP TABLE pending_charges")
    assert [jobs_sent(Watched, name) for name in ("earlier", "earlier", "new", "new")] == [
        0,
        0,
        1,
        0,
    ]


def test_other_files_are_refused_and_left_whole():
    Path("notes").write_text("Some notes. " * 100)
    with closing(sqlite3.connect("other")) as database:
        database.execute("CREATE TABLE mine (value)")
    shutil.copy(STORED / "journal_v1.sqlite", "future")
    with closing(sqlite3.connect("future")) as database:
        database.execute("PRAGMA user_version = 99")
    Path("cut").write_bytes((STORED / "journal_v1.sqlite").read_bytes()[:5000])
    messages = {"notes": "not a job journal", "other": "not a job journal", "future": "Upgrade"}
    for name, message in (messages | {"cut": "damaged"}).items():
        before = Path(name).read_bytes()
        with pytest.raises(ValueError, match=message):
            QiskitBackend("aer", journal=name)
        assert Path(name).read_bytes() == before
    with pytest.raises(IsADirectoryError):
        QiskitBackend("aer", journal=".")


def test_a_paid_device_has_a_budget_by_default_and_a_simulator_has_none():
    paid = CloudSampler(Cloud()), CloudDevice(Cloud())
    assert [QiskitBackend(device).budget for device in paid] == [10**7] * 2
    assert QiskitBackend("aer").budget is QiskitBackend("fake_manila").budget is None


def test_a_budget_in_seconds():
    layer = layer_on(cloud := Cloud(), budget_seconds=10)
    # Each job takes 2 s to load, and each shot 250 µs.
    assert layer.backend.quote(lambda: layer(X)).seconds == pytest.approx(3 * 2.25)
    layer(X)
    with pytest.raises(BudgetError, match=r"6\.8 s, and 3\.2 are left.*budget_seconds"):
        layer(X)
    assert layer.backend.seconds == pytest.approx(6.75) and len(cloud.jobs) == 3


class Measuring:
    def __init__(self, layer):
        self.layer = layer

    def __len__(self):
        return 6

    def __getitem__(self, index):
        try:
            return len(self.layer(X[:1]))
        except BudgetError:
            return 0


@pytest.mark.long
@needs_signals_and_fork
@pytest.mark.filterwarnings("ignore:This DataLoader will create")
def test_workers_and_pickled_copies_share_the_budget():
    layer = layer_on(Cloud(), budget=5000)
    pickle.loads(pickle.dumps(layer))(X[:1])
    loader = DataLoader(Measuring(layer), num_workers=2, multiprocessing_context="fork")
    assert sum(loader) == 4 and layer.backend.usage == Usage(5, 5000)


def test_a_pickle_that_outlives_its_original_remembers_what_was_spent():
    backend = QiskitBackend("aer", 10, budget=40)
    backend.probabilities(rotation, X)
    stored, path = pickle.dumps(backend), backend._account.journal.path
    del backend
    assert not path.exists()
    with pytest.raises(BudgetError, match="10 are left"):
        pickle.loads(stored).probabilities(rotation, X)


def test_processes_that_each_build_a_backend_divide_the_budget_unless_they_share_a_journal(
    monkeypatch,
):
    monkeypatch.setenv("WORLD_SIZE", "2"), monkeypatch.setenv("LOCAL_RANK", "0")
    with pytest.raises(BudgetError, match="one of 2"):
        layer_on(Cloud(), budget=5000)(X)
    layer_on(cloud := Cloud(), budget=5000, journal="jobs")(X)
    monkeypatch.setenv("LOCAL_RANK", "1")
    with pytest.raises(BudgetError, match="2,000 are left"):
        layer_on(cloud, budget=5000, journal="jobs")(X)
