"""What a backend can do, as the questions that modules and the plan ask of it."""

from dataclasses import dataclass

from qgnn.sim._description.noise import Noise
from qgnn.sim._description.shift import MEASURED_METHODS


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What a backend can do with its present settings, as ``backend.capabilities`` gives it.

    You never build one yourself. A backend declares these facts through its attributes, which
    :class:`Backend` lists.

    Attributes:
        max_wires: The most qubits that the backend and its device take, or None for no limit.
        takes_observables: Whether circuits arrive with their observables, and not rotated.
        takes_batches: Whether the backend has an ``execute_many`` of its own.
        takes_shortcuts: Whether a module may compute a result without calling ``execute``.
        has_shots: Whether results are sampled.
        is_free: Whether shots cost no money, so that a module may spend them without being asked
            for a result.
        noise: The error rates, or None if qgnn does not know them, as for a device.
        engine: A simulator's ``engine``, or None for any other backend.

    >>> from qgnn.backends import Simulator
    >>> Simulator().capabilities.is_exact, Simulator(shots=100).capabilities.is_exact
    (True, False)
    """

    max_wires: int | None
    takes_observables: bool
    takes_batches: bool
    takes_shortcuts: bool
    has_shots: bool
    is_free: bool
    noise: Noise | None
    engine: str | None

    @property
    def is_noiseless(self) -> bool:
        """Whether gates and measurements are known to have no errors."""
        return self.noise is not None and self.noise._is_ideal

    @property
    def is_exact(self) -> bool:
        """Whether results have neither shots nor noise."""
        return not self.has_shots and self.is_noiseless

    @property
    def allows_amplitudes(self) -> bool:
        """Whether simulated amplitudes may stand in for measurements, since those are exact."""
        return self.takes_shortcuts and self.is_exact

    @property
    def skips_gates(self) -> bool:
        """Whether a shortcut may work out what gates give without applying them."""
        return self.takes_shortcuts and self.engine in (None, "fused")


def takes_shifts(diff_method: str, has_shots: bool) -> bool:
    """Whether a simulation's gradient comes from shifted circuits, and not from autograd."""
    return diff_method in MEASURED_METHODS or (diff_method == "auto" and has_shots)
