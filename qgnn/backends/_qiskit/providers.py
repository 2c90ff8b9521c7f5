"""Hand jobs to a Qiskit sampler or backend, find them again, and read their results."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BaseSamplerV2, StatevectorSampler
from qiskit.providers import BackendV2

from qgnn._support.warnings import warn
from qgnn.backends._qiskit.counts import Counts

# A circuit, and a row of its parameters' values for each time that it is to run.
Pub = tuple[QuantumCircuit, np.ndarray]
# Shots that change this often from one to the next never come up twice by accident.
_TELLING_CHANGES = 40


class FailedResultError(RuntimeError):
    """A job has ended with a result that says that it failed."""


class Provider(ABC):
    """``backend`` is the device behind it, if that is known."""

    def __init__(self, backend: BackendV2 | None) -> None:
        self.backend = backend
        self._rounded_shots: dict[int, int] = {}

    @abstractmethod
    def submit(self, pubs: Sequence[Pub], shots: int, seed: int, tag: str) -> Any:
        """Return the provider's job, without waiting for it."""

    @abstractmethod
    def counts(self, result: Any, pubs: Sequence[Pub]) -> list[Counts]: ...

    def result(self, job: Any) -> Any:
        return job.result()

    def seeded(self, seed: int) -> AbstractContextManager[list[Any]]:
        """Give a simulator ``seed`` for the jobs that are put in the list meanwhile."""
        return nullcontext([])

    def together(self) -> AbstractContextManager[Any]:
        """Have the jobs that are submitted meanwhile scheduled as one."""
        return nullcontext()

    def shots_taken(self, shots: int) -> int:
        """Return how many shots a circuit really gets, and is billed for."""
        return self._rounded_shots.get(shots, shots)

    def expect(self, shots: int, ratio: float) -> None:
        """Record that circuits of ``shots`` got ``ratio`` times as many, to budget for that."""
        self._rounded_shots[shots] = math.ceil(max(1, ratio) * self.shots_taken(shots) - 1e-6)

    @property
    def settings(self) -> str:
        """The options that change a circuit's counts. This text is part of each job's key."""
        return ""

    def retrieve(self, job_id: str) -> Any:
        """Return the job that another process sent, or None if this provider cannot."""
        ways = [(holder, "retrieve_job") for holder in self._holders] + [(self._service, "job")]
        way = next((getattr(*way) for way in ways if hasattr(*way)), None)
        return way and way(job_id)

    def tagged(self, tag: str) -> list[Any] | None:
        """Return the jobs that have ``tag``, or None if this provider cannot search."""
        return None

    @property
    def _holders(self) -> list[Any]:
        return [self.backend]

    @property
    def _service(self) -> Any:
        found = (getattr(each, n, None) for each in self._holders for n in ("service", "_service"))
        return next(filter(None, found), None)


class BackendProvider(Provider):
    """Calls a ``BackendV2`` itself, since Qiskit's sampler would hide its jobs."""

    backend: BackendV2

    def __init__(self, backend: BackendV2, run_options: dict[str, Any] | None = None) -> None:
        super().__init__(backend)
        self._run_options = run_options or {}

    def submit(self, pubs: Sequence[Pub], shots: int, seed: int, tag: str) -> Any:
        circuits = [circuit.assign_parameters(row) for circuit, values in pubs for row in values]
        return self.backend.run(circuits, shots=shots, seed_simulator=seed, **self._run_options)

    def result(self, job: Any) -> Any:
        result = job.result()
        if not getattr(result, "success", True):
            raise FailedResultError(getattr(result, "status", None) or "no reason is given")
        return result

    def counts(self, result: Any, pubs: Sequence[Pub]) -> list[Counts]:
        numbers = iter(range(sum(len(values) for _, values in pubs)))
        return [
            Counts.of_tables([result.get_counts(next(numbers)) for _ in values], circuit.num_clbits)
            for circuit, values in pubs
        ]


class SamplerProvider(Provider):
    """``seeds`` lets the sampler be given seeds, and ``batches`` opens IBM's batches."""

    def __init__(
        self, sampler: BaseSamplerV2, backend: BackendV2 | None, seeds: bool, batches: bool = False
    ) -> None:
        super().__init__(backend)
        self.sampler, self._seeds, self._batches = sampler, seeds, batches
        self._latest_shots: deque[bytes] = deque(maxlen=64)

    def submit(self, pubs: Sequence[Pub], shots: int, seed: int, tag: str) -> Any:
        with ExitStack() as stack:
            if (environment := self._environment) is not None:
                tags = [*(environment.job_tags or ()), tag]
                stack.enter_context(_assigned(environment, "job_tags", tags))
            if self._twirls_nothing(pubs):
                # On a fake device, IBM's sampler runs only the first random copy of such a circuit.
                shots = self.shots_taken(shots)
                stack.enter_context(_assigned(self._option("twirling"), "enable_gates", False))
            return self.sampler.run(sampler_pubs(pubs), shots=shots)

    def counts(self, result: Any, pubs: Sequence[Pub]) -> list[Counts]:
        counts = sampler_counts(result, pubs)
        if self._seed_place is None:
            self._warn_of_repeated_shots(next(iter(result)).data[pubs[0][0].cregs[0].name].array)
        return counts

    @contextmanager
    def seeded(self, seed: int) -> Iterator[list[Any]]:
        """Qiskit's samplers use their one seed for every job, so errors would never average out."""
        if (place := self._seed_place) is None:
            yield []
            return
        # From a number, this sampler would draw the same shots for each circuit of the job.
        takes_generator = isinstance(self.sampler, StatevectorSampler)
        given = np.random.default_rng(seed) if takes_generator else seed
        # A job that runs in a thread of this process reads the seed as it goes.
        with _assigned(*place, given), awaited_threads() as jobs:
            yield jobs

    @contextmanager
    def together(self) -> Iterator[None]:
        if not self._batches:
            yield
            return
        from qiskit_ibm_runtime import Batch

        # A batch that is closed still runs the jobs that it has.
        with Batch(self.backend) as batch:
            within = type(self.sampler)(mode=batch, options=self.sampler.options)
            with _assigned(self, "sampler", within):
                yield

    def shots_taken(self, shots: int) -> int:
        """IBM's twirling rounds up, to give each random copy of a circuit equally many."""
        twirling = self._option("twirling")
        if True not in (getattr(twirling, n, None) for n in ("enable_gates", "enable_measure")):
            return super().shots_taken(shots)
        stated = twirling.num_randomizations, twirling.shots_per_randomization
        copies, each = (value if isinstance(value, int) else None for value in stated)
        each = each or (-(-shots // copies) if copies else max(64, -(-shots // 32)))
        return each * (copies or -(-shots // each))

    @property
    def settings(self) -> str:
        switches = (
            (self._option("twirling"), "enable_gates", "twirling"),
            (self._option("twirling"), "enable_measure", "twirled readout"),
            (self._option("dynamical_decoupling"), "enable", "dynamical decoupling"),
        )
        return ", ".join(word for of, name, word in switches if getattr(of, name, None) is True)

    def tagged(self, tag: str) -> list[Any] | None:
        if self._environment is None or not hasattr(self._service, "jobs"):
            return None
        return list(self._service.jobs(job_tags=[tag]))

    @property
    def _holders(self) -> list[Any]:
        return [self.sampler, self.backend]

    @property
    def _seed_place(self) -> tuple[Any, str] | None:
        places = [
            (self.sampler, "_seed"),
            (getattr(self.sampler, "options", None), "seed_simulator"),
            (self._option("simulator"), "seed_simulator"),
        ]
        return next((place for place in places if self._seeds and hasattr(*place)), None)

    def _twirls_nothing(self, pubs: Sequence[Pub]) -> bool:
        """Whether only gates are to be twirled, and there is none on two qubits."""
        twirling = self._option("twirling")
        gates, readout = (getattr(twirling, n, None) for n in ("enable_gates", "enable_measure"))
        has_pairs = any(circuit.num_nonlocal_gates() for circuit, _ in pubs)
        return gates is True and readout is not True and not has_pairs

    def _warn_of_repeated_shots(self, array: np.ndarray) -> None:
        """A sampler may hide a seed where it cannot be replaced, so compare the first circuits."""
        for shots in array.reshape(-1, *array.shape[-2:])[:2]:
            if np.count_nonzero(shots[1:] != shots[:-1]) >= _TELLING_CHANGES:
                digest = hashlib.blake2b(shots.tobytes(), digest_size=16).digest()
                if digest in self._latest_shots:
                    warn(
                        f"{type(self.sampler).__name__} returns the same shots again, so repeated "
                        "measurements are not independent. Build it without a seed."
                    )
                self._latest_shots.append(digest)

    @property
    def _environment(self) -> Any:
        environment = self._option("environment")
        return environment if hasattr(environment, "job_tags") else None

    def _option(self, name: str) -> Any:
        return getattr(getattr(self.sampler, "options", None), name, None)


def sampler_pubs(pubs: Sequence[Pub]) -> list[tuple]:
    """Rows without parameters are one circuit, which is listed once for each."""
    return [
        each
        for circuit, values in pubs
        for each in ([(circuit, values)] if circuit.parameters else [(circuit,)] * len(values))
    ]


def sampler_counts(result: Any, pubs: Sequence[Pub]) -> list[Counts]:
    results, found = iter(result), []
    for circuit, values in pubs:
        count, register = 1 if circuit.parameters else len(values), circuit.cregs[0].name
        arrays = (next(results).data[register].array for _ in range(count))
        parts = [Counts.of_shots(array.reshape(-1, *array.shape[-2:])) for array in arrays]
        found.append(Counts.joined(list(enumerate(parts))))
    return found


@contextmanager
def awaited_threads() -> Iterator[list[Any]]:
    """Yield a list for jobs, and then wait for those that run in a thread of this process."""
    jobs: list[Any] = []
    yield jobs
    threads = (getattr(job, "_future", None) for job in jobs)
    wait([thread for thread in threads if isinstance(thread, Future)])


@contextmanager
def _assigned(holder: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(holder, name)
    setattr(holder, name, value)
    try:
        yield
    finally:
        setattr(holder, name, before)
