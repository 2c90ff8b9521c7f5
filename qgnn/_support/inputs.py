"""Keep a command from replacing any file that it reads.

A file can be named by a flag, a config, a checkpoint or a user's own code, and through a link or in
another letter case. So Python's audit hook reports each file that is opened for reading, and files
are compared by identity. Outside ``protecting_inputs``, nothing here has any effect.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cache
from typing import Any

PathLike = str | os.PathLike[str]


@dataclass
class Files:
    """The files of one command, by their absolute paths.

    Attributes:
        outputs: What the command is going to write.
        updated: What it both reads and writes by design, such as the checkpoint that it resumes.
    """

    inputs: set[str] = field(default_factory=set)
    outputs: list[str] = field(default_factory=list)
    updated: set[str] = field(default_factory=set)


_CURRENT: ContextVar[Files | None] = ContextVar("files", default=None)


@contextmanager
def protecting_inputs(files: Files | None = None) -> Iterator[None]:
    """A worker passes the ``known_files`` of its command."""
    _watch_opened_files()
    token = _CURRENT.set(files or Files())
    try:
        yield
    finally:
        _CURRENT.reset(token)


def known_files() -> Files:
    files = _CURRENT.get() or Files()
    return Files(set(files.inputs), list(files.outputs), set(files.updated))


def protect(path: PathLike) -> None:
    """Count ``path`` as an input, and refuse at once if the command is going to write it."""
    if files := _CURRENT.get():
        files.inputs.add(path := _absolute(path))
        if _is_among(path, files.outputs):
            refuse_input(path)


def protect_named(settings: Any) -> None:
    """Protect each file that a config names. It may be read later, or by compiled code."""
    if isinstance(settings, dict):
        protect_named([value for key, value in settings.items() if key != "trained_on"])
    elif isinstance(settings, list):
        for value in settings:
            protect_named(value)
    elif isinstance(settings, str) and os.path.isfile(os.path.expanduser(settings)):
        protect(settings)


def reserve(path: PathLike) -> None:
    """Announce an output, so that a clash with an input shows before the work is done."""
    if files := _CURRENT.get():
        refuse_input(path)
        if _is_among(_written_as(path), files.outputs):
            raise ValueError(f"{path} is already an output of this command. Name another file.")
        files.outputs.append(_written_as(path))


def allow_updates(path: PathLike) -> None:
    if files := _CURRENT.get():
        files.updated.add(_written_as(path))


def is_input(path: PathLike) -> bool:
    files, path = _CURRENT.get(), _written_as(path)
    if files is None or _is_among(path, files.updated):
        return False
    return _is_among(path, files.inputs)


def refuse_input(path: PathLike) -> None:
    if is_input(path):
        raise ValueError(
            f"{path} is already an input of this command, and is not replaced. Name another output."
        )


def _absolute(path: PathLike) -> str:
    # Not abspath, which would shorten link/.. to the wrong folder.
    path = os.path.expanduser(os.fsdecode(path))
    return path if os.path.isabs(path) else os.path.join(os.getcwd(), path)


def _written_as(path: PathLike) -> str:
    """Return the file that writing replaces. ``m.csv/`` and ``absent/../m.csv`` are ``m.csv``."""
    return os.path.realpath(_absolute(path))


def _is_among(path: str, others: Iterable[str]) -> bool:
    if not os.path.exists(path):
        name = os.path.basename(path)
        namesakes = (other for other in others if os.path.basename(other) == name)
        return os.path.realpath(path) in map(os.path.realpath, namesakes)
    # A terminal or a pipe is written to and not replaced.
    return os.path.isfile(path) and any(
        os.path.exists(other) and os.path.samefile(path, other) for other in others
    )


@cache
def _watch_opened_files() -> None:
    """Add the hook once, since Python cannot remove it."""

    def on_event(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open":
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                protect(path)

    sys.addaudithook(on_event)
