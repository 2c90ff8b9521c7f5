"""The backend that sends circuits to a Qiskit device."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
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
from qgnn.backends._accounting import add_note, received
from qgnn.backends._backend import Backend
from qgnn.backends._capabilities import Capabilities
from qgnn.backends._contract import declared_by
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
from qgnn.backends._usage import Bill, Usage
from qgnn.sim._description.shift import check_shiftable

Result = TypeVar("Result")
_DEFAULT_BUDGET = 10_000_000
_SENDS_NOTHING = (
    "That work sends nothing to this backend. Assign the backend to each quantum layer, as in "
    "model.quantum.backend, since a plain torch module does not pass it on. Call the model in this "
    "process, not in a DataLoader's workers."
)
_NOT_SETTABLE = {
    "diff_method": "Assign it to the model",
    "engine": "Use a Simulator",
    "noise": "Use a Simulator, or pass a noisy device",
    **dict.fromkeys(
        ("device", "optimization_level", "journal", "twirling", "dynamical_decoupling", "batch"),
        "Pass it to a new QiskitBackend instead",
    ),
}


class QiskitBackend(Backend):
    """A backend that runs circuits through Qiskit: on Aer, a fake device or real hardware.

    Gradients are measured on the device too, by parameter shift or SPSA. Each shape of circuit is
    transpiled once, and after that only its angles are bound. Before circuits are sent, their
    :class:`JobCost` is logged to the ``qgnn.backends`` logger at level INFO. To learn a cost in
    advance, use :meth:`quote`.

    Args:
        device: A ``BackendV2``, any ``BaseSamplerV2``, or a name. The names are ``"aer"``, a fake
            device (a noisy simulation of a real one) such as ``"fake_torino"``,
            ``"ibm_least_busy"``, and those of the devices in your IBM account.
        shots: The number of shots of each circuit, including those that post-selection discards.
        seed: The seed of a simulated device's shots, and of SPSA's random directions. With None
            they follow torch's global generator.
        mitigate_readout: Whether to measure each qubit's readout error rates once, and correct
            every result for them.
        zne: Whether to use zero-noise extrapolation. Each circuit is then run with 1, 3 and 5 times
            its gates, and every result is extrapolated to zero noise. You may list other odd
            factors instead of True. This turns on readout mitigation too.
        budget: The limit on the total shots. Circuits that would exceed it raise
            :class:`BudgetError` and are not sent. If neither budget is given, a device that is not
            a simulator gets a limit of ten million shots.
        budget_seconds: The limit on the device's time, in seconds. You can raise either budget
            later by assigning to it.
        journal: The path of a file in which every job is recorded. A new process with the same file
            picks up the queued and finished jobs, and does not send them again. ``usage`` and the
            budgets then count all jobs in the file.
        job_runs: The most shots in one job, summed over its circuits. The default is ten million,
            or one million on a simulator.
        max_queued: The most jobs to have in the provider's queue at once. By default there is no
            limit.
        retries: How many times a job is sent again after a transient failure.
        reconnect_seconds: How long to keep trying to reach a provider that does not answer.
        optimization_level: The optimisation level of Qiskit's transpiler, from 0 to 3. The default
            is 3, or 0 on a device whose qubits are all connected to one another.
        resynthesize: Whether a deep circuit on up to four qubits may be replaced by one with the
            same unitary and fewer two-qubit gates.
        twirling: Whether to turn on IBM's Pauli twirling of gates. It rounds the shots up.
        dynamical_decoupling: Whether to turn on IBM's dynamical decoupling of idle qubits. Pass the
            sequence ``"XX"``, ``"XpXm"`` or ``"XY4"``, or True for ``"XX"``.
        batch: Whether to send jobs that do not depend on one another in IBM's batch mode.

    Attributes:
        last_cost: The :class:`JobCost` of the circuits that were sent last, or None before the
            first.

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
    def capabilities(self) -> Capabilities:
        """What the backend and its device can do, as :class:`Capabilities`."""
        widest = min(filter(None, (self.max_wires, self._device.target.num_qubits)), default=None)
        return declared_by(self, max_wires=widest, is_free=False)

    @property
    def usage(self) -> Usage:
        """The circuits and shots billed so far, including queued jobs and those of any workers."""
        return Usage(*map(round, self._billed()[:2]))

    @usage.setter
    def usage(self, usage: Usage) -> None:
        self._set_billed(Bill(usage.circuits, usage.shots, self.seconds * bool(usage.shots)))

    @property
    def seconds(self) -> float:
        """The device time used so far, as the provider has charged it, or else as estimated."""
        return self._billed().seconds

    @torch.no_grad()
    def execute(self, request: Request) -> Tensor:
        """Transpile the circuits of a request, send them to the device, and return the answer.

        Args:
            request: The circuits to run. If it states a number of shots, that number is used in
                place of this backend's.

        Raises:
            BudgetError: The circuits would exceed a budget, so none was sent.
            JobError: A job failed, or could not be reached.
        """
        (answer,) = Sending(self).answers([received(self, request)])
        return answer

    @torch.no_grad()
    def execute_many(self, requests: Sequence[Request]) -> Iterable[Tensor]:
        """Send requests that do not depend on one another in as few jobs as the device allows.

        Args:
            requests: The requests to run, as for :meth:`execute`.
        """
        if type(self).execute is not QiskitBackend.execute:
            return super().execute_many(requests)
        return list(Sending(self).answers(received(self, request) for request in requests))

    def quote(self, work: Callable[[], Any]) -> JobCost:
        """Return the cost of everything that ``work()`` would send, without sending any of it.

        The work is run on simulated answers. Models, gradients, optimisers and random generators
        are then restored to their earlier state.

        Args:
            work: A function without arguments that uses this backend, such as ``lambda:
                model(x).sum().backward()``.

        Returns:
            A :class:`JobCost`. Its ``kind`` says whether the totals are exact; for a fit they are
            an upper bound.
        """
        cost = cost_in(self._rehearsed(work, is_quote=True), self)
        assert cost is not None
        return cost

    def require_budget(self, work: Callable[[], Any]) -> None:
        """Check that everything that ``work()`` would send fits the budget, and send nothing.

        Call this before work that would be useless if it stopped part of the way. The budgets of
        any other devices that the work uses are checked too.

        Args:
            work: A function without arguments that uses this backend, as for :meth:`quote`.

        Raises:
            BudgetError: The work would exceed a budget.
        """
        if not active():
            _check_budgets(self._rehearsed(work, is_quote=False), "That work")

    def with_errors(self, work: Callable[[], Any]) -> tuple[Any, Any]:
        """Run ``work()`` on the device, and return its result together with standard errors.

        The errors come from resampling the measured counts (the bootstrap), which calls ``work``
        again many times but sends nothing more. They cover the shot noise, the readout calibration
        and any zero-noise extrapolation. They leave out the bias from noise that is not mitigated.

        Args:
            work: A function without arguments that returns a tensor or a tuple of tensors. It must
                send the same circuits whatever the counts are, as a forward pass does.

        Returns:
            The result of ``work()``, and its standard errors in the same shapes.
        """
        _check_callable(work)
        # A result that cannot have standard errors is refused before it is paid for.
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
        """Discard the readout calibration, so that it is measured again with the next circuits.

        Call this during long work with ``mitigate_readout`` or ``zne``, because a device's error
        rates drift.
        """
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
        return Budget(
            self.budget, self.budget_seconds, self._spent_elsewhere, self._account.n_budget_parts
        )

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

    def _suits_whole_graph(self, n_nodes: int, edges: np.ndarray, layers: int) -> bool:
        return fitting.suits_whole_graph(
            self._device, n_nodes, edges, layers, partial(add_note, self)
        )

    def _seed_for_circuits(self, stream: RandomStream, angles: Tensor) -> int:
        return self._account.seed_for(stream, angles)

    def _add_to_usage(self, circuits: int, shots: int) -> None:
        """Do nothing. Jobs are counted as they are sent, with calibration and without replays."""

    def _vet_requests(self, requests: Sequence[Request]) -> None:
        for request in requests if torch.is_grad_enabled() else ():
            if request.n_rows:
                fitting.require_fit(self._device, request)
                check_shiftable(request.program.circuit())

    def _raw_shots_of(self, request: Request) -> np.ndarray | None:
        if type(self).execute is not QiskitBackend.execute:
            return None
        return Sending(self).single_shots(request)


def _check_callable(work: Any) -> None:
    if not callable(work):
        raise TypeError(
            f"work is a {type(work).__name__}, not a function, so any circuits that produced it "
            "have been sent already. Pass a function, as in lambda: model(x)."
        )


def _check_budgets(rehearsal: Rehearsal, what: str, processes: int = 1) -> None:
    for backend in {id(receiver): receiver for receiver, *_ in rehearsal.entries}.values():
        if cost := cost_in(rehearsal, backend):
            backend._account.check(what, cost._bill, backend._budget, processes)
