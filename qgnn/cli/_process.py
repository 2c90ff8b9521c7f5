"""What a command changes in its process. All is undone, since a program may call ``main``."""

import io
import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch.utilities.seed import isolate_rng

from qgnn._support.files import lack_of_room
from qgnn.cli._threads import threads_by_size
from qgnn.training._trainer import quiet_lightning

# The loggers that commands configure.
_LOGGERS = ("qgnn.backends", "optuna")


@contextmanager
def command_settings(torch_was_imported: bool) -> Iterator[None]:
    with (
        warnings.catch_warnings(),
        _restoring_loggers(),
        restoring_environment(),
        _escaping_unprintable_characters(),
        _without_tracebacks_of_a_full_disk(),
        isolate_rng(include_cuda=False),
        quiet_lightning(),
        threads_by_size(torch_was_imported),
    ):
        yield


@contextmanager
def _escaping_unprintable_characters() -> Iterator[None]:
    """On Windows, output that goes to a file or a pipe is in a code page that lacks most names."""
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream.errors != "strict":
        yield
        return
    stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        stream.reconfigure(errors="strict")


@contextmanager
def _without_tracebacks_of_a_full_disk() -> Iterator[None]:
    """TensorBoard's thread would print its error, which it also hands on to the main thread."""
    before = threading.excepthook

    def report(failure: threading.ExceptHookArgs) -> None:
        if lack_of_room(failure.exc_value) is None:
            before(failure)

    threading.excepthook = report
    try:
        yield
    finally:
        threading.excepthook = before


@contextmanager
def _restoring_loggers() -> Iterator[None]:
    loggers = map(logging.getLogger, _LOGGERS)
    before = {log: (log.level, list(log.handlers), log.propagate) for log in loggers}
    try:
        yield
    finally:
        for logger, (level, handlers, propagate) in before.items():
            logger.setLevel(level)
            logger.handlers, logger.propagate = handlers, propagate


@contextmanager
def restoring_environment() -> Iterator[None]:
    """Lightning leaves its seed in the environment, where a later run would pick it up."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - os.environ.items())
