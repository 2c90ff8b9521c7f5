"""Cut batches into jobs that a device accepts, and put their counts together again."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from qgnn.backends._qiskit.counts import Counts
from qgnn.backends._qiskit.devices import Device
from qgnn.backends._qiskit.providers import Pub
from qgnn.backends._qiskit.templates import Batch
from qgnn.backends._usage import Bill

# IBM's estimate of what loading a job takes.
_SECONDS_PER_JOB = 2.0


@dataclass(frozen=True, eq=False)
class Order:
    """Run each circuit of ``batch`` ``repeats`` times, with ``shots`` each time."""

    batch: Batch
    shots: int
    repeats: int = 1


@dataclass(frozen=True)
class Job:
    """``pieces`` are orders with some of their rows. IBM wants one ``shots`` for all of them."""

    device: Device
    shots: int
    pieces: list[tuple[Order, slice]] = field(default_factory=list)

    @property
    def pubs(self) -> list[Pub]:
        return [(o.batch.template.circuit, o.batch.values[rows]) for o, rows in self.pieces]

    @cached_property
    def key(self) -> str:
        """A digest that is equal whenever the same circuits are asked of the same device."""
        pieces = [(order.batch.key, rows.start, rows.stop) for order, rows in self.pieces]
        described = self.device.name, self.device.provider.settings, self.shots, pieces
        return hashlib.blake2b(repr(described).encode(), digest_size=20).hexdigest()

    def bill(self, counts: Sequence[Counts] | None = None) -> Bill:
        """Return what the job will take, or what it took to give these ``counts``."""
        circuits, shots, seconds = 0.0, 0, _SECONDS_PER_JOB
        for index, (order, rows) in enumerate(self.pieces):
            n_rows = rows.stop - rows.start
            taken = n_rows * self.device.provider.shots_taken(self.shots)
            taken = taken if counts is None else int(counts[index].times.sum())
            circuits, shots = circuits + n_rows * self.shots / order.shots, shots + taken
            seconds += taken * (self.device.delay + order.batch.template.seconds)
        return Bill(circuits, shots, seconds)


def plan(orders: Sequence[Order], device: Device, job_shots: int) -> list[Job]:
    """Fill each job up to ``job_shots`` and the device's limits, and keep the orders' order."""
    most = min(job_shots, device.most_shots or job_shots)
    # Twirling may round a number that is just within the limit up past it.
    fitting = (n for n in range(most, 0, -64) if device.provider.shots_taken(n) <= job_shots)
    most = next(fitting, most)
    by_shots: dict[int, list[Order]] = {}
    for order in orders:
        whole, rest = divmod(order.shots * order.repeats, most)
        for shots in [most] * whole + [rest] * bool(rest):
            by_shots.setdefault(shots, []).append(order)
    jobs: list[Job] = []
    for shots, group in by_shots.items():
        size, room = max(1, job_shots // device.provider.shots_taken(shots)), 0
        for order in group:
            first, n_rows = 0, len(order.batch.values)
            while first < n_rows:
                if not room or len(jobs[-1].pieces) == device.most_pubs:
                    jobs.append(Job(device, shots))
                    room = min(size, device.most_circuits or size)
                # Rows without parameters are a pub each.
                is_lone = device.most_pubs and not order.batch.values.size
                count = 1 if is_lone else min(room, n_rows - first)
                jobs[-1].pieces.append((order, slice(first, first + count)))
                first, room = first + count, room - count
    return jobs


def by_order(jobs: Sequence[Job], counts: Sequence[Sequence[Counts]]) -> dict[Order, Counts]:
    parts: dict[Order, list[tuple[int, Counts]]] = {}
    for job, of_pieces in zip(jobs, counts, strict=True):
        for (order, rows), each in zip(job.pieces, of_pieces, strict=True):
            parts.setdefault(order, []).append((rows.start, each))
    return {order: Counts.joined(some) for order, some in parts.items()}
