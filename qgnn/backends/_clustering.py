"""Two ways to simulate the circuits of spectral clustering.

Each ``density`` gives F, with the node register in ρ = F·F†, and the chance of a marked reading.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qgnn._memory import require_memory
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.circuits._clustering import ClusteringCircuit
from qgnn.circuits._fourier import qft
from qgnn.circuits._readings import Readings
from qgnn.circuits._search import Schedule, amplified_chance, iteration
from qgnn.sim._circuit import Circuit, concatenate
from qgnn.sim._engine import run
from qgnn.sim._outcomes import squared


class SubspaceSimulation:
    """Works in the eigenbasis of the evolution, which it diagonalises.

    There the state is Σ|readings of λ⟩|u⟩|u⟩/√N, and amplification only rescales its marked part
    and the rest. So the result is exact, leakage and overshoot included.
    """

    def __init__(self, circuit: ClusteringCircuit) -> None:
        phases, self._vectors = circuit.evolution.spectrum
        self._readings, self._signed = Readings(phases, circuit.phase_qubits), circuit.is_walk

    def counting_distribution(self, bound: int, width: int) -> np.ndarray:
        turn = math.asin(min(1.0, self._marked(bound).mean()) ** 0.5) / math.pi
        return Readings(np.array([turn, -turn]), width).chances().mean(0)

    def density(self, bound: int, schedule: Schedule) -> tuple[np.ndarray, float]:
        marked = self._marked(bound)
        success = amplified_chance(marked.mean(), schedule)
        weights = sum(
            share * part / max(part.sum(), 1e-300)
            for share, part in ((success, marked), (1 - success, 1 - marked))
        )
        return self._vectors * np.sqrt(weights), success

    def _marked(self, bound: int) -> np.ndarray:
        """A walk's phases θ and -θ are marked with the same chance, so one stands for both."""
        below = self._readings.below
        if not self._signed or bound == 1:
            return below(bound)
        return (below(bound) + 1 - below(self._readings.size - bound + 1)).clip(0, 1)


class FullSimulation:
    """Runs every gate on the whole register."""

    def __init__(self, circuit: ClusteringCircuit, engine: str) -> None:
        self._circuit, self._engine = circuit, engine
        self._require(0)

    def counting_distribution(self, bound: int, width: int) -> np.ndarray:
        """Where the counter holds y, the rest has been through y iterations; those run in turn."""
        self._require(width)
        stages = iteration(self._start, self._circuit.oracle(0, bound), (math.pi, math.pi))
        step, states = concatenate(part for _, part in stages), [self._run(self._start)]
        for _ in range(2**width - 1):
            states.append(-run(step, states[-1], self._engine))
        final = run(qft(range(width), width).inverse(), torch.cat(states).T, self._engine)
        chances = squared(final).sum(0)
        return (chances / chances.sum()).numpy()

    def density(self, bound: int, schedule: Schedule) -> tuple[np.ndarray, float]:
        state = self._run(self._circuit.amplifying(bound, schedule).circuit())
        size = self._circuit.num_nodes
        state = (state / state.norm()).view(
            2**self._circuit.phase_qubits, 2 ** qubits_for(size), -1
        )
        chances = squared(state).sum((1, 2))
        negative = chances[len(chances) - bound + 1 :].sum() * self._circuit.is_walk
        return state.transpose(0, 1).flatten(1)[:size].numpy(), float(
            chances[:bound].sum() + negative
        )

    @cached_property
    def _start(self) -> Circuit:
        return self._circuit.start()

    def _run(self, circuit: Circuit) -> Tensor:
        zero = pad_to(torch.ones(1, 1, dtype=torch.complex128), 2**circuit.n_wires)
        return run(circuit, zero, self._engine)

    def _require(self, counter: int) -> None:
        n_wires = self._circuit.n_wires + counter
        require_memory(
            96 * 2.0**n_wires,
            f"The full register of {n_wires} qubits",
            "Use simulation='subspace' on the default Simulator, which gives the same result, or"
            " fewer phase_qubits",
        )
