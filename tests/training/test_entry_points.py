"""Every task, crossed with Lightning's entry points and arguments."""

from unittest import mock

import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.tuner import Tuner

from qgnn.cli import main
from qgnn.data import GraphDataModule, NodeDataModule, UnlabelledDataModule, planted_communities
from qgnn.nn import QGCN, QSC, GraphCircuitNet, VariationalEigenmap
from qgnn.training import (
    ClusteringTask,
    EmbeddingClassifier,
    GraphClassifier,
    GraphRegressor,
    NodeClassifier,
    NodeRegressor,
    Trainer,
    VariationalTask,
)
from tests.graph_files import paths
from tests.sampling import SEED

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
GRAPH = planted_communities(16, 0.8, 0.05, val_share=0.25)


@pytest.fixture(autouse=True)
def without_rendering(monkeypatch):
    """Build TensorBoard's figures but do not render them, which takes longer than these fits."""
    monkeypatch.setattr("torch.utils.tensorboard.SummaryWriter.add_figure", lambda *_, **__: None)


def graphs():
    found = [planted_communities(6, seed=seed) for seed in range(16)]
    for seed, graph in enumerate(found):
        graph.x, graph.y = torch.randn(6, 3), torch.tensor([seed % 2])
    return GraphClassifier(QGCN(3, 3, 2, blocks=1)), GraphDataModule(found, batch_size=4, folds=3)


TASKS = {
    "nodes": lambda: (
        NodeClassifier(QGCN(16, 3, 2, blocks=1)),
        NodeDataModule(GRAPH, sparse_features=True),
    ),
    "lazy": lambda: (
        NodeClassifier(QGCN(-1, 3, 2, ["quantum"] * 2, ansatz="auto"), consistency=1.0),
        NodeDataModule(GRAPH),
    ),
    "graphs": graphs,
    "graph numbers": lambda: (
        GraphRegressor(GraphCircuitNet(2, 1, 0, 1, circuits=2), pooling=None),
        GraphDataModule(paths(torch.rand(16, 1)), batch_size=4, folds=3),
    ),
    "node numbers": lambda: (
        NodeRegressor(QGCN(16, 3, 2, blocks=1)),
        NodeDataModule(GRAPH.clone().update({"y": torch.rand(16, 2)})),
    ),
    "embedding": lambda: (
        EmbeddingClassifier(VariationalEigenmap(GRAPH, 1), 2, 1),
        NodeDataModule(GRAPH),
    ),
    "variational": lambda: (
        VariationalTask(VariationalEigenmap(GRAPH, 1), 2),
        UnlabelledDataModule(GRAPH),
    ),
    "clustering": lambda: (
        ClusteringTask(QSC(2, restarts=1, seed=SEED)),
        UnlabelledDataModule(GRAPH),
    ),
}
NAMES = [
    pytest.param(name, marks=[pytest.mark.sampling] * (name == "clustering")) for name in TASKS
]
SELF_OPTIMISING = {"variational", "clustering"}
# Arguments, and the tasks that refuse them.
ARGUMENTS = [
    ({"precision": "bf16-mixed"}, ()),
    ({"precision": "64-true", "inference_mode": False, "num_sanity_val_steps": 1}, ()),
    ({"precision": "bf16-true"}, {"embedding", "variational"}),
    ({"precision": "16-true"}, TASKS),
    ({"overfit_batches": 1, "detect_anomaly": True}, ()),
    ({"fast_dev_run": True}, ()),
    ({"barebones": True}, ()),
    ({"gradient_clip_val": 0.1, "gradient_clip_algorithm": "value"}, SELF_OPTIMISING),
    ({"accumulate_grad_batches": 2}, SELF_OPTIMISING),
    ({"val_check_interval": 1, "reload_dataloaders_every_n_epochs": 1, "logger": False}, ()),
]


def assert_runs(stages, trainer, model, data):
    for stage in stages:
        result = getattr(trainer, stage)(model, data)
        if stage == "predict":
            rows = torch.cat(result)
            assert rows.isfinite().all() and (len(rows) == 16 or trainer.fast_dev_run)
        elif stage == "fit":
            assert trainer.global_step > 0
        else:
            assert result[0] or trainer.barebones


@pytest.mark.long
@pytest.mark.parametrize("first", ["validate", "test", "predict"])
@pytest.mark.parametrize("task", NAMES)
def test_entry_points_come_in_any_order(task, first):
    trainer = Trainer(max_epochs=2, callbacks=LearningRateMonitor())
    assert_runs([first, "fit", "predict", "test", "validate"], trainer, *TASKS[task]())
    assert trainer.checkpoint_callback.best_model_score is not None


@pytest.mark.long
@pytest.mark.parametrize(("arguments", "refusing"), ARGUMENTS)
@pytest.mark.parametrize("task", NAMES)
def test_arguments_work_or_are_refused(task, arguments, refusing):
    trainer = Trainer(max_epochs=2, **arguments)
    if task not in refusing:
        assert_runs(["fit", "test", "predict"], trainer, *TASKS[task]())
        return
    with pytest.raises(ValueError, match=next(iter(arguments))):
        trainer.fit(*TASKS[task]())


def test_only_a_run_without_limits_stops_at_200_epochs():
    assert Trainer().max_epochs == 200 and Trainer(min_epochs=300).max_epochs == 300
    for limit in ({"max_time": "00:01:00:00"}, {"max_steps": 10**4}, {"min_steps": 10**4}):
        assert Trainer(**limit).max_epochs in (None, -1)


def test_the_default_device_is_the_cpu_on_a_mac_too():
    with mock.patch.object(MPSAccelerator, "is_available", return_value=True):
        assert Trainer().strategy.root_device.type == "cpu"


def test_the_tuner_sets_every_rate_and_the_batch_size():
    (model, data), trainer = graphs(), Trainer(max_epochs=30)
    assert Tuner(trainer).scale_batch_size(model, datamodule=data, max_trials=1) == data.batch_size
    found = Tuner(trainer).lr_find(
        model, datamodule=data, num_training=30, early_stop_threshold=None
    )
    trainer.fit(model, data)
    assert {group["lr"] for group in trainer.optimizers[0].param_groups} == {found.suggestion()}
    model, data = TASKS["variational"]()
    with pytest.raises(ValueError, match="LearningRateFinder"):
        Tuner(Trainer()).lr_find(model, datamodule=data)


@pytest.mark.parametrize("config", ["custom_qgcn", "mutag_qgcn", "planted_classifier"])
def test_every_supervised_task_has_every_command(config, real_data, capsys):
    real_data("MUTAG")
    for command in (f"fit --trainer.max_epochs=1 --seed={SEED}", "predict", "validate", "test"):
        assert main([*command.split(), "-c", config]) == 0, capsys.readouterr().err
    assert "predictions from" in capsys.readouterr().out
