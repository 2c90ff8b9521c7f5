"""Helpers for the scripts in this folder: figures and statistics."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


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


def band(axes: Axes, x: Sequence[float], trials: Sequence | np.ndarray, label: str) -> None:
    """Draw the mean of ``trials`` [x, trial] with its standard error."""
    mean, error = np.mean(trials, 1), np.std(trials, 1) / np.shape(trials)[1] ** 0.5
    (line,) = axes.plot(x, mean, ".-", label=label)
    axes.fill_between(x, mean - error, mean + error, color=line.get_color(), alpha=0.15, lw=0)
