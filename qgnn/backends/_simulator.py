"""The backend that computes what circuits give, exactly or with shots and noise."""

from typing import Any

from torch import Tensor

from qgnn._support.checks import check_choice
from qgnn.backends._backend import Backend
from qgnn.backends._request import Request
from qgnn.backends._shortcuts import Needs, Simulation
from qgnn.sim._engine import ENGINES
from qgnn.sim._noise import IDEAL, Noise


class Simulator(Backend):
    """Simulates circuits on this computer. Its settings can be changed later.

    Args:
        engine: ``"fused"`` takes every shortcut that a circuit's structure allows, and
            ``"torchquantum"`` applies TorchQuantum's gates one at a time.
        shots: The shots of each circuit, those lost to post-selection included. None gives exact
            values.
        noise: Depolarising and readout errors, simulated on density matrices by either engine. A
            part of a circuit that is too large for that stays ideal, with a warning.
        seed: Seeds the shots. None draws them from torch's generator.

    >>> Simulator(shots=1000, noise=Noise(readout=0.01)).summary()
    'Computed on the simulator, with 1,000 shots per circuit and readout noise 0.01.'
    """

    engine: str = "fused"
    noise: Noise | None = None
    takes_shortcuts = True

    def __init__(
        self,
        engine: str = "fused",
        shots: int | None = None,
        noise: Noise | dict[str, float] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(shots, seed)
        self.engine, self.noise = engine, noise  # type: ignore[assignment]

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "engine":
            check_choice(name, value, ENGINES)
        elif name == "noise":
            value = Noise(**value) if isinstance(value, dict) else value
            if not isinstance(value, Noise | None):
                raise TypeError(f"noise is {value!r}; pass qgnn.sim.Noise(depolarizing, readout).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"Simulator(engine={self.engine!r}, shots={self.shots}, noise={self.noise})"

    def execute(self, request: Request) -> Tensor:
        """Return the request's answer, from its own shots if it has any, and else from these."""
        is_passed_on = request.stream is not self._shot_stream
        request = self._received_request(request)
        answer = super()._simulate_request(request)
        if is_passed_on:
            self._count_request(request)
        return answer

    @property
    def _shortcut_conditions(self) -> Simulation:
        noise, has_shots = self.noise or IDEAL, self.shots is not None
        return Simulation(self.engine, noise, has_shots, self._add_note, self._warn_once)

    @property
    def _granted_needs(self) -> Needs:
        conditions = {
            Needs.NO_SHOTS: self.shots is None,
            Needs.NO_NOISE: (self.noise or IDEAL)._is_ideal,
            Needs.BYPASS: self.takes_shortcuts,
            Needs.NO_GATES: self.takes_shortcuts and self.engine == "fused",
        }
        return Needs(sum(need.value for need, holds in conditions.items() if holds))

    def _is_simulated(self, request: Request) -> bool:
        return self.takes_shortcuts

    def _simulate_request(self, request: Request) -> Tensor:
        # A subclass that takes shortcuts still sees whatever is not bypassed.
        return self.execute(request)

    def _check_diff_method(self, diff_method: str) -> None:
        super()._check_diff_method(diff_method)
        if diff_method == "adjoint" and self.noise and self.noise._affects_gates:
            raise ValueError(
                "Depolarising noise cannot be undone, as diff_method='adjoint' would need. Use "
                "'backprop' or 'parameter-shift'."
            )

    def _summary_clause(self, shots: int | None) -> str:
        noise = self.noise or IDEAL
        single, joint = noise._rate(1), noise._rate(2)
        gates = f"{single:g}" if single == joint else f"{single:g} ({joint:g} on several qubits)"
        settings = [
            "exact values" if shots is None else f"{shots:,} shots per circuit",
            *[f"depolarising noise {gates}"] * noise._affects_gates,
            *[f"readout noise {noise.readout:g}"] * bool(noise.readout),
        ]
        place = "the simulator" if self.engine == "fused" else "TorchQuantum, gate by gate"
        return f"on {place}, with {' and '.join(settings)}"
