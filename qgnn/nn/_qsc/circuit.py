"""The one circuit of quantum spectral clustering.

A *reading* is the integer measured on the phase register, and a *bound* is a threshold on readings.
Phases are given as fractions of 2π.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from qgnn.circuits._amplitudes import maximally_mixed, qubits_for
from qgnn.circuits._estimation import counting, phase_estimation
from qgnn.circuits._evolution import Evolution
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._search import Oracle, Schedule, amplification, comparator
from qgnn.sim._description.circuit import Circuit, concatenate
from qgnn.sim._description.gates import gate


@dataclass(frozen=True)
class ClusteringCircuit:
    """Entangle the nodes with a copy, estimate the phase, and mark readings below a bound.

    A walk has ancillas and changes the register that it acts on. It therefore acts on the copy,
    which leaves the node register in the eigenvectors. A walk's phases come with either sign, so
    only the magnitude of a reading counts.

    Attributes:
        scale: The number by which the Laplacian was divided.
    """

    evolution: Evolution
    phase_qubits: int
    scale: float

    @property
    def num_nodes(self) -> int:
        return int(self.evolution.matrix.shape[0])

    @property
    def is_walk(self) -> bool:
        return self.evolution.n_ancillas > 0

    @property
    def n_readings(self) -> int:
        """The number of magnitudes that a reading can have."""
        return 2 ** (self.phase_qubits - 1 if self.is_walk else self.phase_qubits)

    @property
    def registers(self) -> dict[str, int]:
        width = qubits_for(self.num_nodes)
        ancillas = {"ancilla": self.evolution.n_ancillas} if self.is_walk else {}
        return {"phase": self.phase_qubits, "node": width, "copy": width, **ancillas}

    @property
    def n_wires(self) -> int:
        return sum(self.registers.values())

    def eigenvalue(self, reading: float) -> float:
        phase = reading / 2**self.phase_qubits
        return self.scale * (2 * math.sin(math.pi * phase) ** 2 if self.is_walk else phase)

    def reading(self, eigenvalue: float) -> float:
        scaled = eigenvalue / self.scale
        phase = math.asin(min(scaled / 2, 1) ** 0.5) / math.pi if self.is_walk else scaled
        return phase * 2**self.phase_qubits

    def amplifying(self, bound: int, schedule: Schedule, work: bool = False) -> Program:
        def stages(outline: bool = False) -> Iterator[Stage]:
            return amplification(
                self.start(0, outline, work), self.oracle(0, bound), schedule, outline
            )

        return Program(self.registers, stages, outline=partial(stages, True), work=work)

    def counting(self, bound: int, width: int, work: bool = False) -> Program:
        def stages(outline: bool = False) -> Iterator[Stage]:
            start = self.start(width, outline, work)
            return counting(start, self.oracle(width, bound), range(width), outline)

        registers = {"counter": width, **self.registers}
        return Program(registers, stages, outline=partial(stages, True), work=work)

    def wires(self, first: int) -> tuple[range, range, list[int]]:
        """Return the phase register, the node register, and the wires that the evolution takes."""
        width = qubits_for(self.num_nodes)
        clock = range(first, first + self.phase_qubits)
        nodes = range(clock.stop, clock.stop + width)
        copies = range(nodes.stop, nodes.stop + width)
        ancillas = range(copies.stop, first + self.n_wires)
        return clock, nodes, [*ancillas, *copies] if self.is_walk else list(nodes)

    def start(self, first: int = 0, outline: bool = False, work: bool = False) -> Circuit:
        (clock, nodes, evolved), n_wires = self.wires(first), first + self.n_wires
        # The state covers only the graph's nodes, so that padding is never counted.
        mixed = maximally_mixed(self.num_nodes, nodes, n_wires)
        return concatenate(
            [mixed, phase_estimation(self.evolution, clock, evolved, n_wires, outline, work)]
        )

    def oracle(self, first: int, bound: int) -> Oracle:
        clock, n_wires = range(first, first + self.phase_qubits), first + self.n_wires

        def marking(angle: float) -> Circuit:
            positive = comparator(clock, bound, angle, n_wires)
            if not self.is_walk or bound == 1:
                return positive
            # Flipping every bit sends the reading -y to y - 1.
            flip = Circuit(n_wires, tuple(gate("x", wire) for wire in clock))
            return concatenate([positive, flip, comparator(clock, bound - 1, angle, n_wires), flip])

        return marking
