"""Warn about numeric columns that would distort distances, and standardise columns."""

from collections.abc import Sequence

import numpy as np
from torch_geometric.data import Data

from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._read.label_kinds import MOST_CLASSES
from qgnn.data._read.text import shown

_MAX_SCALE_RATIO = 50
_FEWEST_ROWS = 8


def standardised(values: np.ndarray) -> np.ndarray:
    mean, spread = moments(values)
    return (values - mean) / spread


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's mean and standard deviation, or 1 for that of a constant column."""
    values = values.astype(float)
    is_constant = (values == values[0]).all(0)
    return np.where(is_constant, values[0], values.mean(0)), np.where(is_constant, 1, values.std(0))


def like_classes(values: np.ndarray) -> list[int]:
    """Return the columns with a few whole numbers, last first, since classes often come last."""
    whole = np.flatnonzero((values % 1 == 0).all(0))[::-1].tolist()
    most = min(MOST_CLASSES, len(values) / 2)
    return [column for column in whole if 1 < len(np.unique(values[:, column])) <= most]


def counted_labels(data: Data) -> list[str]:
    """Return the summary's count of classes or targets, if there are any."""
    if "class_names" in data:
        return [f"{len(data.class_names)} classes"]
    count = len(data.get("target_names", ()))
    noun = "targets" if count > 1 else "target"
    return [f"{count} {noun}"] if count else []


def warn_about_columns(
    values: np.ndarray,
    titles: Sequence[str],
    name: str,
    *,
    scales: str | None,
    roles: Sequence[str],
) -> list[str]:
    """Warn about suspect columns, and return the summary's notes on them.

    Args:
        scales: Whether the columns' ``"ranges"`` matter, as for distances, or their ``"sizes"``.
        roles: Which of ``features``, ``node_id`` and ``label`` the caller has not given.
    """
    found = []
    if values.ndim == 2 and values.shape[1] > 1 and len(values) > 2:
        found = _misplaced(values, titles, roles) + _out_of_scale(values, titles, scales)
    for finding, remedy in found:
        warn(f"{name}: {finding}. " + remedy + ".")
    return [finding for finding, _ in found]


def _misplaced(
    values: np.ndarray, titles: Sequence[str], roles: Sequence[str]
) -> list[tuple[str, str]]:
    """Return a finding and its remedy for each column that looks like row numbers or classes."""
    if len(values) < _FEWEST_ROWS or not roles:
        return []
    found: list[tuple[str, str]] = []
    most_classes = min(MOST_CLASSES, len(values) / 4)
    is_whole = (values % 1 == 0).all(0)
    is_binary = ((values == 0) | (values == 1)).all(0)
    stands_out = np.where(is_whole.mean() <= 0.5, is_whole, ~is_binary & (is_binary.mean() > 0.6))
    for column in np.flatnonzero(is_whole).tolist():
        title, entries = shown(titles[column]), values[:, column]
        name = int(title) if title.isdecimal() and title[0] != "0" else title
        steps = np.diff(entries)
        if (steps > 0).all() and (steps == 1).mean() > 0.8:
            remedy = Message("Pass `node_id={!r}`, or pass `features`", name)
            remedy = remedy if "node_id" in roles else Message("Pass `features`")
            found.append((f"column {title} looks like row numbers", remedy))
        is_outer = column in (0, len(titles) - 1) and stands_out[column]
        if "label" in roles and is_outer and 1 < len(np.unique(entries)) <= most_classes:
            remedy = Message("Pass `label={!r}`, or `label=False` if it holds measurements", name)
            found.append((f"column {title} looks like classes", remedy))
    return found[:4]


def _out_of_scale(
    values: np.ndarray, titles: Sequence[str], scales: str | None
) -> list[tuple[str, str]]:
    """Return a finding and its remedy if one column's scale dominates the others."""
    highest, lowest = values.max(0).astype(float), values.min(0).astype(float)
    sizes = highest - lowest if scales == "ranges" else np.maximum(highest, -lowest)
    order = [column for column in sizes.argsort() if highest[column] > lowest[column]]
    if not (scales and order):
        return []
    # Compare with the median column, since a few nearly empty columns do no harm.
    middle, largest = order[(len(order) - 1) // 2], order[-1]
    if (ratio := sizes[largest] / sizes[middle]) < _MAX_SCALE_RATIO:
        return []
    finding = (
        f"column {shown(titles[largest])} is {ratio:,.0f} times as large as column "
        f"{shown(titles[middle])}, and will drown it"
    )
    return [(finding, Message("Pass `standardize=True` to give all columns the same scale"))]
