"""Numbers and binary labels with missing values, and what a checkpoint keeps of its data."""

import math

import pytest
import torch
from sklearn.metrics import mean_absolute_error, roc_auc_score, root_mean_squared_error
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader

from qgnn.baselines import GCN, GINE, FeatureCounts
from qgnn.data import GraphDataModule, NodeDataModule, load_dataset, read_graphs
from qgnn.training import (
    GraphClassifier,
    GraphPredictor,
    GraphRegressor,
    NodeClassifier,
    NodeRegressor,
    Trainer,
)
from tests.graph_files import PATH, paths, quiet, write_molecules, write_tu


def with_missing_values(y):
    y = y.float()
    y[::3, 0] = y[1::4, 1] = math.nan
    return y


class Linear(torch.nn.Linear):
    def forward(self, x, edge_index):
        return super().forward(x)


def of_graphs(y, task):
    data = GraphDataModule(paths(y), folds=3, batch_size=5, standardize_features=True)
    return task(Linear(2, 2), 0.2, schedule="cosine"), data, lambda: data._stages == "test"


def of_nodes(y, task):
    graph = Data(torch.tensor([[n, 1.0] for n in range(len(y))]), PATH, y=y)
    data = NodeDataModule(graph, standardize_features=True, test_share=0.4)
    return task(Linear(2, 2), 0.2, 0, schedule="cosine"), data, lambda: data.data.test_mask


LINES = torch.stack([5000 + 30 * torch.arange(60.0), -1e-3 * torch.arange(60.0)], 1)


@pytest.mark.parametrize(
    ("build", "task", "epochs"), [(of_graphs, GraphRegressor, 40), (of_nodes, NodeRegressor, 200)]
)
def test_numbers_of_any_size_are_learned(build, task, epochs):
    """The loss is convex and its minimum exact, so every start and split leads to the lines."""
    model, data, _ = build(with_missing_values(LINES.clone()), task)
    trainer = quiet(epochs, limit_val_batches=0)
    trainer.fit(model, data)
    # The rows with missing values are predicted too.
    assert ((torch.cat(trainer.predict(model, data)) - LINES).abs() < 0.02 * LINES.std(0)).all()


@pytest.mark.parametrize(
    ("build", "task"), [(of_graphs, GraphRegressor), (of_nodes, NodeRegressor)]
)
def test_numbers_are_scored_in_their_own_units(build, task):
    model, data, tested = build(y := with_missing_values(LINES.clone()), task)
    trainer = Trainer(max_epochs=1, enable_checkpointing=False, enable_progress_bar=False)
    trainer.fit(model, data)
    (scores,), found = (
        trainer.test(model, data, verbose=False),
        torch.cat(trainer.predict(model, data)),
    )
    known = ~y.isnan() & torch.as_tensor(tested())[:, None]
    for name, reference in (("rmse", root_mean_squared_error), ("mae", mean_absolute_error)):
        each = [reference(y[known[:, t], t], found[known[:, t], t]) for t in range(2)]
        assert [scores[f"test_{name}/{t}"] for t in (1, 2)] == pytest.approx(each, rel=1e-3)
        assert scores[f"test_{name}"] == pytest.approx(sum(each) / 2, rel=1e-3)
    images = EventAccumulator(trainer.log_dir).Reload().Tags()["images"]
    assert {"predicted_against_true/val", "predicted_against_true/test"} <= set(images)


@pytest.mark.parametrize(
    ("build", "task"),
    [(of_graphs, GraphClassifier), (of_graphs, GraphPredictor), (of_nodes, NodeClassifier)],
)
def test_binary_labels_are_scored_where_they_are_known(build, task):
    steps = torch.arange(90)
    model, data, tested = build(
        y := with_missing_values(torch.stack([steps % 2, steps % 5 < 2], 1)), task
    )
    (trainer := Trainer(max_epochs=1, enable_progress_bar=False)).fit(model, data)
    assert trainer.checkpoint_callback.monitor == "val_auc"
    (scores,), found = (
        trainer.test(model, data, verbose=False),
        torch.cat(trainer.predict(model, data)),
    )
    known = ~y.isnan() & torch.as_tensor(tested())[:, None]
    areas = [roc_auc_score(y[known[:, t], t], found[known[:, t], t]) for t in range(2)]
    assert scores["test_auc"] == pytest.approx(sum(areas) / 2)
    loss = torch.nn.functional.binary_cross_entropy(found[known], y[known])
    assert scores["test_loss"] == pytest.approx(loss.item(), rel=1e-4)


@pytest.mark.parametrize("task", [GraphRegressor, GraphPredictor])
def test_the_scale_comes_from_any_loader_and_travels_with_the_weights(task):
    graphs = paths([[100.5], [102.5]] * 2)
    model, fresh = (task(Linear(2, 1)) for _ in range(2))
    quiet().fit(model, DataLoader(graphs, batch_size=3), DataLoader(graphs))
    fresh.load_state_dict(model.state_dict())
    batch = Batch.from_data_list(graphs)
    expected = 101.5 + model.network(batch.x, None)[::3]
    assert_close(quiet().predict(fresh, DataLoader(graphs, batch_size=4))[0], expected.detach())


def test_only_the_training_graphs_give_the_scales():
    graphs = paths([[n + 0.5] for n in range(9)])
    data, model = (
        GraphDataModule(graphs, folds=3, standardize_features=True),
        GraphRegressor(Linear(2, 1)),
    )
    quiet().fit(model, data)
    (batch,) = data.train_dataloader()
    assert_close(batch.x.mean(0), torch.tensor([0.0, 1]))
    assert_close(torch.tensor(model._record["scaling"])[0, 0], batch.y.mean())
    alone = quiet().predict(model, GraphDataModule(graphs[4:5], standardize_features=True))
    assert_close(alone[0][0], quiet().predict(model, data)[0][4])


@pytest.mark.filterwarnings("ignore:The model has never seen")
def test_a_prediction_does_not_depend_on_the_other_graphs_in_a_file():
    train = write_tu("TRAIN", [0, 1, 2] * 4, [10, 20, 30] * 4)
    model, trainer = (
        GraphClassifier(GINE(3, 3, 3), pooling=None),
        Trainer(max_epochs=1, enable_progress_bar=False),
    )
    trainer.fit(model, data := GraphDataModule(train, folds=3))
    expected, best = quiet().predict(model, data)[0], trainer.checkpoint_callback.best_model_path
    for name, kinds in {"ONE": [2], "SHIFTED": [1, 2, 3], "WIDE": [2, -4, 0, 9]}.items():
        folder, seen = (
            write_tu(name, kinds),
            [n for n, kind in enumerate(kinds) if kind in range(3)],
        )
        loaded = GraphClassifier.load_from_checkpoint(best, network=GINE(3, 3, 3))
        for found in (
            quiet().predict(model, GraphDataModule(folder)),
            quiet().predict(loaded, GraphDataModule(read_graphs(folder))),
            quiet().predict(
                GraphClassifier(GINE(3, 3, 3), pooling=None),
                GraphDataModule(folder),
                ckpt_path=best,
            ),
        ):
            assert_close(found[0][seen], expected[[kinds[n] for n in seen]])
    with pytest.warns(UserWarning, match=r"\(edge label: 3, node label: 3\)\..* graph\(s\) 3, c"):
        quiet().predict(model, GraphDataModule("tu/SHIFTED"))
    (batch,) = (
        late := GraphDataModule(write_tu("LATE", [2, 2], [30, 20]), split="test")
    ).test_dataloader()
    quiet().test(model, late, verbose=False)
    assert (batch.y.tolist(), next(iter(late.test_dataloader())).y.tolist()) == ([1, 0], [2, 1])
    with pytest.raises(ValueError, match="features node label, which these graphs lack"):
        quiet().predict(model, GraphDataModule(write_tu("BARE", [0], node_labels=None)))


def test_targets_and_classes_are_matched_by_name():
    columns = {"a": lambda s: len(s) + 0.5, "b": lambda s: -len(s) / 3, "new": lambda s: len(s) % 3}
    columns |= {"odd": lambda s: ["No", "Yes"][len(s) % 2], "bit": lambda s: len(s) % 2}
    path = write_molecules(**columns)

    def scores(model, target):
        return quiet().test(
            model, GraphDataModule(path, target=target, split="test"), verbose=False
        )[0]

    numbers, classes = (GraphPredictor(FeatureCounts(33, 2), pooling=None) for _ in range(2))
    quiet().fit(numbers, GraphDataModule(path, target="a,b"))
    assert scores(numbers, "b,a") == scores(numbers, None)
    assert scores(numbers, "b")["test_rmse"] == scores(numbers, None)["test_rmse/b"]
    with pytest.raises(ValueError, match="predicts a, b, and the data has a, bit"):
        scores(numbers, "a,bit")
    quiet().fit(classes, GraphDataModule(path, target="odd"))
    with pytest.warns(UserWarning, match="scored on bit in its place"):
        assert scores(classes, "bit") == scores(classes, None)
    with pytest.warns(UserWarning, match=r"classes No, Yes, so the \d+ row.s. of 2 are not"):
        scores(classes, "new")


def test_numbers_that_are_whole_in_one_file_stay_numbers():
    trained = Data(torch.tensor([[0.5]]), PATH[:, :0], y=torch.tensor([0.5]), feature_names=["q"])
    whole = Data(torch.tensor([[0.0, 1]]), PATH[:, :0], feature_names=["q=2", "q=3"])
    model = GraphRegressor(Linear(1, 1))
    # With one graph in each stage, this also scores a single number.
    quiet().fit(model, GraphDataModule([trained] * 3, folds=3))
    quiet().predict(model, data := GraphDataModule([whole]))
    assert data.graphs[0].x.tolist() == [[3]]


def test_one_data_set_serves_a_classifier_and_a_regressor_in_turn():
    data = GraphDataModule(write_tu("TOY", [0, 1, 2] * 4, [10, 20, 40] * 4), folds=3)
    for task, width, values in [
        (GraphClassifier, 3, {0, 1, 2}),
        (GraphRegressor, 1, {10, 20, 40}),
    ] * 2:
        quiet().fit(task(FeatureCounts(3, width), pooling=None), data)
        assert {graph.y.item() for graph in data.graphs} == values
    assert (data.num_classes, data.num_targets, data.num_outputs) == (3, 1, 3)


def test_training_continues_with_other_targets_in_their_own_scale():
    model = GraphRegressor(FeatureCounts(2, 1), pooling=None)
    for name, value in (("label", 5.5), ("attribute", 900.5)):
        folder = write_tu(name, [0, 1] * 3, **{f"graph_{name}s": [value] * 6})
        quiet().fit(model, GraphDataModule(folder, folds=3))
        assert model._record["scaling"] == [[value], [1]]


def test_changes_to_a_data_module_outlast_a_fit():
    data = NodeDataModule(load_dataset("karate"))
    data.data.x, model = data.data.x[:, :5], NodeClassifier(GCN(5, 4, 4))
    quiet().fit(model, data)
    assert quiet().test(model, data, verbose=False) and data.num_features == 5


@pytest.mark.parametrize(("metric", "monitor"), [(None, "val_acc"), ("auc", "val_auc")])
def test_the_data_modules_metric_selects_the_best_epoch(metric, monitor):
    graph = Data(torch.randn(20, 3), torch.tensor([[0, 1], [1, 0]]), y=torch.arange(20) % 2)
    trainer = Trainer(max_epochs=1, logger=False)
    trainer.fit(NodeClassifier(GCN(3, 4, 2)), NodeDataModule(graph, metric=metric))
    saving = trainer.checkpoint_callback
    assert (saving.monitor, saving.mode) == (monitor, "max")
