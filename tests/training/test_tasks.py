from pathlib import Path

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qgnn import ConvergenceWarning, baselines
from qgnn.data import NodeDataModule, UnlabelledDataModule
from qgnn.nn import QGCN, QSC, VQLLE, VariationalEigenmap
from qgnn.training import (
    ClusteringTask,
    EmbeddingClassifier,
    NodeClassifier,
    Trainer,
    VariationalTask,
)
from tests.graph_files import quiet
from tests.helpers import overlap
from tests.sampling import SEED


def curves(trainer):
    events = EventAccumulator(trainer.log_dir).Reload()
    return {tag: [point.value for point in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def test_an_eigenmap_trains_until_it_converges_and_logs_its_curves():
    data, trainer = UnlabelledDataModule("karate"), Trainer(monitor="residual")
    task = VariationalTask(VariationalEigenmap(data.data, 3), steps_per_epoch=10)
    trainer.fit(task, data)
    assert overlap(task(), baselines.laplacian_eigenmap(data.data, 3)) > 0.99999
    logged = curves(trainer)
    assert 1 < len(logged["energy"]) == len(logged["orthogonality"]) < trainer.max_epochs
    assert logged["residual"][-1] < 1e-6 < logged["residual"][0]


def test_too_few_epochs_warn_and_resuming_ends_where_an_unbroken_run_does():
    data = UnlabelledDataModule("s_curve", num_points=24)

    def fit(epochs, name, checkpoint=None):
        task = VariationalTask(VQLLE(data.data.x, 2, 6, seed=SEED), steps_per_epoch=1)
        with pytest.warns(ConvergenceWarning, match="max_epochs"):
            Trainer(name, monitor="residual", max_epochs=epochs).fit(
                task, data, ckpt_path=checkpoint
            )
        return task()

    fit(1, "first")
    assert fit(2, "second", next(Path("runs").rglob("last.ckpt"))).equal(fit(2, "whole"))


@pytest.mark.sampling
def test_clustering_logs_its_counts_and_score():
    trainer = Trainer(monitor="objective")
    trainer.fit(ClusteringTask(QSC(seed=SEED)), UnlabelledDataModule("blobs", num_points=90))
    logged = curves(trainer)
    assert logged["ari"] == [1] and logged["n_clusters"] == [3] and logged["counting/count"]


@pytest.mark.parametrize("embedding_lr", [0.0, 0.01])
def test_the_embedding_moves_with_the_classifier_only_if_asked(embedding_lr):
    data, trainer = NodeDataModule("planted"), quiet(60)
    model = EmbeddingClassifier(VariationalEigenmap(data.data, 2), 2, embedding_lr=embedding_lr)
    trainer.fit(model, data)
    assert trainer.test(model, data, verbose=False)[0]["test_acc"] >= 7 / 8
    assert (model.network.embedding.residuals.max() > 1e-3) == bool(embedding_lr)


def test_consistency_training_draws_noisy_predictions_together():
    data = NodeDataModule("karate")

    def spread(consistency):
        torch.manual_seed(SEED)
        model = NodeClassifier(QGCN(34, 15, 4), consistency=consistency, warmup_epochs=5)
        quiet(40, limit_val_batches=0).fit(model, data)
        return torch.stack([model.train()(data.data).softmax(1) for _ in range(30)]).var(0).sum()

    assert spread(10.0) < 0.8 * spread(0.0)


@pytest.mark.filterwarnings("ignore:Found 2 module")
def test_consistency_training_leaves_a_frozen_norm_frozen():
    network = QGCN(34, 15, 4, norm="batch")
    frozen = network.norms.eval()
    before = {name: value.clone() for name, value in frozen.named_buffers()}
    quiet(2).fit(NodeClassifier(network, consistency=1.0), NodeDataModule("karate"))
    assert before and all(torch.equal(v, before[name]) for name, v in frozen.named_buffers())
