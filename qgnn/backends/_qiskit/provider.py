"""A Qiskit device as a ``Provider``."""

import inspect
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

from qgnn._support.warnings import warn
from qgnn.backends._jobs.failures import Diagnosis, reason_of
from qgnn.backends._jobs.provider import Provider, Submission
from qgnn.backends._qiskit import errors
from qgnn.backends._qiskit.devices import Device
from qgnn.backends._qiskit.errors import LostJobError
from qgnn.backends._qiskit.runners import runs_in_a_thread

# IBM refuses a job of more shots than this. A simulator holds each shot as text, so it gets fewer.
_HARDWARE_JOB_SHOTS, _SIMULATED_JOB_SHOTS = 10_000_000, 1_000_000
_STATUSES = {
    **dict.fromkeys(("QUEUED", "INITIALIZING", "VALIDATING"), "queued"),
    **dict.fromkeys(("ERROR", "FAILED"), "failed"),
    "RUNNING": "running",
    "DONE": "done",
    "CANCELLED": "cancelled",
}


class QiskitJob(NamedTuple):
    """``seed`` is None for a job that was fetched from a service."""

    job: Any
    seed: int | None = None


class QiskitProvider(Provider):
    """Its submissions hold what the device's runner has prepared, and its results are Qiskit's."""

    # A result comes from the job's own object, so a local device may call all its jobs the same.
    _may_repeat_ids = True

    def __init__(self, device: Device) -> None:
        self._runner, self.name, self.is_paid = device.runner, device.name, device.is_paid
        self._device, self.max_wires = device, device.target.num_qubits
        self.max_job_shots = _SIMULATED_JOB_SHOTS if device.is_simulated else _HARDWARE_JOB_SHOTS
        self._interrupted: dict[str, QiskitJob] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_interrupted": {}}

    # These are read when they are needed, since a user may change the device's options.

    @property
    def settings(self) -> str:  # type: ignore[override]
        return self._runner.settings

    @property
    def max_circuits(self) -> int | None:  # type: ignore[override]
        return self._device.limits.most_circuits

    @property
    def max_shots(self) -> int | None:  # type: ignore[override]
        return self._device.limits.most_shots

    @property
    def seconds_per_shot(self) -> float:  # type: ignore[override]
        return self._device.delay

    def submit(self, submission: Submission) -> QiskitJob:
        if self._device.is_simulated:
            # A simulator would count the time by the clock.
            submission = replace(submission, max_seconds=None)
        with self._runner.seeded(submission.seed) as running:
            running.append(self._runner.run(submission))
            # Leaving this block may wait for the job, so an interrupt must not lose it.
            self._interrupted[submission.tag] = QiskitJob(running[0], submission.seed)
        return self._interrupted.pop(submission.tag)

    def status(self, job: QiskitJob) -> str | None:
        status = job.job.status()
        name = getattr(status, "name", status)
        return _STATUSES.get(name.upper()) if isinstance(name, str) else None

    def result(self, job: QiskitJob) -> Any:
        try:
            if job.seed is None:
                return self._runner.result(job.job)
            with self._runner.seeded(job.seed):
                return self._runner.result(job.job)
        except Exception as error:
            if runs_in_a_thread(job.job) and self.diagnose(error).is_network:
                # A sampler that waits for a provider in a thread has lost the job with the error.
                raise LostJobError(reason_of(error)) from error
            raise

    def cancel(self, job: QiskitJob) -> None:
        job.job.cancel()

    def job_id(self, job: QiskitJob) -> str:
        job_id = job.job.job_id
        return str(job_id() if callable(job_id) else job_id)

    def retrieve(self, job_id: str) -> QiskitJob | None:
        job = self._runner.retrieve(job_id)
        return None if job is None else QiskitJob(job)

    def find(self, tag: str) -> Sequence[QiskitJob] | None:
        if tag in self._interrupted:
            return [self._interrupted.pop(tag)]
        found = self._runner.tagged(tag)
        return None if found is None else [QiskitJob(job) for job in found]

    def charge(self, job: QiskitJob) -> tuple[float, bool]:
        """IBM's ``usage()`` is 0 until its figure is final, as it is for a job that was free."""
        usage = getattr(job.job, "usage", None)
        if not callable(usage):
            return 0.0, True
        if "partial" not in inspect.signature(usage).parameters:
            return _seconds(usage()), True
        is_final = job.job.metrics().get("usage", {}).get("status", "pending") != "pending"
        return _seconds(usage(partial=True)), is_final

    def shots_taken(self, shots: int) -> int:
        return self._runner.shots_taken(shots)

    def diagnose(self, error: Exception) -> Diagnosis:
        return errors.diagnose(error)

    def together(self) -> AbstractContextManager[Any]:
        return self._runner.together()


def check_pickle(device: Device) -> None:
    """Keep a user from storing the credentials of an account unawares."""
    if device.is_ibm_hardware:
        raise TypeError(
            f"A backend on {device.name} cannot be pickled, since it holds the API key of your "
            "account. Save the model's state_dict, or assign backend = None first. Other processes "
            "can each build a QiskitBackend on one journal."
        )
    if device.is_paid and getattr(device.runner.backend, "provider", None) is not None:
        warn(
            f"A pickle of a backend on {device.name} holds its provider, and so may hold the "
            "credentials of your account. To store or share a model, save its state_dict."
        )


def _seconds(usage: Any) -> float:
    return float(usage) if isinstance(usage, Real) else 0.0
