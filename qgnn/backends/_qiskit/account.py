"""What one backend has bought and may still buy, across calls, processes and restarts."""

import hashlib
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor

from qgnn._support.calls import Leftovers
from qgnn._support.random import RandomStream, world_size
from qgnn._support.snapshot import Restorable
from qgnn.backends._qiskit.budget import Budget, BudgetError
from qgnn.backends._qiskit.jobs import Job
from qgnn.backends._qiskit.journal import Journal, Ticket
from qgnn.backends._qiskit.purchases import Buyer, Patience, Purchase
from qgnn.backends._rehearsal import active
from qgnn.backends._usage import Bill

_WORTH_KEEPING = "sending", "queued", "done", "used"


class Account(Restorable):
    """The jobs of one backend, and their counts until the user has received them.

    Counts reach the user exactly once. If a call fails, those it has paid for wait here for the
    call to be made again.

    Attributes:
        is_resumed: Whether training resumed from a checkpoint, and so skips part of the journal.
        replayed_shots: The shots that came from the journal, although an earlier run of the program
            had used them.
    """

    def __init__(self, journal: Journal) -> None:
        self.journal, self.is_resumed, self.replayed_shots = journal, False, 0
        self._tickets, self._seeds = Leftovers[Ticket](), Leftovers[int]()

    def seed_for(self, stream: RandomStream, angles: Tensor) -> int:
        """Draw from ``stream``, unless a failed call has drawn for these ``angles`` already."""
        key = hashlib.blake2b(angles.detach().cpu().contiguous().numpy().tobytes()).digest()
        seed = self._seeds.take(key) or stream.sampler_seed(angles)
        if not active():
            self._seeds.obtained([(key, seed)])
        return seed

    def held_for(
        self, jobs: Sequence[Job], seed: int, is_seeded: bool, looks_only: bool
    ) -> list[Ticket | None]:
        """Return the ticket that a failed call or an earlier run has left for each job, if any."""
        options = is_seeded or self.is_resumed, looks_only
        found = []
        for job, job_seed in zip(jobs, _seeds_of(jobs, seed), strict=True):
            ticket = self._tickets.take(job.key)
            if ticket is None and (ticket := self.journal.pick_up(job.key, job_seed, *options)):
                self.replayed_shots += round(ticket.bill.shots) * (ticket.state == "used")
            found.append(ticket)
        return found

    def buy(
        self,
        what: str,
        jobs: Sequence[Job],
        held: Sequence[Ticket | None],
        seed: int,
        budget: Budget,
        patience: Patience,
        announce: Callable[[], None],
    ) -> list[Ticket]:
        """Return a ticket with counts for each job. Unless all fit the budget, none is sent."""

        def reserve(wanted: Sequence[tuple[Job, int]]) -> list[Ticket]:
            rows = [(job.key, job_seed, job.bill()) for job, job_seed in wanted]
            check = partial(budget.check, what, Bill.total(bill for *_, bill in rows))
            return self.journal.reserve(rows, check)

        pairs = zip(jobs, held, strict=True)
        purchases = [Purchase(job, ticket, True) if ticket else None for job, ticket in pairs]
        try:
            seeds, missing = _seeds_of(jobs, seed), [i for i, p in enumerate(purchases) if not p]
            new = reserve([(jobs[index], seeds[index]) for index in missing])
            for index, ticket in zip(missing, new, strict=True):
                purchases[index] = Purchase(jobs[index], ticket, False)
            announce()
            buyer = Buyer(jobs[0].device, self.journal, lambda *job: reserve([job])[0], patience)
            buyer.complete([*filter(None, purchases)])
        finally:
            tickets = [each.ticket for each in purchases if each]
            if unsent := [ticket for ticket in tickets if ticket.state == "planned"]:
                self.journal.release(unsent)
            self._tickets.obtained((t.key, t) for t in tickets if t.state in _WORTH_KEEPING)
        return tickets

    def use(self, tickets: Sequence[Ticket]) -> None:
        if self.journal.is_persistent:
            self.journal.update(tickets, "used")

    def keep_for_next_call(self) -> None:
        self._tickets.keep()
        self._seeds.keep()

    def check(self, what: str, wanted: Bill, budget: Budget, processes: int = 1) -> None:
        """Refuse work that exceeds the budget, if each of ``processes`` does the same amount."""
        wanted = wanted.scaled(processes if self.journal.is_shared else 1)
        try:
            self.journal.reserve([], partial(budget.check, what, wanted))
        except BudgetError:
            self.keep_for_next_call()
            raise

    @property
    def n_budget_parts(self) -> int:
        """The number of processes that divide the budget, because they share no journal."""
        return 1 if self.journal.is_shared else world_size()


def _seeds_of(jobs: Sequence[Job], seed: int) -> list[int]:
    """Derive each job's seed from its content, so that it does not depend on the other jobs."""
    seen, seeds = Counter[str](), []
    for job in jobs:
        digest = hashlib.blake2b(f"{seed} {job.key} {seen[job.key]}".encode(), digest_size=4)
        seeds.append(1 + int.from_bytes(digest.digest()) % (2**31 - 1))
        seen[job.key] += 1
    return seeds
