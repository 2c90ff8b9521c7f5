"""Matplotlib figures of results.

They are built without pyplot, so no window opens and Matplotlib's backend is not changed.
"""

import math
import re
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import hsv_to_rgb
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from qgnn._support.files import PathLike, replacing

__all__ = ["plot_embeddings"]

_MOST_LETTERS = 600
_LONGEST_NAME = 24
_MOST_EDGES = 20_000
_MOST_IN_LEGEND, _LEGEND_ROWS = 60, 20
_MARKERS = "os^DvP"
_NO_CLASS = "?"


def plot_embeddings(
    panels: Mapping[str, ArrayLike],
    colors: ArrayLike | Mapping[str, ArrayLike] | None = None,
    names: Sequence[str] | None = None,
    adjacency: sp.sparray | None = None,
    axis_labels: Sequence[str] | None = None,
) -> Figure:
    """Draw embeddings as scatter plots, side by side, and return the Matplotlib figure.

    Args:
        panels: A title and an embedding ``[N, d]`` for each plot. The first two columns are drawn.
            A single column is drawn against the row number.
        colors: One value for each point. Floats are shown with a colour bar, and anything else as
            classes with a legend. A mapping from titles to such values colours each plot
            separately.
        names: A label to write beside each point, cut to 24 characters. The labels are left out if
            they have more than 600 characters in all.
        adjacency: A SciPy sparse matrix ``[N, N]``, whose edges are drawn as lines. They are left
            out if there are more than 20,000.
        axis_labels: The names of the columns. By default they are numbered.

    >>> points = np.random.default_rng(0).random((6, 2))
    >>> figure = plot_embeddings({"random": points}, colors=[0, 0, 0, 1, 1, 1])
    >>> figure.axes[0].get_title()
    'random'
    """
    shown = [name[:_LONGEST_NAME] for name in (() if names is None else names)]
    shown = shown if sum(map(len, shown)) <= _MOST_LETTERS else []
    figure = Figure(figsize=(6.2 * len(panels), 5), layout="constrained")
    (row,) = figure.subplots(1, len(panels), squeeze=False)
    for axes, (title, given) in zip(row, panels.items(), strict=True):
        # The modules return tensors that require gradients, which NumPy refuses.
        given = given.detach().cpu() if hasattr(given, "detach") else given
        points = np.asarray(given, dtype=float).reshape(len(given), -1)  # type: ignore[arg-type]
        titles = [*(() if axis_labels is None else axis_labels)] or ["dimension 1", "dimension 2"]
        if points.shape[1] == 1:
            points, titles = np.c_[np.arange(len(points)), points], ["row", *titles]
        points = points[:, :2]
        axes.locator_params(nbins=6)
        axes.set_xlabel(titles[0][: 2 * _LONGEST_NAME], parse_math=False)
        axes.set_ylabel(titles[1][: 2 * _LONGEST_NAME], parse_math=False)
        if adjacency is not None and adjacency.nnz <= 2 * _MOST_EDGES:
            ends = np.transpose(sp.triu(adjacency, 1).nonzero())
            axes.add_collection(LineCollection(list(points[ends]), color="0.85", lw=0.5, zorder=0))
        _scatter(axes, points, colors[title] if isinstance(colors, Mapping) else colors)
        for name, point in zip(shown, points, strict=False):
            axes.annotate(name, point, (3, 2), textcoords="offset points", size=6, parse_math=False)
        axes.set_title(title, parse_math=False)
    return figure


def _scatter(axes: Axes, points: np.ndarray, colors: ArrayLike | None) -> None:
    size = float(np.clip(4000 / len(points), 4, 30))
    across, up = points.T
    if colors is None:
        axes.scatter(across, up, s=size)
        return
    values = np.asarray(colors)
    if values.dtype.kind == "f":
        axes.figure.colorbar(axes.scatter(across, up, s=size, c=values))
        return
    classes, handles = sorted(np.unique(values).tolist(), key=_naturally), []
    for place, (label, colour) in enumerate(zip(classes, _palette(len(classes)), strict=True)):
        # Neighbouring hues of a long palette also differ in shape.
        marker = _MARKERS[place % len(_MARKERS) if len(classes) > 10 else 0]
        colour = "0.7" if label == _NO_CLASS else colour
        x, y = points[values == label].T
        handles.append(axes.scatter(x, y, s=size, color=colour, marker=marker, label=str(label)))
    legend = axes.legend(
        handles[:_MOST_IN_LEGEND],
        [str(label)[:_LONGEST_NAME] for label in classes[:_MOST_IN_LEGEND]],
        title=f"{_MOST_IN_LEGEND} of {len(classes):,}" if classes[_MOST_IN_LEGEND:] else None,
        ncols=math.ceil(min(len(classes), _MOST_IN_LEGEND) / _LEGEND_ROWS),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
        markerscale=(30 / size) ** 0.5,
        columnspacing=0.6,
        handletextpad=0.1,
    )
    for text in legend.get_texts():
        text.set_parse_math(False)


def _naturally(label: object) -> tuple[bool, list[tuple[float, str]]]:
    """Sort 2 before 10, also within a name, and the points without a class last."""
    parts = re.split(r"((?:^-)?\d+(?:\.\d+)?)", str(label).casefold())
    keys = [(float(part), "") if place % 2 else (0, part) for place, part in enumerate(parts)]
    return label == _NO_CLASS, keys


def _palette(count: int) -> np.ndarray:
    if count <= 20:
        return colormaps["tab20"]([*range(0, 20, 2), *range(1, 20, 2)])[:count]
    steps = np.arange(count)
    # Stepping round the colour wheel by the golden ratio never repeats a hue.
    hues, strengths = steps * 0.618034 % 1, np.array([0.9, 0.55])[steps % 2]
    return hsv_to_rgb(np.c_[hues, strengths, np.array([0.95, 0.75, 0.5])[steps % 3]])


def _save(figure: Figure, path: PathLike) -> None:
    with replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        extension = Path(path).suffix[1:]
        kind = extension if extension[:1].isalpha() else "png"
        figure.savefig(scratch, format=kind, dpi=130, bbox_inches="tight")


def _plot_spectra(spectra: Mapping[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    in_plane = any(abs(spectrum.imag).max() > 1e-6 for spectrum in spectra.values())
    for (name, values), marker in zip(spectra.items(), "o+", strict=False):
        places = (values.real, values.imag) if in_plane else (np.arange(len(values)), values.real)
        axes.plot(*places, marker, label=name)
    if in_plane:
        axes.set(xlabel="real part", ylabel="imaginary part")
    else:
        axes.set(xlabel="index", ylabel="eigenvalue")
        axes.locator_params("x", integer=True)
    axes.legend()
    return figure


def _plot_response(eigenvalues: np.ndarray, responses: np.ndarray) -> Figure:
    figure = Figure(figsize=(5, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.axhline(0, color="0.8", lw=0.8)
    for place, response in enumerate(responses):
        axes.plot(eigenvalues, response, label=f"filter {place}")
    axes.set(xlabel="eigenvalue of Â (1: smooth signal, −1: alternating)", ylabel="filter response")
    axes.legend()
    return figure


def _plot_predictions(predicted: np.ndarray, true: np.ndarray, names: Sequence[str]) -> Figure:
    """Both are ``[rows, targets]``, and each of the first twelve targets gets a panel."""
    count = min(len(names), 12)
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(4 * columns, 4 * rows), layout="constrained")
    for place, name in enumerate(names[:count]):
        axes = figure.add_subplot(rows, columns, place + 1)
        known = ~np.isnan(true[:, place])
        x, y = true[known, place], predicted[known, place]
        axes.scatter(x, y, s=10, alpha=0.6, linewidths=0)
        axes.set(xlabel="true", ylabel="predicted")
        axes.set_aspect("equal", "datalim")
        title = textwrap.shorten(name, 60, placeholder="…")
        if len(x):
            axes.axline((x[0], x[0]), slope=1, color="0.6", lw=0.8, zorder=0)
            title += f"\nRMSE {np.sqrt(np.mean((y - x) ** 2)):.3g}"
        axes.set_title(title, fontsize=10, parse_math=False)
    return figure


def _plot_front(objectives: np.ndarray, methods: Sequence[str]) -> Figure:
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    gates, success, residual = objectives.T
    for method, marker in (("permutation", "o"), ("pauli", "s"), ("walk", "*")):
        if (selected := np.array(methods) == method).any():
            dots = axes.scatter(
                gates[selected],
                residual[selected],
                c=success[selected],
                s=160 if marker == "*" else 36,
                marker=marker,
                vmin=0,
                vmax=1,
                edgecolors="black",
                linewidths=0.4,
                label=method,
            )
    axes.set_xscale("symlog")
    axes.set(xlabel="two-qubit gates", ylabel="residual (Frobenius norm)", title="Pareto front")
    for handle in axes.legend(loc="lower left").legend_handles:
        handle.set(array=None, facecolor="white")  # type: ignore[union-attr]
    figure.colorbar(dots, label="mean success probability")
    return figure


def _plot_demo(
    curves: Mapping[str, Sequence[float]], points: np.ndarray, labels: np.ndarray, dataset: str
) -> Figure:
    figure = Figure(figsize=(10, 4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for name, accuracy in curves.items():
        left.plot(np.arange(1, len(accuracy) + 1), 100 * np.array(accuracy), label=name)
    left.set(xlabel="epoch", ylabel="validation accuracy (%)", title=f"Training on {dataset}")
    left.legend(loc="lower right")
    left.grid(alpha=0.3)
    _scatter(right, points, labels)
    right.set(title="The quantum layer's output", xlabel="t-SNE 1", ylabel="t-SNE 2")
    right.set(xticks=[], yticks=[])
    return figure
