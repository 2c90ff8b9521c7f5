"""Cut batches into jobs that a device accepts, send them, and keep what has come back."""

import hashlib
from collections import defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from qiskit.primitives import BitArray

from qgnn.backends._qiskit.compiler import REGISTER, Batch
from qgnn.backends._qiskit.devices import Device

_MOST_REMEMBERED_RUNS = 50_000_000


class JobError(RuntimeError, OSError):
    """A job failed. Finished ones are kept, so the same call again sends only the rest."""


@dataclass(frozen=True)
class Job:
    """``pieces`` are pairs of a batch's number and its rows. IBM wants one ``shots`` for all."""

    batches: Sequence[Batch]
    pieces: list[tuple[int, slice]]
    shots: int

    @property
    def runs(self) -> int:
        return self.shots * sum(rows.stop - rows.start for _, rows in self.pieces)

    @cached_property
    def key(self) -> bytes:
        digest = hashlib.blake2b(str(self.shots).encode())
        for index, rows in self.pieces:
            digest.update(self.batches[index].template.key)
            digest.update(self.batches[index].values[rows].tobytes())
        return digest.digest()

    def send(self, device: Device, seed: int) -> list[np.ndarray]:
        """Return each piece's outcomes ``[rows, shots]`` as integers."""
        pubs: list[tuple] = []
        shapes = []
        for index, rows in self.pieces:
            circuit, values = self.batches[index].template.circuit, self.batches[index].values[rows]
            shapes.append((len(values), self.shots))
            # Rows without parameters are one circuit, run for longer.
            pubs += [(circuit, values)] if circuit.parameters else [(circuit,)] * len(values)
        results = device.run(pubs, self.shots, seed)
        outcomes = np.concatenate([_integers(pub.data[REGISTER]).ravel() for pub in results])
        if len(outcomes) != self.runs:
            raise ValueError(f"{len(outcomes):,} outcomes came back for {self.runs:,} runs")
        parts = np.split(outcomes, np.cumsum([rows * shots for rows, shots in shapes[:-1]]))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def plan(batches: Sequence[Batch], shots: int, most_runs: int) -> list[Job]:
    """Fill each job up to ``most_runs``; a circuit with more shots than that takes several."""
    jobs: list[Job] = []
    for done in range(0, shots, most_runs):
        job_shots, room = min(most_runs, shots - done), 0
        for index, batch in enumerate(batches):
            first = 0
            while first < len(batch.values):
                if not room:
                    jobs.append(Job(batches, [], job_shots))
                    room = most_runs // job_shots
                count = min(room, len(batch.values) - first)
                jobs[-1].pieces.append((index, slice(first, first + count)))
                first, room = first + count, room - count
    return jobs


class Journal:
    """The latest jobs' outcomes. After a failure, each answers the same job once more."""

    def __init__(self) -> None:
        self._recent: deque[tuple[bytes, int, list[np.ndarray]]] = deque()
        self._runs = 0
        self._kept: dict[bytes, deque[list[np.ndarray]]] = defaultdict(deque)

    def record(self, job: Job, outcomes: list[np.ndarray]) -> None:
        self._recent.append((job.key, job.runs, outcomes))
        self._runs += job.runs
        while self._runs > _MOST_REMEMBERED_RUNS and len(self._recent) > 1:
            self._runs -= self._recent.popleft()[1]

    def keep(self) -> None:
        while self._recent:
            key, _, outcomes = self._recent.pop()
            self._kept[key].appendleft(outcomes)
        self._runs = 0

    def missing(self, jobs: Sequence[Job]) -> list[Job]:
        """Return the jobs that would have to be sent."""
        left = {job.key: len(self._kept.get(job.key, ())) for job in jobs}
        unknown = []
        for job in jobs:
            left[job.key] -= 1
            unknown += [job] * (left[job.key] < 0)
        return unknown

    def recall(self, job: Job) -> list[np.ndarray] | None:
        kept = self._kept.get(job.key)
        return kept.popleft() if kept else None


def _integers(bits: BitArray) -> np.ndarray:
    """An outcome that is too wide for a machine integer stays a string of bytes."""
    if bits.num_bits > 62:
        return np.ascontiguousarray(bits.array).view(f"V{bits.array.shape[-1]}")[..., 0]
    values = (
        bits.array.astype(np.uint64)
        @ (256 ** np.arange(bits.array.shape[-1], dtype=np.uint64))[::-1]
    )
    return values.astype(np.min_scalar_type(2**bits.num_bits - 1))
