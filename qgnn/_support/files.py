"""Write files so that a failure or a kill leaves the old one whole."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qgnn._support.inputs import PathLike, allow_updates, refuse_input

_NO_ROOM = errno.ENOSPC, errno.EDQUOT, errno.EFBIG


class DiskFullError(OSError):
    """A file could not be written for lack of room. The message names the file."""


def absolute(path: PathLike) -> str:
    """Return the text that finds the same file from any working directory."""
    return str(Path(path).expanduser().resolve())


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` once the block succeeds."""
    given = Path(path).expanduser()
    if given.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file to write.")
    refuse_input(path)
    with naming_a_full_disk(path):
        if given.exists() and not given.is_file():
            # A device or a pipe, such as /dev/stdout, must be written to and not replaced.
            yield given
            return
        target = given.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.part")
        try:
            yield scratch
            with scratch.open("rb+") as file:
                os.fsync(file.fileno())
            scratch.replace(target)
        finally:
            scratch.unlink(missing_ok=True)
    allow_updates(target)


@contextmanager
def naming_a_full_disk(path: PathLike) -> Iterator[None]:
    """The system's error for a full disk names no file, and libraries wrap it in their own."""
    try:
        yield
    except Exception as error:
        if (cause := lack_of_room(error)) is None:
            raise
        if not isinstance(cause, DiskFullError):
            cause = _named(cause, path)
        raise cause from None


def lack_of_room(error: BaseException | None) -> OSError | None:
    """Return the error for a full disk that led to ``error``. One that names its file is best."""
    causes = []
    while error is not None:
        if isinstance(error, OSError) and error.errno in _NO_ROOM:
            causes.append(error)
        error = error.__cause__ or error.__context__
    return min(causes, key=lambda cause: not isinstance(cause, DiskFullError), default=None)


def _named(cause: OSError, path: PathLike) -> DiskFullError:
    named = DiskFullError(
        f"{path} cannot be written: {cause.strerror}. Free some space, or write to another disk."
    )
    named.errno = cause.errno
    return named
