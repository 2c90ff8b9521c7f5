"""A finished comparison, in each of the forms that a paper needs."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import qgnn
from qgnn._support.files import PathLike, replacing
from qgnn.cli._comparison.method import method_of
from qgnn.cli._comparison.plot import plot_of
from qgnn.cli._comparison.rows import Findings
from qgnn.cli._comparison.tables import as_latex, as_markdown, as_text
from qgnn.cli._output import write_json
from qgnn.plots import _save

_FORMAT_VERSION = 1


class Comparison(Findings):
    """What ``compare`` returns. Printing it gives the table.

    Attributes:
        model: The ``Row`` of your model.
        controls: The controls' rows by name.
        baselines: The baselines' rows by name.
        left_out: The reason for each control, baseline or test that was left out.
        shots: For each of ``test_shots``, a dict of its ``"shots"`` and ``"scores"``.
        noise: For each of ``test_noise``, a dict of its ``"noise"`` and ``"scores"``.
    """

    def __str__(self) -> str:
        return as_text(self)

    __repr__ = __str__

    def markdown(self) -> str:
        """Return the table and its caption in Markdown."""
        return as_markdown(self)

    def latex(self) -> str:
        """Return the table and its caption in LaTeX, for the package booktabs."""
        return as_latex(self)

    def method(self) -> str:
        """Return a paragraph that says what was run, and how it was judged."""
        return method_of(self)

    def plot(self) -> Figure:
        """Return a Matplotlib figure of the intervals, and of any scores with shots or noise."""
        return plot_of(self)

    def to_dict(self) -> dict[str, Any]:
        """Return everything as the plain values that ``--json`` writes."""
        values = asdict(self)
        versions = {"format_version": _FORMAT_VERSION, "qgnn": qgnn.__version__}
        design = values.pop("design") | {"higher_is_better": not self.design.is_error}
        return json.loads(json.dumps(versions | design | values | {"method": self.method()}))

    def save(self, folder: PathLike) -> None:
        """Write every form to this folder, which is made if it is missing."""
        folder = Path(folder).expanduser()
        write_json(folder / "comparison.json", self.to_dict())
        texts = {"table.md": self.markdown(), "table.tex": self.latex()}
        for name, text in (texts | {"method.txt": self.method() + "\n"}).items():
            with replacing(folder / name) as scratch:
                scratch.write_text(text, "utf-8")
        figure = self.plot()
        for name in ("intervals.png", "intervals.pdf"):
            _save(figure, folder / name)
