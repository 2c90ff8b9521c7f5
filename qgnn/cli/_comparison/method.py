"""A paragraph on a comparison's method, written from what its runs reported."""

from collections.abc import Iterator

import qgnn
from qgnn._support.messages import plural
from qgnn.cli._backends import CLASSICALLY
from qgnn.cli._comparison.rows import Design, Findings, Row, simulation_name
from qgnn.cli._comparison.tables import listing
from qgnn.cli._configs import value_in

_SPLITS = {
    "fold": "folds of a cross-validation",
    "split": "published splits",
    "split_seed": "random splits",
}


def method_of(findings: Findings) -> str:
    parts = _runs, _tuning, _rows, _computing, _statistics
    return " ".join(sentence for part in parts for sentence in part(findings))


def _runs(findings: Findings) -> Iterator[str]:
    design, seeds = findings.design, findings.design.seeds
    yield (
        f"We compared {findings.model.name} with {plural(len(findings.controls), 'control')} and "
        f"{plural(len(findings.baselines), 'baseline')} on {design.dataset}, using qgnn "
        f"{qgnn.__version__}."
    )
    splits = "split"
    if design.test_sets > 1:
        splits = f"{design.test_sets} {_SPLITS.get(design.split_by or '', 'splits')}"
    which = f"the seeds {seeds[0]} to {seeds[-1]}" if seeds[1:] else f"the seed {seeds[0]}"
    yield f"Every model ran with {which}, on the same {splits}."
    if design.sizes:
        train, val, test = design.sizes
        split = "first split" if design.test_sets > 1 else "split"
        yield f"The {split} has {train:,} training, {val:,} validation and {test:,} test examples."
    size = value_in(findings.model.settings or {}, "data.batch_size")
    if size and not (design.sizes and size > design.sizes[0]):
        yield f"A batch had up to {size:,} examples."
    if design.transform:
        yield f"All of them got the data as {design.transform} transforms it."


def _tuning(findings: Findings) -> Iterator[str]:
    rows, design = [findings.model, *findings.others], findings.design
    trials = max(row.trials for row in rows)
    criterion = "loss" if design.criterion == "loss" else design.metric_name
    if trials == 1:
        yield "No model was tuned."
    else:
        yield (
            f"In each run every model got {trials} trials: its default settings, and {trials - 1} "
            "from a Latin hypercube over its ranges. The trial with the best validation "
            f"{criterion} was chosen, and no other was tested."
        )
        tuned: dict[str, list[str]] = {}
        for row in rows:
            tuned.setdefault(_ranges(row), []).append(row.name)
        for ranges, names in tuned.items():
            if ranges:
                yield f"For {listing(names)} we tuned {ranges}."
            else:
                yield f"For {listing(names)} no range was given, so there was only the first trial."
    yield "Each network kept the weights of its best epoch on the validation data."
    by_schedule: dict[str, list[str]] = {}
    for row in (row for row in rows if row.epochs):
        by_schedule.setdefault(_schedule(row), []).append(row.name)
    for schedule, names in by_schedule.items():
        yield f"The chosen fits of {listing(names)} ran for {schedule}."
    if failed := [f"{row.failed_trials} of {row.name}" for row in rows if row.failed_trials]:
        yield f"Trials that diverged or failed were not chosen: {listing(failed)}."


def _schedule(row: Row) -> str:
    least, most = min(row.epochs or [0]), max(row.epochs or [0])
    epochs = plural(most, "epoch") if least == most else f"{least:,} to {most:,} epochs"
    callbacks = value_in(row.settings or {}, "trainer.callbacks") or []
    for callback in callbacks if isinstance(callbacks, list) else [callbacks]:
        if callback["class_path"].endswith("EarlyStopping"):
            monitor, patience = (value_in(callback, key) for key in ("monitor", "patience"))
            return f"{epochs}, with early stopping on {monitor} and a patience of {patience}"
    return epochs


def _ranges(row: Row) -> str:
    def described(key: str, values: str) -> str:
        low, *rest = values.split(":")
        span = f"{low} to {rest[0]}" if rest else values.replace(",", ", ")
        return f"{key.rpartition('.')[2]} ({span})"

    return listing([described(*each) for each in row.ranges.items()]) if row.ranges else ""


def _rows(findings: Findings) -> Iterator[str]:
    yield f"Model {findings.model.name}: {findings.model.description}"
    for kind, rows in (("Control", findings.controls), ("Baseline", findings.baselines)):
        for row in (row for row in rows.values() if row.description):
            yield f"{kind} {row.name}: {row.description}"
    for name, reason in findings.left_out.items():
        yield f"We left out {name}: {reason}"


def _computing(findings: Findings) -> Iterator[str]:
    ways: dict[str, list[str]] = {}
    for row in (findings.model, *findings.others):
        if row.computed != CLASSICALLY:
            ways.setdefault(row.computed, []).append(row.name)
    for way, names in ways.items():
        yield f"In one fit, the circuits of {listing(names)} were {_in_a_sentence(way)}"
    if not ways:
        yield "No model ran a circuit."
    for point in (*findings.shots, *findings.noise):
        yield (
            f"The chosen fits were also tested with {simulation_name(point)}, without further "
            f"training. One such test was {_in_a_sentence(point['computed'])}"
        )


def _in_a_sentence(text: str) -> str:
    return text[:1].lower() + text[1:]


def _statistics(findings: Findings) -> Iterator[str]:
    design, count = findings.design, len(findings.others)
    if len(design.seeds) == 1:
        yield "A single run gives no interval, so every comparison is undecided."
        return
    yield from _intervals(design)
    if design.least_spread:
        yield (
            "Since a score moves in steps of one test example, the differences' standard deviation "
            f"was taken to be at least {design.amount(design.least_spread)}."
        )
    if count > 1:
        yield (
            f"With Bonferroni's correction, the {count} intervals hold together at the "
            f"{design.confidence:.0%} level."
        )
    yield (
        f"A comparison is a tie if its interval lies within ±{design.amount(design.margin)}, "
        "otherwise a win or a loss if the interval excludes zero, and otherwise undecided."
    )


def _intervals(design: Design) -> Iterator[str]:
    if design.test_sets == 1:
        yield (
            f"The {design.confidence:.0%} intervals are Student's t intervals of the paired "
            "differences. They cover the seeds alone, and so say nothing about other test sets."
        )
        return
    assumed = "" if design.sizes else "an assumed "
    yield (
        f"The {design.confidence:.0%} intervals of the paired differences use Nadeau and Bengio's "
        f"corrected resampled t, which allows for overlapping splits, with {assumed}"
        f"{design.overlap:.2g} test examples for each other example."
    )
    if design.test_sets < len(design.seeds):
        yield "Runs on the same test set were averaged first."
