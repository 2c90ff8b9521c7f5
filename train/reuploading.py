"""Classify the digits graph's nodes by data re-uploading, after Pérez-Salinas et al."""

import math
from collections.abc import Sequence

import lightning
import torch
import torchquantum as tq
from torch import Tensor
from torch_geometric.nn import SimpleConv
from torch_geometric.nn.conv.gcn_conv import gcn_norm

from qgnn.data import NodeDataModule
from qgnn.nn import CircuitLayer
from qgnn.training import NodeClassifier, Trainer


def circuit(qdev: tq.QuantumDevice, x: Tensor, weights: Tensor) -> None:
    """Each layer uploads the inputs again, so the outputs hold ever higher frequencies of them."""
    for layer in weights:
        for wire in range(qdev.n_wires):
            qdev.ry(wire, params=x[:, wire])
            qdev.rot(wire, params=layer[wire])
        for wire in range(qdev.n_wires):
            qdev.cz([wire, (wire + 1) % qdev.n_wires])


class Reuploading(torch.nn.Module):
    """Two linear layers with circuits between them, and then the filter Σ powers[k]·Âᵏ."""

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        circuits: int = 8,
        n_wires: int = 4,
        uploads: int = 2,
        powers: Sequence[float] = (0.25, 0.25, 0.25, 0.25),
        dropout: float = 0.2,
    ) -> None:
        super().__init__()
        self.encode = torch.nn.Linear(in_channels, circuits * n_wires)
        self.weights = torch.nn.Parameter(math.pi * (2 * torch.rand(uploads, n_wires, 3) - 1))
        self.layer = CircuitLayer(circuit, n_wires)
        self.decode = torch.nn.Linear(circuits * n_wires, out_channels)
        self.powers, self.step = torch.nn.Parameter(torch.tensor(powers)), SimpleConv()
        self.dropout = torch.nn.Dropout(dropout)

    def forward(self, x: Tensor, edge_index: Tensor) -> Tensor:
        angles = self.encode(x)
        # Each circuit of each node is one row. A last row of zeros centres the outputs.
        rows = torch.nn.functional.pad(angles.view(-1, self.layer.n_wires), (0, 0, 0, 1))
        values = self.layer(rows, self.weights)
        hidden = (values[:-1] - values[-1]).view(angles.shape)
        scores = self.decode(self.dropout(hidden))
        graph, logits = gcn_norm(edge_index, num_nodes=len(x)), self.powers[-1] * scores
        for weight in self.powers[:-1].flip(0):
            logits = self.step(logits, *graph) + weight * scores
        return logits


if __name__ == "__main__":
    lightning.seed_everything(0, verbose=False)
    data = NodeDataModule("digits")
    model = NodeClassifier(Reuploading(data.num_features, data.num_classes), lr=0.02)
    trainer = Trainer(name="reuploading", max_epochs=40)
    trainer.fit(model, data)
    (scores,) = trainer.test(model, data, ckpt_path="best", verbose=False)
    print(f"Test accuracy {scores['test_acc']:.1%}")
