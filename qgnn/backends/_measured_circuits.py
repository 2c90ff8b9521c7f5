"""Circuits as plain data, for a backend that hands them to another library."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import torch
from scipy.linalg import polar
from torch import Tensor

from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gates import Delay, Gate, target_matrices

# In single precision, the probabilities of a wide register may sum to 1 only within this much.
_MOST_ROUNDING = 1e-3


@dataclass(frozen=True, eq=False)
class Operation:
    """One gate of a :class:`MeasuredCircuit`.

    The gate applies ``matrix`` to the ``targets`` wherever all ``controls`` are 1.

    Attributes:
        name: The gate's name in Qiskit, without its controls, so a CNOT is ``x`` with one control.
            It is a fixed gate (``id``, ``x``, ``y``, ``z``, ``h``, ``s``, ``sdg``, ``t``,
            ``tdg``, ``sx``, ``sxdg``, ``swap``, ``ecr``), a rotation (``rx``, ``ry``, ``rz``,
            ``rxx``, ``ryy``, ``rzz``, ``rzx``, ``p``), or ``unitary``. Later releases may add
            names, so use ``matrix`` for a name that you do not know.
        targets: The wires that the matrix acts on. The first is the most significant bit of the
            matrix's index.
        controls: The control wires, of which there may be any number.
        angle: The angle θ of a rotation exp(-iθP/2) about the Pauli string P, or the phase of
            ``p``. It is None for other gates.
        matrix: The unitary on the targets alone, as a complex128 array ``[2**len(targets),
            2**len(targets)]``.
    """

    name: str
    targets: tuple[int, ...]
    controls: tuple[int, ...]
    angle: float | None
    matrix: np.ndarray = field(repr=False)


@dataclass(frozen=True, eq=False)
class MeasuredCircuit:
    """One circuit of a :class:`Request`, as plain data that any quantum library can run.

    Start with all qubits at 0, apply the ``operations``, and measure the wires in ``measured`` in
    the computational basis. If the circuit has ``observables``, find their expectation values
    instead.

    Attributes:
        n_wires: The number of qubits. Their wires are numbered from 0.
        operations: Each :class:`Operation` in order. They include any amplitude encoding, and any
            change of basis before the measurement.
        measured: The wires to measure. The first is an outcome's most significant bit.
        shots: The number of shots to take, or None if exact probabilities are wanted.
        seed: A new seed for this circuit's shots, drawn from the backend's random stream. It is
            None without ``shots``.
        observables: The request's ``observables``. If there are any, the circuit has no change of
            basis, and ``measured`` lists the wires that they act on.
    """

    n_wires: int
    operations: tuple[Operation, ...] = field(repr=False)
    measured: tuple[int, ...]
    shots: int | None
    seed: int | None
    observables: tuple[tuple[tuple[int, str], ...], ...] = field(default=(), repr=False)


def check_only_gates(gates: Iterable[Gate], name: str) -> None:
    """Refuse whatever an ``Operation`` cannot say, since a backend may go by its matrix alone."""
    for gate in gates:
        if gate.record.is_channel or isinstance(gate, Delay):
            raise ValueError(
                f"The circuit of {name} has a {gate.name} on wires {list(gate.wires)}, but this "
                "backend takes only unitary gates. Leave it out, or use the Simulator or a "
                "QiskitBackend."
            )


def operations_by_row(unrolled: Circuit) -> Iterator[tuple[Operation, ...]]:
    """Yield the gates of a circuit for each row of its angles."""
    angles = torch.atleast_2d(unrolled.angles).cpu().double()
    columns = []
    for gate, values in unrolled.with_angles(angles).operations():
        matrices = target_matrices(gate, values.cpu(), torch.complex128)[:, 0].numpy(force=True)
        # TorchQuantum's matrices are unitary to single precision only, which simulators refuse.
        matrices = polar(matrices[0])[0][None] if gate.takes_matrix else matrices.copy()
        gate_angles = values[:, 0].tolist() if gate.n_angles else [None]
        columns.append((gate, gate_angles, matrices))
    for row in range(len(angles)):
        yield tuple(
            Operation(
                gate.name,
                gate.targets,
                gate.controls,
                gate_angles[row if gate.n_angles else 0],
                matrices[row if gate.n_angles else 0],
            )
            for gate, gate_angles, matrices in columns
        )


def listed_probabilities(distribution: Any, listed: np.ndarray, n_bits: int) -> np.ndarray:
    """Pick the ``listed`` outcomes from a whole distribution, once it is checked."""
    values = np.asarray(distribution)
    if values.size != 2**n_bits or values.dtype.kind not in "fiu":
        raise ValueError(
            f"A circuit that measures {n_bits} wire(s) has {2**n_bits} probabilities, but the "
            f"backend gave {values.size} of type {values.dtype}. Give real probabilities, summed "
            "over the wires that are not in circuit.measured."
        )
    total = values.sum()
    if not (abs(total - 1) <= _MOST_ROUNDING and values.min() >= -_MOST_ROUNDING):
        raise ValueError(
            f"The backend's probabilities sum to {total:.4g}, and the lowest is "
            f"{values.min():.4g}. Give the squared magnitudes of the amplitudes, or pass counts to "
            "from_counts."
        )
    return values.ravel()[listed].clip(0)


def checked_expectations(
    values: Iterable[Any], n_circuits: int, n_observables: int, are_estimates: bool
) -> Tensor:
    """Return a backend's expectation values as ``[circuits, observables]``."""
    rows = [np.atleast_1d(np.asarray(row)) for row in values]
    if len(rows) != n_circuits or any(row.shape != (n_observables,) for row in rows):
        shapes = ", ".join(sorted({str(list(row.shape)) for row in rows}))
        raise ValueError(
            f"The request has {n_circuits:,} circuit(s) with {n_observables:,} observable(s), but "
            f"the backend gave {len(rows):,} result(s) of shape {shapes or '[]'}. Give one "
            "sequence for each of request.circuits(), with a value for each of its observables."
        )
    table = np.stack(rows)
    if table.dtype.kind not in "fiuc" or not abs(table.imag).max() <= _MOST_ROUNDING:
        raise ValueError(
            "The backend's expectation values are not real numbers. Give ⟨ψ|P|ψ⟩ for each Pauli "
            "string P."
        )
    # Error mitigation may take an estimate past ±1.
    if not (are_estimates or (largest := abs(table).max()) <= 1 + _MOST_ROUNDING):
        raise ValueError(
            f"The backend gave an expectation value of magnitude {largest:.4g}, but a Pauli "
            "string's lies between -1 and 1. Normalise the state, and give no coefficients."
        )
    return torch.from_numpy(table.real.astype(float))


def frequencies_of(counts: Any, n_bits: int, shots: int) -> dict[int, float]:
    """Check a circuit's ``counts``, and return each outcome's fraction of the shots."""
    by_number = _checked_counts(counts, n_bits, shots)
    total = sum(by_number.values())
    return {outcome: count / total for outcome, count in by_number.items()}


def bits_and_times(counts: Any, n_bits: int, shots: int) -> tuple[np.ndarray, np.ndarray]:
    """Check a circuit's ``counts``, and return its outcomes' bits and how often each came up."""
    by_number = _checked_counts(counts, n_bits, shots)
    times = np.array([*by_number.values()])
    if (times != times.round()).any():
        raise ValueError(
            "A circuit's counts are not whole numbers, so they are no bit strings. For "
            "measure='samples', give the counts as they were measured, without mitigation."
        )
    return outcome_bits(by_number, n_bits), times.astype(np.int64)


def outcome_bits(outcomes: Iterable[int], n_bits: int) -> np.ndarray:
    """Return ``[outcomes, n_bits]``, with the most significant bit first."""
    n_bytes = -(-n_bits // 8)
    data = np.frombuffer(b"".join(outcome.to_bytes(n_bytes) for outcome in outcomes), np.uint8)
    return np.unpackbits(data.reshape(-1, n_bytes), 1)[:, -n_bits:]


def _checked_counts(counts: Any, n_bits: int, shots: int) -> dict[int, Any]:
    if not isinstance(counts, Mapping):
        raise TypeError(
            f"A circuit's counts are a {type(counts).__name__}; give a mapping from outcomes to "
            "counts, or pass a distribution to from_probabilities."
        )
    by_number = {outcome_number(outcome, n_bits): count for outcome, count in counts.items()}
    # Some devices round the shots up, but error bars would be too small with fewer.
    if not (total := sum(by_number.values())) >= shots or min(by_number.values()) < 0:
        raise ValueError(
            f"A circuit's counts sum to {total:,}, but it asks for {shots:,} shots. Run each "
            "circuit circuit.shots times, which need not be the backend's shots."
        )
    return by_number


def outcome_number(outcome: Any, n_bits: int) -> int:
    if isinstance(outcome, Integral) and 0 <= int(outcome) < 2**n_bits:
        return int(outcome)
    bits = "".join(str(int(bit)) for bit in outcome) if isinstance(outcome, tuple) else outcome
    if isinstance(bits, str) and len(bits) == n_bits and set(bits) <= {"0", "1"}:
        return int(bits, 2)
    raise ValueError(
        f"{outcome!r} is not an outcome of {n_bits} measured wire(s). Give a whole number, or a "
        "string or tuple with one bit for each wire of circuit.measured."
    )
