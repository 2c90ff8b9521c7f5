"""The files of a data set, in a folder or an archive. Nothing is extracted to disk."""

import gzip
import io
import tarfile
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from qgnn._support.memory import memory_limit, require_memory
from qgnn.data._read.numbers import numbers
from qgnn.data._read.source import Options
from qgnn.data._read.table import Table, is_number, parse_table
from qgnn.data._read.text import decode

Members = dict[str, Callable[[], Any]]
# A data set's files lie at most this deep: NAME/split/scaffold/train.csv.
_DEPTH = 4
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile, tarfile.TarError)


class Folder:
    """A data set's files. ``members`` maps each relative path, less any ``.gz``, to its opener."""

    def __init__(self, name: str, members: Members, options: Options) -> None:
        self.name, self.options = name, options
        self.members = {
            path.removesuffix(".gz"): opener
            for path, opener in sorted(members.items(), reverse=True)
            # macOS adds a hidden companion of each file to an archive.
            if not Path(path).name.startswith("._")
        }

    def table(self, member: str) -> Table:
        """Return a file's cells. These formats have no header, so one that was added is dropped."""
        name, options = f"{self.name}/{member}", self.options
        table = parse_table(self.text(member), name, options.delimiter, options.comments or "")
        is_header = not any(map(is_number, table.cells[0])) and len(table) > 1
        return table.rows(slice(int(is_header and all(map(is_number, table.cells[1]))), None))

    def numbers(self, member: str, rows: int | None = None, of: str = "") -> np.ndarray:
        """Return ``[rows, columns]``. ``rows`` is the expected count of ``of``, such as "nodes"."""
        text = self.text(member)
        try:
            with warnings.catch_warnings(action="ignore"):
                values = np.loadtxt(io.StringIO(text), comments="# ", delimiter=",", ndmin=2)
        except ValueError:
            values = np.full((1, 1), np.nan)
        if not np.isfinite(values).all() or self.options.delimiter:
            # This is slower, but knows other spellings and names the line of a mistake.
            table = self.table(member)
            values = numbers(table, range(table.cells.shape[1]), self.options.decimal)
        self.check_rows(member, len(values), rows, of)
        return values

    def whole_numbers(self, member: str, rows: int | None = None, of: str = "") -> np.ndarray:
        values = self.numbers(member, rows, of)
        if (is_wrong := (values % 1 != 0) | (abs(values) > 2**53)).any():
            raise self.damaged(
                member, f"holds {values[is_wrong][0]:g}, which is not a whole number"
            )
        return values.astype(np.int64)

    def columns(self, member: str, count: int) -> np.ndarray:
        """Return ``[count, rows]`` of a file that must have so many columns of whole numbers."""
        values = self.whole_numbers(member)
        if len(values) and values.shape[1] != count:
            raise self.damaged(member, f"has {values.shape[1]} numbers in a row, not {count}")
        return values.reshape(-1, count).T

    def check_rows(self, member: str, found: int, rows: int | None, of: str) -> None:
        if rows is not None and found != rows:
            raise self.damaged(member, f"has {found:,} rows, and there are {rows:,} {of}")

    def damaged(self, member: str, problem: str) -> ValueError:
        return ValueError(
            f"The files in {self.name} are damaged: {member} {problem}. Fix that file, or "
            "download the data set again."
        )

    def text(self, member: str) -> str:
        if member not in self.members:
            raise self.damaged(member, "is missing")
        try:
            with self.members[member]() as stream:
                content = self._within_limit(stream, member)
            if content.startswith(b"\x1f\x8b"):
                content = self._within_limit(gzip.GzipFile(fileobj=io.BytesIO(content)), member)
        except _DAMAGE as error:
            raise self.damaged(member, f"cannot be decompressed ({error})") from error
        return decode(content, f"{self.name}/{member}", self.options.encoding)

    def _within_limit(self, stream: IO[bytes] | gzip.GzipFile, member: str) -> bytes:
        chunks, size = [], 0
        while chunk := stream.read(min(2**24, int(memory_limit()) + 1)):
            chunks.append(chunk)
            size += len(chunk)
            require_memory(8 * size, f"Reading {member} in {self.name}", "Split the data set")
        return b"".join(chunks)


@contextmanager
def opened(path: Path, options: Options) -> Iterator[Folder | None]:
    """Open a folder or an archive. Yield None for any other file."""
    with ExitStack() as stack:
        try:
            members = _files_in(path) if path.is_dir() else _files_in_archive(path, stack)
        except _DAMAGE as error:
            raise ValueError(
                f"{path} is damaged or cut short ({error}). Get a fresh copy."
            ) from error
        yield None if members is None else Folder(str(path), members, options)


def _files_in(folder: Path) -> Members:
    found = (file for depth in range(_DEPTH) for file in folder.glob("*/" * depth + "*"))
    return {
        file.relative_to(folder).as_posix(): partial(file.open, "rb")
        for file in found
        if file.is_file()
    }


def _files_in_archive(path: Path, stack: ExitStack) -> Members | None:
    if not {".tar", ".tgz"}.isdisjoint(path.suffixes[-2:]):
        tar = stack.enter_context(tarfile.open(path))  # noqa: SIM115
        return {each.name: partial(tar.extractfile, each) for each in tar if each.isfile()}
    with path.open("rb") as file:
        if file.read(4) != b"PK\x03\x04":
            return None
    archive = stack.enter_context(zipfile.ZipFile(path))
    names = archive.namelist()
    is_workbook = "xl/workbook.xml" in names
    return None if is_workbook else {name: partial(archive.open, name) for name in names}
