"""Give a provider its circuits as plain data, and read the counts that it returns."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any, cast

import numpy as np

from qgnn._support.memory import require_memory
from qgnn.backends._jobs.batches import (
    CompiledRequest,
    Measurement,
    Qubits,
    require_room_for_counts,
)
from qgnn.backends._jobs.counts import Counts
from qgnn.backends._jobs.jobs import Job
from qgnn.backends._jobs.provider import Provider
from qgnn.backends._measured_circuits import MeasuredCircuit, outcome_number
from qgnn.backends._request import Request
from qgnn.sim._description.unroll import unrolled_size

# An `Operation`, with its matrix and its angle.
_BYTES_PER_GATE = 400


@dataclass(frozen=True)
class _Template:
    circuit: MeasuredCircuit
    qubits: Qubits
    two_qubit_gates: int
    depth: int
    clean_probability: None = None
    seconds: float = 0.0


@dataclass(frozen=True, eq=False)
class _Batch:
    template: _Template
    values: np.ndarray
    key: bytes
    circuits: list[MeasuredCircuit]


@dataclass(frozen=True)
class PlainTranslator:
    """The ``Translator`` of any provider that takes each circuit as a ``MeasuredCircuit``."""

    provider: Provider = field(compare=False)
    max_pieces: None = None

    def require_fit(self, request: Request) -> None:
        if (most := self.provider.max_wires) and request.n_wires > most:
            what = f"The circuit of {request.name} has {request.n_wires} qubits"
            raise ValueError(
                f"{what}, and {self.provider.name} has {most}. " + request.remedy + "."
            )
        request.program.check_export_size(remedy=request.remedy)

    def compile(self, request: Request, can_be_mitigated: bool) -> CompiledRequest:
        require_room_for_counts(request)
        n_gates = sum(map(unrolled_size, request.program.gates()))
        if request.inputs is not None:
            # Amplitude encoding takes a rotation and a CNOT for each amplitude.
            n_gates += 2 * request.inputs[0].numel()
        n_bytes = _BYTES_PER_GATE * n_gates * request.n_circuits
        what = f"Listing {request.n_circuits:,} circuit(s) of {request.name}"
        require_memory(n_bytes, what, request.remedy)
        # Without shots no seeds are drawn. They follow from the job, so that a retry has the same.
        circuits = replace(request, shots=None).circuits()
        measurements = []
        while of_setting := list(islice(circuits, request.n_rows)):
            measurements.append(
                [Measurement(_batch(of_setting), request.shots or 0, request.repeats)]
            )
        return CompiledRequest(request, measurements, n_bytes)

    def circuits(self, job: Job, seed: int) -> list[MeasuredCircuit]:
        seeds = np.random.default_rng(seed)
        return [
            replace(circuit, shots=job.shots, seed=int(seeds.integers(1, 2**31)))
            for measurement, rows in job.pieces
            for circuit in cast(_Batch, measurement.batch).circuits[rows]
        ]

    def counts(self, job: Job, result: Any, tag: str) -> list[Counts]:
        tables, sizes = list(result), [rows.stop - rows.start for _, rows in job.pieces]
        if len(tables) != sum(sizes):
            raise ValueError(f"it has {len(tables):,} table(s) for {sum(sizes):,} circuit(s)")
        remaining, counts = iter(tables), []
        for size, (measurement, _) in zip(sizes, job.pieces, strict=True):
            n_bits = len(measurement.batch.template.qubits)
            by_number = [_by_number(table, n_bits) for table in islice(remaining, size)]
            counts.append(Counts.of_tables(by_number, n_bits))
        return counts


def _batch(circuits: list[MeasuredCircuit]) -> _Batch:
    first = circuits[0]
    angles = [[op.angle for op in each.operations if op.angle is not None] for each in circuits]
    values = np.array(angles, float)
    shape = [(op.name, op.targets, op.controls) for op in first.operations]
    digest = hashlib.blake2b(repr((first.n_wires, first.measured, shape)).encode(), digest_size=20)
    digest.update(values.tobytes())
    for operation in first.operations:
        if operation.name == "unitary":
            digest.update(operation.matrix.tobytes())
    wires = [(*op.targets, *op.controls) for op in first.operations]
    n_joining = sum(len(each) > 1 for each in wires)
    template = _Template(first, first.measured[::-1], n_joining, _depth(first.n_wires, wires))
    return _Batch(template, values, digest.digest(), circuits)


def _depth(n_wires: int, wires_of_gates: Sequence[tuple[int, ...]]) -> int:
    """The measurement counts as one layer."""
    layers = [0] * n_wires
    for wires in wires_of_gates:
        layer = 1 + max(layers[wire] for wire in wires)
        for wire in wires:
            layers[wire] = layer
    return 1 + max(layers)


def _by_number(table: Any, n_bits: int) -> dict[int, int]:
    """Check each outcome, however it is written, and return the counts by its number."""
    if not isinstance(table, Mapping):
        raise TypeError(f"it has a {type(table).__name__}, not a mapping from outcomes to counts")
    # The strict zip refuses an outcome that is written in two ways. The job checks the counts.
    numbers = dict.fromkeys(outcome_number(outcome, n_bits) for outcome in table)
    return dict(zip(numbers, table.values(), strict=True))
