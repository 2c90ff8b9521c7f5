"""What the scripts here share: figures in runs/, and results with their spread."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure


def panels(rows: int, columns: int) -> tuple[Figure, np.ndarray]:
    figure = Figure(figsize=(4.4 * columns, 3.6 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns)


def save(figure: Figure, name: str) -> None:
    path = Path("runs", f"{name}.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"Plot: {path}")


def spread(scores: Sequence[float] | np.ndarray) -> str:
    """Return the mean and standard deviation in percent."""
    deviation = np.std(scores, ddof=1) if np.size(scores) > 1 else 0
    return f"{100 * np.mean(scores):.1f} ± {100 * deviation:.1f}%"


def band(axes: Axes, x: Sequence[float], trials: Sequence | np.ndarray, label: str) -> None:
    """Draw the mean of ``trials`` [x, trial] with its standard error."""
    mean, error = np.mean(trials, 1), np.std(trials, 1) / np.shape(trials)[1] ** 0.5
    (line,) = axes.plot(x, mean, ".-", label=label)
    axes.fill_between(x, mean - error, mean + error, color=line.get_color(), alpha=0.15, lw=0)
