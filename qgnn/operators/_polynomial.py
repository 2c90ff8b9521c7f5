"""A polynomial of the normalised adjacency, as a linear combination of powers of its walk.

The walk's circuit is its own inverse. With a reflection about the ancillas' zero after each step, k
steps encode the Chebyshev polynomial T_k(Â), so all powers share one set of ancillas.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.polynomial.chebyshev import poly2cheb

from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._program import Stage
from qgnn.operators._encoding import EncodingCircuit
from qgnn.sim._circuit import Circuit, concatenate, controlled
from qgnn.sim._gates import Gate, gate


def checked_powers(powers: Sequence[float]) -> tuple[float, ...]:
    values = np.asarray(powers)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not 0 < abs(values).sum() < np.inf:
        raise ValueError(
            f"powers is {powers!r}; pass finite weights of Â⁰, Â¹ and so on, not all of them zero, "
            "such as [0.5, 0.5]."
        )
    return tuple(np.trim_zeros(values.astype(float), "b").tolist())


def polynomial_alpha(powers: Sequence[float]) -> float:
    """For weights that are not negative this is their sum."""
    return float(abs(poly2cheb(powers)).sum())


class WalkPolynomial(EncodingCircuit):
    def __init__(self, walk: EncodingCircuit, powers: Sequence[float]) -> None:
        self._walk, self._weights = walk, poly2cheb(powers)
        self._degree, self._width = len(self._weights) - 1, qubits_for(len(self._weights))
        ancillas = self._width + walk.num_ancillas * bool(self._degree)
        super().__init__(walk.num_nodes, polynomial_alpha(powers), ancillas)

    def _stages(self) -> Iterator[Stage]:
        # The first index qubit stands for only as many steps as the degree still needs.
        half = 2 ** (self._width - 1)
        steps = [self._degree - half + 1, *(half >> bit for bit in range(1, self._width))]
        orders, weights = np.arange(self._degree + 1), np.zeros(2 * half)
        weights[np.where(orders < half, orders, orders - steps[0] + half)] = self._weights
        select = (part for wire, n in enumerate(steps) if n for part in [self._step(wire)] * n)
        return self._combine(weights, select, width=self._width)

    def _step(self, control: int) -> Circuit:
        """Without its swap the walk undoes itself, so only it and the reflection are controlled."""
        n_wires = self._node_wires.stop
        there, swap, back = (
            part.on(range(self._width, n_wires), n_wires) for _, part in self._walk._stages()
        )
        ancillas = tuple(range(self._width, self.num_ancillas))
        at_zero = Gate("sign", (), (control, *ancillas), (1 << len(ancillas),))
        reflection = Circuit(n_wires, (gate("z", control), at_zero))
        return concatenate([there, controlled(swap, (control,), 1), back, reflection])
