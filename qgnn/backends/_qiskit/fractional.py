"""Keep every RZZ angle in [0, π/2], which is all that a device with fractional gates takes.

With θ = kπ + r and |r| ≤ π/2, up to a phase,

    RZZ(θ) = (Z⊗Z)^k · RZZ(r),   RZZ(-|r|) = X·RZZ(|r|)·X on either qubit.

The Z and X gates become rotations by 0 or π, so that one circuit serves all rows of angles.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterExpression, ParameterVector

from qgnn.backends._qiskit.devices import Device
from qgnn.backends._qiskit.gate_sets import in_gates_of

FOLDED = "folded"


@dataclass(frozen=True)
class RzzAngles:
    """Gate g has θ = offset + Σ factor·angle, with ``terms[g]`` as the offset and the factors."""

    terms: Sequence[tuple[float, dict[int, float]]]

    def __call__(self, angles: np.ndarray) -> np.ndarray:
        """Return ``[rows, 3·gates]``: for each gate |r|, and the angles that stand for X and Z."""
        wanted = np.stack(
            [offset + angles[:, [*by]] @ np.array([*by.values()]) for offset, by in self.terms], 1
        )
        return np.stack(_folded(wanted), -1).reshape(len(angles), -1)


def with_rzz_in_range(
    circuit: QuantumCircuit, device: Device
) -> tuple[QuantumCircuit, RzzAngles | None]:
    if not (device.has_real_gates and (count := circuit.count_ops().get("rzz"))):
        return circuit, None
    result, terms = circuit.copy_empty_like(), []
    parameters = iter(ParameterVector(FOLDED, 3 * count))
    for step in circuit.data:
        if step.name != "rzz":
            result.append(step, copy=False)
            continue
        if getattr(angle := step.params[0], "parameters", None):
            terms.append(_linear_form(angle))
            size, flip, sign = (next(parameters) for _ in range(3))
        else:
            size, flip, sign = map(float, _folded(np.array(float(angle))))
        _rotate(result.rx, flip, step.qubits[0])
        result.rzz(size, *step.qubits)
        _rotate(result.rx, flip, step.qubits[0])
        _rotate(result.rz, sign, step.qubits)
    return in_gates_of(device.working_target, result), RzzAngles(terms) if terms else None


def _folded(angles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    half_circles = np.round(angles / np.pi)
    rest = angles - np.pi * half_circles
    return np.minimum(abs(rest), np.pi / 2), np.pi * (rest < 0), np.pi * (half_circles % 2)


def _rotate(rotation: Any, angle: Any, qubits: Any) -> None:
    if isinstance(angle, ParameterExpression) or angle:
        rotation(angle, qubits)


def _linear_form(angle: ParameterExpression) -> tuple[float, dict[int, float]]:
    """The transpiler only adds and scales the angles that it is given."""
    offset = float(angle.bind(dict.fromkeys(angle.parameters, 0.0)))
    return offset, {each.index: float(angle.gradient(each)) for each in angle.parameters}
