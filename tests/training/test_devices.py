"""Training on a device under Lightning: its quote, its budget, and resuming."""

import pytest
import torch
from torch.testing import assert_close
from torch_geometric.data import Data

from qgnn.backends import BudgetError, JobError, QiskitBackend
from qgnn.data import GraphDataModule
from qgnn.nn import QGCN
from qgnn.training import GraphClassifier, Trainer
from tests.backends.cloud import Cloud, CloudSampler
from tests.backends.samplers import Instant
from tests.graph_files import quiet
from tests.sampling import SEED

pytestmark = pytest.mark.sampling
EDGE = torch.tensor([[0, 1], [1, 0]])


def task_on(sampler, **options):
    torch.manual_seed(SEED)
    graphs = [Data(torch.rand(2, 1), EDGE, y=torch.tensor([index % 2])) for index in range(9)]
    backend = QiskitBackend(sampler, 50, SEED, **options)
    network = QGCN(
        1, 1, 2, ["quantum"], blocks=1, per_node=True, diff_method="spsa", backend=backend
    )
    return GraphClassifier(network), GraphDataModule(graphs, folds=3, batch_size=2), backend


@pytest.mark.parametrize(
    "limits",
    [{"epochs": 3}, {"epochs": 4, "check_val_every_n_epoch": 2}, {"epochs": -1, "max_steps": 4}],
)
def test_the_quote_of_a_fit_is_its_bound_and_leaves_the_fit_as_it_was(limits):
    model, data, backend = task_on(Instant())
    trainer = quiet(**limits)
    cost = backend.quote(lambda: trainer.fit(model, data))
    assert cost.kind == "bound" and cost.step.circuits == 4 * 3 and not backend.usage.shots
    trainer.fit(model, data)
    assert 0.8 * cost.shots <= backend.usage.shots <= cost.shots

    unquoted, data, _ = task_on(Instant())
    quiet(**limits).fit(unquoted, data)
    assert_close(model.network.state_dict(), unquoted.network.state_dict(), atol=0, rtol=0)


def test_a_fit_without_an_end_is_quoted_for_one_epoch():
    model, data, backend = task_on(Instant())
    endless, once = (backend.quote(lambda n=n: quiet(n).fit(model, data)) for n in (-1, 1))
    assert endless.shots == once.shots and str(endless).startswith("at least")


class Numbered(GraphClassifier):
    def training_step(self, batch, batch_idx):
        return super().training_step(batch)


@pytest.mark.parametrize("kind", [GraphClassifier, Numbered])
def test_a_training_step_that_cannot_finish_sends_nothing(kind):
    model, data, _ = task_on(sampler := Instant(), budget=599)
    model = kind(model.network)
    with pytest.raises(BudgetError, match="A training step would take 600 shots"):
        quiet().fit(model, data)
    assert not sampler.shots


def test_a_fit_resumes_from_its_checkpoint_and_journal_as_if_it_had_never_stopped():
    def fit(cloud, name, **resumed):
        model, data, backend = task_on(CloudSampler(cloud), journal=name, reconnect_seconds=0)
        Trainer(name, 0, max_epochs=3, enable_progress_bar=False).fit(model, data, **resumed)
        assert backend.usage.shots == cloud.billed
        return model.network.state_dict()

    expected = fit(whole := Cloud(), "whole")
    # The provider goes away for good in the second epoch, while a job is waited for.
    cloud = Cloud(dict.fromkeys(range(whole.events // 3 + 7, 10**3), "drop"))
    with pytest.raises(JobError):
        fit(cloud, "broken")
    cloud.faults.clear()
    with pytest.warns(UserWarning, match="from the journal"):
        found = fit(cloud, "broken", ckpt_path="runs/broken/version_0/checkpoints/last.ckpt")
    assert_close(found, expected, atol=0, rtol=0)
    assert cloud.finished == whole.finished
