"""Do works in order, and keep each result on disk."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol, Self

from qgnn._support.files import replacing
from qgnn._support.inputs import allow_updates


class Work(Protocol):
    key: str
    kind: str

    def __call__(self) -> dict[str, Any]: ...


def default_jobs() -> int:
    return 1


class Runner:
    def __init__(
        self, title: str, folder: Path, jobs: int | None = None, cluster: str | None = None
    ) -> None:
        self._folder, self._seen = folder, set[Path]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        pass

    def finished(self, work: Work) -> bool:
        return self._path(work, "json").is_file()

    def expect(self, kind: str, count: int) -> None:
        pass

    def run(self, works: Sequence[Work]) -> list[dict[str, Any]]:
        for work in works:
            if not self.finished(work):
                result = work()
                with replacing(self._path(work, "weights")) as scratch:
                    scratch.write_bytes(result.pop("weights", b""))
                with replacing(self._path(work, "json")) as scratch:
                    scratch.write_text(json.dumps(result))
        return [json.loads(self._path(work, "json").read_text()) for work in works]

    def weights(self, work: Work) -> bytes:
        return self._path(work, "weights").read_bytes()

    def clear(self) -> None:
        for path in self._seen:
            path.unlink(missing_ok=True)

    def _path(self, work: Work, suffix: str) -> Path:
        self._seen.add(path := self._folder / f"{work.key}.{suffix}")
        allow_updates(path)
        return path
