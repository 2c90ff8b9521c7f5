"""The backend that computes what circuits give, exactly or with shots and noise."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.checks import check_choice, check_count
from qgnn._support.memory import require_memory
from qgnn._support.warnings import warn
from qgnn.backends import _coverage as coverage
from qgnn.backends._backend import Backend, Sampler
from qgnn.backends._gate_by_gate import final_densities, final_states, noisy_probabilities
from qgnn.backends._gradients import with_angle_shifts, with_input_shifts
from qgnn.backends._request import Request
from qgnn.sim._engine import ENGINES
from qgnn.sim._noise import Noise
from qgnn.sim._unroll import unrolled_size

# Entries of density matrices times gates. Past this, some ten seconds, a shortcut is taken instead.
_MOST_NOISY_WORK = 1e9


class Simulator(Backend):
    """Simulates circuits on this computer. Its three settings can be changed later.

    Args:
        engine: ``"fused"`` takes every shortcut that a circuit's structure allows, and
            ``"torchquantum"`` applies TorchQuantum's gates one at a time.
        shots: Runs of each circuit, those lost to post-selection included. None gives exact values.
        noise: Depolarising and readout errors, simulated on density matrices by either engine. A
            part of a circuit that is too large for that stays ideal, with a warning.
        seed: Seeds a generator of its own for shots. None draws from torch's.

    >>> Simulator(shots=1000, noise=Noise(readout=0.01)).summary()
    'Computed on the simulator, with 1,000 shots per circuit and readout noise 0.01.'
    """

    engine: str
    noise: Noise | None

    def __init__(
        self,
        engine: str = "fused",
        shots: int | None = None,
        noise: Noise | dict[str, float] | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed)
        self.engine, self.shots, self.noise = engine, shots, noise  # type: ignore[assignment]
        self._reported: set[Hashable] = set()

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "engine":
            check_choice(name, value, ENGINES)
        elif name == "shots" and value is not None:
            check_count(name, value)
            value = int(value)
        elif name == "noise":
            value = Noise(**value) if isinstance(value, dict) else value
            if not isinstance(value, Noise | None):
                raise TypeError(f"noise is {value!r}; pass qgnn.sim.Noise(depolarizing, readout).")
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"Simulator(engine={self.engine!r}, shots={self.shots}, noise={self.noise})"

    @property
    def _is_noisy(self) -> bool:
        return self._noise._affects_gates or bool(self._noise.readout)

    @property
    def _runs_every_gate(self) -> bool:
        return self.engine != "fused"

    @property
    def _engine(self) -> str:
        return self.engine

    @property
    def _noise(self) -> Noise:
        return self.noise or _IDEAL

    def _check_diff_method(self, diff_method: str) -> None:
        super()._check_diff_method(diff_method)
        if diff_method == "adjoint" and self._noise._affects_gates:
            raise ValueError(
                "Depolarising noise cannot be undone, as diff_method='adjoint' would need. Use "
                "'backprop' or 'parameter-shift'."
            )

    def _how(self) -> str:
        noise = self._noise
        single, joint = noise._rate(1), noise._rate(2)
        gates = f"{single:g}" if single == joint else f"{single:g} ({joint:g} on several qubits)"
        settings = [
            "exact values" if self.shots is None else f"{self.shots:,} shots per circuit",
            *[f"depolarising noise {gates}"] * noise._affects_gates,
            *[f"readout noise {noise.readout:g}"] * bool(noise.readout),
        ]
        place = "the simulator" if self.engine == "fused" else "TorchQuantum, gate by gate"
        return f"on {place}, with {' and '.join(settings)}"

    def _run(self, request: Request) -> Tensor:
        noisy_gates = self._noise_reaches_gates(request)
        measure = partial(self._measure, noisy_gates=noisy_gates)
        if not takes_shifts(request.diff_method, self._runs(request)):
            # The noise in loading a state is no smooth function of it, so its gradient is measured.
            shares = measure(request)
            return with_input_shifts(shares, request, measure) if noisy_gates else shares
        with torch.no_grad():
            shares = measure(request)
        shares = with_angle_shifts(shares, request, measure, elementary=noisy_gates)
        return with_input_shifts(shares, request, measure)

    def _sampler(self, request: Request, random: np.random.Generator) -> Sampler:
        with torch.no_grad():
            listed = self._chances(request, self._noise_reaches_gates(request))[0]
        chances = listed.double().clamp(min=0).numpy()
        # What rounding leaves of one is no lost run.
        chances = np.append(chances, max(0.0, 1 - chances.sum() - 1e-3))

        def draw(runs: int) -> np.ndarray:
            self._spend(1, self.shots and runs)
            drawn = random.choice(len(chances), runs, p=chances / chances.sum())
            return np.where(drawn < len(chances) - 1, drawn, -1)

        return draw

    def _states(self, request: Request) -> Tensor:
        """Return the read wires' states without gate noise, by the shortcut if it is allowed."""
        if request.shortcut and not (request.every_gate or self._runs_every_gate):
            missed = partial(coverage.missed_readout, request.name, len(request.selected))
            self._report((request.name, "readout", len(request.selected)), missed)
            return request.shortcut()
        if request.stepwise:
            return request.stepwise(self.engine)
        return final_states(request, self.engine, self._noise.readout)

    def _report(self, key: Hashable, sentence: Callable[[Noise], str | None]) -> None:
        """Warn, once for each ``key``, of a part that noise does not reach."""
        if self.noise and (key, self.noise) not in self._reported:
            self._reported.add((key, self.noise))
            if (text := sentence(self.noise)) and text not in self.notes:
                self._note(text)
                warn(text)

    def _measure(self, request: Request, noisy_gates: bool) -> Tensor:
        if not request.n_rows:
            return torch.zeros(0, len(request.bases.outcomes))
        what = f"Measuring {request.n_rows:,} circuit(s) of {request.name}"
        require_memory(48 * request.n_rows * len(request.bases.outcomes), what, request.remedy)
        chances, runs = self._chances(request, noisy_gates), self._runs(request)
        repeats = 1 if runs is None else request.repeats
        self._spend(len(chances) * request.bases.n_settings * repeats, request.shots or self.shots)
        if runs is None:
            return chances
        # The value is the estimate; a gradient that is not shifted is the exact one.
        return request.bases.sample(chances, runs, self._generator) + (chances - chances.detach())

    def _chances(self, request: Request, noisy_gates: bool) -> Tensor:
        bases, noise = request.bases, self._noise
        if noisy_gates:
            return noisy_probabilities(final_densities(request, noise), bases, noise)
        if request.chances and not self._runs_every_gate:
            return request.chances(noise.readout)
        states = self._states(request)
        if noise._affects_gates and self._noise_reaches_bases(request):
            return noisy_probabilities(states.mT @ states.conj(), bases, noise)
        if noise.readout or self._runs_every_gate:
            return bases.probabilities_by_gates(states, self.engine, noise.readout)
        return bases.probabilities(states)

    def _noise_reaches_gates(self, request: Request) -> bool:
        """Decide whether to simulate the whole register's density matrix, and report the rest."""
        if not self._noise._affects_gates:
            return False
        program, key = request.program, (request.name, request.program.n_wires)
        reaches = request.shortcut is None and request.chances is None
        if (
            not reaches
            and (most := _MOST_NOISY_WORK / request.n_rows / 4 ** min(program.n_wires, 99)) >= 1
        ):
            sizes = map(unrolled_size, program.gates())
            reaches = sum(sizes) + request.bases.n_settings * request.bases.width <= most
        missed = coverage.missed_inner_gates if reaches else coverage.missed_gates
        self._report((*key, reaches), lambda noise: missed(request.name, program.gates(), noise))
        return reaches

    def _noise_reaches_bases(self, request: Request) -> bool:
        bases = request.bases
        gates = bases.n_settings * bases.width
        if request.n_rows * 4**bases.width * gates <= _MOST_NOISY_WORK:
            return True
        part = f"the changes of basis after {request.name}"
        turns = (gate for circuit in bases.circuits() for gate in circuit.gates)
        self._report((part, bases.width), partial(coverage.missed_gates, part, turns))
        return False


_IDEAL = Noise()


def takes_shifts(diff_method: str, shots: int | None) -> bool:
    return diff_method == "parameter-shift" or (diff_method == "auto" and shots is not None)
