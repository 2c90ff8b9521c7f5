import json
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from sklearn.metrics import roc_auc_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qgnn.cli import _series, main
from qgnn.data import GraphDataModule, NodeDataModule, load_dataset, planted_communities
from qgnn.nn import QGCN
from qgnn.training import NodeClassifier, Trainer

WITHOUT_FILES = "--trainer.logger false --trainer.enable_checkpointing false"
QUICK = "--trainer.max_epochs 3"


def run(command):
    return main(command.split())


def interrupt(monkeypatch, name, after):
    """Let ``after`` calls finish and stop the next one; return the list of finished calls."""
    real, calls, stopped = getattr(_series, name), [], []

    def counted(*arguments):
        if len(calls) == after and not stopped:
            stopped.append(True)
            raise KeyboardInterrupt
        calls.append(arguments)
        return real(*arguments)

    monkeypatch.setattr(_series, name, counted)
    return calls


@pytest.fixture
def three_splits():
    graph, parts = planted_communities(30), np.arange(30) % 3
    masks = {
        f"{stage}_masks": (parts + np.arange(3)[:, None]) % 3 == place
        for place, stage in enumerate(("train", "val", "test"))
    }
    np.savez("graph", edge_index=graph.edge_index, x=np.random.rand(30, 4), y=graph.y, **masks)
    return "--data.dataset graph.npz"


@pytest.mark.long
def test_evaluate_takes_each_published_split_and_resumes(three_splits, monkeypatch, capsys):
    flags = f"{three_splits} {QUICK} {WITHOUT_FILES}"
    command = f"evaluate adaptive_qgcn adaptive_gcn --seeds 3 {flags} --test-shots 1e3"
    assert run(f"{command} --json whole.json") == 0
    calls = interrupt(monkeypatch, "fit_and_test", 4)
    assert run(command) == 130 and run(f"{command} --json resumed.json") == 0
    assert "Resuming after 4" in capsys.readouterr().out and not list(Path().rglob("unfinished*"))
    assert [int(data.data.train_mask.byte().argmax()) for *_, data in calls] == [0, 2, 1] * 2
    whole, resumed = (json.loads(Path(f"{name}.json").read_text()) for name in ("whole", "resumed"))
    assert all(whole[name]["test_loss"] == resumed[name]["test_loss"] for name in whole)
    quantum, classical = whole.values()
    assert quantum["test_loss_from_shots"] != quantum["test_loss"]
    assert "test_loss_from_shots" not in classical


def test_changed_settings_do_not_reuse_earlier_runs(monkeypatch):
    calls = interrupt(monkeypatch, "fit_and_test", 1)
    command = f"evaluate adaptive_gcn --seeds 2 {QUICK} {WITHOUT_FILES}"
    assert run(command) == 130 and run(f"{command} --model.lr 0.001") == 0
    assert len(calls) == 3


def test_evaluate_runs_over_folds(real_data, monkeypatch):
    real_data("MUTAG")
    calls = interrupt(monkeypatch, "fit_and_test", -1)
    flags = f"--data.folds 3 --trainer.max_epochs 1 {WITHOUT_FILES}"
    assert run(f"evaluate mutag_gcn --seeds 3 --splits {flags}") == 0
    assert (sum(data._stages == "test" for *_, data in calls) == 1).all()


def test_the_best_epoch_in_memory_is_the_best_checkpoint(capsys):
    flags = "--trainer.max_epochs 25 --model.lr 0.3"
    assert run(f"evaluate adaptive_gcn --seeds 1 {flags} {WITHOUT_FILES} --json out.json") == 0
    assert run(f"fit -c adaptive_gcn {flags}") == run("test -c adaptive_gcn") == 0
    (loss,) = json.loads(Path("out.json").read_text())["adaptive_gcn"]["test_loss"]
    assert f"test_loss {loss:.4f}" in capsys.readouterr().out
    assert torch.load(next(Path("runs").rglob("best.ckpt")))["epoch"] < 24


@pytest.mark.long
def test_tune_searches_alike_without_test_data_and_resumes(monkeypatch):
    monkeypatch.setattr(NodeDataModule, "test_dataloader", lambda _: pytest.fail("It was read."))
    command = f"tune adaptive_qgcn adaptive_gcn --trials 3 --seeds 1 {QUICK}"
    assert run(f"{command} --out whole") == 0
    calls = interrupt(monkeypatch, "fit_to_best", 2)
    assert run(command) == 130 and run(command) == 0 and run(command) == 0
    tried = [(model.lr, model.network.dropout) for _, model, _ in calls]
    assert len(set(tried[1:3])) == 2 and tried[1:3] == tried[4:]
    for name in ("adaptive_qgcn.yaml", "adaptive_gcn.yaml"):
        assert Path("whole", name).read_text() == Path("runs/tune", name).read_text()
    assert run("fit -c whole/adaptive_qgcn.yaml") == 0 and list(Path("runs").rglob("best.ckpt"))


def test_tune_writes_the_best_of_a_given_range(capsys, monkeypatch):
    flags = "--trials 5 --seeds 1 --trainer.max_epochs 15 --model.lr 1e-9"
    assert run(f"tune adaptive_gcn {flags} --vary model.lr=1e-8,0.05") == 0
    tuned = yaml.safe_load(Path("runs/tune/adaptive_gcn.yaml").read_text())
    assert tuned["model"]["init_args"]["lr"] == 0.05
    assert run(f"tune adaptive_gcn {flags} --vary model.lr=1e-8,0.05 --margin 100") == 0
    assert "lr: 1.0e-09" in Path("runs/tune/adaptive_gcn.yaml").read_text()
    flags = f"--trials 2 --seeds 1 {QUICK} --trainer.name mine"
    monkeypatch.setattr(
        _series.Series, "fit", lambda *_, values: {"scores": {"val_acc": len(values)}}
    )
    assert run(f"tune adaptive_qgcn {flags} --vary backend.shots=1000,2000") == 0
    tuned = yaml.safe_load(Path("runs/tune/adaptive_qgcn.yaml").read_text())
    assert tuned["backend"]["shots"] in (1000, 2000) and tuned["trainer"]["name"] == "mine"
    for vary, message in (("model.speed=1:2", "does not take"), ("model.lr=2", "LOW:HIGH")):
        assert run(f"tune adaptive_gcn --vary {vary}") == 1 and message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "nodes", "edges"),
    [
        ("Texas", 183, 279),
        ("wisconsin", 251, 450),
        ("actor", 7600, 26_659),
        ("minesweeper", 10_000, 39_402),
    ],
)
def test_published_sets_load_by_name(name, nodes, edges, real_data):
    stored = np.load(real_data(f"heterophilous/{name.lower()}.npz"))
    data = NodeDataModule(name, split=7)
    assert (data.data.num_nodes, data.data.num_edges, data.num_splits) == (nodes, 2 * edges, 10)
    assert data.data.val_mask.tolist() == stored["val_masks"][7].tolist()
    assert data.data.y.tolist() == stored["node_labels"].tolist()
    assert (data.metric == "auc") == (name == "minesweeper")


def test_masks_with_a_column_for_each_split():
    graph = planted_communities(12)
    graph.train_mask = torch.eye(12, 3, dtype=torch.bool)
    data = NodeDataModule(graph, split=2)
    assert data.num_splits == 3 and data.data.train_mask.nonzero().tolist() == [[2]]


def test_citeseer_and_proteins(real_data):
    real_data("CiteSeer"), real_data("PROTEINS")
    assert load_dataset("citeseer").x.shape == (3327, 3703)
    with pytest.raises(ValueError, match="one split"):
        load_dataset("citeseer", split=1)
    whole, labels = (GraphDataModule("proteins", attributes=flag) for flag in (True, False))
    assert (len(whole.graphs), whole.num_features, labels.num_features) == (1113, 4, 3)


def test_the_auc_is_scikit_learns_and_the_filter_is_logged():
    data = NodeDataModule("planted", metric="auc")
    network = QGCN(
        data.num_features, 3, 2, ["linear", "quantum"], powers=[1, -1], train_powers=True
    )
    model, trainer = (
        NodeClassifier(network, filter_lr=0.1),
        Trainer(max_epochs=2, monitor="val_auc"),
    )
    trainer.fit(model, data)
    graph, (scores,) = data.data, trainer.test(model, data, verbose=False)
    probabilities = model.eval()(graph).softmax(1)[graph.test_mask, 1].detach()
    assert scores["test_auc"] == pytest.approx(
        roc_auc_score(graph.y[graph.test_mask], probabilities)
    )
    assert trainer.checkpoint_callback.mode == "max"
    logs = EventAccumulator(trainer.log_dir).Reload()
    alpha = float(network.convs[1].powers.detach().abs().sum())
    assert logs.Scalars("alpha/convs.1")[-1].value == pytest.approx(alpha) != 2
    assert logs.Images("filter/convs.1") and logs.Scalars("success_probability/convs.1")


@pytest.mark.parametrize("kind", ["words", "measurements", "none"])
def test_adapted_features_have_rows_of_about_unit_length(kind):
    graph = planted_communities(40)
    graph.edge_index = graph.edge_index[:, graph.edge_index[0] < graph.edge_index[1]]
    words = (torch.rand(40, 300) < 0.05) * 7.0
    features = {"words": words, "measurements": torch.rand(40, 5) * 10.0 ** torch.arange(5)}
    graph.x, graph.num_nodes = features.get(kind), 40
    adapted = NodeDataModule(graph, adapt_features=True, undirected=True).data
    assert adapted.x.to_dense().square().sum(1).mean() == pytest.approx(1, abs=1e-4)
    assert adapted.is_undirected() and adapted.x.is_sparse_csr == (kind != "measurements")
