"""The steps of He et al.'s Algorithm 1, each as its circuit and as that circuit's exact effect.

The *clock* is the register of phase estimation, and a *reading* is the integer measured on it.
Phases are given as fractions of 2π.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from qgnn.circuits._amplitudes import maximally_mixed, prepare, qubits_for
from qgnn.circuits._estimation import hhl, phase_estimation
from qgnn.circuits._evolution import ExactEvolution
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._readings import ClockDistribution
from qgnn.nn._lle.density_evolution import CopiedEstimation
from qgnn.sim._description.circuit import Circuit

# The phase that stands for ρ_M's eigenvalue zero.
_TOP = 0.75
# The largest clock that a precision may ask for. Double precision can still simulate this one.
FINEST_CLOCK = 44


@dataclass(frozen=True)
class WeightSolver:
    """HHL for systems whose eigenvalues lie between about ``reg`` and 1 (eqs. 15 and 16)."""

    reg: float
    clock_qubits: int

    @classmethod
    def within(cls, reg: float, precision: float) -> Self:
        """Size the clock to give the least eigenvalue about that relative ``precision``."""
        qubits = math.ceil(math.log2((1 + reg) / (reg * precision)))
        return cls(reg, min(max(qubits, 2), FINEST_CLOCK))

    def amplitudes(self, systems: np.ndarray) -> np.ndarray:
        """Return what is left of the uniform state ``[N, k]`` after post-selection."""
        values, vectors = np.linalg.eigh(systems)
        readings = ClockDistribution(values.ravel() / 2, self.clock_qubits)
        factors = readings.mean(self._inverse, [self._floor]).reshape(values.shape)
        return np.einsum("nij,nj->ni", vectors, factors * vectors.sum(1)) / values.shape[1] ** 0.5

    def program(self, system: np.ndarray) -> Program:
        registers = {"flag": 1, "clock": self.clock_qubits, "neighbor": qubits_for(len(system))}
        (flag,), clock, wires = _wires(registers)

        def stages(outline: bool = False) -> Iterator[Stage]:
            yield "UNIFORM", prepare(np.ones(len(system)), wires, wires.stop)
            evolution = ExactEvolution(system / 2)
            yield from hhl(evolution, self._inverse, flag, clock, wires, wires.stop, outline)

        return Program(registers, stages, outline=partial(stages, True))

    @property
    def _floor(self) -> int:
        """A reading safely below that of the least eigenvalue. The flag is fully rotated there."""
        return max(1, int(self.reg / (1 + self.reg) * 2**self.clock_qubits / 4))

    def _inverse(self, readings: np.ndarray) -> np.ndarray:
        return self._floor / np.maximum(readings, self._floor)


@dataclass(frozen=True)
class DensityByTrace:
    """ρ_M as the state Σ(I - W)[i, m]|i⟩|m⟩ with |i⟩ traced out (eqs. 20 and 21)."""

    misfit: sp.csr_array

    @property
    def bound(self) -> float:
        """No eigenvalue of ρ_M is larger."""
        return min(1.0, squared_norm_bound(self.misfit) / float((self.misfit.data**2).sum()))

    def density(self) -> np.ndarray:
        target = (self.misfit.T @ self.misfit).toarray()
        return target / target.trace()

    def program(self) -> Program:
        width = qubits_for(self.misfit.shape[0])

        def stages() -> Iterator[Stage]:
            rows = np.pad(self.misfit.toarray(), (0, 2**width - self.misfit.shape[0]))
            yield "ROWS", prepare(rows.ravel(), range(2 * width), 2 * width)

        return Program({"row": width, "node": width}, stages)


@dataclass(frozen=True)
class DensityByHHL(DensityByTrace):
    """ρ_M as the result of HHL with f(λ) = λ on the maximally mixed state (eq. 18).

    I - W is not Hermitian, so it acts through its dilation, whose eigenvalues are ± its singular
    values. A reading is taken as a signed number.
    """

    clock_qubits: int

    @property
    def bound(self) -> float:
        """A looser bound, since leakage distorts the spectrum. It holds from a few clock qubits."""
        return min(1.0, 1.25 * super().bound)

    def amplitudes(self) -> np.ndarray:
        """Return the post-selected state ``[node, row]``."""
        left, values, right = np.linalg.svd(self._scaled.toarray())
        factors = ClockDistribution(values, self.clock_qubits).mean(
            self._signed, [2 ** (self.clock_qubits - 1)]
        )
        return right.T * factors @ left.T / len(values) ** 0.5

    def density(self) -> np.ndarray:
        state = self.amplitudes()
        return state @ state.T / (state**2).sum()

    def program(self) -> Program:
        size = self.misfit.shape[0]
        width = qubits_for(size)
        registers = {"flag": 1, "clock": self.clock_qubits, "side": 1, "node": width, "row": width}
        (flag,), clock, side, nodes, rows = _wires(registers)

        def stages(outline: bool = False) -> Iterator[Stage]:
            yield "MIXED", maximally_mixed(size, nodes, rows.stop)
            padded = self._scaled.copy()
            padded.resize((2**width, 2**width))
            dilation = ExactEvolution(sp.block_array([[None, padded], [padded.T, None]]))
            yield from hhl(dilation, self._signed, flag, clock, [*side, *nodes], rows.stop, outline)

        return Program(registers, stages, outline=partial(stages, True))

    @property
    def _scaled(self) -> sp.csr_array:
        return self.misfit / (4 * squared_norm_bound(self.misfit) ** 0.5)

    def _signed(self, readings: np.ndarray) -> np.ndarray:
        half = 2 ** (self.clock_qubits - 1)
        return np.where(readings == half, 0, readings / half - 2 * (readings > half))


@dataclass(frozen=True)
class PrincipalComponents:
    """Phase estimation of J = ξI - ρ_M, scaled so that its phases fall from 3/4 to at least 1/4.

    The exponential of J is an ideal gate, or is built from ``copies`` copies of ``source``.
    """

    source: DensityByTrace
    evolution: ExactEvolution
    clock_qubits: int
    copies: int | None = None

    @classmethod
    def of(cls, source: DensityByTrace, clock_qubits: int, copies: int | None = None) -> Self:
        density = source.density()
        shifted = _TOP * np.eye(len(density)) - density / (2 * source.bound)
        return cls(source, ExactEvolution(shifted), clock_qubits, copies)

    @property
    def size(self) -> int:
        return int(self.source.misfit.shape[0])

    def probability_below(self, bound: int) -> float:
        """Return the probability of a reading below ``bound`` in :meth:`histogram_program`."""
        if self.copied:
            return float(self.copied.histogram[:bound].sum())
        return float(self._readings.below(bound).mean())

    def eigenvalue(self, reading: int) -> float:
        return (_TOP - reading / 2**self.clock_qubits) * 2 * self.source.bound

    def states(self, probe: np.ndarray, reading: int) -> np.ndarray:
        """Return the state of ``probe`` after the clock shows ``reading``, as rows of a mixture."""
        if self.copied:
            weights, vectors = np.linalg.eigh(self.copied.state(probe, reading))
            return (vectors * weights.clip(0) ** 0.5).T
        vectors = self.evolution.spectrum[1]
        return self._readings.amplitudes(np.array([reading])).T * (probe @ vectors) @ vectors.T

    def program(self, probe: np.ndarray) -> Program:
        width = qubits_for(self.size)
        return self._program("PROBE", prepare(probe, range(width), width))

    def histogram_program(self) -> Program:
        """Phase estimation on the maximally mixed state."""
        width = qubits_for(self.size)
        return self._program("MIXED", maximally_mixed(self.size, range(width), 2 * width))

    @cached_property
    def copied(self) -> CopiedEstimation | None:
        if self.copies is None:
            return None
        (phases, vectors), bound = self.evolution.spectrum, self.source.bound
        values, time = (_TOP - phases) * 2 * bound, math.pi / bound
        return CopiedEstimation(
            self.source.program(), values, vectors, _TOP, time, self.clock_qubits, self.copies
        )

    def _program(self, label: str, start: Circuit) -> Program:
        if self.copied:
            return self.copied.program(label, start)
        width = qubits_for(self.size)
        registers = {"clock": self.clock_qubits, "node": width}
        registers |= {"copy": width} if start.n_wires > width else {}
        clock, nodes, *_ = _wires(registers)
        n_wires = sum(registers.values())

        def stages(outline: bool = False) -> Iterator[Stage]:
            yield label, start.on(range(nodes.start, n_wires), n_wires)
            yield "ESTIMATE", phase_estimation(self.evolution, clock, nodes, n_wires, outline)

        return Program(registers, stages, outline=partial(stages, True))

    @cached_property
    def _readings(self) -> ClockDistribution:
        return ClockDistribution(self.evolution.spectrum[0], self.clock_qubits)


def squared_norm_bound(matrix: sp.csr_array) -> float:
    return float(abs(matrix).sum(0).max() * abs(matrix).sum(1).max())


def _wires(registers: dict[str, int]) -> list[range]:
    ends = np.cumsum(list(registers.values())).tolist()
    return [range(end - size, end) for end, size in zip(ends, registers.values(), strict=True)]
