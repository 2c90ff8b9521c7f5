"""A whole circuit on named registers, made stage by stage so that counting needs little memory."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain, groupby
from typing import TYPE_CHECKING

from qiskit import QuantumCircuit, QuantumRegister, qasm3
from qiskit.circuit import Gate as QiskitGate

from qgnn.circuits._export import check_export_size, export
from qgnn.circuits._resources import Resources, depth, tally
from qgnn.circuits._work.lowering import lowered, lowered_gates
from qgnn.sim._description.circuit import Circuit, concatenate
from qgnn.sim._description.gates import Gate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Stage = tuple[str, Circuit]
# The label of the stage that amplitude-encodes the features.
ENCODING = "ENCODE x"


@dataclass(frozen=True)
class Program:
    """A circuit as labelled stages, which can be counted, drawn and exported.

    Attributes:
        registers: Each register's name and size, from wire 0 on.
        stages: Yields each stage's label and circuit.
        alpha: The post-selected block is the encoded matrix divided by this factor.
        remedy: The advice in the error, if an export would be too large.
        outline: Yields the same stages for counting, without angles or matrices that are expensive
            to compute.
        work: Whether counts and exports may use work qubits, where those make a gate cheaper.
    """

    registers: Mapping[str, int]
    stages: Callable[[], Iterator[Stage]]
    alpha: float = 1.0
    remedy: str = "Use resources() to count the gates instead"
    outline: Callable[[], Iterator[Stage]] | None = None
    work: bool = False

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

    def with_work(self, work: bool) -> "Program":
        return replace(self, work=work)

    def after(
        self, label: str, first: Callable[[], Circuit], outline: Callable[[], Circuit] | None = None
    ) -> "Program":
        """Return this program with the stage ``first`` put in front, outlined by ``outline``."""
        return replace(
            self,
            stages=lambda: chain([(label, first())], self.stages()),
            outline=lambda: chain([(label, (outline or first)())], (self.outline or self.stages)()),
        )

    def outlined(self) -> Iterator[tuple[str, Iterable[Gate]]]:
        """Yield each stage's label and its gates as they are counted."""
        for label, part in (self.outline or self.stages)():
            yield label, lowered_gates(part.gates) if self.work else part.gates

    def gates(self) -> Iterator[Gate]:
        return (gate for _, gates in self.outlined() for gate in gates)

    def circuit(self) -> Circuit:
        return concatenate([Circuit(self.n_wires), *(part for _, part in self.stages())])

    def resources(self) -> Resources:
        gates = list(self.gates())
        counts = tally(gates)
        qubits = self.n_wires + max(counts.work, self.work)
        return Resources(
            qubits, counts.gates, counts.two_qubit, depth(gates, self.n_wires), float(self.alpha)
        )

    def check_export_size(self, decompose: bool = False, remedy: str | None = None) -> None:
        check_export_size(self.gates(), remedy or self.remedy, decompose)

    def to_qiskit(self, decompose: bool = False) -> QuantumCircuit:
        return self._exported(decompose, keep_matrices=True)

    def to_qasm(self, decompose: bool = False) -> str:
        # A matrix would be written as a gate named "unitary", which simulators mistake for theirs.
        return str(qasm3.dumps(self._exported(decompose, keep_matrices=False)))

    def _exported(self, decompose: bool, keep_matrices: bool) -> QuantumCircuit:
        self.check_export_size(decompose)
        circuit, registers = self.circuit(), self.registers
        if self.work:
            # The work qubits move to the front, so that they leave each state's number as it is.
            circuit = lowered(circuit)
            count = max(circuit.n_wires - self.n_wires, 1)
            wires = [*range(count, count + self.n_wires), *range(count)]
            circuit, registers = circuit.on(wires, len(wires)), {"work": count, **registers}
        return export(circuit, registers, decompose, keep_matrices)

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
        figure = outline.draw("mpl", fold=-1, style=style)
        # Qiskit numbers a box's lines, which here are whole registers.
        for text in [label for label in figure.axes[0].texts if label.get_text().isdecimal()]:
            text.remove()
        return figure
