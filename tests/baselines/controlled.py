"""Small models for the controls of circuits, and a way to train them."""

import torch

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
