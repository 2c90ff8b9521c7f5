"""Messages that know which options they name, so that a command can show those as flags.

In a template an option stands in backticks, with or without a value::

    Message("{} has no header. Pass `header=False`, or `label={!r}`.", path, column)

A template is a literal. Whatever the user wrote goes in as a value, and so is never taken for an
option. ``+``, ``join`` and templates keep the parts of a message, but an f-string does not.
"""

import ast
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from string import Formatter
from typing import Any, Self, TypeAlias

_FORMATTER = Formatter()


@dataclass(frozen=True)
class Option:
    """An argument of the library.

    Attributes:
        name: A prefix, as in ``reader.encoding``, tells two arguments of one name apart.
        value: The value to pass, if there is a ``spelling``.
        spelling: The value as Python shows it, or None if only the name is meant.
    """

    name: str
    value: Any = None
    spelling: str | None = None

    def __str__(self) -> str:
        name = self.name.rpartition(".")[2]
        return name if self.spelling is None else f"{name}={self.spelling}"


@dataclass(frozen=True)
class Alternatives:
    """Words for Python, and others for a command, which takes the first that it has flags for."""

    in_python: str
    in_commands: tuple["Message", ...]

    def __str__(self) -> str:
        return str(self.in_python)


Part: TypeAlias = str | Option | Alternatives


class Message(str):
    """Text in Python's words that also holds its ``parts``. Each ``{}`` takes the next value."""

    parts: tuple[Part, ...]

    def __new__(cls, template: str, *values: Any) -> Self:
        parts: list[Part] = []
        remaining = iter(values)
        for number, piece in enumerate(template.split("`")):
            is_option = number % 2 == 1
            parts += [_option(piece, remaining)] if is_option else _filled(piece, remaining)
        return cls.of(parts)

    @classmethod
    def of(cls, parts: Iterable[Part]) -> Self:
        parts = tuple(parts)
        message = str.__new__(cls, "".join(map(str, parts)))
        message.parts = parts
        return message

    def __add__(self, other: str) -> str:
        return join("", (self, other)) if isinstance(other, str) else NotImplemented

    def __radd__(self, other: str) -> str:
        return join("", (other, self)) if isinstance(other, str) else NotImplemented

    def __reduce__(self) -> tuple[Any, ...]:
        return Message.of, (self.parts,)


def option(name: str) -> Message:
    """Return an option whose name is known only at run time."""
    return Message.of([Option(name)])


def either(in_python: str, *in_commands: str) -> Message:
    """Return a remedy that a command follows in another way. ``in_commands`` are templates."""
    return Message.of([Alternatives(in_python, tuple(map(Message, in_commands)))])


def join(separator: str, texts: Iterable[str]) -> str:
    """Like ``separator.join(texts)``. The result is a ``Message`` if any of the texts is."""
    texts = list(texts)
    if not any(isinstance(text, Message) for text in texts):
        return separator.join(texts)
    parts = [part for text in texts for part in (separator, *parts_of(text))]
    return Message.of(parts[1:])


def message_of(source: object) -> str:
    """Like ``str(source)``, but a message keeps its parts, also inside an error or a warning."""
    if isinstance(source, BaseException) and len(source.args) == 1:
        return source.args[0] if isinstance(source.args[0], Message) else str(source)
    return source if isinstance(source, Message) else str(source)


def parts_of(source: object) -> tuple[Part, ...]:
    text = message_of(source)
    return text.parts if isinstance(text, Message) else (text,)


def _filled(template: str, values: Iterator[Any]) -> Iterator[Part]:
    for text, field, spec, conversion in _FORMATTER.parse(template):
        yield text
        if field is not None:
            value = _FORMATTER.convert_field(next(values), conversion)
            yield from (format(value, spec),) if spec else parts_of(value)


def _option(template: str, values: Iterator[Any]) -> Option:
    name, _, spelling = template.partition("=")
    if not spelling:
        return Option(name)
    if spelling.startswith("{"):
        value = next(values)
        return Option(name, value, spelling.format(value))
    return Option(name, ast.literal_eval(spelling), spelling)


DEFAULT_SIMULATOR = either("the default Simulator", "`backend='simulator'`")
LARGEST_COMPONENT = either("PyG's LargestConnectedComponents", "`largest_component`")


def plural(count: float, noun: str) -> str:
    """Return a count with its noun, such as "1 run" or "2,708 nodes"."""
    return f"{count:,} {noun}" if count == 1 else f"{count:,} {noun}s"
