"""The cost of a job, and its table."""

from dataclasses import dataclass
from itertools import groupby
from textwrap import fill

from qgnn._support.checks import check_count, check_range
from qgnn._support.tables import table_text


@dataclass(frozen=True)
class CostOptions:
    """The arguments of :func:`estimate`, as a module's ``cost`` method receives them.

    Attributes:
        precision: The standard error that the shots must reach.
        work_qubits: Whether to count the cheaper circuits that use extra (work) qubits.
        steps: The number of gradient steps in a variational fit.

    >>> CostOptions(precision=0.01).shots_per_probability
    2500.0
    """

    precision: float = 0.01
    work_qubits: bool = True
    steps: int = 100

    def __post_init__(self) -> None:
        check_range("precision", self.precision, 1e-15, 1)
        check_count("steps", self.steps)

    @property
    def shots_per_probability(self) -> float:
        """The shots that give any probability a standard error of at most ``precision``.

        A probability p from n shots has the variance p(1 - p)/n ≤ 1/(4n), so this is
        1/(4·precision²).
        """
        return 1 / (2 * self.precision) ** 2


@dataclass(frozen=True)
class StageCost:
    """One row of a :class:`CostReport`: the cost of one stage of one circuit.

    A stage is a named part of a circuit, such as its ansatz. The gate counts are for one shot, and
    add up all uses of the stage in that circuit.

    Attributes:
        circuit: The name of the circuit that the stage belongs to.
        name: The name of the stage.
        qubits: The qubits of the whole circuit, including any work qubits.
        two_qubit_gates: The two-qubit gates, counted as in ``Resources``. They include those that
            Toffoli gates and controlled rotations are decomposed into.
        toffolis: The Toffoli gates. Computing an AND and uncomputing it count as one each.
        rotations: The one-qubit rotations by arbitrary angles, which are expensive under error
            correction.
        depth: The depth of the stage alone, with each multi-controlled gate as one layer.
        success_probability: The probability that post-selection succeeds in the whole circuit.
        runs: The shots of the whole circuit, including those that post-selection discards.
        loads_data: Whether the stage is state preparation, which encodes classical features as
            amplitudes.
        from_matrix: Whether the stage relies on a matrix or table that was computed classically.
    """

    circuit: str
    name: str
    qubits: int
    two_qubit_gates: int
    toffolis: int
    rotations: int
    depth: int
    success_probability: float
    runs: int
    loads_data: bool = False
    from_matrix: bool = False

    @property
    def total(self) -> int:
        """The stage's two-qubit gates over all shots, which is ``two_qubit_gates * runs``."""
        return self.two_qubit_gates * self.runs


@dataclass(frozen=True)
class CostReport:
    """The gates and shots of a whole job, from :func:`estimate`. Printing it gives a table.

    Attributes:
        stages: A :class:`StageCost` for each stage of each circuit, in the order in which they run.
        classical_operations: The arithmetic operations that the classical counterpart needs for the
            same job, or 0 if the method names no counterpart.
        notes: Sentences that state the assumptions behind the shots and the classical count.
    """

    stages: tuple[StageCost, ...]
    classical_operations: int
    notes: tuple[str, ...]

    @property
    def qubits(self) -> int:
        """The number of qubits in the widest circuit."""
        return max(stage.qubits for stage in self.stages)

    @property
    def runs(self) -> int:
        """The total shots of all circuits, including those that post-selection discards."""
        return sum({stage.circuit: stage.runs for stage in self.stages}.values())

    @property
    def total(self) -> int:
        """The two-qubit gates of the whole job, summed over all shots."""
        return sum(stage.total for stage in self.stages)

    @property
    def loading(self) -> int:
        """The part of ``total`` that is spent on state preparation, to encode classical data."""
        return sum(stage.total for stage in self.stages if stage.loads_data)

    @property
    def from_matrix(self) -> bool:
        """Whether any stage relies on a matrix or table that was computed classically."""
        return any(stage.from_matrix for stage in self.stages)

    def __str__(self) -> str:
        parts = [
            _circuit_text(list(stages))
            for _, stages in groupby(self.stages, key=lambda stage: stage.circuit)
        ]
        mark = " *" if self.from_matrix else ""
        totals = [
            ("qubits", _short(self.qubits)),
            ("shots", _short(self.runs)),
            (f"two-qubit gates{mark}", _short(self.total)),
            ("  of them, state preparation", _short(self.loading)),
        ]
        if self.classical_operations:
            totals.append(("classical operations instead", _short(self.classical_operations)))
        marked = ["* relies on a matrix or table that was computed classically."] if mark else []
        notes = "\n".join(fill(note, 100) for note in (*marked, *self.notes))
        return "\n\n".join([*parts, table_text(("Whole job", ""), totals), notes])


def _circuit_text(stages: list[StageCost]) -> str:
    first = stages[0]
    rows = [
        (
            _label(stage),
            [stage.two_qubit_gates, stage.toffolis, stage.rotations, stage.depth, stage.total],
        )
        for stage in stages
    ]
    rows.append(("together", [sum(column) for column in zip(*(r[1] for r in rows), strict=True)]))
    header = "stage", "two-qubit gates", "Toffolis", "rotations", "depth", "gates in all shots"
    title = (
        f"{first.circuit}: {first.qubits} qubits, success probability "
        f"{first.success_probability:.3g}, {_short(first.runs)} shots"
    )
    return f"{title}\n{table_text(header, [(name, *map(_short, row)) for name, row in rows])}"


def _label(stage: StageCost) -> str:
    name = f"{stage.name} (state preparation)" if stage.loads_data else stage.name
    return f"{name} *" if stage.from_matrix else name


def _short(count: int) -> str:
    return f"{count:,}" if count < 10**9 else f"{count:.2e}"
