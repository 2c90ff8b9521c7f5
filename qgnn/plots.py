"""Figures. They are built without pyplot, so no window opens and no backend is changed."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from qgnn._files import PathLike, replacing

__all__: list[str] = []


def _save(figure: Figure, path: PathLike) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=130, bbox_inches="tight")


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
