"""A model that merely contains circuit layers is counted, drawn, trained and watched."""

import copy
import sys
from pathlib import Path

import pytest
import torch
import torchquantum as tq
from qiskit.quantum_info import Statevector
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint
from torch_geometric.data import Data

from qgnn.backends import QiskitBackend, Usage
from qgnn.cli import main
from qgnn.costs import estimate
from qgnn.data import NodeDataModule
from qgnn.nn import CircuitLayer, QGCLConv, circuits_of
from qgnn.training import NodeClassifier, Trainer
from tests.backends.modules import EDGES, X
from tests.sampling import SEED
from tests.training.worker import WithCircuit, reuploading, task

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}


class Mixed(torch.nn.Module):
    """Its weights reach the circuits in every way: in a module, a closure and a slice."""

    def __init__(self, in_channels=3, out_channels=2):
        super().__init__()
        self.encode, self.conv = torch.nn.Linear(in_channels, 2), QGCLConv(2, out_channels, 1)
        self.passed = torch.nn.Parameter(torch.randn(2, 1, 2, 3))
        self.scale = torch.nn.Parameter(torch.randn(2))
        self.first, self.second = CircuitLayer(reuploading, 2), CircuitLayer(self.scaled, 2, "X")
        self.third = CircuitLayer(tq.Op1QAllLayer(tq.RY, 2, has_params=True, trainable=True))

    def scaled(self, qdev, x):
        qdev.rzx([0, 1], params=(x * self.scale).sum(1))
        qdev.ry(0, params=x[:, 0])

    def forward(self, x, edge_index):
        x = self.encode(x)
        for weights in self.passed:
            x = self.first(x, weights)
        return self.conv(self.second(x) + self.third(), edge_index)


def test_each_circuit_of_a_model_is_exported_counted_and_drawn():
    model, x = Mixed(), X.float()
    model.first.backend = backend = QiskitBackend("aer")
    found = circuits_of(model, x, edge_index=EDGES)
    assert list(found) == ["first", "first#2", "second", "third", "conv"]
    assert model.first.backend is backend and backend.usage == Usage() and model.training
    assert [each.rows for each in found.values()] == [4, 4, 4, 1, 1]
    alone = model.first.to_qiskit(model.encode(x), model.passed[0], row=3)
    assert Statevector(found["first"].to_qiskit(3)) == Statevector(alone)
    for each in found.values():
        exported = each.to_qiskit(decompose=True)
        assert each.resources().two_qubit_gates == exported.num_nonlocal_gates()
        assert each.draw().axes
    with pytest.raises(ValueError, match="the call has 4 row"):
        found["second"].to_qiskit(4)


def test_estimate_counts_a_plain_model():
    report = estimate(WithCircuit(3, 2), Data(X.float(), EDGES), precision=0.1)
    assert (report.qubits, report.runs, report.total) == (2, 4 * 100, 4 * 100 * 2)
    assert len({stage.circuit for stage in estimate(Mixed(), (X.float(), EDGES)).stages}) == 5
    # Two settings, whose weights add up to 3 and 4 at most.
    summed = CircuitLayer(lambda qdev: qdev.h(0), 2, [{"Z0": 1, "Z1": -2, "X0": 4, "I": 9}])
    assert estimate(summed, precision=0.1).runs == 2 * 25 * 100


def test_a_circuit_too_wide_to_simulate_is_still_counted():
    def ring(qdev, x):
        for wire in range(80):
            qdev.ry(wire, params=x[:, 0]), qdev.cz([wire, (wire + 1) % 80])

    model = torch.nn.Sequential(CircuitLayer(ring, 80), torch.nn.Linear(80, 1))
    report = estimate(model, torch.rand(5, 1), precision=0.1)
    assert (report.qubits, report.total) == (80, 5 * 100 * 80)


@pytest.mark.parametrize("angle_lr", [0.0, [0.0] * 4])
def test_every_weight_of_a_circuit_is_an_angle(angle_lr):
    network = Mixed(34, 4)
    before, model = copy.deepcopy(network.state_dict()), NodeClassifier(network, angle_lr=angle_lr)
    trainer = Trainer(max_epochs=2, **QUIET)
    trainer.fit(model, NodeDataModule("karate"))
    still = {name for name, value in network.state_dict().items() if value.equal(before[name])}
    assert {"passed", "scale", "third.circuit.ops_all.0.params"} <= still
    assert "encode.weight" not in still
    decayed = [g["params"] for g in trainer.optimizers[0].param_groups if g["weight_decay"]]
    assert not {network.passed, network.scale} & set(*decayed)


def test_looking_for_the_angles_leaves_a_resumed_fit_as_it_would_be():
    def fitted(*stops):
        for number, epochs in enumerate(stops):
            model, data = task("circuit")
            trainer = Trainer(max_epochs=epochs, precision="64-true", **QUIET)
            trainer.fit(model, data, ckpt_path="so_far.ckpt" if number else None)
            trainer.save_checkpoint("so_far.ckpt")
        return model.state_dict()

    assert_close(fitted(1, 3), fitted(3), atol=0, rtol=0)


def test_tensorboard_shows_the_angles_and_the_circuits_figures():
    trainer = Trainer(name="watched", max_epochs=2, enable_progress_bar=False)
    trainer.fit(NodeClassifier(WithCircuit(34, 4)), NodeDataModule("karate"))
    events = EventAccumulator(trainer.log_dir).Reload()
    assert "angles/weights" in events.Tags()["histograms"]
    assert events.Scalars("resources/layer/two_qubit_gates")[-1].value == 2
    assert events.Scalars("output_spread/layer")[0].value > 0
    assert events.Scalars("usage/circuits")[-1].value > 0


def test_a_layers_histogram_holds_all_its_angles():
    class Gates(tq.QuantumModule):
        def __init__(self):
            super().__init__()
            self.first, self.second = tq.RY(True, True), tq.U3(True, True)

        def forward(self, qdev, x):
            self.first(qdev, wires=0)
            self.second(qdev, wires=1)

    class Network(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.layer = CircuitLayer(Gates(), 4)

        def forward(self, x, edge_index):
            return self.layer(x)

    trainer = Trainer(name="watched", max_epochs=1, enable_progress_bar=False)
    trainer.fit(NodeClassifier(Network()), NodeDataModule("karate"))
    histograms = EventAccumulator(trainer.log_dir).Reload().Histograms("angles/layer")
    assert {event.histogram_value.num for event in histograms} == {4}


@pytest.mark.sampling
def test_activation_checkpointing_sees_the_same_shots():
    weights, results = torch.randn(1, 2, 3, requires_grad=True), []
    for call in (lambda f, x: f(x), lambda f, x: checkpoint(f, x, use_reentrant=False)):
        layer = CircuitLayer(reuploading, 2, shots=100, seed=SEED, diff_method="adjoint")
        output = call(lambda x, layer=layer: layer(x, weights).square(), X.float())
        results.append((output, torch.autograd.grad(output.sum(), weights)))
    assert_close(*results)


NETWORKS = """
import torch
from tests.training.worker import WithCircuit as Untyped

class Widths(Untyped):
    def __init__(self, in_channels: int, out_channels: int):
        super().__init__(in_channels, out_channels)

class Nothing(Untyped):
    def __init__(self):
        super().__init__(34, 4)

class Outputs(Untyped):
    def __init__(self, *, out_channels: int = 1):
        super().__init__(34, out_channels)
"""


@pytest.mark.parametrize("name", ["Widths", "Untyped", "Nothing", "Outputs"])
def test_a_network_works_in_a_config_whatever_its_constructor(name, tmp_path, monkeypatch, capsys):
    Path("networks.py").write_text(NETWORKS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "networks", raising=False)
    network = f"{{network: {{class_path: networks.{name}}}}}"
    Path("mine.yaml").write_text(
        f"model: {{class_path: qgnn.training.NodeClassifier, init_args: {network}}}\n"
        "data: {class_path: qgnn.data.NodeDataModule, init_args: {dataset: karate}}\n"
    )
    for epochs in (1, 2):
        assert main(["fit", "-c", "mine.yaml", "--resume", f"--trainer.max_epochs={epochs}"]) == 0
    assert main(["cost", str(next(Path("runs").rglob("last.ckpt")))]) == 0
    assert "34 circuit(s)" in capsys.readouterr().out
