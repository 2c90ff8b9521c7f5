"""Long sequences of elementary gates as arrays, for circuits of millions of them."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gates import gate

X, Z, RY, RZ, P, CX, CZ, AND = range(8)
_NAMES = "x", "z", "ry", "rz", "p", "x", "z"
# An AND of a and b onto a wire c that holds 0, or holds that AND: Margolus's Toffoli gate, whose
# one wrong sign falls on a state that then never occurs. It takes three CNOTs.
_AND_ANGLES = (math.pi / 4, math.pi / 4, -math.pi / 4, -math.pi / 4)
AND_GATES, AND_CNOTS = 7, 3


@dataclass(frozen=True)
class Tape:
    """Each row of ``rows`` is a kind and up to three wires, the target last; unused ones are 0."""

    rows: np.ndarray
    angles: np.ndarray

    def inverse(self) -> "Tape":
        return Tape(self.rows[::-1], -self.angles[::-1])

    def circuit(self, wires: np.ndarray, n_wires: int) -> Circuit:
        """Return the gates, with the tape's wire i on ``wires[i]``."""
        gates, angles = [], list[float]()
        kinds, placed = self.rows[:, 0].tolist(), wires[self.rows[:, 1:]].tolist()
        for kind, (a, b, c), angle in zip(kinds, placed, self.angles.tolist(), strict=True):
            if kind == AND:
                ry, outer = gate("ry", c), gate("x", c, controls=(b,))
                gates += [ry, outer, ry, gate("x", c, controls=(a,)), ry, outer, ry]
                angles += _AND_ANGLES
            elif kind >= CX:
                gates.append(gate(_NAMES[kind], b, controls=(a,)))
            else:
                gates.append(gate(_NAMES[kind], a))
                if gates[-1].n_angles:
                    angles.append(angle)
        return Circuit(n_wires, tuple(gates), torch.tensor(angles, dtype=torch.float64))
