"""The steps of He et al.'s Algorithm 1, each as its circuit and as that circuit's exact effect."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from qgnn.circuits._amplitudes import maximally_mixed, prepare, qubits_for
from qgnn.circuits._comparison import partial_swap
from qgnn.circuits._estimation import hhl, phase_estimation
from qgnn.circuits._evolution import ExactEvolution
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._readings import Readings


@dataclass(frozen=True)
class WeightSolver:
    """HHL for systems whose eigenvalues lie between about ``reg`` and 1 (eqs. 15 and 16)."""

    reg: float
    clock_qubits: int

    def amplitudes(self, systems: np.ndarray) -> np.ndarray:
        """Return what is left of the uniform state ``[N, k]`` after post-selection."""
        values, vectors = np.linalg.eigh(systems)
        readings = Readings(values.ravel() / 2, self.clock_qubits)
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
        """A reading safely below the smallest eigenvalue's; the rotation is full there."""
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
    """ρ_M as HHL with f(λ) = λ leaves the maximally mixed state (eq. 18).

    I - W is not Hermitian, so it acts through its dilation, whose eigenvalues are ± its singular
    values. The clock is read as a signed number.
    """

    clock_qubits: int

    @property
    def bound(self) -> float:
        """Leakage bends the spectrum, by less than this allows given a few clock qubits."""
        return min(1.0, 1.25 * super().bound)

    def amplitudes(self) -> np.ndarray:
        """Return the post-selected state ``[node, row]``."""
        left, values, right = np.linalg.svd(self._scaled.toarray())
        factors = Readings(values, self.clock_qubits).mean(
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
    """Phase estimation of J = ξI - ρ_M, scaled so that its phases fall from 3/4 to at least 1/4."""

    density: np.ndarray
    bound: float
    clock_qubits: int

    def share_below(self, bound: int) -> float:
        """Return the chance of a reading below ``bound`` in :meth:`histogram_program`."""
        return float(self._readings.below(bound).mean())

    def eigenvalue(self, reading: int) -> float:
        return (0.75 - reading / 2**self.clock_qubits) * 2 * self.bound

    def amplitudes(self, probe: np.ndarray, reading: int) -> np.ndarray:
        """Return what is left of the state ``probe`` when the clock shows ``reading``."""
        vectors = self._evolution.spectrum[1]
        return vectors @ (self._readings.amplitudes(np.array([reading]))[:, 0] * (probe @ vectors))

    def program(self, probe: np.ndarray) -> Program:
        registers = {"clock": self.clock_qubits, "node": qubits_for(len(probe))}
        clock, nodes = _wires(registers)

        def stages(outline: bool = False) -> Iterator[Stage]:
            yield "PROBE", prepare(probe, nodes, nodes.stop)
            yield "ESTIMATE", phase_estimation(self._evolution, clock, nodes, nodes.stop, outline)

        return Program(registers, stages, outline=partial(stages, True))

    def histogram_program(self) -> Program:
        """Phase estimation on the maximally mixed state."""
        width = qubits_for(len(self.density))
        registers = {"clock": self.clock_qubits, "node": width, "copy": width}
        clock, nodes, copies = _wires(registers)

        def stages(outline: bool = False) -> Iterator[Stage]:
            yield "MIXED", maximally_mixed(len(self.density), nodes, copies.stop)
            yield "ESTIMATE", phase_estimation(self._evolution, clock, nodes, copies.stop, outline)

        return Program(registers, stages, outline=partial(stages, True))

    @cached_property
    def _evolution(self) -> ExactEvolution:
        return ExactEvolution(0.75 * np.eye(len(self.density)) - self.density / (2 * self.bound))

    @cached_property
    def _readings(self) -> Readings:
        return Readings(self._evolution.spectrum[0], self.clock_qubits)


def exponentiation(source: Program, time: float, copies: int) -> Program:
    """Apply exp(-i·time·ρ) to ``"node"`` if ``"control"`` is 1, up to time²/copies (eqs. 23, 24).

    ``source`` prepares ρ on its last register. Each copy is used once and then left alone.
    """
    width = source.registers["node"]
    registers = {"control": 1, "flag": 1, "node": width, "copies": copies * source.n_wires}
    (control,), (flag,), nodes, spare = _wires(registers)

    def stages() -> Iterator[Stage]:
        preparation = source.circuit()
        for first in spare[:: source.n_wires]:
            own = range(first, first + source.n_wires)
            yield "COPY", preparation.on(own, spare.stop)
            yield (
                "SWAP",
                partial_swap(time / copies, flag, nodes, own[-width:], spare.stop, (control,)),
            )

    return Program(registers, stages)


def squared_norm_bound(matrix: sp.csr_array) -> float:
    return float(abs(matrix).sum(0).max() * abs(matrix).sum(1).max())


def _wires(registers: dict[str, int]) -> list[range]:
    ends = np.cumsum(list(registers.values())).tolist()
    return [range(end - size, end) for end, size in zip(ends, registers.values(), strict=True)]
