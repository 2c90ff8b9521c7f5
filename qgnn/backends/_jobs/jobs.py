"""Cut measurements into jobs that a provider accepts, and put their counts together again."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

from qgnn.backends._jobs.batches import CompiledRequest, Measurement
from qgnn.backends._jobs.counts import Counts
from qgnn.backends._jobs.provider import Provider
from qgnn.backends._request import Request
from qgnn.backends._usage import Bill


@dataclass(frozen=True)
class Job:
    """``pieces`` are measurements with some of their rows, which all ask for ``shots``.

    The provider is expected to run ``shots_taken`` of each.
    """

    provider: Provider
    shots: int
    shots_taken: int
    pieces: list[tuple[Measurement, slice]] = field(default_factory=list)

    @cached_property
    def key(self) -> str:
        """A digest that is equal whenever the same circuits are asked of the same device."""
        pieces = [(each.batch.key, rows.start, rows.stop) for each, rows in self.pieces]
        described = self.provider.name, self.provider.settings, self.shots, pieces
        return hashlib.blake2b(repr(described).encode(), digest_size=20).hexdigest()

    def bill(self, counts: Sequence[Counts] | None = None) -> Bill:
        """Return what the job will take, or what it took to give these ``counts``.

        A paid job takes at least the shots that it asked for, even if some do not come back.
        """
        circuits, shots, seconds = 0.0, 0, self.provider.seconds_per_job
        for index, (measurement, rows) in enumerate(self.pieces):
            n_rows = rows.stop - rows.start
            taken = n_rows * self.shots_taken if counts is None else int(counts[index].times.sum())
            if counts is not None and self.provider.is_paid:
                taken = max(taken, n_rows * self.shots)
            circuits, shots = circuits + n_rows * self.shots / measurement.shots, shots + taken
            seconds += taken * (self.provider.seconds_per_shot + measurement.batch.template.seconds)
        return Bill(circuits, shots, seconds)

    def check(self, counts: Sequence[Counts]) -> None:
        """Raise ``ValueError`` unless these could be the counts of the job's pieces."""
        for each, (measurement, rows) in zip(counts, self.pieces, strict=True):
            each.check(rows.stop - rows.start, len(measurement.batch.template.qubits))


class Translator(Protocol):
    """Turns requests into the circuits that a provider takes, and its results into counts."""

    def require_fit(self, request: Request) -> None:
        """Refuse circuits that the device cannot run."""

    def compile(self, request: Request, can_be_mitigated: bool) -> CompiledRequest: ...

    def circuits(self, job: Job, seed: int) -> Sequence[Any]:
        """Return the circuits of the job's submission."""

    def counts(self, job: Job, result: Any, tag: str) -> list[Counts]:
        """Return the counts of each piece of the job, which was submitted with ``tag``."""

    @property
    def max_pieces(self) -> int | None:
        """The most pieces in one job. With a limit, each circuit without angles is a piece."""


class Planner:
    """Plans a provider's jobs, and remembers if it has rounded any number of shots up."""

    def __init__(self, provider: Provider) -> None:
        self._provider, self._rounded_shots = provider, dict[int, int]()

    def jobs(
        self, measurements: Sequence[Measurement], job_shots: int, max_pieces: int | None
    ) -> list[Job]:
        """Fill each job up to ``job_shots`` and the provider's limits, and keep the order."""
        jobs: list[Job] = []
        for shots, group in self._by_shots(measurements, job_shots).items():
            taken, room = self._shots_taken(shots), 0
            size = max(1, job_shots // taken)
            for measurement in group:
                first, n_rows = 0, len(measurement.batch.values)
                while first < n_rows:
                    if not room or len(jobs[-1].pieces) == max_pieces:
                        jobs.append(Job(self._provider, shots, taken))
                        room = min(size, self._provider.max_circuits or size)
                    is_single = max_pieces and not measurement.batch.values.size
                    count = 1 if is_single else min(room, n_rows - first)
                    jobs[-1].pieces.append((measurement, slice(first, first + count)))
                    first, room = first + count, room - count
        return jobs

    def expect_more_shots(self, job: Job, ratio: float) -> None:
        """Record that ``job`` got ``ratio`` times the expected shots, to budget for that."""
        taken = math.ceil(ratio * job.shots_taken - 1e-6)
        self._rounded_shots[job.shots] = max(taken, self._rounded_shots.get(job.shots, 0))

    def _shots_taken(self, shots: int) -> int:
        return max(self._provider.shots_taken(shots), self._rounded_shots.get(shots, 0))

    def _by_shots(
        self, measurements: Sequence[Measurement], job_shots: int
    ) -> dict[int, list[Measurement]]:
        """A measurement with more shots than a job takes is listed once for each part of them."""
        most = min(job_shots, self._provider.max_shots or job_shots)
        # A provider may round a number that is just within the limit up past it.
        most = next((n for n in range(most, 0, -64) if self._shots_taken(n) <= job_shots), most)
        by_shots: dict[int, list[Measurement]] = {}
        for measurement in measurements:
            total = measurement.shots * measurement.repeats
            for done in range(0, total, most):
                by_shots.setdefault(min(most, total - done), []).append(measurement)
        return by_shots


def by_measurement(
    jobs: Sequence[Job], counts: Sequence[Sequence[Counts]]
) -> dict[Measurement, Counts]:
    parts: dict[Measurement, list[tuple[int, Counts]]] = {}
    for job, of_pieces in zip(jobs, counts, strict=True):
        for (measurement, rows), each in zip(job.pieces, of_pieces, strict=True):
            parts.setdefault(measurement, []).append((rows.start, each))
    return {measurement: Counts.joined(some) for measurement, some in parts.items()}
