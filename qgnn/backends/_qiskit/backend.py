"""The backend that sends circuits to a Qiskit sampler."""

import logging
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from torch import Tensor

from qgnn._support.checks import check_count, check_optional_count
from qgnn._support.memory import require_memory
from qgnn._support.random import RandomStream
from qgnn._support.warnings import warn
from qgnn.backends._backend import Backend
from qgnn.backends._observables import Means
from qgnn.backends._qiskit import readout
from qgnn.backends._qiskit.chain import chain_for
from qgnn.backends._qiskit.compiler import Batch, Compiler
from qgnn.backends._qiskit.cost import BudgetError, JobCost, total_of
from qgnn.backends._qiskit.coupling import placement_on
from qgnn.backends._qiskit.devices import open_device
from qgnn.backends._qiskit.jobs import Job, JobError, Journal, plan
from qgnn.backends._request import Request
from qgnn.backends._shortcuts import Needs
from qgnn.backends._single_shots import Sampler
from qgnn.sim._unroll import unrolled_size

# IBM refuses a job of more shots than this. A simulator holds each shot as text, so it gets fewer.
_HARDWARE_JOB_RUNS = 10_000_000
_SIMULATED_JOB_RUNS = 1_000_000
_CALIBRATION_RUNS = 8192
_HOPELESS = 0.01
# Amplitudes times gates; this takes Aer some minutes.
_MOST_SIMULATED_WORK = 2e11
_WIDEST_QUICK_STATE = 16
# Each can double a bond of a matrix-product state, whose time grows with the cube of that.
_MOST_GATES_ACROSS_A_LINK = 6
_NOT_SETTABLE = {
    "engine": "Use a Simulator",
    "noise": "Use a Simulator, or pass a noisy device",
    "device": "Build another one",
    "optimization_level": "Build another one",
}
_log = logging.getLogger("qgnn.backends")


class _Work(NamedTuple):
    """The circuits that calibrate the readout, their jobs, the request's jobs, and their cost."""

    checks: list[Batch]
    calibration: list[Job]
    jobs: list[Job]
    cost: JobCost


class QiskitBackend(Backend):
    """Runs circuits on Aer, a fake device or hardware, and trains them by parameter shift.

    Each shape of circuit is transpiled once, and then only its angles are bound. Before circuits
    are sent, their :class:`JobCost` goes to the ``qgnn.backends`` logger at level INFO.

    Args:
        device: A ``BackendV2``, any ``BaseSamplerV2``, or a name: ``"aer"``, a fake device such as
            ``"fake_torino"``, or one such as ``"ibm_torino"`` from your saved IBM account.
        shots: The shots of each circuit, those lost to post-selection included.
        seed: Seeds the transpiler, and a simulated device. None seeds that from torch's generator.
        mitigate_readout: Measure each qubit's readout errors once, and undo them in every result.
        budget: The most shots in all; circuits that would pass it raise :class:`BudgetError`. By
            default ten million on IBM's hardware, and no limit elsewhere. It can be raised later.
        job_runs: The most shots in one job. By default IBM's limit there, and else a million.
        retries: How often a failed job is sent again before :class:`JobError` is raised.
        optimization_level: The transpiler's. By default 3, or 0 if all qubits are connected.

    Attributes:
        last_cost: The :class:`JobCost` of the latest circuits, or None.

    >>> from qgnn.circuits import RingAnsatz
    >>> backend = QiskitBackend("aer", shots=100, seed=0)
    >>> backend.quote(lambda: backend.probabilities(RingAnsatz(2), torch.rand(5, 4))).shots
    500
    """

    def __init__(
        self,
        device: BackendV2 | BaseSamplerV2 | str,
        shots: int = 1024,
        seed: int | None = None,
        *,
        mitigate_readout: bool = False,
        budget: int | None = None,
        job_runs: int | None = None,
        retries: int = 1,
        optimization_level: int | None = None,
    ) -> None:
        super().__init__(shots, seed)
        self.mitigate_readout, self.retries = mitigate_readout, retries
        self.budget, self.job_runs = budget, job_runs
        self._check_settings()
        if optimization_level not in (None, 0, 1, 2, 3):
            raise ValueError(f"optimization_level is {optimization_level!r}; pass 0, 1, 2 or 3.")
        self._device, self._optimization_level = open_device(device), optimization_level
        if self._device.is_hardware:
            self.budget = budget or _HARDWARE_JOB_RUNS
        self.last_cost: JobCost | None = None
        self._compiler = Compiler(
            self._device.target, optimization_level, self.seed, self._device.is_chain
        )
        self._journal, self._quoting = Journal(), False
        self._inverses: dict[tuple[int, ...], np.ndarray] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _NOT_SETTABLE:
            warn(f"Assigning {name} has no effect on a QiskitBackend. {_NOT_SETTABLE[name]}.")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        given = {
            "seed": self.seed,
            "mitigate_readout": self.mitigate_readout or None,
            "optimization_level": self._optimization_level,
        }
        settings = "".join(f", {key}={value}" for key, value in given.items() if value is not None)
        return f"QiskitBackend({self._device.name!r}, shots={self.shots}{settings})"

    def __deepcopy__(self, memo: Any) -> Self:
        """Copies of a model share the device, and so its budget."""
        return self

    @torch.no_grad()
    def execute(self, request: Request) -> Tensor:
        """Transpile and send the request's circuits, within the budget, and return its answer."""
        self._check_settings()
        request = self._received_request(request)
        batches, bases = self._batches(request), request.bases
        listed = np.empty(0) if isinstance(bases, Means) else request.listed
        uncalibrated = self._uncalibrated(batches, self._inverses)
        results = self._send_batches(request, batches, request.shots or 0, uncalibrated)
        answer = np.empty((len(results[0]), len(bases.outcomes)))
        for batch, outcomes, members in zip(batches, results, bases.members, strict=True):
            inverses = self._inverses[batch.template.qubits] if self.mitigate_readout else None
            columns = members.numpy()
            if isinstance(bases, Means):
                answer[:, columns] = readout.expectation_values(outcomes, bases, columns, inverses)
            else:
                answer[:, columns] = readout.frequencies(outcomes, listed[columns], inverses)
        return torch.from_numpy(answer)

    def quote(self, work: Callable[[], Any]) -> JobCost:
        """Return the cost of the first circuits that ``work()`` would send, and send nothing.

        That is all of a layer's forward pass. What a solver sends later depends on the answers.
        """
        self._quoting = True
        try:
            work()
        except _Quoted as quoted:
            return quoted.cost
        finally:
            self._quoting = False
        raise ValueError("That work sends nothing to this backend. Assign it as model.backend.")

    def _check_settings(self) -> None:
        check_count("shots", self.shots)
        check_count("retries", self.retries, 0)
        check_optional_count("budget", self.budget)
        check_optional_count("job_runs", self.job_runs)

    def _summary_clause(self, shots: int | None) -> str:
        mitigation = " and readout mitigation" * self.mitigate_readout
        return f"on {self._device.name}, with {shots:,} shots per circuit{mitigation}"

    @property
    def _granted_needs(self) -> Needs:
        return Needs(0)

    @property
    def _widest_circuit(self) -> int | None:
        return min(filter(None, (self.max_wires, self._device.target.num_qubits)), default=None)

    def _suits_whole_graph(self, n_nodes: int, edges: np.ndarray, layers: int) -> bool:
        if self._device.is_chain:
            return layers * chain_for(n_nodes, edges).cut <= _MOST_GATES_ACROSS_A_LINK
        if placement_on(self._device.target, n_nodes, edges) is None:
            return False
        # A quote on a fake device is the real one's.
        if self._quoting or n_nodes <= _WIDEST_QUICK_STATE or not self._device.holds_state_vector:
            return True
        self._add_note(
            f"{self._device.name} simulates a state vector, so it may get the light cones of a "
            "graph that the real device, and a quote, would take whole."
        )
        return False

    def _run_requests(self, requests: Sequence[Request]) -> list[Tensor]:
        if len(requests) > 1 and (self._quoting or self.budget is not None):
            costs, calibrated = [], set(self._inverses)
            for request in map(self._with_own_settings, requests):
                batches = self._batches(request)
                uncalibrated = self._uncalibrated(batches, calibrated)
                calibrated.update(uncalibrated)
                costs.append(self._planned(request, batches, request.shots or 0, uncalibrated).cost)
            self._allow(requests[0].name, total_of(costs))
        return super()._run_requests(requests)

    def _count_executed(self, request: Request) -> None:
        """Each job is counted as it is sent, since calibration adds to it and the journal saves."""

    def _single_shot_source(self, request: Request, random: np.random.Generator) -> Sampler:
        if type(self).execute is not QiskitBackend.execute:
            return super()._single_shot_source(request, random)
        # Single shots are taken as they are read, since mitigation only applies to frequencies.
        request = self._with_own_settings(request)
        batches, listed = self._batches(request), request.listed

        def draw(shots: int) -> np.ndarray:
            matches = self._send_batches(request, batches, shots)[0].reshape(-1, 1) == listed
            return np.where(matches.any(1), matches.argmax(1), -1)

        return draw

    def _batches(self, request: Request) -> list[Batch]:
        """Refuse a circuit that the device cannot hold, or would simulate for hours."""
        program, most = request.program, self._device.target.num_qubits
        what = f"The circuit of {request.name} has {program.n_wires} qubits"
        if most and program.n_wires > most:
            raise ValueError(f"{what}, and {self._device.name} has {most}. {request.remedy}.")
        program.check_export_size(remedy=request.remedy)
        if self._device.holds_state_vector and not self._quoting:
            require_memory(16 * 2.0**program.n_wires, f"{what}, whose state", request.remedy)
            gates = sum(map(unrolled_size, program.gates()))
            if gates * 2.0**program.n_wires > _MOST_SIMULATED_WORK:
                raise ValueError(
                    f"{what} and {gates:,} gates, too many for {self._device.name} to simulate. "
                    f"{request.remedy}."
                )
        return self._compiler.batches(request)

    def _send_batches(
        self,
        request: Request,
        batches: Sequence[Batch],
        shots: int,
        uncalibrated: Sequence[tuple[int, ...]] = (),
    ) -> list[np.ndarray]:
        """Return each batch's outcomes ``[rows, shots·repeats]``, after any calibration."""
        checks, calibration, jobs, cost = self._planned(request, batches, shots, uncalibrated)
        self._allow(request.name, cost)
        self._announce(request.name, cost)
        read = self._collect(checks, calibration, _CALIBRATION_RUNS, request.stream)
        for qubits, zeros, ones in zip(uncalibrated, read[::2], read[1::2], strict=True):
            self._inverses[qubits] = readout.inverse_confusion(zeros, ones, qubits)
        return self._collect(batches, jobs, shots, request.stream)

    def _uncalibrated(
        self, batches: Sequence[Batch], calibrated: Iterable[tuple[int, ...]]
    ) -> list[tuple[int, ...]]:
        groups = {batch.template.qubits for batch in batches} if self.mitigate_readout else set()
        return sorted(groups.difference(calibrated))

    def _planned(
        self,
        request: Request,
        batches: Sequence[Batch],
        shots: int,
        uncalibrated: Sequence[tuple[int, ...]],
    ) -> _Work:
        most = self.job_runs or (
            _HARDWARE_JOB_RUNS if self._device.is_hardware else _SIMULATED_JOB_RUNS
        )
        checks = [
            self._compiler.calibration(qubits, bit) for qubits in uncalibrated for bit in (0, 1)
        ]
        calibration = plan(checks, _CALIBRATION_RUNS, most)
        jobs = plan(batches, shots * request.repeats, most)
        work = (calibration, _CALIBRATION_RUNS), (jobs, shots)
        unsent = [(job, each) for some, each in work for job in self._journal.missing(some)]
        templates = [batch.template for batch in batches]
        cost = JobCost(
            jobs=len(unsent),
            circuits=round(sum(job.runs / each for job, each in unsent)),
            shots=sum(job.runs for job, _ in unsent),
            two_qubit_gates=max(template.two_qubit_gates for template in templates),
            depth=max(template.depth for template in templates),
            clean_chance=min(template.clean_chance for template in templates),
            pubs=[(batch.template.circuit, batch.values) for batch in batches],
        )
        return _Work(checks, calibration, jobs, cost)

    def _allow(self, name: str, cost: JobCost) -> None:
        """Stop here for a quote, or if the cost is past the budget."""
        if self._quoting:
            raise _Quoted(cost)
        if self.budget is not None and self.usage.shots + cost.shots > self.budget:
            self._journal.keep()
            raise BudgetError(
                f"The circuits of {name} take {cost.shots:,} runs, and "
                f"{max(self.budget - self.usage.shots, 0):,} are left of the budget of "
                f"{self.budget:,}. Raise budget, or use fewer shots."
            )

    def _announce(self, name: str, cost: JobCost) -> None:
        self.last_cost = cost
        _log.info("Sending %s to %s: %s", name, self._device.name, cost)
        deep = f"The circuit of {name} is too deep for {self._device.name}"
        if cost.clean_chance < _HOPELESS and not any(n.startswith(deep) for n in self.notes):
            self._add_note(
                f"{deep}: {cost.two_qubit_gates:,} two-qubit gates leave a chance of "
                f"{cost.clean_chance:.1e} of no error, so expect mostly noise."
            )
            warn(self.notes[-1])

    def _collect(
        self, batches: Sequence[Batch], jobs: list[Job], shots: int, stream: RandomStream
    ) -> list[np.ndarray]:
        pieces: list[list[list[np.ndarray]]] = [[] for _ in batches]
        for job in jobs:
            outcomes = self._journal.recall(job) or self._send(job, shots, stream)
            self._journal.record(job, outcomes)
            for (index, rows), piece in zip(job.pieces, outcomes, strict=True):
                # Each round over a batch's rows adds to their shots.
                pieces[index] += [] if rows.start else [[]]
                pieces[index][-1].append(piece)
        return [np.hstack([np.vstack(rows) for rows in rounds]) for rounds in pieces]

    def _send(self, job: Job, shots: int, stream: RandomStream) -> list[np.ndarray]:
        index, rows = job.pieces[0]
        angles = torch.from_numpy(job.batches[index].values[rows])
        for attempt in range(self.retries + 1):
            try:
                outcomes = job.send(self._device, stream.sampler_seed(angles))
                break
            except KeyboardInterrupt:
                self._journal.keep()
                raise
            except Exception as error:
                # Each provider has errors of its own.
                if attempt == self.retries:
                    self._journal.keep()
                    raise JobError(
                        f"A job on {self._device.name} failed {attempt + 1} time(s): {error}. "
                        "Finished jobs are kept, so the same call again sends only the rest."
                    ) from error
                _log.warning("A job on %s failed, and is sent again: %s", self._device.name, error)
        self._add_usage(round(job.runs / shots), job.runs)
        return outcomes


class _Quoted(BaseException):
    """Leaves the work that is being quoted, past any handler of its own."""

    def __init__(self, cost: JobCost) -> None:
        self.cost = cost
