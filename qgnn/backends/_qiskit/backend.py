"""The backend that sends circuits to a Qiskit device."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2
from torch import Tensor

from qgnn._support.checks import check_count, check_optional_count, check_range
from qgnn._support.files import PathLike
from qgnn._support.random import RandomStream
from qgnn._support.snapshot import Snapshot
from qgnn._support.warnings import warn
from qgnn.backends._backend import Backend
from qgnn.backends._qiskit import fitting
from qgnn.backends._qiskit.account import Account
from qgnn.backends._qiskit.budget import Budget
from qgnn.backends._qiskit.compiler import Compiler
from qgnn.backends._qiskit.cost import JobCost, cost_in
from qgnn.backends._qiskit.devices import open_device
from qgnn.backends._qiskit.estimates import Estimates
from qgnn.backends._qiskit.extrapolation import noise_factors
from qgnn.backends._qiskit.intervals import standard_errors, tensors_in
from qgnn.backends._qiskit.journal import Journal
from qgnn.backends._qiskit.readout import Calibration
from qgnn.backends._qiskit.sending import Sending
from qgnn.backends._qiskit.stand_ins import stand_in
from qgnn.backends._rehearsal import Rehearsal, active, rehearse
from qgnn.backends._request import Request
from qgnn.backends._shortcuts import Needs
from qgnn.backends._single_shots import Sampler
from qgnn.backends._usage import Bill, Usage
from qgnn.sim._shift import check_shiftable

Result = TypeVar("Result")
_DEFAULT_BUDGET = 10_000_000
_SENDS_NOTHING = (
    "That work sends nothing to this backend. Assign it as model.backend, and call the model in "
    "this process, not in a DataLoader's workers."
)
_NOT_SETTABLE = {
    "diff_method": "Assign it to the model",
    "engine": "Use a Simulator",
    "noise": "Use a Simulator, or pass a noisy device",
    **dict.fromkeys(
        ("device", "optimization_level", "journal", "twirling", "dynamical_decoupling", "batch"),
        "Build another one",
    ),
}


class QiskitBackend(Backend):
    """Runs circuits on Aer, a fake device or hardware, and measures their gradients there too.

    Each shape of circuit is transpiled once, and then only its angles are bound. Before circuits
    are sent, their :class:`JobCost` goes to the ``qgnn.backends`` logger at level INFO.

    Args:
        device: A ``BackendV2``, any ``BaseSamplerV2``, or a name: ``"aer"``, a fake device such as
            ``"fake_torino"``, ``"ibm_least_busy"``, or that of a device in your IBM account.
        shots: The shots of each circuit, those lost to post-selection included.
        seed: Seeds a simulated device, and SPSA's directions. None takes torch's generator.
        mitigate_readout: Measure each qubit's readout errors once, and undo them in every result.
        zne: Extrapolate every result to zero noise, from circuits with 1, 3 and 5 times the gates,
            or with the odd factors that you list. It includes readout mitigation.
        budget: The most shots in all; circuits that would pass it raise :class:`BudgetError`. A
            device that is no simulator gets ten million, unless it has ``budget_seconds``.
        budget_seconds: The same for the device's time. Either budget can be raised later.
        journal: A file that records every job, from which a new process picks up queued and
            finished ones. ``usage`` and the budget then count all that is in it.
        job_runs: The most shots in one job: by default ten million, or a million on a simulator.
        max_queued: The most jobs to have with the provider at once. By default there is no limit.
        retries: How often a job that fails for a passing reason is sent again.
        reconnect_seconds: How long to go on asking a provider that does not answer.
        optimization_level: The transpiler's. By default 3, or 0 if all qubits are connected.
        resynthesize: Whether a deep circuit on up to four qubits may be replaced by one with the
            same unitary and fewer two-qubit gates.
        twirling: Turn on IBM's Pauli twirling of gates, which rounds the shots up.
        dynamical_decoupling: True, or one of IBM's sequences ``"XX"``, ``"XpXm"`` and ``"XY4"``.
        batch: Send jobs that do not depend on one another as one of IBM's batches.

    Attributes:
        last_cost: The :class:`JobCost` of the latest circuits, or None.

    >>> from qgnn.circuits import RingAnsatz
    >>> backend = QiskitBackend("aer", shots=100, seed=0)
    >>> backend.quote(lambda: backend.probabilities(RingAnsatz(2), torch.rand(5, 4))).shots
    500
    """

    # What an assignment to `usage`, or a checkpoint, has added to the journal's own sum.
    _spent_elsewhere = Bill()

    def __init__(
        self,
        device: BackendV2 | BaseSamplerV2 | str,
        shots: int = 1024,
        seed: int | None = None,
        *,
        mitigate_readout: bool = False,
        zne: bool | list[int] | tuple[int, ...] = False,
        budget: int | None = None,
        budget_seconds: float | None = None,
        journal: PathLike | None = None,
        job_runs: int | None = None,
        max_queued: int | None = None,
        retries: int = 1,
        reconnect_seconds: float = 60.0,
        optimization_level: int | None = None,
        resynthesize: bool = True,
        twirling: bool = False,
        dynamical_decoupling: bool | str = False,
        batch: bool = False,
    ) -> None:
        self._account = Account(Journal(None))
        super().__init__(shots, seed)
        self.mitigate_readout, self.zne, self.resynthesize = mitigate_readout, zne, resynthesize
        self.budget, self.budget_seconds = budget, budget_seconds
        self.job_runs, self.max_queued = job_runs, max_queued
        self.retries, self.reconnect_seconds = retries, reconnect_seconds
        self._check_settings()
        if optimization_level not in (None, 0, 1, 2, 3):
            raise ValueError(f"optimization_level is {optimization_level!r}; pass 0, 1, 2 or 3.")
        self._device = open_device(device, twirling, dynamical_decoupling, batch)
        self._optimization_level = optimization_level
        if self._device.is_paid and budget is None and budget_seconds is None:
            self.budget = _DEFAULT_BUDGET
        self.last_cost: JobCost | None = None
        self._compiler = Compiler(self._device, optimization_level, self._account.journal)
        self._calibrations: dict[tuple[int, ...], Calibration | None] = {}
        self._recorded: list[Estimates] | None = None
        if journal is not None:
            self._record_in(Journal(journal))

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _NOT_SETTABLE:
            warn(f"Assigning {name} has no effect on a QiskitBackend. {_NOT_SETTABLE[name]}.")
        elif name == "budget" and isinstance(value, float) and value.is_integer():
            value = int(value)
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        given = {
            "seed": self.seed,
            "mitigate_readout": self.mitigate_readout or None,
            "zne": self.zne if noise_factors(self.zne)[1:] else None,
            "optimization_level": self._optimization_level,
        }
        settings = "".join(f", {key}={value}" for key, value in given.items() if value is not None)
        return f"QiskitBackend({self._device.name!r}, shots={self.shots}{settings})"

    def __deepcopy__(self, memo: Any) -> Self:
        """Copies of a model share the device, and so its budget."""
        return self

    @property
    def usage(self) -> Usage:
        """What the device has billed, the jobs in its queue and those of any workers included."""
        return Usage(*map(round, self._billed()[:2]))

    @usage.setter
    def usage(self, usage: Usage) -> None:
        self._set_billed(Bill(usage.circuits, usage.shots, self.seconds * bool(usage.shots)))

    @property
    def seconds(self) -> float:
        """The device's time so far: what the provider has charged, or else the estimate."""
        return self._billed().seconds

    @torch.no_grad()
    def execute(self, request: Request) -> Tensor:
        """Transpile and send the request's circuits, within the budget, and return its answer."""
        (answer,) = Sending(self).answers([self._received_request(request)])
        return answer

    def quote(self, work: Callable[[], Any]) -> JobCost:
        """Return the cost of all that ``work()`` would send, or for a fit an upper bound.

        The work runs on simulated answers, so nothing is sent. Models, gradients, optimisers and
        random generators are then put back as they were.
        """
        cost = cost_in(self._rehearsed(work, is_quote=True), self)
        assert cost is not None
        return cost

    def require_budget(self, work: Callable[[], Any]) -> None:
        """Raise :class:`BudgetError` unless all that ``work()`` would send fits the budget.

        The budgets of any other devices that it uses are checked too.
        """
        if not active():
            _check_budgets(self._rehearsed(work, is_quote=False), "That work")

    def with_errors(self, work: Callable[[], Any]) -> tuple[Any, Any]:
        """Return the tensor, or tuple of them, that ``work()`` measures, and the standard errors.

        The errors are those of the shots, of the readout's calibration and of any extrapolation.
        They leave out the bias of noise that is not mitigated.
        """
        _check_callable(work)
        # A result that has no errors is refused before it is paid for.
        errors = [*map(torch.zeros_like, self._without_spending(lambda: tensors_in(work())))]
        start, self._recorded = Snapshot([work, self]), []
        try:
            result, recorded = work(), self._recorded
        finally:
            self._recorded = None
        if not active():
            if not recorded:
                raise ValueError(_SENDS_NOTHING)
            errors = standard_errors(work, start, recorded, self)
        return result, tuple(errors) if isinstance(result, tuple | list) else errors[0]

    def recalibrate(self) -> None:
        """Measure the readout errors again before the next circuits, since a device drifts."""
        self._calibrations.clear()

    def _check_settings(self) -> None:
        check_count("shots", self.shots)
        check_count("retries", self.retries, 0)
        for name in ("budget", "job_runs", "max_queued"):
            check_optional_count(name, getattr(self, name))
        check_range("budget_seconds", 0 if self.budget_seconds is None else self.budget_seconds)
        check_range("reconnect_seconds", self.reconnect_seconds)
        noise_factors(self.zne)

    def _record_in(self, journal: Journal) -> None:
        self._account, self._compiler.store = Account(journal), journal

    def _billed(self) -> Bill:
        return Bill.total([self._account.journal.billed(), self._spent_elsewhere])

    def _set_billed(self, bill: Bill) -> None:
        self._spent_elsewhere = Bill.total([bill, self._account.journal.billed().scaled(-1)])

    def _resume_from(self, spent: Bill) -> None:
        self._account.is_resumed = True
        self._set_billed(Bill(*map(max, self._billed(), spent)))

    @property
    def _budget(self) -> Budget:
        return Budget(self.budget, self.budget_seconds, self._spent_elsewhere, self._account.shares)

    def _require_budget_for(self, work: Callable[[], Any], what: str, processes: int = 1) -> bool:
        if (self.budget, self.budget_seconds) == (None, None) or active():
            return False
        self._check_settings()
        _check_budgets(rehearse(work, self), what, processes)
        return True

    def _rehearsed(self, work: Callable[[], Any], is_quote: bool) -> Rehearsal:
        _check_callable(work)
        rehearsal = rehearse(work, self, is_quote=is_quote, in_any_thread=self)
        if cost_in(rehearsal, self) is None:
            raise ValueError(_SENDS_NOTHING)
        return rehearsal

    def _without_spending(self, work: Callable[[], Result]) -> Result:
        results: list[Result] = []
        rehearse(work, self, answer=stand_in, result=results.append)
        return results[0]

    def _summary_clause(self, shots: int | None) -> str:
        factors = noise_factors(self.zne)
        parts = [
            f"{shots:,} shots per circuit",
            *filter(None, self._device.provider.settings.split(", ")),
            *["readout mitigation"] * bool(self.mitigate_readout or factors[1:]),
            *[f"extrapolation to zero from the noise factors {factors}"] * bool(factors[1:]),
        ]
        listed = " and ".join(filter(None, (", ".join(parts[:-1]), parts[-1])))
        return f"on {self._device.name}, with {listed}"

    @property
    def _granted_needs(self) -> Needs:
        return Needs(0)

    @property
    def _widest_circuit(self) -> int | None:
        return min(filter(None, (self.max_wires, self._device.target.num_qubits)), default=None)

    def _suits_whole_graph(self, n_nodes: int, edges: np.ndarray, layers: int) -> bool:
        return fitting.suits_whole_graph(self._device, n_nodes, edges, layers, self._add_note)

    def _seed_for_circuits(self, stream: RandomStream, angles: Tensor) -> int:
        return self._account.seed_for(stream, angles)

    def _count_executed(self, request: Request) -> None:
        """Each job is counted as it is sent, since calibration adds to it and a journal saves."""

    def _vet_requests(self, requests: Sequence[Request]) -> None:
        for request in requests if torch.is_grad_enabled() else ():
            if request.n_rows:
                fitting.require_fit(self._device, request)
                check_shiftable(request.program.circuit())

    def _measure_requests(self, requests: Iterable[Request]) -> Iterator[Tensor]:
        if type(self).execute is not QiskitBackend.execute:
            return super()._measure_requests(requests)
        return Sending(self).answers(map(self._with_own_settings, requests))

    def _single_shot_source(self, request: Request, random: np.random.Generator) -> Sampler:
        if type(self).execute is not QiskitBackend.execute:
            return super()._single_shot_source(request, random)
        request = self._with_own_settings(request)
        return lambda shots: Sending(self).single_shots(replace(request, shots=shots))


def _check_callable(work: Any) -> None:
    if not callable(work):
        raise TypeError(
            f"work is a {type(work).__name__}, so its circuits have been sent already. Pass a "
            "function, as in lambda: model(x)."
        )


def _check_budgets(rehearsal: Rehearsal, what: str, processes: int = 1) -> None:
    for backend in {id(receiver): receiver for receiver, *_ in rehearsal.entries}.values():
        if cost := cost_in(rehearsal, backend):
            backend._account.check(what, cost._bill, backend._budget, processes)
