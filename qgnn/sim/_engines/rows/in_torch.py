"""Measure each row of a circuit in plain torch, on the light cones of what is read."""

import math
from functools import partial

import torch
from torch import Tensor

from qgnn._support.autograd import zero_tied_to
from qgnn._support.caches import MANY_CIRCUITS, cached
from qgnn._support.memory import MemoryLimitError, capped_at, memory_limit, require_memory
from qgnn.sim._description.row_circuit import RowCircuit, Wiring
from qgnn.sim._description.shift import MEASURED_METHODS
from qgnn.sim._engines.rows.cones import Cone, joined, light_cones
from qgnn.sim._engines.rows.readings import Reading
from qgnn.sim._engines.states import run

# One fused matrix spans this many wires, so cones would save nothing.
_MOST_ALWAYS_WHOLE = 6
_COPIES_OF_A_STATE = 8
# In rough nanoseconds: one run, one gate, and one gate's work on an amplitude.
_RUN, _GATE, _ON_CPU, _ON_ACCELERATOR = 1e6, 2e4, 1.5, 0.02
_REMEDY = "Use fewer rows or qubits, or a device"


def measured_in_torch(
    circuit: RowCircuit, starts: Tensor | None, reading: Reading, engine: str, diff_method: str
) -> Tensor:
    measure = partial(_measured, engine=engine, diff_method=diff_method)
    cones = _cones(circuit, starts, reading) if engine == "fused" else []
    if len(cones) > 1:
        values = joined(cones, _sharing_memory(measure, circuit, starts, cones))
    elif cones:
        values = measure(*cones[0].of(circuit, starts), cones[0].reading)
    else:
        values = measure(circuit, starts, reading)
    return values + zero_tied_to(circuit.by_row, circuit.shared, starts, *circuit.matrices)


def n_encoded_wires(starts: Tensor | None) -> int:
    return 0 if starts is None else (starts.shape[1] - 1).bit_length()


def _cones(circuit: RowCircuit, starts: Tensor | None, reading: Reading) -> list[Cone]:
    if circuit.wiring.n_wires <= _MOST_ALWAYS_WHOLE:
        return []
    # Batches of about the same size share their cones.
    n_rows = 1 << max(circuit.n_rows - 1, 0).bit_length()
    most_entries = memory_limit() / _COPIES_OF_A_STATE / circuit.shared.element_size()
    widest = int(math.log2(most_entries / max(circuit.n_rows, 1)))
    per_amplitude = n_rows * (_ON_CPU if circuit.shared.is_cpu else _ON_ACCELERATOR)
    return _cheapest(circuit.wiring, n_encoded_wires(starts), reading, per_amplitude, widest)


@cached(MANY_CIRCUITS)
def _cheapest(
    wiring: Wiring, n_encoded: int, reading: Reading, per_amplitude: float, widest: int
) -> list[Cone]:
    def cost(width: int) -> float:
        if width > widest:
            return math.inf
        n_gates = len(wiring.gates) * width / wiring.n_wires
        return _RUN + n_gates * (_GATE + per_amplitude * 2.0**width)

    return light_cones(wiring, n_encoded, reading, cost)


def _sharing_memory(
    measure: partial[Tensor], circuit: RowCircuit, starts: Tensor | None, cones: list[Cone]
) -> list[Tensor]:
    """Autograd keeps the states of all cones at once, so each gets only its part of the limit."""
    sizes = [_n_bytes(circuit, cone.wiring.n_wires) for cone in cones]
    widest, limit = max(cone.wiring.n_wires for cone in cones), memory_limit()
    what = f"Simulating {circuit.n_rows:,} row(s) of light cones of up to {widest} qubits"
    require_memory(max(sizes), what, _REMEDY)
    total, values = sum(sizes) if torch.is_grad_enabled() else 0, []
    for cone, size in zip(cones, sizes, strict=True):
        try:
            with capped_at(limit * size / total if total else limit):
                values.append(measure(*cone.of(circuit, starts), cone.reading))
        except MemoryLimitError:
            raise MemoryLimitError(
                f"{what} needs more than the limit of {limit / 1e9:g} GB for their gradients. "
                f"{_REMEDY}, or raise QGNN_MEMORY_LIMIT_GB."
            ) from None
    return values


def _n_bytes(circuit: RowCircuit, n_wires: int) -> float:
    entries = circuit.n_rows * 2.0 ** min(n_wires, 900)
    return _COPIES_OF_A_STATE * entries * circuit.shared.element_size()


def _measured(
    circuit: RowCircuit, starts: Tensor | None, reading: Reading, engine: str, diff_method: str
) -> Tensor:
    n_wires, like = circuit.wiring.n_wires, circuit.shared
    what = f"Simulating {circuit.n_rows:,} row(s) of {n_wires} qubits"
    require_memory(_n_bytes(circuit, n_wires), what, _REMEDY)
    starts = like.new_ones(1, 1) if starts is None else starts
    states = torch.nn.functional.pad(starts, (0, 2**n_wires - starts.shape[1]))
    with torch.autocast(like.device.type, enabled=False):
        gates = circuit.circuit(with_rows=False)
        method = "auto" if diff_method in MEASURED_METHODS else diff_method
        final = run(gates, states[:, None] if gates.angles.dim() == 2 else states, engine, method)
        return reading.of(final.reshape(-1, 2**n_wires)).expand(circuit.n_rows, -1)
