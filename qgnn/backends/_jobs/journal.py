"""The record of every job, which all processes that share a budget read and write.

It is an SQLite file, so a write is whole or absent whenever a process dies. A job passes through

    planned → sending → queued → done → used,

or ends as ``failed`` if it was billed without a result, or as ``doubtful`` if nobody knows whether
it reached the provider. A job that certainly cost nothing is deleted. One whose submission failed,
and that no search has shown, is ``unseen`` and counts nothing until it has been looked for again.
"""

import os
import shutil
import socket
import sqlite3
import tempfile
import uuid
import weakref
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import psutil
from torch.utils.data import get_worker_info

from qgnn._support.files import PathLike
from qgnn._support.random import process_key
from qgnn._support.snapshot import Restorable
from qgnn.backends._jobs.counts import Counts, compressed, decompressed
from qgnn.backends._usage import Bill

Decoded = TypeVar("Decoded")
VERSION = 1
_APPLICATION = int.from_bytes(b"qgnn")
_TABLES = (
    """CREATE TABLE jobs (
        number INTEGER PRIMARY KEY AUTOINCREMENT, key TEXT, seed INTEGER, state TEXT, tag TEXT,
        job_id TEXT, circuits REAL, shots INTEGER, seconds REAL,
        run TEXT, host TEXT, pid INTEGER, lane TEXT)""",
    "CREATE TABLE counts (number INTEGER PRIMARY KEY, arrays BLOB)",
    "CREATE TABLE circuits (key BLOB PRIMARY KEY, qpy BLOB)",
    "CREATE TABLE pickups (number INTEGER, run TEXT, PRIMARY KEY (number, run))",
)
# Earlier releases neither make nor read these tables, so they need no new version. The second is
# empty, and marks a journal that such a release has begun.
_PENDING = "CREATE TABLE IF NOT EXISTS pending_charges (number INTEGER PRIMARY KEY, provider TEXT)"
_BEGUN_EARLIER = "CREATE TABLE begun_before_0_4 (unused)"
_RECORD = "number, key, seed, state, tag, job_id, circuits, shots, seconds"
_INSERT = f"INSERT INTO jobs VALUES (NULL{', ?' * 12})"
_SUM = "SELECT TOTAL(circuits), TOTAL(shots), TOTAL(seconds) FROM jobs WHERE state IN"
_BILLED, _HELD = "('queued', 'done', 'used', 'failed')", "('planned', 'sending', 'doubtful')"
_NOT_OF_OTHER_WORKS = "(run = ? OR run NOT GLOB ?)"
_LOCK_SECONDS = 120


@dataclass(eq=False)
class JobRecord:
    """One purchase of a job. ``handle`` is the provider's own object for it."""

    number: int
    key: str
    seed: int
    state: str
    tag: str
    job_id: str | None
    bill: Bill
    handle: Any = None
    counts: list[Counts] | None = None
    may_have_duplicates: bool = True

    @property
    def n_bytes(self) -> int:
        return sum(2 * each.times.nbytes + each.outcomes.nbytes for each in self.counts or ())


class Part(NamedTuple):
    """One of the works that a command runs in ``n_workers`` processes at once.

    It is a run of its own in the journal, and keeps that name when it is tried again.
    """

    command: str
    work: str
    n_workers: int


class Journal(Restorable):
    """Without a ``path`` it is a temporary file, which records spending but no counts.

    A ``part`` picks up no job of the command's other works, and does not count them as its usage.
    """

    def __init__(
        self, path: PathLike | None, part: Part | None = None, is_persistent: bool = True
    ) -> None:
        self.is_persistent, self._billed = is_persistent and path is not None, Bill()
        # Forked and pickled copies are of the same run, and a script that starts again is not.
        self._run = f"{part.command}/{part.work}" if part else uuid.uuid4().hex
        self._maker, self.part = os.getpid(), part
        self._earlier: dict[str, tuple[tuple[Any, ...], ...]] = {}
        self._pending: dict[int, tuple[str, JobRecord]] = {}
        if path is None:
            self._start_temporary()
            return
        self.path = Path(path).expanduser().resolve()
        if self.path.is_dir():
            raise IsADirectoryError(f"{path} is a folder; give the journal the name of a file.")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        self._open()

    @property
    def is_shared(self) -> bool:
        """Whether the other processes of a distributed job write to this file too."""
        return self.is_persistent or self._maker != (
            os.getppid() if get_worker_info() else os.getpid()
        )

    def mark_for(self, command: str) -> None:
        """Leave a mark by which the command's workers tell this file from one of the same name."""
        with self._transaction() as db:
            db.execute("INSERT OR IGNORE INTO pickups VALUES (0, ?)", (command,))

    def is_marked_for(self, command: str) -> bool:
        with self._transaction(writes=False) as db:
            find = "SELECT 1 FROM pickups WHERE number = 0 AND run = ?", (command,)
            return bool(db.execute(*find).fetchone())

    @contextmanager
    def moved_to(self, path: Path) -> Iterator[None]:
        """Keep a temporary journal where other machines see it. One that is there is adopted."""
        own = self.path
        if not path.exists():
            shutil.copyfile(own, path)
        self.path = path
        try:
            yield
        finally:
            self.path = own
            shutil.copyfile(path, own)

    def billed(self) -> Bill:
        """Return what has been charged. A DataLoader's worker counts itself and its parent only."""
        with self._transaction(writes=False) as db:
            if self.part:
                return Bill(*db.execute(f"{_SUM} {_BILLED} AND run = ?", (self._run,)).fetchone())
            if os.getpid() == self._maker:
                self._billed = Bill(*db.execute(f"{_SUM} {_BILLED}").fetchone())
                return self._billed
            unless = "AND (run != ? OR pid IN (?, ?))", (self._run, self._maker, os.getpid())
            return Bill(*db.execute(f"{_SUM} {_BILLED} {unless[0]}", unless[1]).fetchone())

    def totals(self) -> tuple[Bill, Bill]:
        """Return what all processes have been charged, and what is set aside for their jobs."""
        with self._transaction(writes=False) as db:
            return _totals(db)

    def reserve(
        self, jobs: Sequence[tuple[str, int, Bill]], check: Callable[[Bill, Bill], None]
    ) -> list[JobRecord]:
        """Plan jobs by key, seed and bill, unless ``check(billed, held)`` raises."""
        with self._transaction() as db:
            check(*_totals(db))
            return [
                self._insert(db, (key, seed, "planned", f"qgnn-{uuid.uuid4().hex}", None, *bill))
                for key, seed, bill in jobs
            ]

    def duplicate_of(self, record: JobRecord, job_id: str | None) -> JobRecord:
        """Return the record of another job with the same tag. It is billed, and never used."""
        find = f"SELECT {_RECORD} FROM jobs WHERE tag = ? AND job_id = ?", (record.tag, job_id)
        with self._transaction() as db:
            if row := db.execute(*find).fetchone():
                return _record_of(row)
            fields = record.key, record.seed, "failed", record.tag, job_id, *record.bill
            return self._insert(db, fields)

    def unseen(self, keys: Collection[str]) -> list[JobRecord]:
        with self._transaction(writes=False) as db:
            rows = db.execute(
                f"SELECT {_RECORD} FROM jobs WHERE state = 'unseen' AND {_NOT_OF_OTHER_WORKS}",
                (self._run, self._runs_of_command),
            ).fetchall()
        return [record for record in map(_record_of, rows) if record.key in keys]

    def has_other_job(self, record: JobRecord, job_id: str | None) -> bool:
        """Whether another job that this run has sent or picked up has this id.

        The remaining jobs may be those of another provider.
        """
        find = (
            "SELECT 1 FROM jobs WHERE job_id = ? AND tag != ? "
            "AND (run = ? OR number IN (SELECT number FROM pickups WHERE run = ?))"
        )
        with self._transaction(writes=False) as db:
            return bool(db.execute(find, (job_id, record.tag, self._run, self._run)).fetchone())

    def update(
        self, records: Sequence[JobRecord], state: str, pending_with: str | None = None
    ) -> None:
        """Write down that ``records`` are in ``state``, with all that they hold.

        ``pending_with`` names a provider that has yet to give its final charge for them.
        """
        with self._transaction() as db:
            for record in records:
                db.execute(
                    "UPDATE jobs SET state = ?, job_id = ?, circuits = ?, shots = ?, seconds = ? "
                    "WHERE number = ?",
                    (state, record.job_id, *record.bill, record.number),
                )
                if self.is_persistent and state == "done" and record.counts is not None:
                    db.execute(
                        "REPLACE INTO counts VALUES (?, ?)",
                        (record.number, compressed(record.counts)),
                    )
                if pending_with is not None:
                    row = record.number, pending_with
                    db.execute("REPLACE INTO pending_charges VALUES (?, ?)", row)
        for record in records:
            record.state = state
            if pending_with is not None:
                self._pending[record.number] = pending_with, replace(record, counts=None)

    def mark_used(self, records: Sequence[JobRecord]) -> None:
        """Write down that the counts of ``records`` have been turned into an answer."""
        if not self.is_persistent:
            return
        with self._transaction() as db:
            numbers = [(record.number,) for record in records]
            db.executemany("UPDATE jobs SET state = 'used' WHERE number = ?", numbers)
        for record in records:
            record.state = "used"

    def with_pending_charge(self, provider: str) -> list[JobRecord]:
        return [record for name, record in list(self._pending.values()) if name == provider]

    def update_charge(self, record: JobRecord, is_final: bool) -> None:
        with self._transaction() as db:
            row = record.bill.seconds, record.number
            db.execute("UPDATE jobs SET seconds = ? WHERE number = ?", row)
            if is_final:
                db.execute("DELETE FROM pending_charges WHERE number = ?", (record.number,))
        if is_final:
            self._pending.pop(record.number, None)

    def release(self, records: Sequence[JobRecord]) -> None:
        """Forget jobs that have cost nothing."""
        with self._transaction() as db:
            db.executemany(
                "DELETE FROM jobs WHERE number = ?", [(each.number,) for each in records]
            )
        for record in records:
            record.state = "released"

    def pick_up(self, key: str, seed: int, needs_seed: bool, looks_only: bool) -> JobRecord | None:
        """Return a job with this ``key`` from an earlier run, and never the same one twice.

        With ``needs_seed``, counts that the earlier run has used are returned only for the same
        ``seed``. With ``looks_only``, as in a quote, the job is not claimed in the file.
        """
        lane = repr(process_key())
        rows = sorted(self._earlier.get(key, ()), key=lambda row: row[2] != seed)
        for row in rows:
            # Among several works, a job with another seed is that of another work.
            is_spoken_for = row[3] == "used" or self.part is not None
            if row[-1] != lane or (needs_seed and is_spoken_for and row[2] != seed):
                continue
            self._earlier[key] = tuple(other for other in self._earlier[key] if other is not row)
            with self._transaction() as db:
                if not (looks_only or self._claim(db, row[0])):
                    continue
                stored = db.execute(
                    "SELECT arrays FROM counts WHERE number = ?", row[:1]
                ).fetchone()
            counts = stored and self._decoded(decompressed, stored[0])
            return replace(_record_of(row), counts=counts)
        return None

    def compiled_circuit(
        self, key: bytes, make: Callable[[], bytes], decode: Callable[[bytes], Decoded]
    ) -> Decoded:
        """Return the circuit that is stored under ``key``. The first process to ask makes it."""
        find = "SELECT qpy FROM circuits WHERE key = ?", (key,)
        with self._transaction(writes=False) as db:
            stored = db.execute(*find).fetchone()
        if stored is None:
            content = make()
            with self._transaction() as db:
                db.execute("INSERT OR IGNORE INTO circuits VALUES (?, ?)", (key, content))
                stored = db.execute(*find).fetchone()
        return self._decoded(decode, stored[0])

    @property
    def _runs_of_command(self) -> str:
        """A pattern for this run and those of the command's other works."""
        return f"{self.part.command}/*" if self.part else self._run

    def _claim(self, db: sqlite3.Connection, number: int) -> bool:
        taken = "SELECT 1 FROM pickups WHERE number = ? AND run GLOB ?"
        if db.execute(taken, (number, self._runs_of_command)).fetchone():
            return False
        db.execute("INSERT INTO pickups VALUES (?, ?)", (number, self._run))
        return True

    def _insert(self, db: sqlite3.Connection, fields: tuple[Any, ...]) -> JobRecord:
        sender = self._run, socket.gethostname(), os.getpid(), repr(process_key())
        return _record_of((db.execute(_INSERT, (*fields, *sender)).lastrowid, *fields))

    def _decoded(self, decode: Callable[[bytes], Decoded], content: bytes) -> Decoded:
        try:
            return decode(content)
        except Exception as error:
            # A decoder raises whatever the stray bytes lead it to.
            raise self._damaged(error) from error

    def _damaged(self, cause: object) -> ValueError:
        return ValueError(
            f"{self.path} is not a job journal, or is damaged ({cause}). Name another file."
        )

    def _open(self) -> None:
        with self._transaction() as db:
            if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise self._damaged(verdict)
            (application,), (version,) = (
                db.execute(f"PRAGMA {name}").fetchone()
                for name in ("application_id", "user_version")
            )
            tables = {name for (name,) in db.execute("SELECT name FROM sqlite_master")}
            if not application and not tables:
                stamps = (
                    f"PRAGMA application_id = {_APPLICATION}",
                    f"PRAGMA user_version = {VERSION}",
                )
                for statement in (*stamps, *_TABLES):
                    db.execute(statement)
            elif application != _APPLICATION:
                raise ValueError(f"{self.path} is not a job journal. Name another file.")
            elif version > VERSION:
                raise ValueError(
                    f"{self.path} is a job journal of version {version}, and this release reads up "
                    f"to {VERSION}. Upgrade qgnn."
                )
            here = "state = 'planned' AND host = ?", socket.gethostname()
            for (pid,) in db.execute(f"SELECT pid FROM jobs WHERE {here[0]}", here[1:]).fetchall():
                if not psutil.pid_exists(pid):
                    db.execute(f"DELETE FROM jobs WHERE {here[0]} AND pid = ?", (here[1], pid))
            if self.part:
                # These are left if an earlier attempt at this work was killed.
                db.execute("DELETE FROM jobs WHERE state = 'planned' AND run = ?", (self._run,))
                db.execute("DELETE FROM pickups WHERE run = ?", (self._run,))
            rows = db.execute(
                f"SELECT {_RECORD}, lane FROM jobs WHERE {_NOT_OF_OTHER_WORKS} "
                "AND state IN ('sending', 'queued', 'done', 'used') ORDER BY number",
                (self._run, self._runs_of_command),
            )
            for row in rows if self.is_persistent else ():
                self._earlier[row[1]] = *self._earlier.get(row[1], ()), row
            is_first_upgrade = "jobs" in tables and "pending_charges" not in tables
            if is_first_upgrade:
                db.execute(_BEGUN_EARLIER)
            self.is_from_earlier_release = is_first_upgrade or "begun_before_0_4" in tables
            db.execute(_PENDING)
            rows = db.execute(
                f"SELECT {_RECORD}, provider FROM jobs JOIN pending_charges USING (number)"
            )
            self._pending = {row[0]: (row[-1], _record_of(row)) for row in rows}

    def _start_temporary(self) -> None:
        descriptor, name = tempfile.mkstemp(prefix="qgnn-", suffix=".journal")
        os.close(descriptor)
        self.path, self._maker = Path(name), os.getpid()
        weakref.finalize(self, _remove, self.path, self._maker)
        self._open()
        self.update(self.reserve([("", 0, self._billed)], lambda *_: None), "failed")

    def __getstate__(self) -> dict[str, Any]:
        self.billed()
        # A provider's job may hold its connection, which cannot be pickled.
        return vars(self) | {"_pending": {}}

    @contextmanager
    def _transaction(self, writes: bool = True) -> Iterator[sqlite3.Connection]:
        """Open a new connection each time, since none may pass to another thread or process."""
        if not (self.is_persistent or self.part or self.path.exists()):
            # A pickled copy has outlived the original, and goes on from what that had spent.
            self._start_temporary()
        try:
            connection = sqlite3.connect(self.path, timeout=_LOCK_SECONDS, isolation_level=None)
            with closing(connection) as db:
                if not self.is_persistent:
                    db.execute("PRAGMA synchronous = OFF")
                db.execute("BEGIN IMMEDIATE" if writes else "BEGIN")
                yield db
                db.execute("COMMIT")
        except sqlite3.OperationalError as error:
            raise OSError(
                f"The job journal {self.path} cannot be used: {error}. It needs a writable folder "
                "with free space, and must stay there while it is in use."
            ) from error
        except sqlite3.DatabaseError as error:
            raise self._damaged(error) from error


def _record_of(row: Sequence[Any]) -> JobRecord:
    number, key, seed, state, tag, job_id, *amounts = row[:9]
    return JobRecord(number, key, seed, state, tag, job_id, Bill(*amounts))


def _totals(db: sqlite3.Connection) -> tuple[Bill, Bill]:
    billed, held = (Bill(*db.execute(f"{_SUM} {each}").fetchone()) for each in (_BILLED, _HELD))
    return billed, held


def _remove(path: Path, maker: int) -> None:
    if os.getpid() == maker:
        path.unlink(missing_ok=True)
