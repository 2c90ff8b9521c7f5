"""The cost of a job, and its table."""

from dataclasses import dataclass
from itertools import groupby
from textwrap import fill

from qgnn._support.checks import check_count, check_range
from qgnn._support.tables import table_text


@dataclass(frozen=True)
class CostOptions:
    """The arguments of :func:`estimate`, as a module's ``cost`` receives them."""

    precision: float = 0.01
    work_qubits: bool = True
    steps: int = 100

    def __post_init__(self) -> None:
        check_range("precision", self.precision, 1e-15, 1)
        check_count("steps", self.steps)

    @property
    def shots_per_probability(self) -> float:
        """The shots that give any probability a standard error of at most ``precision``."""
        return 1 / (2 * self.precision) ** 2


@dataclass(frozen=True)
class StageCost:
    """All uses of one stage in one shot of a circuit.

    Attributes:
        circuit: The circuit that it is part of, whose ``qubits``, ``success_probability`` and
            ``runs`` these are. The ``runs`` are its shots, lost ones included.
        name: The stage.
        two_qubit_gates: As in ``Resources``. They include those within Toffolis and rotations.
        toffolis: An AND and its undoing count as one each.
        rotations: One-qubit rotations by arbitrary angles, which error correction makes costly.
        depth: Of the stage alone, with each multi-controlled gate as one layer.
        loads_data: Whether it turns classical features into amplitudes.
        from_matrix: Whether it rests on a matrix or table that was worked out classically.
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
        """Its two-qubit gates in all shots."""
        return self.two_qubit_gates * self.runs


@dataclass(frozen=True)
class CostReport:
    """The result of :func:`estimate`. Printing it gives a table.

    Attributes:
        stages: Circuit by circuit, in the order in which they run.
        classical_operations: Arithmetic operations of the classical method for the same job.
        notes: What the shots and that count assume.
    """

    stages: tuple[StageCost, ...]
    classical_operations: int
    notes: tuple[str, ...]

    @property
    def qubits(self) -> int:
        """The width of the widest circuit."""
        return max(stage.qubits for stage in self.stages)

    @property
    def runs(self) -> int:
        return sum({stage.circuit: stage.runs for stage in self.stages}.values())

    @property
    def total(self) -> int:
        """The two-qubit gates of the whole job."""
        return sum(stage.total for stage in self.stages)

    @property
    def loading(self) -> int:
        """Those of them that load data."""
        return sum(stage.total for stage in self.stages if stage.loads_data)

    @property
    def from_matrix(self) -> bool:
        """Whether any count rests on a classically computed matrix."""
        return any(stage.from_matrix for stage in self.stages)

    def __str__(self) -> str:
        parts = [
            _circuit_text(list(stages))
            for _, stages in groupby(self.stages, key=lambda stage: stage.circuit)
        ]
        mark = " *" if self.from_matrix else ""
        totals = [
            ("qubits", _short(self.qubits)),
            ("runs", _short(self.runs)),
            (f"two-qubit gates{mark}", _short(self.total)),
            ("  of them, loading data", _short(self.loading)),
        ]
        if self.classical_operations:
            totals.append(("classical operations instead", _short(self.classical_operations)))
        marked = ["* rests on a matrix or table that was worked out classically."] * bool(mark)
        notes = "\n".join(fill(note, 100) for note in (*marked, *self.notes))
        return "\n\n".join([*parts, table_text(("Whole job", ""), totals), notes])


def _circuit_text(stages: list[StageCost]) -> str:
    first = stages[0]
    rows = [
        (
            stage.name + " (loading)" * stage.loads_data + " *" * stage.from_matrix,
            [stage.two_qubit_gates, stage.toffolis, stage.rotations, stage.depth, stage.total],
        )
        for stage in stages
    ]
    rows.append(("together", [sum(column) for column in zip(*(r[1] for r in rows), strict=True)]))
    header = "stage", "two-qubit gates", "Toffolis", "rotations", "depth", "gates in all runs"
    title = (
        f"{first.circuit}: {first.qubits} qubits, success probability "
        f"{first.success_probability:.3g}, {_short(first.runs)} runs"
    )
    return f"{title}\n{table_text(header, [(name, *map(_short, row)) for name, row in rows])}"


def _short(count: int) -> str:
    return f"{count:,}" if count < 10**9 else f"{count:.2e}"
