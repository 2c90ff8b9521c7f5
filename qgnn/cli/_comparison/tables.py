"""A comparison's table, for a terminal, for Markdown and for LaTeX."""

import math
import statistics
import textwrap
from collections.abc import Iterator, Sequence

from pylatexenc.latexencode import unicode_to_latex

from qgnn._support.messages import plural
from qgnn._support.tables import table_text
from qgnn.cli._comparison.rows import Design, Findings, Row, simulation_name
from qgnn.cli._comparison.verdicts import LOSS, TIE, UNDECIDED, WIN

Cells = list[str]
_WIDTH = 100
_OUTCOMES = {
    WIN: "beats",
    LOSS: "loses to",
    TIE: "ties with",
    UNDECIDED: "cannot yet be told from",
}


def as_text(findings: Findings) -> str:
    def wrapped(text: str) -> str:
        return textwrap.fill(text, _WIDTH, break_on_hyphens=False, break_long_words=False)

    header, sections = _cells(findings)
    table = table_text(header, [row for section in sections for row in section])
    notes = "\n".join(map(wrapped, _notes(findings)))
    return "\n\n".join([wrapped(_caption(findings)), table, notes, wrapped(_conclusion(findings))])


def as_markdown(findings: Findings) -> str:
    header, sections = _cells(findings)
    alignment = ["---", "---:", "---:", "---:", "---", "---:"]
    rows = [header, alignment, *(row for section in sections for row in section)]
    lines = ("| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |" for row in rows)
    notes = (f"- {note}" for note in _notes(findings))
    return "\n".join([*lines, "", _caption(findings), "", *notes, ""])


def as_latex(findings: Findings) -> str:
    header, sections = _cells(findings)
    caption = _in_latex(" ".join([_caption(findings), *_notes(findings)]))
    lines = [r"% Needs \usepackage{booktabs}", r"\begin{table}", r"\centering", r"\footnotesize"]
    lines += [rf"\caption{{{caption}}}", r"\begin{tabular}{lrrrlr}"]
    for rule, rows in [("top", [header]), *(("mid", rows) for rows in sections if rows)]:
        lines.append(rf"\{rule}rule")
        lines += [" & ".join(map(_cell_in_latex, row)) + r" \\" for row in rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])


def _in_latex(text: str) -> str:
    return unicode_to_latex(text, unknown_char_policy="keep", unknown_char_warning=False)


def _cell_in_latex(cell: str) -> str:
    """A signed number goes in mathematics, where a hyphen becomes a minus sign."""
    is_signed = cell.lstrip("[")[:1] in ("+", "-") and cell.lstrip("[")[1:2].isdigit()
    return f"${cell}$" if is_signed else _in_latex(cell)


def _caption(findings: Findings) -> str:
    design, name = findings.design, findings.model.name
    runs = f"{plural(len(design.seeds), 'run')} on {plural(design.test_sets, 'split')}"
    better = "lower" if design.is_error else "higher"
    text = (
        f"Test {design.metric_name} on {design.dataset} ({better} is better), as mean ± standard "
        f"deviation over {runs}. Each difference is {name} minus the row, and each verdict is on "
        f"{name}. The intervals hold jointly. A tie lies within ±{design.amount(design.margin)}."
    )
    if any(row.runs_needed or row.data_needed for row in findings.others):
        text += " In brackets is what would probably settle an undecided comparison."
    if design.test_sets == 1:
        text += " All runs share one test set, so the verdicts hold for that set alone."
    return text


def _notes(findings: Findings) -> Iterator[str]:
    """Say what the scores rest on, and what is missing from the table."""
    yield f"{findings.model.name}: {findings.model.computed}"
    if (constant := findings.design.constant_score) is not None:
        lead = statistics.fmean(findings.model.scores) - constant
        has_learned = (-lead if findings.design.is_error else lead) > findings.design.margin
        score = _spread([constant], findings.design, _digits(findings))
        warning = "" if has_learned else " The model does no better, so check that it learns."
        yield f"A constant prediction scores {score}.{warning}"
    for point in (*findings.shots, *findings.noise):
        yield f"With {simulation_name(point)}: {point['computed']}"
    for name, reason in findings.left_out.items():
        yield f"Left out, {name}: {reason}"


def _conclusion(findings: Findings) -> str:
    clauses = []
    for verdict, words in _OUTCOMES.items():
        if names := [row.name for row in findings.others if row.verdict == verdict]:
            clauses.append(f"{words} {listing(names)}")
    return f"{findings.model.name} {'. It '.join(clauses)}." if clauses else ""


def listing(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _cells(findings: Findings) -> tuple[Cells, list[list[Cells]]]:
    """Return the header, and the rows of the model, the controls, the baselines and the rest."""
    design, digits = findings.design, _digits(findings)
    unit = "" if design.is_error else " (%)"
    header = ["model", design.metric_name + unit, "difference"]
    header += [f"{design.confidence:.0%} interval", "verdict", "parameters"]
    groups = [findings.model], findings.controls.values(), findings.baselines.values()
    sections = [[_row_cells(row, design, digits) for row in rows] for rows in groups]
    simulated = [
        [f"with {simulation_name(point)}", _spread(point["scores"], design, digits), *[""] * 4]
        for point in (*findings.shots, *findings.noise)
    ]
    return header, [*sections, simulated]


def _digits(findings: Findings) -> int:
    """Errors get three significant digits, and all cells of a table as many decimals."""
    size = statistics.fmean(findings.model.scores)
    if not (findings.design.is_error and size):
        return 1
    return max(2 - math.floor(math.log10(size)), 0)


def _row_cells(row: Row, design: Design, digits: int) -> Cells:
    def signed(value: float) -> str:
        return f"{design.scale * value:+z.{digits}f}"

    return [
        row.name,
        _spread(row.scores, design, digits),
        "" if row.difference is None else signed(row.difference),
        "" if row.interval is None else f"[{', '.join(map(signed, row.interval))}]",
        _verdict(row),
        "" if row.parameters is None else f"{row.parameters:,}",
    ]


def _spread(scores: Sequence[float], design: Design, digits: int) -> str:
    figures = [statistics.fmean(scores), *([statistics.stdev(scores)] if scores[1:] else [])]
    return " ± ".join(f"{design.scale * figure:.{digits}f}" for figure in figures)


def _verdict(row: Row) -> str:
    if row.runs_needed:
        return f"{row.verdict} ({row.runs_needed:,} runs)"
    if row.data_needed:
        return f"{row.verdict} ({math.ceil(row.data_needed):,}× the data)"
    return row.verdict or ""
