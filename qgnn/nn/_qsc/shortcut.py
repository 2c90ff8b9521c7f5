"""Three ways to simulate the circuits of spectral clustering.

Each ``density`` gives F, with the node register in ρ = F·F†, and the probability of success.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property, partial

import numpy as np
import torch
from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn._support.messages import DEFAULT_SIMULATOR, Message
from qgnn.backends._simulation import Simulation
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.circuits._fourier import qft
from qgnn.circuits._readings import ClockDistribution
from qgnn.circuits._search import Schedule, amplified_probability, iteration
from qgnn.nn._qsc.circuit import ClusteringCircuit
from qgnn.nn._qsc.low_end import LowEnd
from qgnn.nn._qsc.walk_evolution import walk_phases
from qgnn.sim._description.circuit import Circuit, concatenate
from qgnn.sim._engines.outcomes import squared
from qgnn.sim._engines.states import run

# Eigenvectors beyond the wanted ones. More of them tighten the bound on the leakage.
_SPARE = 16
_REMEDY = Message(
    "Use `simulation='subspace'` on {}, which gives the same result, or fewer `phase_qubits`",
    DEFAULT_SIMULATOR,
)


class SubspaceSimulation:
    """Works in the eigenbasis of the evolution, which it diagonalises.

    There the state is Σ|readings of λ⟩|u⟩|u⟩/√N, and amplification only rescales its marked part
    and the rest. So the result is exact, leakage and overshoot included.
    """

    def __init__(self, circuit: ClusteringCircuit) -> None:
        self._circuit = circuit
        self._take(*circuit.evolution.spectrum)

    def counting_distribution(self, bound: int, width: int) -> np.ndarray:
        phase = math.asin(min(1.0, self._marked_fraction(bound)) ** 0.5) / math.pi
        return ClockDistribution(np.array([phase, -phase]), width).probabilities().mean(0)

    def density(self, bound: int, schedule: Schedule) -> tuple[np.ndarray, float]:
        success, if_marked, otherwise = self._after(bound, schedule)
        marked = self._marked(bound)
        return self._vectors * np.sqrt(if_marked * marked + otherwise * (1 - marked)), success

    def leakage(self, bound: int) -> float:
        """Return the most that left-out eigenvectors would add to the count below ``bound``."""
        return 0.0

    def _take(self, phases: np.ndarray, vectors: np.ndarray) -> None:
        self._readings = ClockDistribution(phases, self._circuit.phase_qubits)
        self._vectors = vectors

    def _after(self, bound: int, schedule: Schedule) -> tuple[float, float, float]:
        """Return the success probability, and an eigenvector's weight in ρ if marked and if not."""
        marked, size = self._marked(bound), self._circuit.num_nodes
        success = amplified_probability(marked.sum() / size, schedule)
        unmarked = (1 - marked).sum() + (size - len(marked))
        return success, success / max(marked.sum(), 1e-300), (1 - success) / max(unmarked, 1e-300)

    def _marked_fraction(self, bound: int) -> float:
        return float(self._marked(bound).sum()) / self._circuit.num_nodes

    def _marked(self, bound: int) -> np.ndarray:
        """A walk's phases θ and -θ are equally likely to be marked, so one stands for both."""
        below = self._readings.below
        if not self._circuit.is_walk or bound == 1:
            return below(bound)
        return (below(bound) + 1 - below(self._readings.size - bound + 1)).clip(0, 1)


class LowEndSimulation(SubspaceSimulation):
    """Simulates from the lowest eigenvectors alone, and takes the others as never marked.

    The others then have equal weights in ρ, so ρ = F·Fᵀ + a multiple of the identity, and F has few
    columns. A count is right to within :meth:`leakage`. A count above ``most`` may be far too low,
    but that cannot mislead a search for at most ``most`` eigenvalues.
    """

    def __init__(self, circuit: ClusteringCircuit, null: np.ndarray, most: int) -> None:
        self._circuit, self._most = circuit, most
        self._low_end = LowEnd(circuit.evolution.matrix, null)
        self._extend(_SPARE + (most if most < circuit.num_nodes else 0))

    def counting_distribution(self, bound: int, width: int) -> np.ndarray:
        while self._distance(bound) < 1 and self._marked(bound).sum() <= self._most + 1:
            self._extend(len(self._low_end.values))
        return super().counting_distribution(bound, width)

    def density(self, bound: int, schedule: Schedule) -> tuple[np.ndarray, float]:
        while self._distance(bound) < 1:
            self._extend(len(self._low_end.values))
        success, if_marked, otherwise = self._after(bound, schedule)
        if if_marked < otherwise:
            # Amplification has overshot, and ρ is all but the low end.
            return SubspaceSimulation(self._circuit).density(bound, schedule)
        return self._vectors * np.sqrt((if_marked - otherwise) * self._marked(bound)), success

    def leakage(self, bound: int) -> float:
        """A reading δ from the phase has a probability of at most 1/(M·sin(πδ/M))², of M readings.

        Each left-out phase is no nearer to the marked readings than the floor is, on either side.
        """
        size, left_out = self._readings.size, self._circuit.num_nodes - len(self._low_end.values)
        # Phases stay below 2π, but the highest can wrap round to near the marked readings.
        nearest = min(self._distance(bound), size * (0.5 if self._circuit.is_walk else 0.2))
        if nearest < 1 or not left_out:
            return float(left_out)
        marked = 2 * bound - 1 if self._circuit.is_walk else bound
        # The sum over the marked readings is at most the integral, which is a cotangent.
        ends = np.pi * (nearest - 0.5 + np.array([0, marked])) / size
        return left_out * min(1.0, float(-np.diff(1 / np.tan(ends))[0]) / (np.pi * size))

    def _distance(self, bound: int) -> float:
        """Return the readings from the last marked one to the lowest phase that is left out."""
        floor = self._low_end.floor * self._circuit.scale
        return floor if math.isinf(floor) else self._circuit.reading(floor) - (bound - 1)

    def _extend(self, count: int) -> None:
        self._low_end.extend(count)
        values = self._low_end.values
        phases = walk_phases(values) if self._circuit.is_walk else values
        self._take(phases, self._low_end.vectors)


class FullSimulation:
    """Runs every gate on the whole register."""

    def __init__(self, circuit: ClusteringCircuit, engine: str) -> None:
        self._circuit, self._engine = circuit, engine
        self._require(0)

    def counting_distribution(self, bound: int, width: int) -> np.ndarray:
        """Where the counter holds y, the other qubits have been through y Grover iterations."""
        self._require(width)
        stages = iteration(self._start, self._circuit.oracle(0, bound), (math.pi, math.pi))
        step, states = concatenate(part for _, part in stages), [self._run(self._start)]
        for _ in range(2**width - 1):
            states.append(-run(step, states[-1], self._engine))
        final = run(qft(range(width), width).inverse(), torch.cat(states).T, self._engine)
        probabilities = squared(final).sum(0)
        return (probabilities / probabilities.sum()).numpy()

    def density(self, bound: int, schedule: Schedule) -> tuple[np.ndarray, float]:
        state = self._run(self._circuit.amplifying(bound, schedule).circuit())
        size = self._circuit.num_nodes
        n_phases = 2**self._circuit.phase_qubits
        state = (state / state.norm()).view(n_phases, 2 ** qubits_for(size), -1)
        probabilities = squared(state).sum((1, 2))
        success = float(probabilities[:bound].sum())
        if self._circuit.is_walk:
            success += float(probabilities[n_phases - bound + 1 :].sum())
        return state.transpose(0, 1).flatten(1)[:size].numpy(), success

    @cached_property
    def _start(self) -> Circuit:
        return self._circuit.start()

    def _run(self, circuit: Circuit) -> Tensor:
        zero = pad_to(torch.ones(1, 1, dtype=torch.complex128), 2**circuit.n_wires)
        return run(circuit, zero, self._engine)

    def _require(self, counter: int) -> None:
        n_wires = self._circuit.n_wires + counter
        require_memory(96 * 2.0**n_wires, f"The full register of {n_wires} qubits", _REMEDY)


class Simulations:
    """Picks the simulation that suits an engine. With ``full``, it is always the whole register."""

    def __init__(
        self, circuit: ClusteringCircuit, subspace: Callable[[], SubspaceSimulation], full: bool
    ) -> None:
        self.subspace, self._is_full = cache(subspace), full
        self._on_engine = cache(partial(FullSimulation, circuit))

    def __call__(self, simulation: Simulation) -> SubspaceSimulation | FullSimulation:
        if self._is_full or simulation.runs_every_gate:
            return self._on_engine(simulation.setting)
        return self.subspace()
