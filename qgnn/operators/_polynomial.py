"""A polynomial of the normalised adjacency, from steps of its walk W, in two ways.

The block of Wᵏ is the Chebyshev polynomial T_k(Â), so all powers share one set of ancillas. For
p = Σ c_k·T_k of degree d:

- ``"lcu"`` is the linear combination Σ c_k·Wᵏ. It takes d steps, at α = Σ|c_k|.
- ``"qsp"`` is generalised quantum signal processing (Motlagh and Wiebe) of Σ c_k·(Wᵏ + W⁻ᵏ)/2. It
  takes 2d steps, at the least α that any circuit can have: the maximum of |p| on [-1, 1].
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache, partial

import numpy as np
from numpy.polynomial import Polynomial
from numpy.polynomial.chebyshev import poly2cheb

from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._program import Stage
from qgnn.operators._encoding import EncodingCircuit
from qgnn.operators._walk_encoding import controlled_walk
from qgnn.sim._circuit import Circuit, concatenate, from_operations
from qgnn.sim._gates import gate

# The angles have no solver for a polynomial that reaches 1 itself.
_HEADROOM = 1 + 1e-4


def checked_powers(powers: Sequence[float]) -> tuple[float, ...]:
    values = np.asarray(powers)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not 0 < abs(values).sum() < np.inf:
        raise ValueError(
            f"powers is {powers!r}; pass finite weights of Â⁰, Â¹ and so on, not all of them zero, "
            "such as [0.5, 0.5]."
        )
    return tuple(np.trim_zeros(values.astype(float), "b").tolist())


def polynomial_alpha(powers: Sequence[float], form: str) -> float:
    """For weights that are not negative, both forms have about their sum."""
    if form == "lcu" or len(powers) == 1:
        return float(abs(poly2cheb(powers)).sum())
    polynomial = Polynomial(powers)
    peaks = np.append(polynomial.deriv().roots().real.clip(-1, 1), [-1, 1])
    return _HEADROOM * float(abs(polynomial(peaks)).max())


def polynomial_circuit(
    walk: EncodingCircuit, powers: Sequence[float], form: str
) -> EncodingCircuit:
    return (WalkPolynomial if form == "lcu" or len(powers) == 1 else ProcessedWalk)(walk, powers)


class WalkPolynomial(EncodingCircuit):
    def __init__(self, walk: EncodingCircuit, powers: Sequence[float]) -> None:
        self._walk, self._weights = walk, poly2cheb(powers)
        self._degree, self._width = len(self._weights) - 1, qubits_for(len(self._weights))
        ancillas = self._width + walk.num_ancillas * bool(self._degree)
        super().__init__(walk.num_nodes, polynomial_alpha(powers, "lcu"), ancillas)

    def _stages(self, work: bool = False) -> Iterator[Stage]:
        # The first index qubit stands for only as many steps as the degree still needs.
        half = 2 ** (self._width - 1)
        steps = [self._degree - half + 1, *(half >> bit for bit in range(1, self._width))]
        orders, weights = np.arange(self._degree + 1), np.zeros(2 * half)
        weights[np.where(orders < half, orders, orders - steps[0] + half)] = self._weights
        n_wires = self._node_wires.stop
        step = partial(
            controlled_walk,
            self._walk,
            wires=range(self._width, n_wires),
            n_wires=n_wires,
            work=work,
        )
        select = (part for wire, n in enumerate(steps) if n for part in [step(wire)] * n)
        return self._combine(weights, select, width=self._width)


class ProcessedWalk(EncodingCircuit):
    """Rotations of one signal qubit, between steps that are W if it is 0 and W⁻¹ if it is 1."""

    def __init__(self, walk: EncodingCircuit, powers: Sequence[float]) -> None:
        super().__init__(walk.num_nodes, polynomial_alpha(powers, "qsp"), 1 + walk.num_ancillas)
        self._walk, self._weights = walk, tuple(poly2cheb(powers) / self.alpha)

    def _stages(self, work: bool = False) -> Iterator[Stage]:
        n_wires, (closing, tilts, turns) = self._node_wires.stop, _phase_angles(self._weights)
        step = controlled_walk(self._walk, 0, range(1, n_wires), n_wires, work)
        flip = Circuit(n_wires, (gate("x", 0),))
        steps = concatenate([flip, step, flip]), step.inverse()
        for index in reversed(range(len(tilts))):
            rotations = [(gate("rz", 0), -2 * turns[index]), (gate("rx", 0), -2 * tilts[index])]
            yield "FILTER", from_operations(n_wires, rotations)
            if index:
                yield "FILTER", steps[index % 2]
        yield "FILTER", from_operations(n_wires, [(gate("rz", 0), -2 * closing)])


@lru_cache(maxsize=32)
def _phase_angles(weights: tuple[float, ...]) -> tuple[float, list[float], list[float]]:
    """Return λ, φ and θ of exp(iλZ)·Π exp(iφX)·exp(iθZ), with diag(z, 1) between the factors."""
    # It imports matplotlib's pyplot, which only those who ask for this form should get.
    import nlft_qsp

    halves = np.array(weights[1:]) / 2
    coefficients = [*halves[::-1], weights[0], *halves]
    angles = nlft_qsp.GQSPPhaseFactors.solve(nlft_qsp.Polynomial(coefficients, 0))
    return float(angles.lbd), [*map(float, angles.phi)], [*map(float, angles.theta)]
