"""A file that is being read: its bytes, its text, and what the caller has said about it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TypeAlias

from qgnn._support.checks import check_choice
from qgnn._support.files import PathLike
from qgnn._support.messages import Message
from qgnn.data._read.text import composed, decode, listed, read_bytes
from qgnn.data._targets import check_task

Missing: TypeAlias = str | float | bool | Sequence[str | float] | None
_HEAD = 20_000


@dataclass(frozen=True)
class Options:
    """The arguments of the public readers that a format's reader may need."""

    format: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    comments: str | None = None
    source: str | int | None = None
    target: str | int | None = None
    weight: str | int | bool | None = None
    select: str | int | None = None
    split: int = 0
    drop_missing: bool = False
    missing: Missing = None
    task: str | None = None
    bounds: str | None = None
    label_separator: str | None = None
    # Every column that the caller has given, in whatever role.
    columns: tuple[object, ...] = ()
    # Those among them that hold labels.
    labels: tuple[str | int, ...] = ()
    # Those that hold the edges' labels, as the caller gave them.
    edge_label: str | int | Sequence[str | int] | None = None

    def __post_init__(self) -> None:
        check_task(self.task)
        check_choice("bounds", self.bounds, (None, "drop", "keep"))
        if self.missing is True:
            raise ValueError("missing is True. Pass the text that marks a gap, such as 'n.d.'.")

    @property
    def gaps(self) -> list[str]:
        """The texts that the caller has declared to mean a missing value."""
        if self.missing is None or self.missing is False:
            return []
        is_one = isinstance(self.missing, str | int | float)
        return [str(mark).strip() for mark in ([self.missing] if is_one else self.missing)]  # type: ignore[union-attr]


class Source:
    def __init__(self, path: PathLike, options: Options, of_nodes: bool = False) -> None:
        self.name, self.options, self.of_nodes = str(path), options, of_nodes
        self.content = read_bytes(path)

    @cached_property
    def text(self) -> str:
        text, self.content = decode(self.content, self.name, self.options.encoding), b""
        return text

    def ends_in(self, *suffixes: str) -> bool:
        """A last suffix such as ``.gz`` or ``.txt`` may follow."""
        return not set(suffixes).isdisjoint(Path(self.name.lower()).suffixes[-2:])

    def has(self, pattern: str) -> bool:
        """Search the start of the text, in any letter case."""
        return bool(re.search(pattern, self.text[:_HEAD], re.I | re.M))

    def error_at(self, line: int, problem: str) -> ValueError:
        return ValueError(f"{self.name}, line {line}: " + problem)

    def selected(self, names: list[str], kind: str) -> str | None:
        """Return the sheet, array or graph that ``select`` gives by name or by number from 1."""
        wanted = self.options.select
        by_spelling = {composed(name): name for name in names}
        if wanted is None or composed(str(wanted)) in by_spelling:
            return None if wanted is None else by_spelling[composed(str(wanted))]
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        raise ValueError(
            f"{self.name} has no {kind} {wanted!r}. "
            + Message("Set `select` to one of {}.", listed(names))
        )
