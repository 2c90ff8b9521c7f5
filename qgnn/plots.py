"""Figures. They are built without pyplot, so no window opens and no backend is changed."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from qgnn._files import PathLike, replacing

__all__ = ["plot_embeddings"]

_MOST_LETTERS = 600
_LONGEST_NAME = 24
_MOST_EDGES = 20_000
_MOST_IN_LEGEND = 12


def plot_embeddings(
    panels: Mapping[str, ArrayLike],
    colors: ArrayLike | Mapping[str, ArrayLike] | None = None,
    names: Sequence[str] | None = None,
    adjacency: sp.sparray | None = None,
) -> Figure:
    """Draw the first two columns of each embedding in ``panels``, side by side under its title.

    Args:
        colors: Classes or real values, one per point; or a mapping that gives each panel its own.
        names: Written beside the points, exactly as they are, unless they would crowd the plot.
        adjacency: Its edges are drawn as lines.
    """
    shown = [name[:_LONGEST_NAME] for name in names or ()]
    shown = shown if sum(map(len, shown)) <= _MOST_LETTERS else []
    figure = Figure(figsize=(5.5 * len(panels), 5), layout="constrained")
    for axes, (title, given) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        points = np.asarray(given, dtype=float).reshape(len(given), -1)  # type: ignore[arg-type]
        points = points[:, :2] if points.shape[1] > 1 else np.c_[np.arange(len(points)), points]
        if adjacency is not None and adjacency.nnz <= 2 * _MOST_EDGES:
            ends = np.transpose(sp.triu(adjacency, 1).nonzero())
            axes.add_collection(LineCollection(list(points[ends]), color="0.85", lw=0.5, zorder=0))
        _scatter(axes, points, colors[title] if isinstance(colors, Mapping) else colors)
        for name, point in zip(shown, points, strict=False):
            axes.annotate(name, point, (3, 2), textcoords="offset points", size=6, parse_math=False)
        axes.set_title(title, parse_math=False)
    return figure


def _scatter(axes: Axes, points: np.ndarray, colors: ArrayLike | None) -> None:
    size, values = (
        float(np.clip(4000 / len(points), 4, 30)),
        np.asarray(0 if colors is None else colors),
    )
    if colors is None or values.dtype.kind == "f":
        axes.scatter(points[:, 0], points[:, 1], s=size, c=None if colors is None else values)
        return
    classes = np.unique(values)
    for label in classes:
        own = points[values == label]
        axes.scatter(own[:, 0], own[:, 1], s=size, label=str(label))
    if len(classes) <= _MOST_IN_LEGEND:
        legend = axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
        for text in legend.get_texts():
            text.set_parse_math(False)


def _save(figure: Figure, path: PathLike) -> None:
    with replacing(path) as scratch, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from")
        figure.savefig(scratch, format=Path(path).suffix[1:] or "png", dpi=130, bbox_inches="tight")


def _plot_spectra(spectra: Mapping[str, np.ndarray]) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes, in_plane = figure.subplots(), any(abs(own.imag).max() > 1e-6 for own in spectra.values())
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


def _plot_front(objectives: np.ndarray, methods: Sequence[str]) -> Figure:
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    gates, success, residual = objectives.T
    for method, marker in (("permutation", "o"), ("pauli", "s"), ("walk", "*")):
        if (own := np.array(methods) == method).any():
            dots = axes.scatter(
                gates[own],
                residual[own],
                c=success[own],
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
    dots = right.scatter(*points.T, c=labels, s=7, cmap="tab10", vmin=-0.5, vmax=9.5)
    right.set(title="The quantum layer's output (t-SNE)", xticks=[], yticks=[])
    right.legend(*dots.legend_elements(), title="class", loc="center left", bbox_to_anchor=(1, 0.5))
    return figure
