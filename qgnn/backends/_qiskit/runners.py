"""Run circuits on a Qiskit sampler or backend, with its own options, and find its jobs again."""

import hashlib
import inspect
import logging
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
from qgnn.backends._jobs.counts import Counts
from qgnn.backends._jobs.provider import Submission
from qgnn.backends._qiskit.errors import FailedResultError, LostJobError
from qgnn.backends._qiskit.limits import limits_of
from qgnn.backends._qiskit.results import Pub, backend_counts, circuit_names, sampler_counts
from qgnn.backends._qiskit.stages import stages_of

# Shots that change this often from one to the next never come up twice by accident.
_TELLING_CHANGES = 40
# Qiskit's name, and IonQ's.
_SEED_OPTIONS = "seed_simulator", "sampler_seed"
# IBM stops any job after three hours.
_LONGEST_TIME_LIMIT = 10_800
_log = logging.getLogger("qgnn.backends")


class Runner(ABC):
    """One way to run circuits in Qiskit. ``backend`` is the device behind it, if that is known."""

    def __init__(self, backend: BackendV2 | None) -> None:
        self.backend = backend
        self._stages, self._least_shots = stages_of(backend), limits_of(backend).least_shots

    def prepared(self, pubs: Sequence[Pub]) -> list[Any]:
        """Return the circuits that ``run`` takes, which by default are a sampler's pubs."""
        if self._stages:
            return [(circuit,) for circuit in self._bound(pubs)]
        # Rows without parameters are one circuit, which is listed once for each.
        return [
            each
            for circuit, values in pubs
            for each in ([(circuit, values)] if circuit.parameters else [(circuit,)] * len(values))
        ]

    @abstractmethod
    def run(self, submission: Submission) -> Any:
        """Return Qiskit's job, without waiting for it."""

    def result(self, job: Any) -> Any:
        return job.result()

    def counts(self, result: Any, pubs: Sequence[Pub], tag: str) -> list[Counts]:
        return sampler_counts(result, pubs, were_bound=self._stages is not None)

    def seeded(self, seed: int) -> AbstractContextManager[list[Any]]:
        """Give a simulator ``seed`` for the jobs that are put in the list meanwhile."""
        return nullcontext([])

    def together(self) -> AbstractContextManager[Any]:
        """Have the jobs that are submitted meanwhile scheduled as one."""
        return nullcontext()

    def shots_taken(self, shots: int) -> int:
        """Return how many shots a circuit really gets, and is billed for."""
        return max(shots, self._least_shots)

    @property
    def settings(self) -> str:
        """The options that change a circuit's counts. This text is part of each job's key."""
        return ""

    def retrieve(self, job_id: str) -> Any:
        """Return the job that another process sent."""
        ways = [(holder, "retrieve_job") for holder in self._holders] + [(self._service, "job")]
        for holder, method in ways:
            if hasattr(holder, method):
                return getattr(holder, method)(job_id)
        raise LostJobError("the device has no retrieve_job(id)")

    def tagged(self, tag: str) -> list[Any] | None:
        """Return the jobs that have ``tag``, or None if the provider cannot search."""
        return None

    def _bound(self, pubs: Sequence[Pub]) -> list[QuantumCircuit]:
        """Return a circuit for each row, as the provider's own stages compile it."""
        circuits = [circuit.assign_parameters(row) for circuit, values in pubs for row in values]
        return self._stages(circuits) if self._stages else circuits

    @property
    def _holders(self) -> list[Any]:
        return [self.backend]

    @property
    def _service(self) -> Any:
        found = (getattr(each, n, None) for each in self._holders for n in ("service", "_service"))
        return next(filter(None, found), None)


class BackendRunner(Runner):
    """Calls a ``BackendV2`` itself, since Qiskit's sampler would hide its jobs."""

    backend: BackendV2

    def __init__(self, backend: BackendV2, run_options: dict[str, Any] | None = None) -> None:
        super().__init__(backend)
        self._run_options = run_options or {}

    def prepared(self, pubs: Sequence[Pub]) -> list[QuantumCircuit]:
        return self._bound(pubs)

    def run(self, submission: Submission) -> Any:
        circuits = list(submission.circuits)
        for circuit, name in zip(
            circuits, circuit_names(submission.tag, len(circuits)), strict=True
        ):
            circuit.name = name
        # A provider may refuse an option that it does not know, or pass it on to its service.
        seeds = {name: submission.seed for name in _SEED_OPTIONS if self._takes_option(name)}
        options = self._run_options | seeds | {"shots": self.shots_taken(submission.shots)}
        return self.backend.run(circuits, **options)

    def result(self, job: Any) -> Any:
        result = job.result()
        if not getattr(result, "success", True):
            raise FailedResultError(getattr(result, "status", None) or "no reason is given")
        return result

    def counts(self, result: Any, pubs: Sequence[Pub], tag: str) -> list[Counts]:
        return backend_counts(result, pubs, tag)

    def _takes_option(self, name: str) -> bool:
        is_argument = name in inspect.signature(self.backend.run).parameters
        return is_argument or name in self._run_options or hasattr(self.backend.options, name)


class SamplerRunner(Runner):
    """``seeds`` lets the sampler be given seeds, and ``batches`` opens IBM's batches."""

    def __init__(
        self, sampler: BaseSamplerV2, backend: BackendV2 | None, seeds: bool, batches: bool = False
    ) -> None:
        super().__init__(backend)
        self.sampler, self._seeds, self._batches = sampler, seeds, batches
        self._latest_shots: deque[bytes] = deque(maxlen=64)
        self._batch: Any = None

    def run(self, submission: Submission) -> Any:
        sampler, shots = self.sampler, max(submission.shots, self._least_shots)
        with ExitStack() as stack:
            if (environment := self._environment) is not None:
                tags = [*(environment.job_tags or ()), submission.tag]
                stack.enter_context(_assigned(environment, "job_tags", tags))
            if limit := self._time_limit(submission.max_seconds):
                stack.enter_context(_assigned(sampler.options, "max_execution_time", limit))
            if self._twirls_nothing(submission.circuits):
                # On a fake device, IBM's sampler runs only the first random copy of such a circuit.
                shots = self.shots_taken(shots)
                stack.enter_context(_assigned(self._option("twirling"), "enable_gates", False))
            if self._batches:
                sampler = type(sampler)(mode=self._open_batch(), options=sampler.options)
            return sampler.run(list(submission.circuits), shots=shots)

    def counts(self, result: Any, pubs: Sequence[Pub], tag: str) -> list[Counts]:
        counts = super().counts(result, pubs, tag)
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
        try:
            yield
        finally:
            batch, self._batch = self._batch, None
            try:
                # A batch that is closed still runs the jobs that it has.
                if batch is not None:
                    batch.close()
            except Exception as error:
                _log.warning("A batch could not be closed, so it is left to expire: %s", error)

    def shots_taken(self, shots: int) -> int:
        """IBM's twirling rounds up, to give each random copy of a circuit equally many."""
        twirling, shots = self._option("twirling"), super().shots_taken(shots)
        if True not in (getattr(twirling, n, None) for n in ("enable_gates", "enable_measure")):
            return shots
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

    def _open_batch(self) -> Any:
        """A batch is opened with its first job, so a failure to do so is that of a submission."""
        from qiskit_ibm_runtime import Batch

        if self._batch is None:
            self._batch = Batch(self.backend)
        return self._batch

    def _time_limit(self, seconds: float | None) -> int | None:
        """Return IBM's ``max_execution_time``, which is never above the sampler's own."""
        has_option = hasattr(getattr(self.sampler, "options", None), "max_execution_time")
        if seconds is None or not has_option:
            return None
        stated = self._option("max_execution_time")
        most = stated if isinstance(stated, int) and stated > 0 else _LONGEST_TIME_LIMIT
        return max(1, math.floor(min(seconds + 1e-6, most)))

    def _twirls_nothing(self, pubs: Sequence[tuple]) -> bool:
        """Whether only gates are to be twirled, and there is none on two qubits."""
        twirling = self._option("twirling")
        gates, readout = (getattr(twirling, n, None) for n in ("enable_gates", "enable_measure"))
        has_pairs = any(circuit.num_nonlocal_gates() for circuit, *_ in pubs)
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


def runs_in_a_thread(job: Any) -> bool:
    return isinstance(getattr(job, "_future", None), Future)


@contextmanager
def awaited_threads() -> Iterator[list[Any]]:
    """Yield a list for jobs, and then wait for those that run in a thread of this process."""
    jobs: list[Any] = []
    yield jobs
    wait([job._future for job in jobs if runs_in_a_thread(job)])


@contextmanager
def _assigned(holder: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(holder, name)
    setattr(holder, name, value)
    try:
        yield
    finally:
        setattr(holder, name, before)
