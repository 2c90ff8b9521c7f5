"""What the caller has said about a file."""

from dataclasses import dataclass

from qgnn._files import PathLike
from qgnn.data._read.table import Table, key_of, parse_table
from qgnn.data._read.text import decode, read_bytes

WEIGHT_KEYS = ("weight", "weights", "edgeweight", "w", "wt", "strength", "value")


@dataclass(frozen=True)
class Options:
    format: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    comments: str | None = None
    source: str | int | None = None
    target: str | int | None = None
    weight: str | int | bool | None = None

    def table(self, path: PathLike, content: bytes | None = None) -> Table:
        text = decode(read_bytes(path) if content is None else content, str(path), self.encoding)
        return parse_table(text, str(path), self.delimiter, self.comments)

    def weight_key(self, present: set[str], name: str) -> str | None:
        """Return which of the edge attributes that are ``present`` is the weight."""
        by_key = {key_of(key): key for key in sorted(present)}
        if isinstance(self.weight, str) and key_of(self.weight) not in by_key:
            raise ValueError(
                f"{name} has no edge attribute {self.weight!r}. Set weight to one of "
                f"{sorted(present)}."
            )
        wanted = (key_of(self.weight),) if isinstance(self.weight, str) else WEIGHT_KEYS
        return (
            None if self.weight is False else next((by_key[k] for k in wanted if k in by_key), None)
        )
