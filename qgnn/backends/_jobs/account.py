"""What one backend has bought and may still buy, across calls, processes and restarts."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from qgnn._support.random import RandomStream, world_size
from qgnn._support.snapshot import Restorable
from qgnn.backends._jobs.budget import Budget, BudgetError
from qgnn.backends._jobs.calls import RetryCache
from qgnn.backends._jobs.charges import update_charges
from qgnn.backends._jobs.connection import Connection
from qgnn.backends._jobs.jobs import Job, Planner, Translator
from qgnn.backends._jobs.journal import JobRecord, Journal
from qgnn.backends._jobs.provider import Provider
from qgnn.backends._jobs.purchases import JobTracker, Purchase, QueuePolicy
from qgnn.backends._rehearsal import active
from qgnn.backends._usage import Bill

_WORTH_KEEPING = "sending", "queued", "done", "used"


class Account(Restorable):
    """The jobs of one backend, and their counts until the user has received them.

    Counts reach the user exactly once. If a call fails, those it has paid for wait here for the
    call to be made again.

    Attributes:
        spent_elsewhere: What an assignment to ``usage``, or a checkpoint, has added to the
            journal's own sum.
        is_resumed: Whether training resumed from a checkpoint, and so skips part of the journal.
        replayed_shots: The shots that came from the journal, although an earlier run of the program
            had used them.
    """

    def __init__(self, provider: Provider, journal: Journal) -> None:
        self.provider, self.planner, self.spent_elsewhere = provider, Planner(provider), Bill()
        self.record_in(journal)

    def record_in(self, journal: Journal) -> None:
        self.journal, self.is_resumed, self.replayed_shots = journal, False, 0
        self._records, self._seeds = RetryCache[JobRecord](), RetryCache[int]()

    @property
    def billed(self) -> Bill:
        update_charges(self.journal, self.provider)
        return Bill.total([self.journal.billed(), self.spent_elsewhere])

    @billed.setter
    def billed(self, bill: Bill) -> None:
        self.spent_elsewhere = Bill.total([bill, self.journal.billed().scaled(-1)])

    def resume_from(self, spent: Bill) -> None:
        """Resume from a checkpoint, which recorded that this much had been ``spent``."""
        self.is_resumed, self.billed = True, Bill(*map(max, self.billed, spent))

    def budget(self, shots: int | None, seconds: float | None) -> Budget:
        """Processes that share no journal divide the limits among them."""
        n_parts = 1 if self.journal.is_shared else world_size()
        n_workers = self.journal.part.n_workers if self.journal.part else 1
        return Budget(shots, seconds, self.spent_elsewhere, n_parts, n_workers)

    def seed_for(self, stream: RandomStream, angles: Tensor) -> int:
        """Draw from ``stream``, unless a failed call has drawn for these ``angles`` already."""
        key = hashlib.blake2b(angles.detach().cpu().contiguous().numpy().tobytes()).digest()
        seed = self._seeds.take(key) or stream.sampler_seed(angles)
        if not active():
            self._seeds.add([(key, seed)])
        return seed

    def earlier_records(
        self, jobs: Sequence[Job], seed: int, is_seeded: bool, looks_only: bool
    ) -> list[JobRecord | None]:
        """Return the record that a failed call or an earlier run has left for each job, if any."""
        needs_seed, found = is_seeded or self.is_resumed, []
        for job, job_seed in zip(jobs, _seeds_of(jobs, seed), strict=True):
            record = self._records.take(job.key)
            if record is None:
                record = self.journal.pick_up(job.key, job_seed, needs_seed, looks_only)
                if record is not None and record.state == "used":
                    self.replayed_shots += round(record.bill.shots)
            found.append(record)
        return found

    def buy(
        self,
        what: str,
        jobs: Sequence[Job],
        earlier: Sequence[JobRecord | None],
        seed: int,
        translator: Translator,
        budget: Budget,
        policy: QueuePolicy,
        announce: Callable[[], None],
    ) -> list[JobRecord]:
        """Return a record with counts for each job. Unless all fit the budget, none is sent."""

        def reserve_again(job: Job, job_seed: int) -> JobRecord:
            return self._reserve(what, budget, [(job, job_seed)])[0]

        pairs = zip(jobs, earlier, strict=True)
        purchases = [Purchase(job, record, True) if record else None for job, record in pairs]
        try:
            seeds, missing = _seeds_of(jobs, seed), [i for i, p in enumerate(purchases) if not p]
            new = self._reserve(what, budget, [(jobs[index], seeds[index]) for index in missing])
            for index, record in zip(missing, new, strict=True):
                purchases[index] = Purchase(jobs[index], record, False)
            announce()
            JobTracker(
                [*filter(None, purchases)],
                Connection(self.provider, policy.reconnect_seconds),
                translator,
                self.journal,
                budget,
                policy,
                reserve_again,
            ).complete()
        finally:
            records = [each.record for each in purchases if each]
            if unsent := [record for record in records if record.state == "planned"]:
                self.journal.release(unsent)
            self._records.add((each.key, each) for each in records if each.state in _WORTH_KEEPING)
        return records

    def keep_for_next_call(self) -> None:
        self._records.keep()
        self._seeds.keep()

    def check(self, what: str, wanted: Bill, budget: Budget, processes: int = 1) -> None:
        """Refuse work that exceeds the budget, if each of ``processes`` does the same amount."""
        wanted = wanted.scaled(processes if self.journal.is_shared else 1)
        update_charges(self.journal, self.provider)
        try:
            budget.check(what, wanted, *self.journal.totals())
        except BudgetError:
            self.keep_for_next_call()
            raise

    def _reserve(
        self, what: str, budget: Budget, jobs: Sequence[tuple[Job, int]]
    ) -> list[JobRecord]:
        update_charges(self.journal, self.provider)
        rows = [(job.key, seed, job.bill()) for job, seed in jobs]
        wanted = Bill.total(bill for *_, bill in rows)
        return self.journal.reserve(rows, partial(budget.check, what, wanted))


def _seeds_of(jobs: Sequence[Job], seed: int) -> list[int]:
    """Derive each job's seed from its content, so that it does not depend on the other jobs."""
    seen, seeds = Counter[str](), []
    for job in jobs:
        digest = hashlib.blake2b(f"{seed} {job.key} {seen[job.key]}".encode(), digest_size=4)
        seeds.append(1 + int.from_bytes(digest.digest()) % (2**31 - 1))
        seen[job.key] += 1
    return seeds
