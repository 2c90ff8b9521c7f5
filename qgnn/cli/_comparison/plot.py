"""A comparison's intervals as a forest plot, beside the scores with shots and noise."""

import statistics
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qgnn._support.messages import plural
from qgnn.cli._comparison.rows import Findings, simulation_name
from qgnn.cli._comparison.verdicts import LOSS, TIE, UNDECIDED, WIN

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
_COLOURS = {WIN: "#009E73", LOSS: "#D55E00", TIE: "#0072B2", UNDECIDED: "0.4"}


def plot_of(findings: Findings) -> Figure:
    curves = {"shots": findings.shots, "noise": findings.noise}
    curves = {name: points for name, points in curves.items() if points}
    widths = [6.5, *[3.4] * len(curves)]
    height = max(1.7 + 0.36 * len(findings.others), 3.4 if curves else 0)
    figure = Figure(figsize=(sum(widths), height), layout="constrained")
    first, *panels = figure.subplots(1, len(widths), width_ratios=widths, squeeze=False)[0]
    _draw_intervals(first, findings)
    for axes, (name, points) in zip(panels, curves.items(), strict=True):
        _draw_scores(axes, findings, name, points)
    return figure


def _draw_intervals(axes: Axes, findings: Findings) -> None:
    design, rows, name = findings.design, findings.others, findings.model.name
    margin = design.scale * design.margin
    axes.axvspan(-margin, margin, color="0.9", lw=0)
    axes.axvline(0, color="0.3", lw=0.8)
    for place, row in enumerate(rows):
        colour = _COLOURS[row.verdict or UNDECIDED]
        if row.interval:
            axes.plot([design.scale * end for end in row.interval], [place] * 2, color=colour, lw=2)
        axes.plot(design.scale * (row.difference or 0), place, "o", color=colour)
        beside = axes.get_yaxis_transform()
        axes.text(1.02, place, row.verdict or "", color=colour, va="center", transform=beside)
    if findings.controls and findings.baselines:
        axes.axhline(len(findings.controls) - 0.5, color="0.7", lw=0.8, ls=":")
    axes.set_yticks(range(len(rows)), [row.name for row in rows], parse_math=False)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    unit, side = ("", "left") if design.is_error else (", in points", "right")
    axes.set_xlabel(
        f"test {design.metric_name} of the model minus the row's{unit}\n"
        f"The model is better to the {side}. A tie lies within the grey band."
    )
    title = f"{name} on {design.dataset}\n{design.confidence:.0%} intervals"
    axes.set_title(f"{title} from {plural(len(design.seeds), 'run')}", size=11, parse_math=False)


def _draw_scores(
    axes: Axes, findings: Findings, name: str, points: Sequence[dict[str, Any]]
) -> None:
    design = findings.design
    scores = [[design.scale * score for score in point["scores"]] for point in points]
    spreads = [statistics.stdev(each) if each[1:] else 0 for each in scores]
    if name == "shots":
        places = [point["shots"] for point in points]
        axes.set(xscale="log", xlabel="shots per circuit", xlim=(places[0] / 2, 2 * places[-1]))
    else:
        places = list(range(len(points)))
        labels = [simulation_name(point).removeprefix("noise ") for point in points]
        labels = [each.replace(", ", "\n") for each in labels]
        axes.set_xticks(places, labels, size=8, rotation=25, ha="right")
        axes.set(xlabel="noise", xlim=(-0.5, len(points) - 0.5))
    means = list(map(statistics.fmean, scores))
    axes.errorbar(places, means, spreads, fmt="o", capsize=3, label="mean ± standard deviation")
    trained = design.scale * statistics.fmean(findings.model.scores)
    axes.axhline(trained, color="0.3", lw=0.8, ls="--", label="as in the table")
    axes.set_ylabel(f"test {design.metric_name}" + ("" if design.is_error else " (%)"))
    axes.legend(fontsize=8, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
