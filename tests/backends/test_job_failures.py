"""Whatever fails, and wherever: the bill is the usage, and nothing finished is bought twice."""

import shutil
import sqlite3
import tempfile
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qgnn.backends import BudgetError, JobError, QiskitBackend, Usage
from qgnn.backends._jobs.journal import Journal
from qgnn.nn import CircuitLayer
from tests.backends.cloud import (
    REASONS,
    Cloud,
    CloudDevice,
    CloudSampler,
    Killed,
    backend_on,
    cirq_provider,
)
from tests.sampling import SEED

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::UserWarning")]

SHOTS = 20
X = torch.tensor([[0.3], [1.1]])
FAULTS = "drop", "interrupt", "kill", "cancelled", *REASONS
# These two can search for a job, so they always know what has been bought.
SEARCHABLE = CloudSampler, cirq_provider


@pytest.fixture(autouse=True)
def journal_without_disk_syncs(monkeypatch):
    """Syncing guards only against a loss of power, and would take most of these tests' time."""
    connect = sqlite3.connect

    def connect_without_syncs(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA synchronous = OFF")
        return connection

    monkeypatch.setattr(sqlite3, "connect", connect_without_syncs)


def circuit(qdev, x, weight):
    qdev.ry(0, params=x[:, 0] + weight)


class Stack(torch.nn.Module):
    def __init__(self, backend, diff_method="auto"):
        super().__init__()
        self.layer = CircuitLayer(circuit, 1, "Z", backend, diff_method=diff_method)
        self.weight = torch.nn.Parameter(torch.tensor(0.4))

    def forward(self, x):
        # The offset keeps the circuits of the two layers apart.
        return self.layer(self.layer(x, self.weight) + 0.05, self.weight.detach())


def on(cloud, face=CloudSampler, **options):
    options = {"job_runs": SHOTS, "reconnect_seconds": 0} | options
    return backend_on(face(cloud), SHOTS, SEED, **options)


def until_done(call):
    while True:
        try:
            return call()
        except (JobError, KeyboardInterrupt):
            continue


def training(backend, diff_method):
    """A user's script, which makes each call again until it succeeds."""
    model, outputs = Stack(backend, diff_method), []
    for _ in range(2):
        outputs.append(until_done(lambda: model(X)))
        (gradient,) = until_done(
            lambda: torch.autograd.grad(outputs[-1].sum(), model.weight, retain_graph=True)
        )
        model.weight.data -= 0.1 * gradient + 0.01
    return torch.cat(outputs).tolist(), model.weight.item()


@cache
def unbroken(diff_method, face):
    cloud = Cloud()
    return training(on(cloud, face), diff_method), cloud


def until_not_killed(cloud, script, **options):
    """Start ``script`` again after each kill, on the journal as it was at that instant."""
    update = Journal.update

    def mortal_update(*arguments, **options):
        # A fault of the provider's cannot happen here.
        if cloud.faults.get(cloud.events + 1) in ("kill", "interrupt"):
            cloud.event()
        update(*arguments, **options)

    with tempfile.TemporaryDirectory() as folder, patch("psutil.pid_exists", lambda _: False):
        journal, at_death = Path(folder, "jobs"), Path(folder, "copy")
        cloud.on_kill = lambda: shutil.copy(journal, at_death)
        while True:
            backend = on(cloud, journal=journal, **options)
            try:
                with patch.object(
                    Journal, "update", mortal_update if len(cloud.faults) % 2 else update
                ):
                    return script(backend), backend.usage
            except BudgetError:
                return None, backend.usage
            except Killed:
                cloud.is_dead = False
                shutil.copy(at_death, journal)


@pytest.mark.long
@pytest.mark.parametrize("face", SEARCHABLE)
@given(
    faults=st.dictionaries(st.integers(1, 150), st.sampled_from(FAULTS), min_size=1, max_size=6),
    diff_method=st.sampled_from(["parameter-shift", "spsa"]),
    spare_jobs=st.integers(0, 2),
    max_queued=st.sampled_from([None, 1, 2]),
)
def test_a_provider_that_fails_anywhere(face, faults, diff_method, spare_jobs, max_queued):
    expected, reference = unbroken(diff_method, face)
    cloud, budget = Cloud(faults), reference.billed + spare_jobs * SHOTS
    result, usage = until_not_killed(
        cloud,
        lambda backend: training(backend, diff_method),
        face=face,
        budget=budget,
        max_queued=max_queued,
    )
    assert cloud.billed == usage.shots <= budget
    assert cloud.finished <= reference.finished
    # Only a failed job that is charged for may leave too little of the budget.
    is_affordable = sum(job.charged for job in cloud.jobs) <= spare_jobs
    assert result == (expected if is_affordable else None)


def forward(backend):
    return until_done(lambda: Stack(backend)(X)).tolist()


def one_job(backend):
    return until_done(lambda: Stack(backend).layer(X[:1], 0.1)).tolist()


def dropped(call, times):
    return {(call, number + 1): "drop" for number in range(times)}


def runs_and_results(cloud):
    return [call for call in cloud.calls if call in ("run", "result")]


@pytest.mark.parametrize(
    "face", [CloudSampler, pytest.param(cirq_provider, marks=pytest.mark.long)]
)
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_at_each_point_of_a_call(fault, face):
    expected = forward(on(reference := Cloud(), face))
    for event in range(1, reference.events + 1):
        result, usage = until_not_killed(cloud := Cloud({event: fault}), forward, face=face)
        assert result == expected and cloud.finished == reference.finished
        assert cloud.billed == usage.shots


@pytest.mark.parametrize("face", SEARCHABLE)
@pytest.mark.parametrize("fault", ["drop", "interrupt", "kill"])
def test_the_duplicates_of_a_client_are_cancelled_whatever_else_fails(fault, face):
    expected = one_job(on(reference := Cloud(copies=3), face))
    for event in range(1, reference.events + 2):
        cloud = Cloud({event: fault}, copies=3)
        result, usage = until_not_killed(cloud, one_job, face=face)
        assert result == expected and cloud.billed == usage.shots == SHOTS, event


@pytest.mark.parametrize("face", SEARCHABLE)
@pytest.mark.parametrize("error", [None, TimeoutError(), ConnectionRefusedError()])
def test_a_duplicate_that_has_run_is_used_or_counted(error, face):
    class Eager(Cloud):
        def submit(self, *arguments):
            job = super().submit(*arguments)
            self.jobs[0].result(), self.jobs[1].result()
            if error:
                raise error
            return job

    backend = on(cloud := Eager(copies=3), face)
    with pytest.warns(UserWarning, match="more than once"):
        Stack(backend).layer(X[:1], 0.1)
    # Without an id, the job that is kept is one of those that have run.
    assert backend.usage.shots == cloud.billed == (2 if error else 3) * SHOTS


@pytest.mark.parametrize("face", SEARCHABLE)
@pytest.mark.parametrize("ending", ["transient", "charged"])
def test_a_failed_job_counts_as_charged_whichever_call_then_fails(ending, face):
    one_job(on(reference := Cloud({("result", 1): ending}, usage_is_a_call=True), face))
    assert reference.calls.count("usage") == 2
    for event in range(2 * reference.calls.index("result") + 2, reference.events + 1):
        cloud = Cloud({("result", 1): ending, event: "drop"}, usage_is_a_call=True)
        one_job(backend := on(cloud, face))
        assert backend.usage.shots == cloud.billed == reference.billed


def test_a_cancellation_that_is_dropped_is_sent_again():
    faults = {("result", 1): "interrupt", ("status", 1): "drop", ("cancel", 1): "drop"}
    with pytest.raises(KeyboardInterrupt):
        Stack(on(cloud := Cloud(faults))).layer(X, 0.1)
    assert [job.state for job in cloud.jobs] == ["CANCELLED"] * 2


@pytest.mark.parametrize("face", [*SEARCHABLE, CloudDevice])
def test_all_jobs_are_sent_before_any_is_waited_for(face):
    layer = Stack(on(cloud := Cloud(), face)).layer
    layer(X, weight := torch.tensor(0.1, requires_grad=True)).sum().backward()
    assert runs_and_results(cloud) == ["run"] * 2 + ["result"] * 2 + ["run"] * 4 + ["result"] * 4
    layer.backend.max_queued, cloud.calls = 2, []
    layer(X.repeat(2, 1), weight)
    assert runs_and_results(cloud) == ["run", *["run", "result"] * 3, "result"]


@pytest.mark.parametrize("face", [*SEARCHABLE, CloudDevice])
def test_a_lost_connection_polls_again_and_then_leaves_the_job_for_the_next_call(face):
    backend = on(cloud := Cloud(dropped("result", 3)), face, budget=2 * SHOTS)
    Stack(backend).layer(X, 0.1)
    assert len(cloud.jobs) == 2

    backend = on(cloud := Cloud(dropped("result", 99)), face, budget=2 * SHOTS)
    with pytest.raises(JobError, match=r"Job 0 .* not sent again"):
        Stack(backend).layer(X, 0.1)
    cloud.faults.clear()
    Stack(backend).layer(X, 0.1)
    assert len(cloud.jobs) == 2 and backend.usage == Usage(2, cloud.billed)


def test_it_waits_longer_and_longer_for_a_provider_that_is_away(monkeypatch):
    monkeypatch.setattr("time.sleep", (pauses := []).append)
    backend = on(Cloud(dropped("result", 999)), reconnect_seconds=100)
    with pytest.raises(JobError, match="cannot be reached"):
        Stack(backend).layer(X, 0.1)
    assert pauses == sorted(pauses) and 100 <= sum(pauses) < 120


@pytest.mark.parametrize(
    ("fault", "is_resent"), [("transient", True), ("permanent", False), ("cancelled", False)]
)
def test_only_a_transient_failure_is_sent_again(fault, is_resent):
    layer = Stack(on(cloud := Cloud({("result", 1): fault}))).layer
    if is_resent:
        layer(X[:1], 0.1)
    else:
        with pytest.raises(JobError, match=r"Job 0 .* may be permanent"):
            layer(X[:1], 0.1)
    assert len(cloud.jobs) == 1 + is_resent and layer.backend.usage.shots == is_resent * SHOTS


def test_ctrl_c_cancels_what_is_waiting_and_keeps_what_has_finished():
    layer, x = Stack(on(cloud := Cloud({("result", 2): "interrupt"}))).layer, X.repeat(2, 1)[:3]
    with pytest.raises(KeyboardInterrupt):
        layer(x, 0.1)
    assert [job.state for job in cloud.jobs] == ["DONE", "CANCELLED", "CANCELLED"]
    assert layer.backend.usage.shots == SHOTS
    assert layer.backend.quote(lambda: layer(x, 0.1)).shots == 2 * SHOTS
    layer(x, 0.1)
    assert cloud.billed == layer.backend.usage.shots == 3 * SHOTS


def failing_with(error, is_accepted, times=1):
    class Failing(CloudDevice):
        left = times

        def run(self, *arguments, **options):
            self.left -= 1
            job = super().run(*arguments, **options) if is_accepted or self.left < 0 else None
            if self.left >= 0:
                raise error
            return job

    return Failing


def http_error(status):
    error = OSError("The server says no")
    error.response = SimpleNamespace(status_code=status)
    return error


@pytest.mark.parametrize("error", [ConnectionRefusedError(), http_error(503), http_error(429)])
def test_a_submission_that_is_refused_waits_and_costs_nothing(error, monkeypatch):
    monkeypatch.setattr("time.sleep", (pauses := []).append)
    face = failing_with(error, False, times=8)
    Stack(on(cloud := Cloud(), face, budget=SHOTS, reconnect_seconds=30)).layer(X[:1], 0.1)
    assert cloud.billed == SHOTS and 2 < sum(pauses) < 30


@pytest.mark.parametrize("error", [TimeoutError(), http_error(504), RuntimeError("Who knows")])
def test_a_job_that_may_have_arrived_unseen_counts_against_the_budget(error):
    layer = Stack(on(cloud := Cloud(), failing_with(error, True), budget=SHOTS)).layer
    with (
        pytest.warns(UserWarning, match="may have reached cloud"),
        pytest.raises(BudgetError, match="sets 20 aside"),
    ):
        until_done(lambda: layer(X[:1], 0.1))
    assert cloud.billed == SHOTS


def test_counts_that_reached_the_user_never_come_back():
    model = Stack(QiskitBackend(CloudSampler(cloud := Cloud()), 10**4, budget=7 * 10**4))
    results = [model(X)]
    with pytest.raises(BudgetError):
        model(X)
    model.layer.backend.budget = None
    results += [model(X), model(X)]
    # The first layer of the refused call was paid for, and served the next call alone.
    assert cloud.billed == 3 * 4 * 10**4
    assert max(cloud.finished.values()) == 3


def test_shots_that_a_provider_rounds_up_are_used_counted_and_expected_from_then_on():
    layer = Stack(on(cloud := Cloud(rounds_up_to=16), job_runs=None)).layer
    with pytest.warns(UserWarning, match="returned 64 shots for a job of 40"):
        assert (layer(X, 0.1) * 16 % 1 == 0).all()
    assert layer.backend.usage.shots == cloud.billed == 64
    assert layer.backend.quote(lambda: layer(X, 0.1)).shots == 64


def test_a_result_that_cannot_be_read_is_not_bought_again(monkeypatch):
    monkeypatch.setattr("tests.backends.cloud._pub_results", lambda *_: [])
    layer = Stack(on(cloud := Cloud())).layer
    for _ in range(2):
        with pytest.raises(JobError, match="cannot be read"):
            layer(X[:1], 0.1)
    assert cloud.billed == layer.backend.usage.shots == SHOTS


def test_a_providers_limits_are_kept():
    device = CloudDevice(cloud := Cloud())
    device.max_circuits, device.max_shots = 3, 8
    layer, x = Stack(QiskitBackend(device, SHOTS)).layer, X.repeat(2, 1)
    cost = layer.backend.quote(lambda: layer(x, 0.1))
    layer(x, 0.1)
    assert {job.each for job in cloud.jobs} == {8, 4}
    assert max(len(job.groups[0]) for job in cloud.jobs) == 3
    assert (cost.jobs, cost.circuits, cost.shots) == (len(cloud.jobs), 4, cloud.billed)
