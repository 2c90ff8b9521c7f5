"""The record of finished works, from which an interrupted command resumes.

Each work has files of its own, so commands that share a folder need no lock.
"""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path

from qgnn._support.files import replacing
from qgnn._support.inputs import allow_updates
from qgnn.cli._runner.work import WEIGHTS, Result

VERSION = 1


@dataclass(frozen=True)
class Finished:
    """``weights`` is the digest of the file beside the record, if the work returned any."""

    key: str
    result: Result
    seconds: float
    weights: str | None


class Results:
    """Holds on to all that it has seen, since another command may clear the folder at any time."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._seen: dict[str, Finished] = {}
        self.n_reused = 0

    def find(self, key: str) -> Finished | None:
        if key not in self._seen and (content := _read(path := self._path(key))) is not None:
            self._seen[key] = _parsed(content, key, path)
            self.n_reused += 1
        return self._seen.get(key)

    def store(self, key: str, result: Result, seconds: float) -> None:
        weights, path = result.get(WEIGHTS), self._path(key)
        values = {name: value for name, value in result.items() if name != WEIGHTS}
        # A fresh result must be the same as one that is read back, which has no tuples.
        values = json.loads(json.dumps(values))
        finished = Finished(key, values, seconds, None if weights is None else _digest(weights))
        if weights is not None:
            _write(self._weights_path(finished), weights)
        fields = asdict(finished)
        record = {"version": VERSION, "digest": _digest(json.dumps(fields).encode()), **fields}
        _write(path, json.dumps(record).encode())
        self._seen[key] = finished

    def weights(self, finished: Finished) -> bytes | None:
        """Return None if the file has gone."""
        content = _read(path := self._weights_path(finished))
        if content is not None and _digest(content) != finished.weights:
            raise _damaged(path)
        return content

    def clear(self) -> None:
        for key, finished in self._seen.items():
            self._path(key).unlink(missing_ok=True)
            if finished.weights:
                self._weights_path(finished).unlink(missing_ok=True)
        self._seen.clear()
        with suppress(OSError):
            self._folder.rmdir()

    def _path(self, key: str) -> Path:
        return self._folder / f"{key}.json"

    def _weights_path(self, finished: Finished) -> Path:
        # Two commands may both run a work, and its bytes need not be equal.
        return self._folder / f"{finished.key}.{finished.weights}.weights"


def _parsed(content: bytes, key: str, path: Path) -> Finished:
    version = VERSION
    with suppress(ValueError, TypeError, KeyError, AttributeError):
        fields = json.loads(content)
        version = int(fields.pop("version"))
        is_whole = fields.pop("digest") == _digest(json.dumps(fields).encode())
        if version == VERSION and is_whole and fields["key"] == key:
            return Finished(**fields)
    if version > VERSION:
        raise ValueError(
            f"{path} has version {version}, and this release reads up to {VERSION}. Upgrade qgnn, "
            "or delete the file."
        )
    raise _damaged(path)


def _damaged(path: Path) -> ValueError:
    return ValueError(f"{path} is damaged. Delete it, and its run is trained again.")


def _read(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None


def _write(path: Path, content: bytes) -> None:
    allow_updates(path)
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
