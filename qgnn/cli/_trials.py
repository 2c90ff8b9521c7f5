"""The record of a search's finished trials, from which ``qgnn tune`` resumes."""

import json
from pathlib import Path
from typing import Any

from optuna.storages.journal import JournalFileBackend, JournalFileOpenLock, JournalStorage

from qgnn._support.files import naming_a_full_disk


class _TrialsFile(JournalFileBackend):
    def __init__(self, path: Path) -> None:
        # The default lock is a symbolic link, which Windows allows only to administrators.
        super().__init__(str(path), JournalFileOpenLock(str(path)))
        self._path = path

    def append_logs(self, logs: list[dict[str, Any]]) -> None:
        with naming_a_full_disk(self._path):
            super().append_logs(logs)


def trials_in(path: Path) -> JournalStorage:
    with naming_a_full_disk(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        file = _TrialsFile(path)
    # Optuna passes over a last line that is cut short, and then appends to it.
    for number, line in enumerate(path.read_bytes().splitlines(keepends=True), 1):
        if not _is_whole(line):
            raise ValueError(
                f"{path} is damaged in line {number}. Remove that line and all after it, which "
                "keeps the earlier trials, or pass another --out."
            )
    try:
        return JournalStorage(file)
    except (AssertionError, LookupError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged. Delete it, or pass another --out.") from error


def _is_whole(line: bytes) -> bool:
    try:
        return line.endswith(b"\n") and isinstance(json.loads(line), dict)
    except ValueError:
        return False
