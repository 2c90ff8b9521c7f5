"""Take requests through a provider: compile them, buy their jobs, and use the counts."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.memory import memory_limit
from qgnn._support.messages import Message
from qgnn.backends._accounting import add_note, warn_once
from qgnn.backends._executing import check_width, require_room_for_answer
from qgnn.backends._jobs.account import Account
from qgnn.backends._jobs.batches import Calibrations, CompiledRequest, Measurement
from qgnn.backends._jobs.bit_strings import BitStrings
from qgnn.backends._jobs.budget import Budget
from qgnn.backends._jobs.counts import Counts, integers
from qgnn.backends._jobs.estimates import Estimates
from qgnn.backends._jobs.groups import JobGroup
from qgnn.backends._jobs.jobs import Translator, by_measurement
from qgnn.backends._jobs.journal import JobRecord
from qgnn.backends._jobs.purchases import QueuePolicy
from qgnn.backends._jobs.stand_ins import stand_in
from qgnn.backends._receipts import Receipt, file_receipt
from qgnn.backends._rehearsal import Rehearsal
from qgnn.backends._request import Request
from qgnn.backends._samples import Samples
from qgnn.backends._single_shots import drawing_from

# A request stays as it is if nothing will be sent for it.
Prepared = CompiledRequest | Request
_REPLAYED = (
    "Some counts come from the journal, because an earlier run of this program measured and used "
    "them. They repeat its results at no cost, and are not a new measurement. To continue that "
    "run, keep this journal. With another file, everything is measured and paid for again."
)
_NOT_FINAL = Message(
    " has not given its final charge for some jobs. They count with an estimate until it does, so "
    "`budget_seconds` may be exceeded. Set `budget` too, which limits the shots."
)
_log = logging.getLogger("qgnn.backends")


@dataclass(frozen=True)
class Sender:
    """One use of a backend. Two are equal if the backend had the same settings for both.

    Attributes:
        backend: It gets the notes, and ``last_cost``.
        recorded: If this is a list, it gets the estimates behind each answer.
        raw_shots: If this is a list, it gets each answer's single shots, and nothing is mitigated.
    """

    translator: Translator
    budget: Budget
    policy: QueuePolicy
    job_shots: int
    is_seeded: bool
    backend: Any = field(compare=False)
    account: Account = field(compare=False)
    calibrations: Calibrations = field(compare=False)
    rehearsal: Rehearsal | None = field(compare=False)
    recorded: list[Estimates | BitStrings] | None = field(compare=False)
    raw_shots: list[np.ndarray] | None = field(compare=False)

    def prepare(self, request: Request) -> Prepared:
        """Compile a request, or refuse it. Nothing is sent."""
        if not request.n_rows or (self.rehearsal and self.rehearsal.answer):
            return request
        check_width(self.backend, request)
        require_room_for_answer(request)
        self.translator.require_fit(request)
        is_averaged = self.raw_shots is None and not isinstance(request.bases, Samples)
        return self.translator.compile(request, can_be_mitigated=is_averaged)

    def answers(self, parts: Iterable[Prepared]) -> list[Tensor]:
        """Send all parts at once, or as many as a quarter of the memory limit holds."""
        if self.raw_shots is not None:
            return [self._from_raw_shots(part, self.raw_shots) for part in parts]
        answers, waiting, n_bytes = list[Tensor](), list[Prepared](), 0
        for part in parts:
            waiting.append(part)
            n_bytes += part.n_bytes if isinstance(part, CompiledRequest) else 0
            if n_bytes > memory_limit() / 4:
                answers += self._answered(waiting)
                waiting, n_bytes = [], 0
        return answers + self._answered(waiting)

    def _answered(self, parts: Sequence[Prepared]) -> list[Tensor]:
        requests = [_request_of(part) for part in parts]
        if self.rehearsal and self.rehearsal.answer:
            with_rows = [request for request in requests if request.n_rows]
            if with_rows:
                # Sending draws a seed, so a repetition must too, to get the same dropout later.
                with_rows[0].stream.sampler_seed(torch.zeros(0))
            answers = iter([*map(self.rehearsal.answer, with_rows)])
        else:
            answers = iter(self._measured([p for p in parts if isinstance(p, CompiledRequest)]))
        return [
            each.placed(next(answers) if each.n_rows else torch.zeros(0, len(each.bases.outcomes)))
            for each in requests
        ]

    def _measured(self, parts: Sequence[CompiledRequest]) -> list[Tensor]:
        if not parts:
            return []
        with self._counts_of(parts) as (group, counts):
            if counts is None:
                self.calibrations.update(dict.fromkeys(group.calibrating))
                return [stand_in(part.request) for part in parts]
            self.calibrations.update(group.calibrations(counts))
            return [
                self._bit_strings(part, counts, [number, *group.seeds])
                if isinstance(part.request.bases, Samples)
                else self._estimated(part, counts)
                for number, part in enumerate(parts)
            ]

    def _bit_strings(
        self, part: CompiledRequest, counts: dict[Measurement, Counts], seeds: Sequence[int]
    ) -> Tensor:
        """The jobs' seeds order the shots, so a journal repeats that order too."""
        strings = BitStrings(part.request, counts[part.measurements[0][0]], seeds)
        if self.recorded is not None:
            self.recorded.append(strings)
        file_receipt(part.request, Receipt(self.backend))
        return torch.from_numpy(strings.answer())

    def _estimated(self, part: CompiledRequest, counts: dict[Measurement, Counts]) -> Tensor:
        estimates = part.estimates(counts, self.calibrations)
        if self.recorded is not None:
            self.recorded.append(estimates)
        variance = estimates.variance if part.calibration_batch else None
        file_receipt(part.request, Receipt(self.backend, variance))
        return torch.from_numpy(estimates.answer())

    def _from_raw_shots(self, part: Prepared, collected: list[np.ndarray]) -> Tensor:
        collected.append(shots := self._single_shots(part))
        return frequencies_in(shots, _request_of(part))

    def _single_shots(self, part: Prepared) -> np.ndarray:
        """Return each shot's index among the listed outcomes of one circuit, or -1."""
        request, counts = _request_of(part), None
        if isinstance(part, CompiledRequest):
            with self._counts_of([part]) as (_, found):
                counts = found[part.measurements[0][0]] if found else None
        if counts is None:
            assert self.rehearsal is not None
            return drawing_from(stand_in(request)[0], self.rehearsal.random)(request.shots or 0)
        # A provider may have rounded the shots up, so those asked for are picked at random.
        read = integers(counts.outcomes).repeat(counts.times)
        read = np.random.default_rng(read.sum()).permutation(read)[: request.shots]
        matches = read[:, None] == request.listed
        return np.where(matches.any(1), matches.argmax(1), -1)

    @contextmanager
    def _counts_of(
        self, parts: Sequence[CompiledRequest]
    ) -> Iterator[tuple[JobGroup, dict[Measurement, Counts] | None]]:
        """Yield the counts, which are used up if the block succeeds. A rehearsal may have none."""
        account, is_rehearsed = self.account, self.rehearsal is not None
        plan = partial(
            account.planner.jobs, job_shots=self.job_shots, max_pieces=self.translator.max_pieces
        )
        group = JobGroup(parts, self.calibrations, plan)
        try:
            angles = torch.from_numpy(parts[0].batches[0].values)
            seed = account.seed_for(parts[0].request.stream, angles)
            earlier = account.earlier_records(group.jobs, seed, self.is_seeded, is_rehearsed)
            if self.rehearsal is not None:
                self._add_to_quote(self.rehearsal, group, earlier)
                # Counts that are known already keep a rehearsal on the course of the real work.
                is_calibrated = all(self.calibrations.values())
                group.seeds = [record.seed for record in earlier if record]
                yield group, _counts_in(group, earlier) if is_calibrated else None
                return
            what = f"The circuits of {group.name}"
            announce = partial(self._announce, group, earlier)
            records = account.buy(
                what, group.jobs, earlier, seed, self.translator, self.budget, self.policy, announce
            )
            self._check_shots(group, records)
            group.seeds = [record.seed for record in records]
            yield group, _counts_in(group, records)
            account.journal.mark_used(records)
        except BaseException:
            if not is_rehearsed:
                account.keep_for_next_call()
            raise

    def _add_to_quote(
        self, rehearsal: Rehearsal, group: JobGroup, earlier: Sequence[JobRecord | None]
    ) -> None:
        """The calibration is sent once, however often the work is repeated."""
        if rehearsal.times > 1 or rehearsal.kind == "bound":
            # One step stands for many here, and the others may not have been bought yet.
            earlier = [None] * len(earlier)
        missing = [None if each else job for job, each in zip(group.jobs, earlier, strict=True)]
        once, each_time = missing[: group.n_calibrating], missing[group.n_calibrating :]
        rehearsal.entries += [
            (self.backend, group.cost([*filter(None, once)], with_pubs=False), rehearsal.backends),
            (self.backend, group.cost([*filter(None, each_time)]), rehearsal.times),
        ]

    def _announce(self, group: JobGroup, earlier: Sequence[JobRecord | None]) -> None:
        """Say what is about to be sent, now that it fits the budget."""
        missing = [job for job, record in zip(group.jobs, earlier, strict=True) if not record]
        self.backend.last_cost = cost = group.cost(missing)
        _log.info("Sending %s to %s: %s", group.name, self.account.provider.name, cost)
        for part in group.parts:
            for kind, sentence in part.warnings:
                warn_once(self.backend, (part.request.name, kind), sentence)
        if self.account.replayed_shots:
            warn_once(self.backend, "replayed", _REPLAYED)
        name = self.account.provider.name
        spends_limited_time = missing and self.budget.seconds is not None
        if spends_limited_time and self.account.journal.with_pending_charge(name):
            warn_once(self.backend, "not final", name + _NOT_FINAL)
        if (processes := self.budget.n_parts) > 1:
            add_note(
                self.backend,
                f"These totals are for one of {processes} processes, since they share no journal.",
            )

    def _check_shots(self, group: JobGroup, records: Sequence[JobRecord]) -> None:
        for job, record in zip(group.jobs, records, strict=True):
            returned = sum(each.times.sum() for each in record.counts or ())
            if returned != (expected := job.bill().shots):
                self.account.planner.expect_more_shots(job, record.bill.shots / expected)
                warn_once(
                    self.backend,
                    "other shots",
                    f"{job.provider.name} returned {returned:,} shots for a job of "
                    f"{expected:,.0f}. All are used, and {record.bill.shots:,.0f} count as usage, "
                    "but error bars assume the number that was asked for.",
                )


def frequencies_in(shots: np.ndarray, request: Request) -> Tensor:
    """Return the answer to a request of one circuit that has given these single shots."""
    counts = np.bincount(shots[shots >= 0], minlength=len(request.bases.outcomes))
    return request.placed(torch.from_numpy(counts / len(shots))[None])


def _request_of(part: Prepared) -> Request:
    return part.request if isinstance(part, CompiledRequest) else part


def _counts_in(
    group: JobGroup, records: Sequence[JobRecord | None]
) -> dict[Measurement, Counts] | None:
    counts = [record.counts for record in records if record and record.counts]
    return by_measurement(group.jobs, counts) if len(counts) == len(records) else None
