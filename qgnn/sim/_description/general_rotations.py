"""Put the parts of a gate such as U3 together again, as Qiskit's U(θ, φ, λ) with a phase γ."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from qgnn.sim._description.gates import Gate, gate


class General(NamedTuple):
    """exp(iγ)·P(φ)·RY(θ)·P(λ). The angles may be numbers, tensors or Qiskit's parameters."""

    theta: Any
    phi: Any
    lam: Any
    gamma: Any

    def gates(self, *wires: int) -> list[Gate | tuple[Gate, Any]]:
        """Return it without controlled rotations, which under a control takes two CNOTs."""
        (theta, phi, lam, gamma), target = self, wires[-1]
        tilt, phase = gate("ry", target), gate("p", target)
        if len(wires) == 1:
            return [
                (replace(phase, is_part=True), lam),
                (replace(tilt, is_part=True), theta),
                (phase, phi),
            ]
        control, flip = wires[0], gate("x", target, controls=wires[:1])
        before = [(gate("p", control), gamma + (lam + phi) / 2), (phase, (lam - phi) / 2)]
        between = [(phase, -(lam + phi) / 2), (tilt, -theta / 2)]
        return [*before, flip, *between, flip, (tilt, theta / 2), (phase, phi)]


def joined(operations: Iterable[tuple[Gate, Any]]) -> Iterator[tuple[Gate, Any]]:
    """Yield each gate with its value. A general rotation is its last part, with a ``General``."""
    parts: list[tuple[Gate, Any]] = []
    for each, value in operations:
        if not (each.is_part or parts):
            yield each, value
            continue
        parts.append((each, value))
        if not each.is_part:
            *phases, (_, first), (tilt, theta), (_, last) = parts
            gamma = sum(angle for _, angle in phases)
            if not each.record.is_phase_shift:
                gamma = gamma - (first + last) / 2
            quarter = math.pi / 2 if tilt.record.axis == "X" else 0.0
            yield each, General(theta, last - quarter, first + quarter, gamma)
            parts = []
