"""From a file to its bytes and its text, and from its text to what a message shows of it."""

import bz2
import codecs
import gzip
import lzma
import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from qgnn._support.files import PathLike
from qgnn._support.memory import memory_limit, require_memory
from qgnn._support.messages import Message, either
from qgnn._support.warnings import warn

# Parsed cells take several times the room of their text.
_GROWTH = 8
_MOST_SHOWN, _MOST_LISTED = 60, 12
_DECOMPRESSORS = {rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
AS_POINTS = either(
    "read the file as points",
    "pass `data.points=True` to a config without classes",
    "use qgnn cluster --points or qgnn reduce",
)
READ_AS_POINTS = either(
    "Read the file as points",
    "Pass `data.points=True` to a config without classes",
    "Use qgnn cluster --points or qgnn reduce",
)


def read_bytes(path: PathLike) -> bytes:
    """Return the decompressed content. The memory limit applies to its decompressed size."""
    file = Path(path).expanduser()
    if file.is_dir():
        raise FileNotFoundError(f"{path} is a folder. Pass a file.")
    if not file.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the name and the folder.")
    chunks, size = [], 0
    with file.open("rb") as raw:
        opener = next(
            (o for mark, o in _DECOMPRESSORS.items() if re.match(mark, raw.peek(8))), None
        )
        stream = opener(raw) if opener else raw  # type: ignore[operator]
        try:
            while chunk := stream.read(min(2**24, int(memory_limit()) + 1)):
                chunks.append(chunk)
                size += len(chunk)
                what = f"Reading {path}, which holds {size / 1e6:.0f} MB or more,"
                require_memory(_GROWTH * size, what, "Save it as NPZ")
        except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
            raise ValueError(
                f"{path} is damaged or cut short ({error}). Get a fresh copy."
            ) from error
    return b"".join(chunks)


def decode(content: bytes, name: str, encoding: str | None = None) -> str:
    """Return text whose lines end in a line feed."""
    marked = next((codec for mark, codec in _MARKS.items() if content.startswith(mark)), None)
    chosen = marked or encoding or _evident_encoding(content)
    try:
        text = content.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"{name}: {chosen!r} is not a known encoding. Try 'utf-8'.") from None
    except UnicodeDecodeError as error:
        line = len((content[: error.start] + b".").splitlines())
        problem = f"{name}, line {line}: the text is not {chosen or 'UTF-8'}"
        if not chosen and b"\0" in content[:4000]:
            raise ValueError(f"{name} is not in a known format. Save it as CSV.") from None
        if chosen or re.search(rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}", content):
            raise ValueError(
                f"{problem}. " + Message("Name its code page, as in `reader.encoding='cp1251'`.")
            ) from None
        if not content.decode(errors="ignore").isascii():
            raise ValueError(f"{problem}, though other parts are. Fix that line.") from None
        text = content.decode("cp1252")
        warn(
            f"{problem}, so it is read as Windows-1252. "
            + Message("If names look wrong, pass `reader.encoding`.")
        )
    if "\0" in text:
        raise ValueError(
            f"{name} is not text. " + Message("Save it as CSV, or pass `reader.encoding`.")
        )
    text = composed(text.replace("\r\n", "\n").replace("\r", "\n"))
    # Joining files leaves byte-order marks inside, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").rstrip("\x1a")


def composed(text: str) -> str:
    """An accent can be stored with its letter or after it, and the two look the same."""
    return unicodedata.normalize("NFC", text)


def look_alikes(names: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield an earlier name with each later one that seems to differ only by a typing mistake."""
    seen: dict[str, str] = {}
    for name in names:
        earlier = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().rstrip("."), name)
        if earlier != name:
            yield earlier, name


def _evident_encoding(content: bytes) -> str | None:
    head = content[:400]
    if head.count(0) > len(head) / 8:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w.-]+)", head)
    # Editors often save a file another way and leave its declaration as it was.
    if declared and not declared[1].lower().startswith(b"utf"):
        return declared[1].decode()
    return None


def shown(text: object) -> str:
    """Return text from a file, cut to a length that suits a message."""
    whole = str(text)
    return whole if len(whole) <= _MOST_SHOWN else f"{whole[: _MOST_SHOWN - 3]}..."


def listed(items: Sequence[object]) -> str:
    more = len(items) - _MOST_LISTED
    first = ", ".join(map(shown, items[:_MOST_LISTED]))
    return f"{first} and {more:,} more" if more > 0 else first


def left_out(kind: str, items: Sequence[object]) -> list[str]:
    """Return the summary's note on ``items``, if there are any."""
    return [f"{kind}(s) {listed(items)} left out"] if len(items) else []
