"""The one circuit of quantum spectral clustering, and two ways to simulate it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from qgnn._memory import require_memory
from qgnn.circuits._amplitudes import pad_to, prepare, qubits_for
from qgnn.circuits._estimation import counting, phase_estimation
from qgnn.circuits._evolution import ExactEvolution, ProductEvolution
from qgnn.circuits._fourier import qft
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._readings import Readings
from qgnn.circuits._search import Schedule, amplification, amplified_chance, comparator, iteration
from qgnn.sim._circuit import Circuit, concatenate
from qgnn.sim._engine import run
from qgnn.sim._gates import gate
from qgnn.sim._outcomes import squared


@dataclass(frozen=True)
class Density:
    """ρ = V·diag(weights)·V†, or V·V† if there are no weights."""

    vectors: np.ndarray
    weights: np.ndarray | None
    success_probability: float

    def dense(self) -> np.ndarray:
        scaled = self.vectors if self.weights is None else self.vectors * np.sqrt(self.weights)
        return scaled @ scaled.conj().T


@dataclass(frozen=True)
class ClusteringCircuit:
    """Entangle the nodes with a copy, estimate the phase, and mark readings below a bound."""

    evolution: ExactEvolution | ProductEvolution
    phase_qubits: int

    @property
    def num_nodes(self) -> int:
        return int(self.evolution.matrix.shape[0])

    @property
    def registers(self) -> dict[str, int]:
        width = qubits_for(self.num_nodes)
        return {"phase": self.phase_qubits, "node": width, "copy": width}

    @property
    def n_wires(self) -> int:
        return sum(self.registers.values())

    def amplifying(self, bound: int, schedule: Schedule) -> Program:
        def stages(outline: bool = False) -> Iterator[Stage]:
            return amplification(self.start(0, outline), self.oracle(0, bound), schedule)

        return Program(self.registers, stages, outline=partial(stages, True))

    def counting(self, bound: int, width: int) -> Program:
        def stages(outline: bool = False) -> Iterator[Stage]:
            return counting(self.start(width, outline), self.oracle(width, bound), range(width))

        return Program({"counter": width, **self.registers}, stages, outline=partial(stages, True))

    def start(self, first: int = 0, outline: bool = False) -> Circuit:
        n_wires, width = first + self.n_wires, qubits_for(self.num_nodes)
        clock = range(first, first + self.phase_qubits)
        nodes = range(clock.stop, clock.stop + width)
        # Only real nodes enter, so that no padded state is ever counted.
        uniform = prepare(np.ones(self.num_nodes), nodes, n_wires)
        copying = Circuit(n_wires, tuple(gate("x", w + width, controls=(w,)) for w in nodes))
        estimation = phase_estimation(self.evolution, clock, nodes, n_wires, outline)
        return concatenate([uniform, copying, estimation])

    def oracle(self, first: int, bound: int) -> partial[Circuit]:
        clock = range(first, first + self.phase_qubits)
        return partial(comparator, clock, bound, n_wires=first + self.n_wires)


class SubspaceSimulation:
    """Works in the eigenbasis of the evolution, which it diagonalises.

    There the state is Σ|readings of λ⟩|u⟩|u⟩/√N, and amplification only rescales its marked part
    and the rest. So the result is exact, leakage and overshoot included.
    """

    def __init__(self, circuit: ClusteringCircuit) -> None:
        phases, self._vectors = circuit.evolution.spectrum
        self._readings = Readings(phases, circuit.phase_qubits)

    def counting_distribution(self, bound: int, width: int) -> np.ndarray:
        turn = math.asin(min(1.0, self._readings.below(bound).mean()) ** 0.5) / math.pi
        return Readings(np.array([turn, -turn]), width).chances().mean(0)

    def density(self, bound: int, schedule: Schedule) -> Density:
        marked = self._readings.below(bound)
        success = amplified_chance(marked.mean(), schedule)
        weights = sum(
            share * part / max(part.sum(), 1e-300)
            for share, part in ((success, marked), (1 - success, 1 - marked))
        )
        return Density(self._vectors, np.asarray(weights), success)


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

    def density(self, bound: int, schedule: Schedule) -> Density:
        state = self._run(self._circuit.amplifying(bound, schedule).circuit())
        size = self._circuit.num_nodes
        state = (state / state.norm()).view(-1, *[2 ** qubits_for(size)] * 2)
        columns = state.transpose(0, 1).flatten(1)[:size]
        return Density(columns.numpy(), None, float(squared(state[:bound]).sum()))

    @cached_property
    def _start(self) -> Circuit:
        return self._circuit.start()

    def _run(self, circuit: Circuit) -> Tensor:
        zero = pad_to(torch.ones(1, 1, dtype=torch.complex128), 2**circuit.n_wires)
        return run(circuit, zero, self._engine)

    def _require(self, counter: int) -> None:
        n_wires = self._circuit.n_wires + counter
        # TorchQuantum holds the reflection on all wires as a matrix.
        largest = max(n_wires, 2 * self._circuit.n_wires * (self._engine == "torchquantum") - 1)
        require_memory(
            96 * 2.0**largest,
            f"The full register of {n_wires} qubits",
            "Use simulation='subspace', which gives the same result, or fewer phase_qubits",
        )
