"""Search one grid for the hybrid and for the GCN, on validation accuracy alone."""

import argparse
import itertools
import statistics
from functools import partial

import lightning

from qgnn.baselines import GCN
from qgnn.data import NodeDataModule
from qgnn.nn import QGCN
from qgnn.training import NodeClassifier, Trainer

NETWORKS = {
    "qgcn": (QGCN, 15),
    "qgcn_paper": (partial(QGCN, readout="probability"), 16),
    "gcn": (GCN, 16),
}
GRID = {"lr": (0.01, 0.03), "dropout": (0.5, 0.7), "weight_decay": (2e-4, 5e-4, 1e-3)}
# Apart from the seeds 0 to 9 that qgnn evaluate reports.
FIRST_SEED = 100


class BestValidation(lightning.Callback):
    accuracy = 0.0

    def on_validation_end(self, trainer: lightning.Trainer, _: lightning.LightningModule) -> None:
        self.accuracy = max(self.accuracy, float(trainer.callback_metrics["val_acc"]))


def validate(model: NodeClassifier, data: NodeDataModule, epochs: int) -> float:
    best = BestValidation()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(max_epochs=epochs, callbacks=[best], **quiet).fit(model, data)
    return best.accuracy


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", default="cora")
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--epochs", type=int, default=300)
    parser.add_argument("--models", nargs="+", choices=NETWORKS, default=list(NETWORKS))
    args = parser.parse_args()
    words = args.dataset.lower() not in ("digits", "karate")
    data = NodeDataModule(args.dataset, normalize_features=words, sparse_features=words)

    for name in args.models:
        kind, hidden = NETWORKS[name]
        means = {}
        for lr, dropout, weight_decay in itertools.product(*GRID.values()):
            scores = []
            for seed in range(FIRST_SEED, FIRST_SEED + args.seeds):
                lightning.seed_everything(seed, verbose=False)
                network = kind(data.num_features, hidden, data.num_classes, dropout=dropout)
                scores.append(
                    validate(NodeClassifier(network, lr, weight_decay), data, args.epochs)
                )
            setting = f"{name} {lr=} {dropout=} {weight_decay=}"
            means[setting] = statistics.mean(scores)
            print(f"{setting}: {means[setting]:.2%}", flush=True)
        print(f"Best: {max(means, key=means.__getitem__)}\n")


if __name__ == "__main__":
    main()
