"""Take requests through a Qiskit backend: compile them, buy their jobs, and use the counts."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.memory import memory_limit, require_memory
from qgnn.backends._accounting import add_note, warn_once
from qgnn.backends._executing import check_width, require_room_for_answer
from qgnn.backends._qiskit.counts import Counts, integers
from qgnn.backends._qiskit.extrapolation import noise_factors
from qgnn.backends._qiskit.fitting import require_fit
from qgnn.backends._qiskit.jobs import Order, by_order
from qgnn.backends._qiskit.journal import Ticket
from qgnn.backends._qiskit.noise import noise_warning
from qgnn.backends._qiskit.purchases import Patience
from qgnn.backends._qiskit.stand_ins import stand_in
from qgnn.backends._qiskit.waves import Compiled, Wave
from qgnn.backends._receipts import Receipt, file_receipt
from qgnn.backends._rehearsal import Rehearsal, active, depends_on_counts
from qgnn.backends._request import Request
from qgnn.backends._single_shots import drawing_from

# IBM refuses a job of more shots than this. A simulator holds each shot as text, so it gets fewer.
_HARDWARE_JOB_SHOTS, _SIMULATED_JOB_SHOTS = 10_000_000, 1_000_000
_REFITTED = (
    "A deep part of {} was replaced by a circuit with fewer gates, whose angles were fitted "
    "classically to give the same unitary."
)
_REPLAYED = (
    "Some counts come from the journal, because an earlier run of this program measured and used "
    "them. They repeat its results, and are not a new measurement. Name another journal file to "
    "measure again."
)
_log = logging.getLogger("qgnn.backends")


class Sending:
    """One use of a ``QiskitBackend``, with its settings of that moment."""

    def __init__(self, backend: Any) -> None:
        backend._check_settings()
        self._backend, self._device, self._account = backend, backend._device, backend._account
        self._rehearsal = active(backend)
        if self._rehearsal is not None:
            self._rehearsal.snapshot.add(backend)

    def answers(self, requests: Iterable[Request]) -> Iterator[Tensor]:
        """Send all requests at once, or as many as a quarter of the memory limit holds."""
        if self._rehearsal is not None and self._rehearsal.answer is not None:
            requests = list(requests)
            # Sending draws a seed, so a repetition must too, to get the same dropout afterwards.
            for first in [each for each in requests if each.n_rows][:1]:
                first.stream.sampler_seed(torch.zeros(0))
            for each in requests:
                answer = self._rehearsal.answer if each.n_rows else _no_rows
                yield each.placed(answer(each))
            return
        waiting, n_bytes = list[Request | Compiled](), 0
        for request in requests:
            waiting.append(part := self._compiled(request) if request.n_rows else request)
            n_bytes += sum(2 * batch.values.nbytes for batch in getattr(part, "batches", ()))
            if n_bytes > memory_limit() / 4:
                yield from self._answered(waiting)
                waiting, n_bytes = [], 0
        yield from self._answered(waiting)

    def single_shots(self, request: Request) -> np.ndarray:
        """Return the raw shots, since mitigation only applies to frequencies."""
        depends_on_counts()
        counts = None
        if self._rehearsal is None or self._rehearsal.answer is None:
            part = self._compiled(request, can_be_mitigated=False)
            with self._bought([part]) as (_, found):
                counts = found[part.orders[0][0]] if found else None
        if counts is None:
            assert self._rehearsal is not None
            return drawing_from(stand_in(request)[0], self._rehearsal.random)(request.shots or 0)
        # A provider may have rounded the shots up, so those asked for are picked at random.
        read = integers(counts.outcomes).repeat(counts.times)
        read = np.random.default_rng(read.sum()).permutation(read)[: request.shots]
        matches = read[:, None] == request.listed
        return np.where(matches.any(1), matches.argmax(1), -1)

    def _compiled(self, request: Request, can_be_mitigated: bool = True) -> Compiled:
        backend = self._backend
        factors = noise_factors(backend.zne) if can_be_mitigated else (1,)
        check_width(backend, request)
        require_room_for_answer(request)
        require_fit(self._device, request)
        # Each distinct outcome of each circuit is held a few times over.
        width = len(request.measured)
        n_counts = request.n_circuits * len(factors) * min(request.total_shots or 0, 2**width)
        what = f"The counts of {request.n_circuits:,} circuit(s) of {request.name}"
        require_memory(n_counts * (64 + width // 2), what, "Use fewer shots or rows")
        batches, is_refitted = backend._compiler.batches(request, factors, backend.resynthesize)
        if is_refitted:
            add_note(backend, _REFITTED.format(request.name))
        order = partial(Order, shots=request.shots or 0, repeats=request.repeats)
        orders = [[*map(order, levels)] for levels in batches]
        mitigates = can_be_mitigated and bool(backend.mitigate_readout or factors[1:])
        return Compiled(request, orders, factors, mitigates, can_be_mitigated)

    def _answered(self, waiting: Sequence[Request | Compiled]) -> list[Tensor]:
        parts, backend = [each for each in waiting if isinstance(each, Compiled)], self._backend
        answers: list[Tensor] = []
        if parts:
            with self._bought(parts) as (wave, counts):
                if counts is None:
                    backend._calibrations |= dict.fromkeys(wave.calibration_orders)
                    answers = [stand_in(part.request) for part in parts]
                else:
                    backend._calibrations |= wave.calibrations(counts)
                    answers = [self._read(part, counts) for part in parts]
        measured = iter(answers)
        return [
            each.request.placed(next(measured))
            if isinstance(each, Compiled)
            else each.placed(_no_rows(each))
            for each in waiting
        ]

    def _read(self, part: Compiled, counts: dict[Order, Counts]) -> Tensor:
        estimates = part.estimates(counts, self._backend._calibrations)
        if self._backend._recorded is not None:
            self._backend._recorded.append(estimates)
        variance = estimates.variance if part.mitigates_readout else None
        file_receipt(part.request, Receipt(self._backend, variance))
        return torch.from_numpy(estimates.answer())

    @contextmanager
    def _bought(
        self, parts: Sequence[Compiled]
    ) -> Iterator[tuple[Wave, dict[Order, Counts] | None]]:
        """Yield the counts, which are used up if the block succeeds. A rehearsal may have none."""
        backend, account = self._backend, self._account
        usual = _SIMULATED_JOB_SHOTS if self._device.is_simulated else _HARDWARE_JOB_SHOTS
        limits = backend._compiler, self._device, backend.job_runs or usual
        wave = Wave(parts, backend._calibrations, *limits)
        try:
            angles = torch.from_numpy(parts[0].batches[0].values)
            seed = account.seed_for(parts[0].request.stream, angles)
            is_seeded, looks_only = backend.seed is not None, self._rehearsal is not None
            held = account.held_for(wave.jobs, seed, is_seeded, looks_only)
            if self._rehearsal is not None:
                self._count(self._rehearsal, wave, held)
                # Counts that are known already keep a rehearsal on the course of the real work.
                is_calibrated = all(backend._calibrations.values())
                yield wave, _counts_in(wave, held) if is_calibrated else None
                return
            what = f"The circuits of {wave.name}"
            patience = Patience(backend.retries, backend.reconnect_seconds, backend.max_queued)
            announce = partial(self._announce, wave, held)
            tickets = account.buy(what, wave.jobs, held, seed, backend._budget, patience, announce)
            self._check_shots(wave, tickets)
            yield wave, _counts_in(wave, tickets)
            account.use(tickets)
        except BaseException:
            if self._rehearsal is None:
                account.keep_for_next_call()
            raise

    def _count(self, rehearsal: Rehearsal, wave: Wave, held: Sequence[Ticket | None]) -> None:
        """The calibration is sent once, however often the work is repeated."""
        if rehearsal.times > 1 or rehearsal.kind == "bound":
            # One step stands for many here, and the others may not have been bought yet.
            held = [None] * len(held)
        missing = [None if each else job for job, each in zip(wave.jobs, held, strict=True)]
        once, each_time = missing[: wave.n_calibrating], missing[wave.n_calibrating :]
        rehearsal.entries += [
            (self._backend, wave.cost([*filter(None, once)], with_pubs=False), rehearsal.backends),
            (self._backend, wave.cost([*filter(None, each_time)]), rehearsal.times),
        ]

    def _announce(self, wave: Wave, held: Sequence[Ticket | None]) -> None:
        """Say what is about to be sent, now that it fits the budget."""
        backend, device = self._backend, self._device
        missing = [job for job, ticket in zip(wave.jobs, held, strict=True) if not ticket]
        backend.last_cost = wave.cost(missing)
        _log.info("Sending %s to %s: %s", wave.name, device.name, backend.last_cost)
        for part in wave.parts:
            if warning := noise_warning(part, device.name):
                warn_once(backend, (part.request.name, warning[0]), partial(str, warning[1]))
        if self._account.replayed_shots:
            warn_once(backend, "replayed", lambda: _REPLAYED)
        if (processes := self._account.n_budget_parts) > 1:
            add_note(
                backend,
                f"These totals are for one of {processes} processes, since they share no journal.",
            )

    def _check_shots(self, wave: Wave, tickets: Sequence[Ticket]) -> None:
        for job, ticket in zip(wave.jobs, tickets, strict=True):
            if ticket.bill.shots != (expected := job.bill().shots):
                self._device.provider.expect(job.shots, ticket.bill.shots / expected)
                warn_once(
                    self._backend,
                    "other shots",
                    partial(
                        str,
                        f"{self._device.name} returned {ticket.bill.shots:,.0f} shots for a job of "
                        f"{expected:,.0f}. All are used and counted, but error bars assume the "
                        "number that was asked for.",
                    ),
                )


def _no_rows(request: Request) -> Tensor:
    return torch.zeros(0, len(request.bases.outcomes))


def _counts_in(wave: Wave, tickets: Sequence[Ticket | None]) -> dict[Order, Counts] | None:
    counts = [ticket.counts for ticket in tickets if ticket and ticket.counts]
    return by_order(wave.jobs, counts) if len(counts) == len(tickets) else None
