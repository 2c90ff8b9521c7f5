"""A checkpoint from the command line loads by itself, and runs no code that it merely names."""

import io
import sys
from argparse import Namespace
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from torch.testing import assert_close
from torch_geometric.data import Batch

from qgnn import training
from qgnn.backends import Simulator
from qgnn.cli import main
from qgnn.cli._configs import read_config, shipped_configs
from qgnn.cli._runs import trained
from qgnn.data import NodeDataModule, load_dataset
from qgnn.nn import QGCN
from qgnn.training import GraphClassifier, GraphPredictor, NodeClassifier, Trainer, VariationalTask
from qgnn.training._trust import check_trusted

STORED = Path(__file__).parents[1] / "stored"
CLUB = load_dataset("karate")
MINE = """
import torch
from qgnn.training import NodeClassifier

class Network(torch.nn.Linear):
    def __init__(self, in_channels: int, out_channels: int):
        super().__init__(in_channels, out_channels)

    def forward(self, x, edge_index):
        return super().forward(x)

class Task(NodeClassifier):
    pass

def function(x):
    return x
"""


@pytest.fixture
def mine(monkeypatch):
    """A user's module, which can be imported but has not been."""
    Path("mine.py").write_text(MINE)
    monkeypatch.syspath_prepend(Path.cwd())
    yield
    sys.modules.pop("mine", None)


def fitted(config, *flags):
    place = ["--trainer.name=run", "--trainer.max_epochs=1"]
    assert main(["fit", "-c", config, *place, *flags]) == 0
    return Path("runs/run/version_0/checkpoints/last.ckpt")


def as_the_commands_load(path):
    return trained(Namespace(config=[], ckpt_path=path, overrides=[], seed=None))[0]


def edited(path, change):
    checkpoint = torch.load(path)
    change(checkpoint)
    torch.save(checkpoint, "edited.ckpt")
    return "edited.ckpt"


def as_released(checkpoint):
    del checkpoint["qgnn"]["from_data"]


def model_of(checkpoint):
    return checkpoint["qgnn"]["config"]["model"]["init_args"]


def predictions(task, data):
    torch.manual_seed(0)
    return Trainer(logger=False, enable_progress_bar=False).predict(task, data)


def write_graph():
    graph = nx.karate_club_graph()
    nx.to_pandas_edgelist(graph).to_csv("edges.csv", index=False)
    features = np.random.default_rng(0).random((34, 9))
    table = pd.DataFrame(features, columns=list("abcdefghi")).assign(label=CLUB.y.numpy())
    table.to_csv("nodes.csv", index_label="node")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", shipped_configs())
def test_every_shipped_config_loads_alone(name, monkeypatch):
    config = read_config(name)
    data, flags = config["data"]["class_path"], ["--data.dataset=karate"]
    if data.endswith("GraphDataModule"):
        rows = (f"{'C' * n}{end},{n % 2}" for n in range(1, 7) for end in ("", "O", "N", "F"))
        Path("m.csv").write_text("\n".join(["smiles,label", *rows]))
        flags = ["--data.dataset=m.csv", "--data.folds=3"]
    elif "VQLLE" in str(config):
        flags = ["--data.num_points=20"]
    path = fitted(name, *flags)
    run = as_the_commands_load(path)
    expected, kind = predictions(run.model, run.datamodule), type(run.model)
    released = kind.load_from_checkpoint(edited(path, as_released))
    with monkeypatch.context() as patch:
        patch.setattr(type(run.datamodule), "__init__", None)
        alone = kind.load_from_checkpoint(path)
    for task in (alone, released):
        assert_close(predictions(task, run.datamodule), expected, rtol=0, atol=0)


@pytest.mark.parametrize("change", [as_released, lambda _: None])
@pytest.mark.parametrize("layers", ["[classical,quantum]", "[quantum,quantum]"])
def test_a_model_loads_once_its_files_are_gone(layers, change):
    write_graph()
    flags = "--data.dataset=edges.csv", "--data.nodes=nodes.csv", f"--model.network.layers={layers}"
    path = fitted("digits_qgcn", *flags)
    run = as_the_commands_load(path)
    Path("edges.csv").unlink(), Path("nodes.csv").unlink()
    state = torch.get_rng_state()
    loaded = NodeClassifier.load_from_checkpoint(edited(path, change))
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(predictions(loaded, run.datamodule), predictions(run.model, run.datamodule))


def test_a_solver_keeps_its_graph():
    write_graph()
    path = fitted("karate_eigenmap", "--data.dataset=edges.csv")
    expected = as_the_commands_load(path).model.solver
    released = edited(path, as_released)
    assert_close(VariationalTask.load_from_checkpoint(released)(), expected())
    Path("edges.csv").unlink()
    found = VariationalTask.load_from_checkpoint(path).solver
    assert_close([found(), found.eigenvalues], [expected(), expected.eigenvalues])
    with pytest.raises(TypeError, match=r"edges\.csv.*pass it as solver="):
        VariationalTask.load_from_checkpoint(released)


def test_the_stored_checkpoints_load_without_their_data(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("qgnn.training._data_arguments._training_data", None)
        nodes = NodeClassifier.load_from_checkpoint(STORED / "checkpoint_v1.ckpt")
        graphs = GraphClassifier.load_from_checkpoint(STORED / "checkpoint_v1_graphs.ckpt")
        file = io.BytesIO((STORED / "checkpoint_v2.ckpt").read_bytes())
        molecules = GraphPredictor.load_from_checkpoint(file)
    recorded = pd.read_csv(STORED / "predictions_v1.csv").filter(like="p").select_dtypes("float")
    np.testing.assert_allclose(predictions(nodes, NodeDataModule("karate"))[0], recorded, atol=1e-5)
    assert (graphs.network.in_channels, graphs.network.out_channels) == (3, 3)
    assert molecules.network.backend.engine == "belief-propagation"


def test_a_simulator_is_kept_unless_the_caller_builds_the_network():
    path = fitted("digits_qgcn", "--data.dataset=karate", "--shots=100", "--per-node")
    loaded = NodeClassifier.load_from_checkpoint(path, lr=0.5)
    assert (loaded.network.backend.shots, loaded.network.per_node, loaded.lr) == (100, True, 0.5)
    network = QGCN(34, out_channels=4, **model_of(torch.load(path))["network"]["init_args"])
    assert NodeClassifier.load_from_checkpoint(path, network=network).network.shots is None


@pytest.mark.parametrize("allow_imports", [False, True])
@pytest.mark.parametrize("path", ["qgnn.backends.QiskitBackend", "mine.Backend"])
@pytest.mark.parametrize("is_nested", [False, True])
def test_loading_builds_no_device(is_nested, path, allow_imports, mine, monkeypatch):
    def on_a_device(checkpoint):
        if is_nested:
            backend = {"class_path": path, "init_args": {"device": "aer"}}
            model_of(checkpoint)["network"]["init_args"]["backend"] = backend
        else:
            name = path if "mine" in path else "aer"
            checkpoint["qgnn"]["config"]["backend"] = {"name": name, "shots": 10}

    monkeypatch.setattr("qgnn.backends.QiskitBackend.__init__", None)
    file = edited(STORED / "checkpoint_v1.ckpt", on_a_device)
    with pytest.warns(UserWarning, match="loaded onto the exact simulator"):
        backend = NodeClassifier.load_from_checkpoint(
            file, allow_imports=allow_imports
        ).network.backend
    assert type(backend) is Simulator and backend.shots is None and "mine" not in sys.modules


@pytest.mark.parametrize("task", ["qgnn.training.NodeClassifier", "mine.Task"])
def test_a_users_classes_are_imported_only_on_request(task, mine):
    config = {
        "model": {"class_path": task, "init_args": {"network": {"class_path": "mine.Network"}}},
        "data": {"class_path": "qgnn.data.NodeDataModule", "init_args": {"dataset": "karate"}},
    }
    Path("mine.yaml").write_text(yaml.safe_dump(config))
    path = fitted("mine.yaml")
    expected = as_the_commands_load(path).model(CLUB)
    del sys.modules["mine"]
    with pytest.raises(ValueError, match=r"'mine\.(Task|Network)'.*allow_imports=True"):
        NodeClassifier.load_from_checkpoint(path)
    assert "mine" not in sys.modules
    loaded = NodeClassifier.load_from_checkpoint(path, allow_imports=True)
    assert type(loaded).__name__ == task.rpartition(".")[2] and torch.equal(loaded(CLUB), expected)
    again = type(loaded).load_from_checkpoint(path, network=loaded.network)
    assert torch.equal(again(CLUB), expected)


def in_the_network(**arguments):
    return lambda checkpoint: model_of(checkpoint)["network"]["init_args"].update(arguments)


def as_the_network(path):
    return lambda checkpoint: model_of(checkpoint)["network"].update(class_path=path)


def in_lightnings(key="hyper_parameters", **arguments):
    return lambda checkpoint: checkpoint.setdefault(key, {}).update(arguments)


@pytest.mark.parametrize(
    "change",
    [
        in_the_network(act="mine.function"),
        in_the_network(act={"class_path": "mine.Network"}),
        in_the_network(act="{class_path: mine.Network}"),
        in_the_network(act_kwargs={"of": [{"class_path": "mine.Network"}]}),
        in_the_network(**{"act.class_path": "Network"}),
        in_the_network(act="torch.load"),
        as_the_network("torch.save"),
        as_the_network("torch.os.getcwd"),
        as_the_network("torch.serialization.safe_globals"),
        as_the_network("qgnn.cli.main"),
        as_the_network("torchmine.Network"),
        in_lightnings(_instantiator="mine.function"),
        in_lightnings(_class_path="mine.Task"),
        in_lightnings(pooling={"class_path": "mine.Network"}, extra="mine.function"),
        in_lightnings("hparams", extra={"class_path": "mine.Network"}),
    ],
)
def test_nothing_else_in_a_checkpoint_is_imported_or_called(change, mine):
    with pytest.raises(ValueError, match="allow_imports=True"):
        GraphClassifier.load_from_checkpoint(edited(STORED / "checkpoint_v1_graphs.ckpt", change))
    assert "mine" not in sys.modules


def test_torchs_activations_and_optimisers_need_no_permission():
    check_trusted(["torch.nn.functional.gelu", "torch.tanh", {"class_path": "torch.optim.Adam"}])
    path, batch = STORED / "checkpoint_v1_graphs.ckpt", Batch.from_data_list([CLUB])
    batch.x = batch.x[:, :3]
    change = in_the_network(act={"class_path": "torch.nn.ReLU"})
    loaded = GraphClassifier.load_from_checkpoint(edited(path, change))
    assert torch.equal(loaded(batch), GraphClassifier.load_from_checkpoint(path)(batch))


def test_the_wrong_task_is_told_the_right_one():
    with pytest.raises(TypeError, match=r"NodeClassifier\.load_from_checkpoint"):
        training.NodeRegressor.load_from_checkpoint(STORED / "checkpoint_v1.ckpt")
