"""A provider that takes circuits as plain data gets all that a Qiskit device gets."""

import copy
import json
import pickle
import warnings
from collections import Counter

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from qgnn.backends import (
    BudgetError,
    Diagnosis,
    JobError,
    Provider,
    ProviderBackend,
    Simulator,
    Usage,
)
from qgnn.cli import main
from qgnn.nn import CircuitLayer
from tests.backends.cloud import manual
from tests.backends.modules import MODULES, built
from tests.sampling import SEED, normal_bound

pytestmark = pytest.mark.sampling

X = torch.tensor([[0.4, 2.0], [2.5, 1.0], [1.5, -2.5]])


class Scripted(Provider):
    """Runs nothing. A quarter of the shots give the outcome 1, and the others 0."""

    def __init__(self, **attributes):
        self.submissions, self.charges = [], {}
        vars(self).update(attributes)

    def submit(self, submission):
        self.submissions.append(submission)
        return str(len(self.submissions) - 1)

    def status(self, job):
        return "done"

    def result(self, job):
        circuits = self.submissions[int(job)].circuits
        return [{0: each.shots - each.shots // 4, 1: each.shots // 4} for each in circuits]

    def cancel(self, job):
        raise RuntimeError("It has finished")

    def charge(self, job):
        return self.charges.get(job, (0.0, True))

    @property
    def shots(self):
        return [each.shots * len(each.circuits) for each in self.submissions]


class ScriptedBackend(ProviderBackend):
    provider = None

    def __init__(self):
        super().__init__(self.provider)


class Random(Scripted):
    """Gives random bits. Most are zeros, so that post-selection succeeds."""

    def result(self, job):
        random = np.random.default_rng(SEED)
        shots = (
            random.random((each.shots, len(each.measured))) < 0.2
            for each in self.submissions[int(job)].circuits
        )
        return [Counter(map(tuple, each.tolist())) for each in shots]


def circuit(qdev, x, weight=0.3):
    qdev.ry(0, params=x[:, 0])
    qdev.crx([0, 1], params=x[:, 1] + weight)
    qdev.qubitunitary(1, params=[[0, 1j], [1, 0]])


def layer_on(provider, shots=100, measure="Z", **options):
    return CircuitLayer(circuit, 2, measure, ProviderBackend(provider, shots, SEED, **options))


def test_the_manuals_provider_gives_the_simulators_values_and_gradients():
    provider = manual().CirqProvider(manual().MockClient())
    layer, found = layer_on(provider, 10_000, ["Z0", "Y1", "X0 Z1"]), []
    device = layer.backend
    for layer.backend in (device, Simulator()):
        values = layer(x := X.clone().requires_grad_())
        found.append((values, *torch.autograd.grad(values[:, 0].sum(), x)))
    assert_close(*found, atol=normal_bound(0.01, 15), rtol=0)
    assert found[1][1].abs().max() > 0.5
    jobs = provider.client.jobs.values()
    assert device.usage.shots == sum(job.shots * len(job.circuits) for job in jobs)
    assert device.seconds == sum(0.5 * len(job.circuits) for job in jobs)
    assert {job.shots for job in jobs} == {provider.max_shots}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", [name for name in MODULES if name not in ("QSC", "QLLE")])
def test_a_quote_is_what_every_module_then_sends(name):
    module, read = copy.deepcopy(built(name)[0]), torch.no_grad()(MODULES[name][1])
    module.backend = backend = ProviderBackend(provider := Random(max_circuits=7), 200, SEED)
    cost = backend.quote(lambda: read(module))
    assert not provider.submissions and cost.clean_chance is None
    read(module)
    assert (cost.jobs, cost.shots) == (len(provider.shots), sum(provider.shots))
    assert backend.usage == Usage(cost.circuits, cost.shots)
    assert max(len(each.circuits) for each in provider.submissions) <= 7


def test_a_quote_describes_the_circuits_and_estimates_the_time():
    layer = layer_on(Scripted(seconds_per_job=5, seconds_per_shot=0.01))
    cost = layer.backend.quote(lambda: layer(X))
    assert (cost.two_qubit_gates, cost.depth, cost.seconds) == (1, 4, 8)
    assert "free of errors" not in str(cost)
    layer(X)
    assert layer.backend.last_cost == cost
    assert layer.backend.summary().startswith("Computed on Scripted, with 100 shots per circuit:")


def test_the_journal_reuses_a_job_only_for_the_same_circuits_on_the_same_device():
    def is_bought(x=X, matrix=1j, measure="Z", shots=100, **attributes):
        def rotated(qdev, x):
            qdev.ry(0, params=x[:, 0])
            qdev.qubitunitary(0, params=[[0, matrix], [1, 0]])

        backend = ProviderBackend(provider := Scripted(**attributes), shots, SEED, journal="jobs")
        CircuitLayer(rotated, 1, measure, backend)(x)
        return bool(provider.submissions)

    assert is_bought()
    with pytest.warns(UserWarning, match="from the journal"):
        assert not is_bought()
    changes = {"x": X + 1e-3, "matrix": -1j, "measure": "X0", "shots": 101}
    for name, value in (changes | {"name": "other", "settings": "debiased"}).items():
        assert is_bought(**{name: value}), name


def test_each_circuit_has_a_seed_of_its_own_that_follows_the_backends():
    def seeds():
        layer = layer_on(provider := Scripted(max_circuits=2))
        layer(X[:1].expand(4, -1)), layer(X)
        return [each.seed for sent in provider.submissions for each in sent.circuits]

    assert seeds() == seeds() and len(set(seeds())) == 7


def test_budgets_refuse_before_anything_is_sent_and_the_time_that_is_left_is_passed_on():
    assert layer_on(Scripted()).backend.budget == 10**7
    assert layer_on(Scripted(is_paid=False)).backend.budget is None
    provider = Scripted(max_circuits=2, seconds_per_job=0, seconds_per_shot=0.01)
    layer = layer_on(provider, budget=299, budget_seconds=60)
    with pytest.raises(BudgetError, match="300 shots"):
        layer.backend.require_budget(lambda: layer(X))
    layer.backend.budget, provider.charges = None, {"0": (30.0, True), "1": (15.0, True)}
    layer(X), layer(X[:1])
    assert [each.max_seconds for each in provider.submissions] == pytest.approx([40, 20, 15])
    layer.backend.budget_seconds = None
    layer(X[:1])
    assert provider.submissions[-1].max_seconds is None


def test_a_time_budget_that_is_spent_holds_although_nothing_is_estimated():
    provider = Scripted(seconds_per_job=0, seconds_per_shot=0, charges={"0": (11.0, True)})
    (layer := layer_on(provider, budget_seconds=10))(X)
    with pytest.raises(BudgetError, match="budget_seconds"):
        layer(X)


@pytest.mark.parametrize("is_restarted", [False, True])
def test_a_charge_that_is_reported_late_replaces_the_estimate_and_binds_the_budget(is_restarted):
    provider, options = Scripted(charges={"0": (0.0, False)}), {"budget_seconds": 60}
    (layer := layer_on(provider, journal="jobs", **options))(X)
    assert layer.backend.seconds == pytest.approx(2.075)
    provider.charges["0"] = 20.0, False
    assert pickle.loads(pickle.dumps(layer.backend)).usage == Usage(3, 300)
    assert layer.backend.seconds == 20
    provider.charges["0"] = 59.0, True
    layer = layer_on(provider, journal="jobs", **options) if is_restarted else layer
    with pytest.raises(BudgetError, match=r"1\.0 are left"):
        layer(X + 1)
    provider.charges["0"] = 1.0, True
    assert layer.backend.seconds == 59


@pytest.mark.parametrize(("seconds", "usage"), [(0.0, Usage()), (9.0, Usage(3, 300))])
def test_a_failed_job_counts_until_it_is_known_to_be_free(seconds, usage):
    class Failing(Scripted):
        def result(self, job):
            raise RuntimeError("E42")

        def diagnose(self, error):
            return Diagnosis(has_failed=True, is_transient=len(self.submissions) < 2)

    layer = layer_on(provider := Failing(charges={"1": (0.0, False)}))
    with pytest.raises(JobError, match=r"Job 1 on Failing failed.*E42"):
        layer(X)
    assert layer.backend.usage == Usage(3, 300)
    provider.charges["1"] = seconds, True
    assert (layer.backend.usage, layer.backend.seconds) == (usage, seconds)


@pytest.mark.parametrize(
    "tables",
    [
        [{0: 100}] * 2,
        [{0: 100}] * 4,
        [{4: 100}] * 3,
        [{"001": 100}] * 3,
        [{0: 120, 1: -20}] * 3,
        [{0: 50.5, 1: 49.5}] * 3,
        [{0: 50, "00": 50}] * 3,
        [{0: 100}, {}, {0: 100}],
        [[0.5, 0.5, 0, 0]] * 3,
        None,
    ],
)
def test_a_result_that_does_not_match_its_job_is_neither_used_nor_bought_again(tables):
    layer = layer_on(provider := Scripted(result=lambda _: tables))
    with pytest.raises(JobError, match="cannot be read"):
        layer(X)
    provider.result = lambda _: [{(0, 1): 100}, Counter({"10": 100}), {3: 100.0}]
    assert layer(X).tolist() == [[1, -1], [-1, 1], [-1, -1]]
    assert provider.shots == [300]


class Searchable(Scripted):
    """Raises ``errors`` once a job has arrived, and finds nothing in its first ``lag`` searches."""

    errors, lag, state = (), 0, "done"

    def submit(self, submission):
        job = super().submit(submission)
        if int(job) < len(self.errors):
            raise self.errors[int(job)]
        return job

    def find(self, tag):
        if tag == self.submissions[0].tag and self.lag:
            self.lag -= 1
            return []
        return [str(job) for job, each in enumerate(self.submissions) if each.tag == tag]

    def status(self, job):
        return self.state

    def cancel(self, job):
        self.state, self.cancelled = "cancelled", job


GARBLED = (
    json.JSONDecodeError("Expecting value", "<html>", 0),
    UnicodeDecodeError("", b"", 0, 0, ""),
)


@pytest.mark.parametrize("error", [*GARBLED, ValueError("The answer has no id")])
def test_a_job_is_searched_for_whatever_its_submission_raises(error):
    (layer := layer_on(provider := Searchable(errors=[error])))(X)
    assert provider.shots == [layer.backend.usage.shots] == [300]


@pytest.mark.parametrize("error", GARBLED)
def test_an_answer_that_cannot_be_decoded_is_no_refusal(error):
    layer = layer_on(Searchable(errors=[error], find=lambda _: None), budget=300)
    with pytest.warns(UserWarning, match="may have reached"), pytest.raises(JobError):
        layer(X)
    with pytest.raises(BudgetError, match="sets 300 aside"):
        layer(X)


@pytest.mark.parametrize("lag", [1, 2])
def test_a_job_that_a_search_shows_late_is_counted(lag):
    layer = layer_on(provider := Searchable(errors=[TimeoutError()], lag=lag))
    with pytest.warns(UserWarning, match="duplicate 0 could not be cancelled"):
        layer(X)
    assert sum(provider.shots) == layer.backend.usage.shots == 600


def test_a_job_that_a_search_shows_only_to_the_next_run_is_cancelled():
    provider = Searchable(errors=[RuntimeError("Who knows")], lag=2, state="queued")
    with pytest.raises(JobError, match="not accepted"):
        layer_on(provider, journal="jobs")(X)
    (layer := layer_on(provider, journal="jobs", budget=300))(X)
    assert provider.cancelled == "0" and layer.backend.usage.shots == 300


def raising(error):
    def method(*_):
        raise error

    return method


@pytest.mark.parametrize(
    ("charge", "budget_seconds", "count"),
    [
        (lambda _: (0.0, False), 60, 1),
        (raising(ConnectionError()), 60, 1),
        (raising(PermissionError()), 60, 1),
        (lambda _: (0.0, False), None, 0),
        (lambda _: (3.0, True), 60, 0),
    ],
)
def test_a_time_budget_that_rests_on_estimates_warns_once(charge, budget_seconds, count):
    layer = layer_on(Scripted(charge=charge), budget_seconds=budget_seconds)
    with warnings.catch_warnings(record=True, action="default") as caught:
        for _ in range(3):
            layer(X)
    assert sum("budget_seconds may" in str(each.message) for each in caught) == count


@pytest.mark.parametrize("wrong", [None, "0"])
def test_a_submission_without_an_id_of_its_own_is_refused_and_then_found(wrong):
    class Careless(Searchable):
        def submit(self, submission):
            return wrong if super().submit(submission) == "1" else "0"

    layer = layer_on(provider := Careless(max_circuits=2))
    with pytest.raises(JobError, match=r"Careless\.submit returned .* no other job has"):
        layer(X)
    assert layer(X).shape == (3, 2)
    assert sum(provider.shots) == layer.backend.usage.shots == 300


@pytest.mark.parametrize(
    ("method", "wrong"),
    [("find", "10"), ("find", 0), ("charge", 2.0), ("charge", None), ("charge", (np.nan, True))],
)
def test_a_wrong_answer_names_its_method_and_buys_nothing_again(method, wrong):
    layer = layer_on(provider := Scripted(**{method: lambda _: wrong}))
    with pytest.raises(JobError, match=rf"Scripted\.{method} returned .*\. Return"):
        layer(X)
    delattr(provider, method)
    layer(X)
    assert provider.shots == [layer.backend.usage.shots] == [300]


@pytest.mark.parametrize(("is_paid", "counted"), [(True, 300), (False, 30)])
def test_a_paid_job_counts_the_shots_that_it_asked_for_if_fewer_come_back(is_paid, counted):
    layer = layer_on(provider := Scripted(is_paid=is_paid, result=lambda _: [{}] * 3))
    with pytest.raises(JobError, match=r"shots of 0 circuit\(s\), and not of 3"):
        layer(X)
    provider.result = lambda _: [{0: 10}] * 3
    with pytest.warns(UserWarning, match="returned 30 shots for a job of 300"):
        layer(X)
    assert layer.backend.usage == Usage(3, counted)


def test_standard_errors_come_from_the_counts(monkeypatch):
    monkeypatch.setattr("qgnn.backends._jobs.intervals._REPETITIONS", 50)
    layer = layer_on(provider := Scripted(), 400)
    values, errors = layer.backend.with_errors(lambda: layer(X[:1]))
    assert values.tolist() == [[1, 0.5]] and provider.shots == [400]
    assert errors[0, 1].item() == pytest.approx((0.75 / 400) ** 0.5, rel=0.3)


def test_bad_providers_and_circuits_that_are_too_wide_are_refused():
    with pytest.raises(TypeError, match="the class Scripted; pass an instance"):
        ProviderBackend(Scripted)
    with pytest.raises(ValueError, match="max_shots is 0"):
        ProviderBackend(Scripted(max_shots=0))
    with pytest.raises(ValueError, match="2 qubits, and Scripted has 1"):
        layer_on(Scripted(max_wires=1))(X)
    layer = layer_on(Scripted(status=lambda _: "FAILURE", result=lambda _: 1 / 0))
    with pytest.warns(UserWarning, match="returned 'FAILURE'"), pytest.raises(JobError):
        layer(X)


@pytest.mark.filterwarnings("ignore")
def test_a_command_quotes_and_keeps_a_journal(monkeypatch, capsys, tmp_path):
    (tmp_path / "path.txt").write_text("a b\n")
    monkeypatch.setattr(ScriptedBackend, "provider", provider := Scripted())
    flags = f"-k 1 --max-steps 2 --shots 8 --journal jobs --backend {__name__}.ScriptedBackend"
    command = ["spectrum", "path.txt", *flags.split()]
    assert main([*command, "--dry-run"]) == 0
    assert "Quote for Scripted: at most" in capsys.readouterr().out and not provider.shots
    assert main(command) == 0 and (bought := provider.shots)
    assert main(command) == 0 and provider.shots == bought
