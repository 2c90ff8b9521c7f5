"""Search a grid for each model on validation accuracy alone. Models that are compared share one."""

import argparse
import itertools
import math
import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import lightning

from qgnn.baselines import GCN, PolynomialGCN
from qgnn.data import NodeDataModule
from qgnn.nn import QGCN
from qgnn.training import NodeClassifier, Trainer

PLAIN = [
    {"lr": lr, "dropout": dropout, "weight_decay": decay}
    for lr, dropout, decay in itertools.product((0.01, 0.03), (0.5, 0.7), (2e-4, 5e-4, 1e-3))
]
RECIPE = [
    {"lr": lr, "dropout": dropout, "consistency": weight, "temperature": temperature}
    for lr, dropout, (weight, temperature) in itertools.product(
        (0.03, 0.06), (0.3, 0.5, 0.7), ((0.3, 0.5), (1.0, 0.5), (6.0, 0.3), (10.0, 0.5))
    )
]
POWERS = [0.111] * 9
# Apart from the seeds 0 to 9 that qgnn evaluate reports.
FIRST_SEED = 100


def plain(
    kind: Callable[..., Any], hidden: int, data: NodeDataModule, dropout: float, **training: Any
) -> NodeClassifier:
    network = kind(data.num_features, hidden, data.num_classes, dropout=dropout)
    return NodeClassifier(network, **training)


def quantum_best(
    data: NodeDataModule, lr: float, dropout: float, **training: Any
) -> NodeClassifier:
    first = {"ansatz": "multiplexed", "blocks": 2, "readout": "amplitude", "reference": 0.02}
    layers = [{**first, "powers": POWERS}, {"powers": [1.0], "readout": "probability"}]
    network = QGCN(data.num_features, 16, data.num_classes, layers, dropout, node_dropout=0.5)
    return NodeClassifier(network, lr, 0.0, [2.5 * lr, lr], **training)


MODELS = {
    "qgcn": (partial(plain, QGCN, 15), PLAIN),
    "qgcn_paper": (partial(plain, partial(QGCN, readout="probability"), 16), PLAIN),
    "gcn": (partial(plain, GCN, 16), PLAIN),
    "qgcn_best": (quantum_best, RECIPE),
    "gcn_best": (
        partial(plain, partial(PolynomialGCN, powers=POWERS, node_dropout=0.5), 16),
        RECIPE,
    ),
}


class BestValidation(lightning.Callback):
    """The accuracy of the epoch that a checkpoint with this ``monitor`` would keep."""

    def __init__(self, monitor: str) -> None:
        self.monitor, self.score, self.accuracy = monitor, -math.inf, 0.0

    def on_validation_end(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        score = float(trainer.callback_metrics[self.monitor])
        score = -score if self.monitor == "val_loss" else score
        if score > self.score and not trainer.sanity_checking:
            self.score, self.accuracy = score, float(trainer.callback_metrics["val_acc"])


def validate(model: NodeClassifier, data: NodeDataModule, epochs: int, monitor: str) -> float:
    best = BestValidation(monitor)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=epochs, callbacks=[best], **quiet).fit(model, data)
    return best.accuracy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", default="cora")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--epochs", type=int, default=300)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    args = parser.parse_args()
    words = args.dataset.lower() not in ("digits", "karate")
    data = NodeDataModule(args.dataset, normalize_features=words, sparse_features=words)

    for name in args.models:
        build, grid = MODELS[name]
        means, monitor = {}, "val_loss" if grid is RECIPE else "val_acc"
        for setting in grid:
            scores = []
            for seed in range(FIRST_SEED, FIRST_SEED + args.seeds):
                lightning.seed_everything(seed, verbose=False)
                scores.append(validate(build(data, **setting), data, args.epochs, monitor))
            means[label := f"{name} {setting}"] = statistics.mean(scores)
            print(f"{label}: {means[label]:.2%}", flush=True)
        print(f"Best: {max(means, key=means.__getitem__)}\n")


if __name__ == "__main__":
    main()
