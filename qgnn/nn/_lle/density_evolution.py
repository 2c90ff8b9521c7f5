"""Density-matrix exponentiation: exp(-i·time·ρ) from copies of ρ, and phase estimation of it.

A partial swap by the angle δ with a fresh copy, under a control, acts on the four blocks of the
control's density matrix as

    σ₀₀ → σ₀₀,   σ₁₀ → (c - isρ)σ₁₀,   σ₁₁ → c²σ₁₁ - isc[ρ, σ₁₁] + s²ρ·Tr σ₁₁,

with c = cos δ and s = sin δ. In ρ's eigenbasis, every term except the last multiplies each entry by
a factor. So any number of copies can be simulated in closed form.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.circuits._estimation import hadamards
from qgnn.circuits._fourier import qft
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._search import phase_on
from qgnn.nn._lle.comparison import partial_swap
from qgnn.sim._description.circuit import Circuit, concatenate, repeated

# With more copies than this, no simulator or export can hold a register for each copy.
_MOST_REGISTERS = 256
_REMEDY = Message("Use fewer `clock_qubits`, or no copies")


def exponentiation(source: Program, time: float, copies: int) -> Program:
    """Apply exp(-i·time·ρ) to ``"node"`` if ``"control"`` is 1, up to time²/copies (eqs. 23, 24).

    ``source`` prepares ρ on its last register. Each copy is used once and then left alone.
    """
    width = source.registers["node"]
    registers = {"control": 1, "flag": 1, "node": width, "copies": copies * source.n_wires}

    def stages() -> Iterator[Stage]:
        for first in program.wires("copies")[:: source.n_wires]:
            yield from _use_copy(program, source.circuit(), first, time / copies, 0)

    program = Program(registers, stages)
    return program


def _use_copy(
    program: Program, preparation: Circuit, first: int, angle: float, control: int
) -> Iterator[Stage]:
    (flag,), nodes, n_wires = program.wires("flag"), program.wires("node"), program.n_wires
    copy_wires = range(first, first + preparation.n_wires)
    yield "COPY", preparation.on(copy_wires, n_wires)
    yield "SWAP", partial_swap(angle, flag, nodes, copy_wires[-len(nodes) :], n_wires, (control,))


@dataclass(frozen=True)
class CopiedEstimation:
    """Phase estimation of U = exp(2πi·shift - i·time·ρ), with ``copies`` of ρ for each U."""

    source: Program
    values: np.ndarray
    vectors: np.ndarray
    shift: float
    time: float
    clock_qubits: int
    copies: int

    @property
    def total_copies(self) -> int:
        return int(self.copies * (2**self.clock_qubits - 1))

    @property
    def dephasing(self) -> float:
        """Roughly the probability that the copies' error spoils the phase in one shot."""
        return self.total_copies * self._angle**2 / 2

    def program(self, label: str, start: Circuit) -> Program:
        """``start`` prepares the node register, and may also act on that register's copy."""
        width = self.source.registers["node"]
        is_reset = self.total_copies > _MOST_REGISTERS
        registers = {"clock": self.clock_qubits, "flag": 1, "node": width}
        registers |= {"copy": width} if start.n_wires > width else {}
        registers["copies"] = self.source.n_wires * (1 if is_reset else self.total_copies)

        def stages(outline: bool = False) -> Iterator[Stage]:
            if is_reset and not outline:
                raise ValueError(
                    f"The PCA takes {self.total_copies:,} copies of ρ_M, each on separate qubits, "
                    "which is too many to build. Use fewer copies, or call resources(), which "
                    "counts one register that is reset between copies."
                )
            clock, n_wires = program.wires("clock"), program.n_wires
            firsts = iter(program.wires("copies")[:: self.source.n_wires])
            use = partial(_use_copy, program, self.source.circuit(), angle=self._angle)
            yield label, start.on(range(program.wires("node").start, n_wires), n_wires)
            yield "ESTIMATE", hadamards(clock, n_wires)
            for bit, control in enumerate(reversed(clock)):
                angle = 2 * math.pi * (self.shift * 2**bit % 1)
                yield "ESTIMATE", phase_on([control], 1, angle, n_wires)
                if is_reset:
                    once = use(first=program.wires("copies").start, control=control)
                    whole = concatenate(part for _, part in once)
                    yield "COPY", repeated(whole, self.copies * 2**bit, outline)
                    continue
                for _ in range(self.copies * 2**bit):
                    yield from use(first=next(firsts), control=control)
            yield "ESTIMATE", qft(clock, n_wires).inverse()

        program = Program(registers, stages, outline=partial(stages, True))
        return program

    @cached_property
    def histogram(self) -> np.ndarray:
        """The probability of each reading from the maximally mixed state."""
        size, readings = len(self.values), np.arange(2**self.clock_qubits)
        what = f"A clock of {self.clock_qubits} qubits with finite copies"
        require_memory(64 * size * len(readings), what, _REMEDY)
        weights = np.full((len(readings), size), 1 / size)
        for bit in range(self.clock_qubits):
            one_sided, kept = self._one_sided(bit, readings), self._kept(bit)
            refilled = (1 - kept) * weights.sum(1, keepdims=True) * self.values
            weights = ((1 + kept + 2 * one_sided.real) * weights + refilled) / 4
        return weights.sum(1)

    def state(self, probe: np.ndarray, reading: int) -> np.ndarray:
        """Return the density matrix that is left of ``probe`` when the clock shows ``reading``."""
        coefficients = probe @ self.vectors
        state = np.outer(coefficients, coefficients).astype(complex)
        for bit in range(self.clock_qubits):
            (one_sided,), kept = self._one_sided(bit, [reading]), self._kept(bit)
            gaps = self.values[:, None] - self.values
            both = self._power(np.zeros(1), bit) * self._power(gaps, bit)
            refilled = np.diag((1 - kept) * state.trace() * self.values)
            state = ((1 + both + one_sided[:, None] + one_sided.conj()) * state + refilled) / 4
        return self.vectors @ state @ self.vectors.T

    @property
    def _angle(self) -> float:
        return self.time / self.copies

    def _one_sided(self, bit: int, readings: Sequence[int] | np.ndarray) -> np.ndarray:
        """The factors on σ₁₀, with the phases of the shift and of the inverse QFT."""
        phases = (self.shift - np.asarray(readings) / 2**self.clock_qubits) * 2**bit % 1
        return np.exp(2j * np.pi * phases)[:, None] * self._power(self.values, bit)

    def _kept(self, bit: int) -> float:
        """The fraction of σ₁₁ that no copy has replaced."""
        return float(abs(self._power(np.zeros(1), bit)[0]) ** 2)

    def _power(self, values: np.ndarray, bit: int) -> np.ndarray:
        """Return (c - is·value)ⁿ for the bit's n copies, accurately even for a tiny angle."""
        cos, sin = math.cos(self._angle), math.sin(self._angle)
        shrinking = np.log1p(-(sin**2 * (1 - values**2)).clip(max=1 - 1e-16)) / 2
        return np.exp(
            float(self.copies * 2**bit) * (shrinking - 1j * np.arctan2(sin * values, cos))
        )
