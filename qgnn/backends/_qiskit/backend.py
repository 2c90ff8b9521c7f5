"""The backend that sends circuits to a Qiskit device."""

from collections.abc import Mapping
from functools import partial
from typing import Any, ClassVar

import numpy as np
from qiskit.primitives import BaseSamplerV2
from qiskit.providers import BackendV2

from qgnn._support.files import PathLike
from qgnn.backends._accounting import add_note
from qgnn.backends._jobs.backend import ProviderBackend
from qgnn.backends._qiskit import fitting
from qgnn.backends._qiskit.compiler import Compiler
from qgnn.backends._qiskit.devices import open_device
from qgnn.backends._qiskit.extrapolation import noise_factors
from qgnn.backends._qiskit.provider import QiskitProvider, check_pickle
from qgnn.backends._qiskit.translator import JournalStore, QiskitTranslator

_FIXED_ARGUMENTS = "device", "optimization_level", "twirling", "dynamical_decoupling", "batch"


class QiskitBackend(ProviderBackend):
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
        budget_seconds: The limit on the device's time, in seconds. IBM's service is told to stop
            a job that would exceed it. You can raise either budget later by assigning to it.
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

    >>> import torch
    >>> from qgnn.circuits import RingAnsatz
    >>> backend = QiskitBackend("aer", shots=100, seed=0)
    >>> backend.quote(lambda: backend.probabilities(RingAnsatz(2), torch.rand(5, 4))).shots
    500
    """

    _unsettable_attributes: ClassVar[Mapping[str, str]] = {
        **ProviderBackend._unsettable_attributes,
        **dict.fromkeys(_FIXED_ARGUMENTS, "Pass it to a new QiskitBackend instead"),
    }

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
        if optimization_level not in (None, 0, 1, 2, 3):
            raise ValueError(f"optimization_level is {optimization_level!r}; pass 0, 1, 2 or 3.")
        self.mitigate_readout, self.zne, self.resynthesize = mitigate_readout, zne, resynthesize
        self._device = open_device(device, twirling, dynamical_decoupling, batch)
        self._optimization_level = optimization_level
        super().__init__(
            QiskitProvider(self._device),
            shots,
            seed,
            budget=budget,
            budget_seconds=budget_seconds,
            journal=journal,
            job_runs=job_runs,
            max_queued=max_queued,
            retries=retries,
            reconnect_seconds=reconnect_seconds,
        )
        self._compiler = Compiler(self._device, optimization_level, JournalStore(self._account))

    def __repr__(self) -> str:
        given = {
            "seed": self.seed,
            "mitigate_readout": self.mitigate_readout or None,
            "zne": self.zne if noise_factors(self.zne)[1:] else None,
            "optimization_level": self._optimization_level,
        }
        settings = "".join(f", {key}={value}" for key, value in given.items() if value is not None)
        return f"QiskitBackend({self._device.name!r}, shots={self.shots}{settings})"

    def __getstate__(self) -> dict[str, Any]:
        check_pickle(self._device)
        return vars(self)

    def recalibrate(self) -> None:
        """Discard the readout calibration, so that it is measured again with the next circuits.

        Call this during long work with ``mitigate_readout`` or ``zne``, because a device's error
        rates drift.
        """
        self._calibrations.clear()

    def _check_settings(self) -> None:
        super()._check_settings()
        noise_factors(self.zne)

    def _circuit_translator(self) -> QiskitTranslator:
        factors = noise_factors(self.zne)
        return QiskitTranslator(
            noise_factors=factors,
            mitigates_readout=bool(self.mitigate_readout or factors[1:]),
            resynthesize=self.resynthesize,
            device=self._device,
            compiler=self._compiler,
            add_note=partial(add_note, self),
        )

    def _mitigation_steps(self) -> list[str]:
        if (factors := noise_factors(self.zne))[1:]:
            return ["readout mitigation", f"extrapolation to zero from the noise factors {factors}"]
        return ["readout mitigation"] if self.mitigate_readout else []

    def _suits_whole_graph(self, n_nodes: int, edges: np.ndarray, layers: int) -> bool:
        note = partial(add_note, self)
        return fitting.suits_whole_graph(self._device, n_nodes, edges, layers, note)


def cancels_gates(backend: Any) -> bool:
    """Whether the backend's transpiler removes a gate that is followed by its inverse."""
    return isinstance(backend, QiskitBackend) and backend._optimization_level != 0
