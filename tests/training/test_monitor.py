"""CircuitMonitor on LightningModules that qgnn did not write."""

import copy
import pickle
import random
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.nn.functional import cross_entropy
from torch.testing import assert_close
from torch.utils.data import DataLoader

from qgnn.data import load_dataset
from qgnn.nn import QGCN, CircuitLayer, QGCLConv
from qgnn.training import CircuitMonitor, NodeClassifier
from tests.sampling import SEED

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("error:CircuitMonitor leaves out"),
]
CLUB = load_dataset("karate")
BATCHES = {
    "data": CLUB,
    "tuple": (CLUB.x, CLUB.edge_index, CLUB.y),
    "dict": {"x": CLUB.x, "edge_index": CLUB.edge_index, "y": CLUB.y},
}


def unpacked(batch):
    return batch if isinstance(batch, tuple) else [batch[key] for key in BATCHES["dict"]]


def rotations(qdev, x):
    qdev.ry(0, params=x[:, 0])
    qdev.crx([0, 1], params=x[:, 1])


class WithoutForward(lightning.LightningModule):
    def __init__(self, **options):
        super().__init__()
        self.net, self.steps = QGCN(34, 7, 4, blocks=2, **options), 0

    def logits(self, x, edge_index):
        return self.net(x, edge_index)

    def training_step(self, batch, index):
        x, edge_index, y = unpacked(batch)
        self.steps += 1
        return cross_entropy(self.logits(x, edge_index), y) * (random.random() + np.random.rand())

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


class WithOtherArguments(WithoutForward):
    def forward(self, edge_index, x, temperature):
        self.steps += 1
        return self.net(x=x, edge_index=edge_index) / temperature

    def logits(self, x, edge_index):
        return self(edge_index, x, 2.0)


class CopyingItself(WithoutForward):
    def logits(self, x, edge_index):
        teacher = pickle.loads(pickle.dumps(copy.deepcopy(self.net)))
        return self.net(x, edge_index) + teacher(x, edge_index).detach()


class Compiled(WithoutForward):
    def logits(self, x, edge_index):
        return torch.compile(lambda x: self.net(x, edge_index), backend="eager")(x)


class Manual(WithoutForward):
    def __init__(self, **options):
        super().__init__(**options)
        self.automatic_optimization = False

    def training_step(self, batch, index):
        for optimizer in self.optimizers():
            optimizer.zero_grad()
            self.manual_backward(super().training_step(batch, index))
            optimizer.step()

    def configure_optimizers(self):
        return [torch.optim.Adam(conv.parameters(), 0.05) for conv in self.net.convs]


class BareLayers(WithoutForward):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.ModuleDict(
            {"conv": QGCLConv(34, 2, 2), "circuit": CircuitLayer(rotations, 2)}
        )
        self.head, self.unused = torch.nn.Linear(2, 4), torch.nn.LazyLinear(1)

    def logits(self, x, edge_index):
        return self.head(self.net["circuit"](self.net["conv"](x, edge_index)))


def fit(module, batch="tuple", watched=True, **options):
    options.setdefault("logger", TensorBoardLogger("logs"))
    trainer = lightning.Trainer(
        max_epochs=2,
        accelerator="cpu",
        callbacks=[CircuitMonitor(1)] if watched else [],
        **dict.fromkeys(("enable_checkpointing", "enable_progress_bar"), False),
        enable_model_summary=False,
        **options,
    )
    trainer.fit(module, DataLoader([BATCHES[batch]], batch_size=None, collate_fn=lambda b: b))
    return trainer


def events_of(trainer):
    return EventAccumulator(trainer.log_dir).Reload()


@pytest.mark.sampling
@pytest.mark.parametrize(
    ("kind", "batch"),
    [
        (WithoutForward, "data"),
        (WithOtherArguments, "dict"),
        (CopyingItself, "tuple"),
        (Manual, "tuple"),
        pytest.param(Compiled, "tuple", marks=pytest.mark.long),
    ],
)
def test_any_module_is_watched_and_trains_as_it_would_unwatched(kind, batch):
    outcomes = []
    for watched in (False, True):
        lightning.seed_everything(SEED, verbose=False)
        module = kind(shots=1000, seed=SEED, diff_method="backprop")
        trainer = fit(module, batch, watched)
        draws = [torch.rand(()).item(), np.random.rand(), random.random()]
        outcomes.append([module.state_dict(), draws, module.steps, module.net.backend.usage.shots])
    assert_close(*outcomes, rtol=0, atol=0)
    assert not any(part._forward_pre_hooks for part in module.net.convs)

    events, module.net.shots = events_of(trainer), None
    expected = module.net.eval().success_probability(CLUB.x, CLUB.edge_index)
    assert events.Scalars("success_probability/net.convs.1")[-1].value == pytest.approx(expected)
    wanted = {"grad_norm/net.convs.0", "grad_norm/net.convs.1", "resources/net.convs.1/qubits"}
    assert wanted <= set(events.Tags()["scalars"])
    assert events.Tags()["histograms"] == ["angles/net.convs.1"]
    assert list(Path(trainer.log_dir).glob("*/nodes/tensors.tsv"))


def test_a_subclass_of_a_task_may_change_forward():
    class Task(NodeClassifier):
        def forward(self, x, edge_index):
            return self.network(x, edge_index)

        def training_step(self, batch):
            return cross_entropy(self(batch.x, batch.edge_index), batch.y)

    assert events_of(fit(Task(QGCN(34, 7, 4)), "data")).Scalars("success_probability/convs.1")


def test_each_optimiser_logs_the_gradients_that_it_follows():
    events = events_of(fit(Manual()))
    steps = [[each.step for each in events.Scalars(f"grad_norm/net.convs.{n}")] for n in (0, 1)]
    assert steps == [[0, 2], [1, 3]]


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed", "64-true"])
def test_bare_layers_are_logged_by_every_logger(precision):
    loggers = [CSVLogger("table"), TensorBoardLogger("logs")]
    module = BareLayers()
    del module.unused
    fit(module, logger=loggers, precision=precision)
    table = pd.read_csv(Path(loggers[0].log_dir, "metrics.csv"))
    wanted = {"success_probability/net.conv", "output_spread/net.circuit", "grad_norm/net.conv"}
    assert wanted <= set(table.columns)
    assert wanted <= set(EventAccumulator(loggers[1].log_dir).Reload().Tags()["scalars"])


def test_a_figure_that_fails_does_not_end_the_fit():
    module = BareLayers()
    module.net["circuit"].circuit_figures = lambda *_: 1 / 0
    with pytest.warns(UserWarning, match=r"leaves out the figures of net\.circuit.*ZeroDivision"):
        trainer = fit(module)
    assert module.steps == 2 and events_of(trainer).Scalars("success_probability/net.conv")


def test_the_layers_share_one_allowance_for_counting_gates(monkeypatch):
    monkeypatch.setattr("qgnn.training._monitor._MOST_COUNTED_EDGES", 2 * CLUB.num_edges)
    tags = events_of(fit(WithoutForward(layers=["quantum"] * 4))).Tags()["scalars"]
    assert sum(tag.startswith("success_probability") for tag in tags) == 4
    assert sum(tag.endswith("/qubits") for tag in tags) == 2
