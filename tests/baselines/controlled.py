"""Small models for the controls of circuits, and a way to train them."""

import re

import lightning
import pytest
import torch

from qgnn.cli._configs import read_config, shipped_configs
from qgnn.cli._experiment import Experiment
from qgnn.data import NodeDataModule
from qgnn.training import NodeClassifier, Trainer

KARATE = NodeDataModule("karate")


class Hybrid(torch.nn.Module):
    """A linear encoder, then ``run(self, angles, edge_index)``, and a linear head."""

    def __init__(self, run, width=3, **parts):
        super().__init__()
        self.encoder, self.head = torch.nn.Linear(34, 3), torch.nn.Linear(width, 4)
        self.run = run
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x, edge_index):
        return self.head(self.run(self, self.encoder(x.to_dense()), edge_index).float())


def hybrid(run, width=3, **parts):
    return NodeClassifier(Hybrid(run, width, **parts), weight_decay=0)


def weights(*shape):
    return torch.nn.Parameter(torch.rand(shape) + 0.3)


def fit(model, data=KARATE):
    """Train for two epochs, and return the names of the parameters that have changed."""
    before = {name: each.detach().clone() for name, each in model.named_parameters()}
    Trainer(max_epochs=2, logger=False, enable_checkpointing=False).fit(model, data)
    after = dict(model.named_parameters())
    moved = (name for name in before if name in after and not before[name].equal(after[name]))
    return {name.removeprefix("network.") for name in moved}


def fixed(model):
    named = model.named_parameters()
    return {name.removeprefix("network.") for name, each in named if not each.requires_grad}


def quantum_configs():
    """Return the shipped configs with quantum layers."""
    texts = {name: path.read_text("utf-8") for name, path in shipped_configs().items()}
    layers = re.compile(r"qgnn\.nn\.(QGCN|GraphCircuitNet|EquivariantCircuit)")
    return [name for name in texts if layers.search(texts[name])]


def from_config(name, folder):
    """Build a config's model, on a small data set that needs no download."""
    config = read_config(name)
    is_of_graphs = "GraphDataModule" in config["data"]["class_path"]
    dataset = small_molecules(folder) if is_of_graphs else "karate"
    config["data"]["init_args"] |= {"dataset": dataset}
    experiment = Experiment([config])
    return experiment.model, experiment.datamodule


def small_molecules(folder):
    pytest.importorskip("rdkit")
    ends = enumerate(["O", "N", "C1CC1", "C(=O)O"])
    rows = [f"{'C' * n}{end},{'ab'[place % 2]}" for place, end in ends for n in range(1, 6)]
    (path := folder / "molecules.csv").write_text("\n".join(["smiles,label", *rows]))
    return str(path)


class OwnTask(lightning.LightningModule):
    """A task as a user writes one. ``read`` takes x, edge_index and y from a batch."""

    def __init__(self, network, read=lambda batch: (batch.x, batch.edge_index, batch.y)):
        super().__init__()
        self.network, self.read, self.losses = network, read, []

    def training_step(self, batch, batch_idx):
        x, edge_index, y = self.read(batch)
        return torch.nn.functional.cross_entropy(self.network(x, edge_index), y)

    def validation_step(self, batch, batch_idx):
        self.losses.append(float(self.training_step(batch, batch_idx)))

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)
