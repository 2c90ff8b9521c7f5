"""What a command changes in its process. All is undone, since a program may call ``main``."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning.pytorch.utilities.seed import isolate_rng

from qgnn.cli._threads import threads_by_size
from qgnn.training._trainer import quiet_lightning

# The loggers that commands configure.
_LOGGERS = ("qgnn.backends", "optuna")


@contextmanager
def command_settings(torch_was_imported: bool) -> Iterator[None]:
    with (
        warnings.catch_warnings(),
        _restoring_loggers(),
        _restoring_environment(),
        isolate_rng(include_cuda=False),
        quiet_lightning(),
        threads_by_size(torch_was_imported),
    ):
        yield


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
def _restoring_environment() -> Iterator[None]:
    """Lightning leaves its seed in the environment, where a later run would pick it up."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before.items() - os.environ.items())
