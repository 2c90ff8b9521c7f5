"""Models with QNodes in the tasks, the monitor, the cost reports and the command line."""

from pathlib import Path

import lightning
import pennylane as qml
import pytest
import torch
import yaml
from lightning.pytorch.loggers import TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qgnn.backends import QiskitBackend, Simulator
from qgnn.backends._holders import joint_summaries
from qgnn.cli import main
from qgnn.costs import estimate
from qgnn.data import NodeDataModule, load_dataset
from qgnn.nn import QuantumMethod, circuits_of
from qgnn.training import CircuitMonitor, NodeClassifier
from tests.backends.samplers import Instant
from tests.pennylane import models
from tests.pennylane.models import FORMS, SHAPES, Network, qnode

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("error:CircuitMonitor leaves out"),
]
CLUB = load_dataset("karate")


@pytest.fixture(autouse=True)
def fresh_global(monkeypatch):
    monkeypatch.setattr(models, "GLOBAL_QNODE", qnode())


def fit(task, **options):
    options = {"logger": False, "enable_checkpointing": False, "max_epochs": 1} | options
    trainer = lightning.Trainer(enable_progress_bar=False, enable_model_summary=False, **options)
    trainer.fit(task, datamodule=NodeDataModule("karate"))
    return trainer


def rates(trainer):
    groups = trainer.optimizers[0].param_groups
    return {parameter: group["lr"] for group in groups for parameter in group["params"]}


@pytest.mark.parametrize("form", FORMS)
def test_a_task_trains_the_angles_at_their_rate_and_the_monitor_shows_them(form):
    network, logger = Network(form=form), TensorBoardLogger("logs")
    before = network.quantum.weights.clone()
    task = NodeClassifier(network, lr=0.01, angle_lr=0.3)
    found = rates(fit(task, logger=logger, callbacks=[CircuitMonitor()]))
    assert found.pop(network.quantum.weights) == 0.3 and set(found.values()) == {0.01}
    assert (network.quantum.weights - before).abs().max() > 0.2
    events = EventAccumulator(logger.log_dir).Reload()
    assert events.Tags()["histograms"] == ["angles/quantum"]
    assert events.Scalars("usage/circuits")[-1].value % 34 == 0
    if form in ("TorchLayer", "from_pennylane"):
        assert events.Scalars("output_spread/quantum")[-1].value > 0
        assert events.Scalars("resources/quantum/two_qubit_gates")[-1].value == 6


def test_each_layer_on_one_device_has_its_own_rate_and_name():
    network, node = Network(), qnode()
    layers = [qml.qnn.TorchLayer(node, SHAPES) for _ in range(2)]
    network.quantum, network.pennylane_device = torch.nn.Sequential(*layers), node.device
    found = rates(fit(NodeClassifier(network, angle_lr=[0.2, 0.3])))
    assert [found[layer.weights] for layer in layers] == [0.2, 0.3]
    assert list(circuits_of(network, CLUB.x, CLUB.edge_index)) == ["quantum.0", "quantum.1"]


@pytest.mark.parametrize("form", FORMS)
def test_circuits_are_exported_and_counted(form):
    network = Network(form=form)
    (name, traced), *others = circuits_of(network, CLUB.x, CLUB.edge_index).items()
    assert (name, traced.rows, traced.resources().two_qubit_gates, others) == ("quantum", 34, 6, [])
    assert estimate(network, CLUB, precision=0.1).runs == pytest.approx(34 * 100, abs=1)


def test_looking_at_a_model_sends_nothing_even_to_a_device_made_within_the_call():
    backend = QiskitBackend(Instant(), shots=10)

    class MakesItsDevice(torch.nn.Module):
        def forward(self, x):
            device = qml.device("qgnn.qubit", backend=backend)
            return qnode(device, shots=5)(x, torch.ones(SHAPES["weights"]))

    assert circuits_of(MakesItsDevice(), torch.rand(2, 3))[""].rows == 2
    assert backend.usage.circuits == 0


@pytest.mark.parametrize("form", FORMS)
def test_a_quantum_method_passes_its_backend_down(form):
    class Model(QuantumMethod):
        def __init__(self):
            super().__init__()
            self.inner = FORMS[form]()

        def forward(self, x):
            return self.inner(x)

    model = Model()
    model.backend = QiskitBackend(Instant(), shots=10)
    model(torch.rand(4, 3))
    assert model.backend.usage.shots == 40


def fit_by_command(form, *flags):
    network = {"class_path": "tests.pennylane.models.Network", "init_args": {"form": form}}
    config = {
        "model": {"class_path": "qgnn.training.NodeClassifier", "init_args": {"network": network}},
        "data": {"class_path": "qgnn.data.NodeDataModule", "init_args": {"dataset": "karate"}},
        "trainer": {"max_epochs": 1},
    }
    Path("model.yaml").write_text(yaml.safe_dump(config))
    main(["fit", "-c", "model.yaml", *flags])


@pytest.mark.parametrize("form", FORMS)
def test_the_commands_fit_test_with_shots_and_count(form, capsys):
    fit_by_command(form)
    capsys.readouterr()
    main(["test", "-c", "model.yaml", "--shots", "10"])
    assert "340 shots of 34 circuit(s)" in capsys.readouterr().out
    main(["cost", str(next(Path("runs").rglob("last.ckpt")))])
    assert "one forward pass of 34 circuit(s)" in capsys.readouterr().out


def test_a_commands_backend_takes_the_place_of_the_qnodes_shots(capsys):
    fit_by_command("with shots")
    expected = {
        (): "with 200 shots per circuit: 6,800 shots of 34 circuit(s).",
        ("--shots", "7"): "with 7 shots per circuit: 238 shots of 34 circuit(s).",
        ("--backend", "simulator"): "with exact values.",
    }
    for flags, sentence in expected.items():
        capsys.readouterr()
        main(["test", "-c", "model.yaml", *flags])
        assert sentence in capsys.readouterr().out


def test_a_qnode_that_is_still_on_another_device_is_reported(capsys):
    network, cause = Network(form="not moved"), 'default.qubit.*qml.device."qgnn.qubit"'
    with pytest.warns(UserWarning, match=cause):
        fit(NodeClassifier(network))
    with pytest.warns(UserWarning, match=cause), pytest.raises(TypeError, match="no circuits"):
        estimate(network, CLUB)
    fit_by_command("not moved")
    assert "Computed on PennyLane's default.qubit" in capsys.readouterr().out


@pytest.mark.parametrize("form", ["global", "from a global"])
def test_a_global_device_carries_nothing_from_one_run_to_the_next(form, capsys):
    models.GLOBAL_QNODE.device.backend.shots = 20

    def outcome():
        fit_by_command(form)
        capsys.readouterr()
        main(["test", "-c", "model.yaml"])
        printed = capsys.readouterr().out.splitlines()
        return [
            line.rpartition(".ckpt")[2] for line in printed if "Computed" in line or "test_" in line
        ]

    first = outcome()
    fit_by_command("global", "--shots", "5", "--noise", "0.2", "--diff-method", "spsa")
    assert outcome() == first and len(first) > 1
    assert any("with 20 shots per circuit: 680 shots" in line for line in first)


def test_a_device_that_the_model_never_ran_is_not_reported():
    network, noisy = Network(), Simulator(noise={"readout": 0.1})
    network.spare = qnode(qml.device("qgnn.qubit", backend=noisy))
    network(CLUB.x, CLUB.edge_index)
    (summary,) = joint_summaries(network)
    assert "noise" not in summary
