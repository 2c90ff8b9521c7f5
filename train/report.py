"""Helpers for the scripts in this folder: figures, statistics and cross-validation."""

from collections.abc import Callable, Sequence
from pathlib import Path

import lightning
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch_geometric.data import Data

from qgnn.data import GraphDataModule
from qgnn.training import GraphClassifier, Trainer
from qgnn.training._evaluation import fit_and_test


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    """Return a figure and its grid of axes."""
    figure = Figure(figsize=(4.4 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure: Figure, name: str) -> None:
    """Write the figure to ``runs/<name>.png``, and print that path."""
    path = Path("runs", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Plot: {path}")


def mean_and_deviation(values: Sequence[float] | np.ndarray, style: str = ".3f") -> str:
    """Return the mean and the sample standard deviation as text, each in the format ``style``."""
    deviation = np.std(values, ddof=1) if np.size(values) > 1 else 0
    return f"{np.mean(values):{style}} ± {deviation:{style}}"


def spread(scores: Sequence[float] | np.ndarray) -> str:
    """Return the mean and the sample standard deviation of fractions, in percent."""
    return mean_and_deviation(100 * np.asarray(scores), ".1f") + "%"


def cross_validated(
    graphs: list[Data],
    build: Callable[[int, int], GraphClassifier],
    folds: int,
    epochs: int,
    batch_size: int = 32,
) -> list[float]:
    """Return each fold's test accuracy, at the epoch with the lowest validation loss.

    The model for test fold i is trained with the seed i, and fold i + 1 is its validation set.
    """
    scores = []
    for fold in range(folds):
        lightning.seed_everything(fold, verbose=False)
        data = GraphDataModule(graphs, batch_size=batch_size, fold=fold, folds=folds)
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = Trainer(monitor="val_loss", max_epochs=epochs, **quiet)
        model = build(data.num_features, data.num_classes)
        scores.append(fit_and_test(trainer, model, data)["test_acc"])
    return scores


def standardised(graphs: list[Data]) -> list[Data]:
    """Give each feature mean 0 and deviation 1 over the nodes of all graphs. No labels are used."""
    x = torch.cat([graph.x for graph in graphs])
    mean, deviation = x.mean(0), x.std(0).clamp(min=1e-4)
    return [Data((graph.x - mean) / deviation, graph.edge_index, y=graph.y) for graph in graphs]


def band(axes: Axes, x: Sequence[float], trials: Sequence | np.ndarray, label: str) -> None:
    """Draw the mean of ``trials`` [x, trial] with its standard error."""
    mean, error = np.mean(trials, 1), np.std(trials, 1) / np.shape(trials)[1] ** 0.5
    (line,) = axes.plot(x, mean, ".-", label=label)
    axes.fill_between(x, mean - error, mean + error, color=line.get_color(), alpha=0.15, lw=0)
