"""A whole circuit on named registers, made stage by stage so that counting holds little of it."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING

from qiskit import QuantumCircuit, QuantumRegister, qasm3
from qiskit.circuit import Gate as QiskitGate

from qgnn.circuits._export import check_export_size, export
from qgnn.circuits._resources import Resources, count_resources
from qgnn.sim._circuit import Circuit, concatenate
from qgnn.sim._gates import Gate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Stage = tuple[str, Circuit]


@dataclass(frozen=True)
class Program:
    """``registers`` gives names and sizes from wire 0 on; ``remedy`` is for a refused export.

    ``outline`` yields the same stages without angles or matrices that would be costly to make.
    """

    registers: Mapping[str, int]
    stages: Callable[[], Iterator[Stage]]
    alpha: float = 1.0
    remedy: str = "Use resources() for the cost"
    outline: Callable[[], Iterator[Stage]] | None = None

    @property
    def n_wires(self) -> int:
        return sum(self.registers.values())

    def wires(self, register: str) -> range:
        names = list(self.registers)
        first = sum(self.registers[name] for name in names[: names.index(register)])
        return range(first, first + self.registers[register])

    def holding(self, **values: int) -> dict[int, int]:
        """Return each wire's bit when the named registers hold these values."""
        return {
            wire: value >> place & 1
            for register, value in values.items()
            for place, wire in enumerate(reversed(self.wires(register)))
        }

    def gates(self) -> Iterator[Gate]:
        return (gate for _, part in (self.outline or self.stages)() for gate in part.gates)

    def circuit(self) -> Circuit:
        return concatenate([Circuit(self.n_wires), *(part for _, part in self.stages())])

    def resources(self) -> Resources:
        return count_resources(self.gates(), self.n_wires, self.alpha)

    def check_export_size(self, decompose: bool = False, remedy: str | None = None) -> None:
        check_export_size(self.gates(), remedy or self.remedy, decompose)

    def to_qiskit(self, decompose: bool = False) -> QuantumCircuit:
        self.check_export_size(decompose)
        return export(self.circuit(), self.registers, decompose)

    def to_qasm(self, decompose: bool = False) -> str:
        self.check_export_size(decompose)
        # A matrix would be written as a gate named "unitary", which simulators mistake for theirs.
        circuit = export(self.circuit(), self.registers, decompose, keep_matrices=False)
        return str(qasm3.dumps(circuit))

    def draw(self) -> "Figure":
        """Draw one line per register and one box per stage, which is legible at any size."""
        lines = [QuantumRegister(1, f"{name} ({n})") for name, n in self.registers.items()]
        line_of = [line for line, n in enumerate(self.registers.values()) for _ in range(n)]
        outline = QuantumCircuit(*lines)
        for label, parts in groupby(self.stages(), key=lambda stage: stage[0]):
            wires = {wire for _, part in parts for gate in part.gates for wire in gate.wires}
            if touched := sorted({line_of[wire] for wire in wires}):
                outline.append(QiskitGate("stage", len(touched), [], label=label), touched)
        style = {"gatefacecolor": "#c6dbef", "gatetextcolor": "black", "subtextcolor": "black"}
        return outline.draw("mpl", fold=-1, style=style)
