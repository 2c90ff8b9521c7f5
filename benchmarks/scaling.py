"""Training beside the GCN: a whole fit on Cora, and an epoch on graphs of up to a million nodes."""

import statistics
import tempfile
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from measure import Peak, alone, table, timed
from torch_geometric.utils import to_undirected

from qgnn.baselines import GCN
from qgnn.data import NodeDataModule
from qgnn.nn import QGCN
from qgnn.training import NodeClassifier, Trainer

MODELS = {"QGCN": partial(QGCN, hidden_channels=15), "GCN": partial(GCN, hidden_channels=16)}
FEATURES, CLASSES, DEGREE = 32, 7, 10


def cora_fit(name: str) -> float:
    """As in the configs cora_qgcn and cora_gcn, with logs and checkpoints."""
    data = NodeDataModule("cora", normalize_features=True, sparse_features=True)
    model = NodeClassifier(MODELS[name](data.num_features, out_channels=7, dropout=0.7), lr=0.03)
    with tempfile.TemporaryDirectory() as folder:
        trainer = Trainer(max_epochs=300, default_root_dir=folder, enable_progress_bar=False)
        return timed(lambda: trainer.fit(model, data))[1]


def cora_fits() -> Iterator[tuple[Any, ...]]:
    rounds = [[cora_fit(name) for name in MODELS] for _ in range(3)]
    times = [statistics.median(samples) for samples in zip(*rounds, strict=True)]
    return (
        (name, seconds, seconds / times[-1]) for name, seconds in zip(MODELS, times, strict=True)
    )


def epoch(name: str, size: int) -> tuple[int, float, float]:
    torch.manual_seed(0)
    edges = to_undirected(torch.randint(size, (2, size * DEGREE // 2)), num_nodes=size)
    x, y = torch.randn(size, FEATURES), torch.randint(CLASSES, (size,))
    network, peak = MODELS[name](FEATURES, out_channels=CLASSES), Peak()
    optimizer = torch.optim.Adam(network.parameters())

    def step() -> None:
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(network(x, edges), y).backward()
        optimizer.step()

    return edges.shape[1], statistics.median(timed(step)[1] for _ in range(5)), peak.total


def growth(size: int) -> tuple[Any, ...]:
    (edges, ours, memory), (_, theirs, classical) = (alone(epoch, name, size) for name in MODELS)
    return size, edges, ours, 1e9 * ours / edges, ours / theirs, memory, classical


if __name__ == "__main__":
    table("300 epochs on Cora, median of three", ("model", "s", "× GCN"), cora_fits())
    header = "nodes", "directed edges", "s", "ns per edge", "× GCN", "peak GB", "GCN's"
    table("One epoch of QGCN", header, map(growth, (2708, 10**4, 10**5, 300_000, 10**6)))
