"""The one circuit of quantum spectral clustering."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from qgnn.circuits._amplitudes import maximally_mixed, qubits_for
from qgnn.circuits._estimation import counting, phase_estimation
from qgnn.circuits._evolution import ExactEvolution, ProductEvolution
from qgnn.circuits._program import Program, Stage
from qgnn.circuits._search import Schedule, amplification, comparator
from qgnn.sim._circuit import Circuit, concatenate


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
        mixed = maximally_mixed(self.num_nodes, nodes, n_wires)
        estimation = phase_estimation(self.evolution, clock, nodes, n_wires, outline)
        return concatenate([mixed, estimation])

    def oracle(self, first: int, bound: int) -> partial[Circuit]:
        clock = range(first, first + self.phase_qubits)
        return partial(comparator, clock, bound, n_wires=first + self.n_wires)
