"""Run by the tests in processes of its own."""

import os
import runpy
import signal
import sys

import lightning
import torch
from torch_geometric.nn import GCNConv

from qgnn.cli import main
from qgnn.data import (
    GraphDataModule,
    LinkDataModule,
    NodeDataModule,
    UnlabelledDataModule,
    planted_communities,
)
from qgnn.nn import QGCN, QSC, CircuitLayer, GraphCircuitNet, VariationalEigenmap
from qgnn.training import (
    ClusteringTask,
    EmbeddingClassifier,
    GraphClassifier,
    GraphPredictor,
    LinkPredictor,
    NodeClassifier,
    NodeRegressor,
    Trainer,
    VariationalTask,
)

# As a script, this file cannot import the tests' package.
SEED = int(os.environ.get("QGNN_TEST_SEED") or 0)
CASES = [
    (name, None) for name in ("graphs", "circuit", "numbers", "labels", "nodes", "node numbers")
]
CASES += [("nodes", 3), ("links", None)]


def reuploading(qdev, x, weights):
    for layer in weights:
        for wire in range(2):
            qdev.ry(wire, params=x[:, wire])
            qdev.rot(wire, params=layer[wire])
        qdev.cnot([0, 1])


class WithCircuit(torch.nn.Module):
    def __init__(self, in_channels, out_channels):
        super().__init__()
        self.encode, self.decode = GCNConv(in_channels, 2), torch.nn.Linear(2, out_channels)
        self.layer, self.weights = (
            CircuitLayer(reuploading, 2),
            torch.nn.Parameter(torch.randn(2, 2, 3)),
        )

    def forward(self, x, edge_index):
        return self.decode(self.layer(self.encode(x, edge_index), self.weights))


def with_missing_values(count):
    y = torch.randn(count, 2) * 3
    y[::3, 0] = y[1::4, 1] = torch.nan
    return y


def task(name, dropout=0.0, partitions=None):
    lightning.seed_everything(SEED, verbose=False)
    if name == "node numbers":
        graph = planted_communities(30, 0.2, 0.02, val_share=0.2).update(
            {"y": with_missing_values(30)}
        )
        data = NodeDataModule(graph, partitions=partitions, parts_per_step=partitions)
        return NodeRegressor(QGCN(30, 3, 2, dropout=0, blocks=1)).double(), data
    if name == "nodes":
        graph = planted_communities(90, 0.06, 0.004, 3, val_share=0.2)
        data = NodeDataModule(graph, partitions=partitions, parts_per_step=partitions)
        return NodeClassifier(QGCN(90, 7, 3, dropout=dropout, blocks=2)).double(), data
    if name == "links":
        data = LinkDataModule("karate", batch_size=45, pairs=[(0, 9), (5, 2)])
        return LinkPredictor(QGCN(34, 3, 2, dropout=0, blocks=1)).double(), data
    # Folds and batches of odd sizes, which two processes cannot share equally.
    graphs = [planted_communities(5 + seed % 4, seed=seed) for seed in range(33)]
    for seed, graph in enumerate(graphs):
        graph.x, graph.y = torch.randn(graph.num_nodes, 3), torch.tensor([seed % 2])
    if name in ("numbers", "labels"):
        for graph, y in zip(graphs, with_missing_values(33), strict=True):
            graph.y = y if name == "numbers" else y.sign().clamp(min=0) + 0 * y
        data = GraphDataModule(graphs, batch_size=5, folds=3)
        return GraphPredictor(GraphCircuitNet(3, 2, 0, 1, circuits=2), pooling=None).double(), data
    data = GraphDataModule(graphs, batch_size=5, folds=3)
    if name == "circuit":
        return GraphClassifier(WithCircuit(3, 2), angle_lr=0.1).double(), data
    return GraphClassifier(QGCN(3, 7, 2, dropout=dropout, blocks=2)).double(), data


class Gradients(lightning.Callback):
    def __init__(self):
        self.steps = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.steps.append([parameter.grad.clone() for parameter in module.parameters()])


def gradients_and_metrics(name, partitions=None, **options):
    (model, data), seen = task(name, partitions=partitions), Gradients()
    trainer = Trainer(
        max_epochs=2, callbacks=[seen], accelerator="cpu", precision="64-true", **options
    )
    before = trainer.predict(model, data), trainer.validate(model, data, verbose=False)
    trainer.fit(model, data)
    metrics = dict(trainer.callback_metrics)
    after = trainer.test(model, data, verbose=False), trainer.predict(model, data)
    return seen.steps, metrics, before, after


def whole_graph_tasks(**options):
    """Return their predictions, and whether each refused to fit."""
    lightning.seed_everything(SEED, verbose=False)
    graph, found = planted_communities(16, 0.8, 0.05), []
    for model, data in (
        (VariationalTask(VariationalEigenmap(graph)), UnlabelledDataModule(graph)),
        (ClusteringTask(QSC(2, seed=SEED)), UnlabelledDataModule(graph)),
        (EmbeddingClassifier(VariationalEigenmap(graph), 2, 1), NodeDataModule(graph)),
    ):
        trainer, refused = Trainer(max_epochs=1, **options), False
        predictions = torch.cat(trainer.predict(model, data))
        try:
            with torch.random.fork_rng():
                trainer.fit(model, data)
        except ValueError as error:
            refused = "several processes" in str(error) or "one process" in str(error)
        found.append((predictions, refused))
    return found


def die_while_saving(fatal, arguments):
    save, calls = torch.save, []

    def half_and_die(checkpoint, file):
        save(checkpoint, file)
        calls.append(file)
        if len(calls) == fatal:
            file.truncate(file.tell() // 2)
            os.kill(os.getpid(), signal.SIGKILL)

    torch.save = half_and_die
    main(arguments)


def run_as_script():
    """Be the first process of a script, for which Lightning starts the second from ``sys.argv``."""
    sys.argv = [__file__]
    runpy.run_path(__file__, run_name="__main__")


if __name__ == "__main__":
    results = [gradients_and_metrics(*case, devices=2, strategy="ddp") for case in CASES]
    if not torch.distributed.get_rank():
        torch.save(results, "results.pt")
    whole = whole_graph_tasks(devices=2, strategy="ddp")
    if not torch.distributed.get_rank():
        torch.save(whole, "whole.pt")
