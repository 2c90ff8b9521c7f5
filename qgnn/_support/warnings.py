"""Warnings that point at the caller's line, and filters that last for one block."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_LIBRARIES = "qgnn.", "torch.", "pennylane.", "contextlib"


class ConvergenceWarning(UserWarning):
    """Warns that a solver stopped before it met its tolerance, so its result may be inaccurate."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def ignoring(*messages: str) -> Iterator[None]:
    """Ignore the warnings that start with one of these patterns.

    Unlike ``catch_warnings``, this keeps the filters that imports and callbacks add meanwhile.
    """
    before = list(warnings.filters)
    warnings.filterwarnings("ignore", message="|".join(f"(?:{text})" for text in messages))
    filters: Any = warnings.filters
    added = filters[0]
    try:
        yield
    finally:
        if added not in before and added in filters:
            filters.remove(added)


@contextmanager
def each_once() -> Iterator[None]:
    """Show each warning once. Python's own record of them is lost whenever a filter changes."""
    show, shown = warnings.showwarning, set[str]()

    def show_if_new(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            show(message, *args, **kwargs)

    warnings.showwarning = show_if_new
    try:
        yield
    finally:
        warnings.showwarning = show
