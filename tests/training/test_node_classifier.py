from pathlib import Path

import lightning
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qgnn.backends import Simulator
from qgnn.data import NodeDataModule
from qgnn.nn import QGCN
from qgnn.training import CircuitMonitor, NodeClassifier, Trainer
from tests.sampling import SEED


def fit(epochs, name="run", **options):
    lightning.seed_everything(SEED, verbose=False)
    model = NodeClassifier(QGCN(34, 7, 4, blocks=3, **options), lr=0.05)
    trainer = Trainer(name=name, max_epochs=epochs)
    trainer.fit(model, NodeDataModule("karate"))
    return trainer, model


def scalars(trainer):
    events = EventAccumulator(trainer.log_dir).Reload()
    return events, {tag: [e.value for e in events.Scalars(tag)] for tag in events.Tags()["scalars"]}


def test_tensorboard_gets_curves_angles_costs_and_embeddings():
    trainer, model = fit(30)
    events, curves = scalars(trainer)
    assert curves["train_loss"][-1] < curves["train_loss"][0] / 2
    assert min(curves["grad_norm/convs.0"] + curves["grad_norm/convs.1"]) > 0
    assert 0 < curves["success_probability/convs.1"][-1] <= 1
    edges = trainer.datamodule.data.edge_index
    assert curves["resources/convs.1/gates"] == [model.network.resources(edges).gates]
    assert events.Tags()["histograms"] == ["angles/convs.1"]
    assert "hparams" in events._plugin_to_tag_to_content
    (embedding,) = Path(trainer.log_dir).glob("*/nodes/tensors.tsv")
    assert len(embedding.read_text().splitlines()) == 34


def test_a_count_that_costs_more_than_the_fit_is_left_out(monkeypatch):
    monkeypatch.setattr("qgnn.nn._convolution.figures._MOST_COUNTING_BYTES", 100)
    trainer, model = fit(1)
    curves = scalars(trainer)[1]
    assert "success_probability/convs.1" in curves and "resources/convs.1/gates" not in curves
    assert model.network.resources(trainer.datamodule.data.edge_index).gates > 0


def test_best_checkpoint_is_the_best_on_validation():
    trainer, model = fit(25)
    (scores,) = trainer.validate(model, NodeDataModule("karate"), ckpt_path="best", verbose=False)
    assert scores["val_acc"] == pytest.approx(max(scalars(trainer)[1]["val_acc"]))


@pytest.mark.sampling
@pytest.mark.parametrize("options", [{}, {"shots": 2000, "seed": SEED}])
def test_resuming_gives_the_weights_of_an_unbroken_run(options):
    _, whole = fit(8, "whole", **options)
    first, _ = fit(4, "first", **options)
    last = Path(first.log_dir) / "checkpoints/last.ckpt"
    lightning.seed_everything(SEED + 5, verbose=False)
    resumed = NodeClassifier(QGCN(34, 7, 4, blocks=3, **options), lr=0.05)
    Trainer("first", 0, max_epochs=8).fit(resumed, NodeDataModule("karate"), ckpt_path=last)
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert resumed.network.backend.usage.shots >= whole.network.backend.usage.shots


def test_checkpoint_loads_without_unpickling_code():
    trainer, model = fit(2)
    last = Path(trainer.log_dir) / "checkpoints/last.ckpt"
    assert torch.load(last, weights_only=True)["qgnn"]["version"] == 2
    loaded = NodeClassifier.load_from_checkpoint(last, network=QGCN(34, 7, 4, blocks=3))
    assert loaded.lr == 0.05
    torch.testing.assert_close(loaded.state_dict(), model.state_dict())


def test_loading_says_what_a_checkpoint_lacks():
    trainer, model = fit(1)
    last = Path(trainer.log_dir, "checkpoints/last.ckpt")
    with pytest.raises(TypeError, match="pass it as network="):
        NodeClassifier.load_from_checkpoint(last)
    with pytest.warns(UserWarning, match="serves the default data set"):
        NodeDataModule.load_from_checkpoint(last)
    with pytest.raises(TypeError, match="cannot be called on an instance"):
        model.load_from_checkpoint(last, network=model.network)


@pytest.mark.parametrize("option", ["normalize_features", "adapt_features"])
def test_a_trained_model_gets_its_features_scaled_as_in_training(option):
    graph = NodeDataModule("karate").data
    graph.x = 3 * graph.x + graph.x.roll(1, 0)
    scaled, plain = (NodeDataModule(graph.clone(), **{option: on}) for on in (True, False))
    assert not torch.equal(scaled.data.x.to_dense(), plain.data.x)
    trainer, model = Trainer(max_epochs=1), NodeClassifier(QGCN(34, 7, 4))
    trainer.fit(model, scaled)
    last = Path(trainer.log_dir, "checkpoints/last.ckpt")
    loaded = NodeClassifier.load_from_checkpoint(last, network=QGCN(34, 7, 4))
    torch.testing.assert_close(trainer.predict(loaded, plain), trainer.predict(model, scaled))


def test_scaling_that_a_model_was_not_trained_with_warns():
    trainer, model = fit(1)
    with pytest.warns(UserWarning, match="trained without normalize_features"):
        trainer.predict(model, NodeDataModule("karate", normalize_features=True))


def test_a_layers_setting_assigned_to_a_task_warns_and_names_the_layer():
    settings = {"backend": Simulator(), "shots": 10, "engine": "fused", "diff_method": "spsa"}
    for name, value in settings.items():
        with pytest.warns(UserWarning, match=rf"no effect.* task\.network\.{name}"):
            setattr(NodeClassifier(QGCN(34, 7, 4)), name, value)


def test_the_monitor_refuses_an_interval_of_zero():
    with pytest.raises(ValueError, match="every_n_epochs"):
        CircuitMonitor(0)


def test_too_few_outputs_are_named():
    with pytest.raises(ValueError, match="has 2 outputs"):
        Trainer(max_epochs=1).fit(NodeClassifier(QGCN(34, 7, 2)), NodeDataModule("karate"))


def test_each_ansatz_gets_its_own_rate_and_no_weight_decay():
    network = QGCN(34, 7, 4, ["classical", "quantum", "quantum"])
    groups = NodeClassifier(network, 0.01, 0.5, [0.2, 0.3]).configure_optimizers().param_groups
    settings = {
        p: (group["lr"], group["weight_decay"]) for group in groups for p in group["params"]
    }
    assert [settings[conv.ansatz.angles] for conv in network.convs[1:]] == [(0.2, 0), (0.3, 0)]
    assert settings[network.convs[0].lin.weight] == (0.01, 0.5)
    with pytest.raises(ValueError, match="1 rates, but the network has 2"):
        NodeClassifier(network, angle_lr=[0.2]).configure_optimizers()


def test_a_moved_run_keeps_its_best_checkpoint():
    first, _ = fit(25, "here")
    score = first.checkpoint_callback.best_model_score
    folder = Path("runs/here").rename("runs/there") / "version_0/checkpoints"
    checkpoint = torch.load(folder / "last.ckpt")
    checkpoint["state_dict"] = {k: 0 * v for k, v in checkpoint["state_dict"].items()}
    torch.save(checkpoint, folder / "last.ckpt")
    before = (folder / "best.ckpt").read_bytes()
    resumed, model = Trainer("there", 0, max_epochs=26), NodeClassifier(QGCN(34, 7, 4, blocks=3))
    resumed.fit(model, NodeDataModule("karate"), ckpt_path=folder / "last.ckpt")
    assert resumed.callback_metrics["val_acc"] < score
    assert (folder / "best.ckpt").read_bytes() == before


def test_partitions_with_too_few_hops_get_a_warning(recwarn):
    network = QGCN(34, 7, 4, ["classical", {"powers": [0.5, 0.3, 0.2]}])
    for hops in (3, 2):
        data = NodeDataModule("karate", partitions=2, hops=hops)
        Trainer(fast_dev_run=True).fit(NodeClassifier(network), data)
        assert any("hops=3" in str(warning.message) for warning in recwarn) == (hops == 2)


@pytest.mark.sampling
def test_tensorboard_says_how_results_were_computed_and_looking_takes_no_shots():
    trainer, model = fit(3, backend=Simulator(shots=100), diff_method="backprop")
    events, curves = scalars(trainer)
    assert curves["usage/shots"] == [200, 400, 600] and model.network.backend.usage.shots == 600
    (text,) = events.Tensors("backend/text_summary")
    said = b"600 shots of 6 circuit(s). Engine: the module's shortcut. Gradients "
    assert said in text.tensor_proto.string_val[0]
