"""Probabilities sum to one, so K labels or numbers need more than K outcomes."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from hypothesis import given
from hypothesis import strategies as st
from torch_geometric.data import Data

from qgnn.cli import main
from qgnn.cli._configs import read_config
from qgnn.data import NodeDataModule
from qgnn.nn import QGCN, QGCLConv
from qgnn.training import NodeClassifier, NodeRegressor, Trainer
from tests.helpers import aer_state, edges_of, weighted_graph

EDGES, _ = edges_of(weighted_graph(4, seed=2, density=0.7))
NO_EDGES = torch.zeros(2, 0, dtype=torch.long)
ANSATZE = ["ring", "multiplexed", "dense"]


def free_values(conv):
    """Return the rank of the outputs' Jacobian, at the best of a few inputs."""
    inputs = torch.randn(3, 1, conv.in_channels).double()
    jacobians = [torch.autograd.functional.jacobian(lambda x: conv(x, NO_EDGES), x) for x in inputs]
    return int(torch.linalg.matrix_rank(torch.stack(jacobians)[:, 0, :, 0], rtol=1e-10).max())


@given(st.sampled_from(ANSATZE), st.integers(1, 8), st.sampled_from(["magnitude", "probability"]))
def test_a_spare_outcome_frees_every_output(ansatz, width, readout):
    options = {"ansatz": ansatz, "readout": readout, "reference": 1.0}
    assert free_values(QGCLConv(15, width, spare_outcome=True, **options).double()) == width
    tied = QGCLConv(15, width, **options).double()
    assert tied._has_tied_outputs == (width in (2, 4, 8))
    assert free_values(tied) == width - tied._has_tied_outputs


@pytest.mark.parametrize("ansatz", ANSATZE)
@pytest.mark.parametrize("in_channels", [1, 7])
def test_the_circuit_with_a_spare_outcome_agrees_with_qiskit(ansatz, in_channels):
    conv = QGCLConv(in_channels, 2, ansatz=ansatz, readout="probability", spare_outcome=True)
    conv, x = conv.double(), torch.randn(4, in_channels).double()
    state = aer_state(conv.to_qiskit(x, EDGES))[: 4 * 2**conv.num_qubits]
    joint = (np.abs(state) ** 2).reshape(4, 4, -1)
    joint = joint[..., 0] if ansatz == "dense" else joint.sum(2)
    expected = joint / joint.sum(1, keepdims=True)
    np.testing.assert_allclose(conv(x, EDGES).detach(), expected[:, :2], atol=1e-9)


def fit(task, network, y):
    graph = Data(torch.randn(len(y), 3), NO_EDGES, y=y)
    trainer = Trainer(max_epochs=1, logger=False, enable_checkpointing=False)
    trainer.fit(task(network), NodeDataModule(graph))


LABELS = (torch.arange(40)[:, None] // torch.tensor([1, 2]) % 2).float()
NUMBERS = LABELS + torch.linspace(0, 0.7, 40)[:, None]


@pytest.mark.parametrize(("task", "y"), [(NodeClassifier, LABELS), (NodeRegressor, NUMBERS)])
@pytest.mark.parametrize(
    ("width", "layers", "tied"), [(7, ["linear", "quantum"], 1), (2, ["quantum", "linear"], 0)]
)
def test_a_layer_that_cannot_carry_the_targets_is_named(task, y, width, layers, tied):
    with pytest.warns(UserWarning, match=rf"layer convs\.{tied} are tied.*spare_outcome=True"):
        fit(task, QGCN(3, width, 2, layers), y)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*tied together")
        fit(task, QGCN(3, width, 2, layers, spare_outcome=True), y)
        fit(task, QGCN(3, width, 2, layers, residual=True), y)
        fit(NodeClassifier, QGCN(3, width, 2, layers), LABELS[:, 0].long())


def write_ring(size=200):
    x = np.random.default_rng(torch.initial_seed()).normal(size=(size, 2))
    edges = {"source": range(size), "target": np.roll(range(size), 1)}
    pd.DataFrame(edges).to_csv("edges.csv", index=False)
    nodes = pd.DataFrame(
        {"id": range(size), "a": x[:, 0], "b": x[:, 1], "u": x[:, 0], "v": x[:, 1]}
    )
    nodes.to_csv("nodes.csv", index=False)
    flags = "--data.dataset edges.csv --data.nodes nodes.csv --data.target u,v"
    return x, [*flags.split(), "--model", "qgnn.training.NodeRegressor"]


@pytest.mark.long
def test_the_adaptive_config_learns_two_independent_numbers():
    x, flags = write_ring()
    assert main(["fit", "-c", "adaptive_qgcn", *flags]) == 0
    assert main(["predict", "-c", "adaptive_qgcn", "-o", "out.csv"]) == 0
    predicted = pd.read_csv("out.csv").sort_values("node")[["u", "v"]].to_numpy()
    # Outputs along one line would leave one of the two unit variances, and an RMSE of 0.71.
    assert np.sqrt(np.mean((predicted - x) ** 2)) < 0.45


@pytest.mark.filterwarnings("ignore:.*tied together")
def test_a_stored_model_gains_no_argument_from_a_newer_config():
    _, flags = write_ring(30)
    config = read_config("custom_qgcn")
    assert main(["fit", "-c", "custom_qgcn", *flags, "--trainer.max_epochs", "1"]) == 0
    path = "runs/custom_qgcn/version_0/checkpoints/best.ckpt"
    assert main(["predict", "--ckpt_path", path, "-o", "alone.csv"]) == 0
    # An older release stored no value for an argument that it lacked.
    checkpoint = torch.load(path)
    del checkpoint["qgnn"]["config"]["model"]["init_args"]["network"]["init_args"]["norm"]
    torch.save(checkpoint, path)
    config["model"]["init_args"]["network"]["init_args"]["norm"] = "layer"
    config["model"]["class_path"], _ = "qgnn.training.NodeRegressor", config.pop("data")
    Path("new.yaml").write_text(yaml.safe_dump(config))
    assert main(["predict", "-c", "new.yaml", "--ckpt_path", path, "-o", "beside.csv"]) == 0
    assert Path("beside.csv").read_text() == Path("alone.csv").read_text()
