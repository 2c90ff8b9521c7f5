"""A polynomial of the normalised adjacency, from steps of its walk W, in two ways.

The block of Wᵏ is the Chebyshev polynomial T_k(Â), so all powers share one set of ancillas. For
p = Σ c_k·T_k of degree d:

- ``"lcu"`` is the linear combination Σ c_k·Wᵏ. It takes d steps, at α = Σ|c_k|.
- ``"qsp"`` is generalised quantum signal processing (Motlagh and Wiebe) of Σ c_k·(Wᵏ + W⁻ᵏ)/2. It
  takes 2d steps, at the least α that any circuit can have: the maximum of |p| on [-1, 1].

A bank of filters is one linear combination, whose PREPARE depends on the last feature qubits.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from numpy.polynomial import Polynomial
from numpy.polynomial.chebyshev import poly2cheb

from qgnn._support.caches import cached
from qgnn.circuits._amplitudes import qubits_for
from qgnn.circuits._program import Stage
from qgnn.circuits._tree import Tree
from qgnn.operators._encoding import EncodingCircuit
from qgnn.operators._walk_encoding import controlled_walk
from qgnn.sim._description.circuit import Circuit, concatenate, from_operations
from qgnn.sim._description.gates import Gate, gate

# The solver for the angles cannot handle a polynomial that reaches exactly 1.
_HEADROOM = 1 + 1e-4


def polynomial_alpha(powers: Sequence[float], form: str) -> float:
    """Return alpha. If no weight is negative, it is about the weights' sum in either form."""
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
        return self._combine(self._placed(self._weights), self._select(work), width=self._width)

    @property
    def _steps(self) -> list[int]:
        """The steps that each index qubit controls. The first has only what the degree needs."""
        half = 2 ** (self._width - 1)
        return [self._degree - half + 1, *(half >> bit for bit in range(1, self._width))]

    def _placed(self, weights: np.ndarray) -> np.ndarray:
        """Return each weight at the index that takes its number of steps."""
        orders, placed = np.arange(len(weights)), np.zeros(2**self._width)
        half = len(placed) // 2
        placed[np.where(orders < half, orders, orders - self._steps[0] + half)] = weights
        return placed

    def _select(self, work: bool) -> Iterator[Circuit]:
        n_wires = self._node_wires.stop
        for wire, count in enumerate(self._steps):
            if count:
                rest = range(self._width, n_wires)
                yield from [controlled_walk(self._walk, wire, rest, n_wires, work)] * count


class FilterBank(EncodingCircuit):
    """All filters must have the same α, so one more ancilla scales each down to the largest α."""

    def __init__(self, walk: EncodingCircuit, filters: np.ndarray) -> None:
        self._weights = [poly2cheb(powers) for powers in filters]
        self._longest = WalkPolynomial(walk, np.ones(max(map(len, self._weights))).tolist())
        self._alphas = np.array([abs(weights).sum() for weights in self._weights])
        super().__init__(walk.num_nodes, self._alphas.max(), 1 + self._longest.num_ancillas)
        self.num_selectors = qubits_for(len(filters))

    def _stages(self, work: bool = False) -> Iterator[Stage]:
        n_wires = self._node_wires.stop + self.num_selectors
        selectors = tuple(range(self._node_wires.stop, n_wires))
        index = tuple(range(1, 1 + self._longest._width))
        weights = np.stack([self._longest._placed(row) for row in self._weights])

        def prepared(amplitudes: np.ndarray) -> Circuit:
            tables = Tree(weights.shape[1]).angles_of(torch.from_numpy(amplitudes))
            levels = tables.split([2**level for level in range(len(index))], 1)
            rotations = [
                (Gate("ry", (wire,), selectors + index[:k], range(angles.numel())), angles.ravel())
                for k, (wire, angles) in enumerate(zip(index, levels, strict=True))
            ]
            return from_operations(n_wires, rotations)

        fade = Gate("ry", (0,), selectors, range(len(weights)))
        fade_angles = 2 * np.arccos(self._alphas / self.alpha)
        yield "PREPARE", from_operations(n_wires, [(fade, fade_angles)])
        yield "PREPARE", prepared(np.sign(weights) * abs(weights) ** 0.5)
        shifted = range(1, self._node_wires.stop)
        yield from (("SELECT", step.on(shifted, n_wires)) for step in self._longest._select(work))
        yield "UNPREPARE", prepared(abs(weights) ** 0.5).inverse()


class ProcessedWalk(EncodingCircuit):
    """Rotations of one signal qubit, between steps that are W if it is 0 and W⁻¹ if it is 1."""

    def __init__(self, walk: EncodingCircuit, powers: Sequence[float]) -> None:
        super().__init__(walk.num_nodes, polynomial_alpha(powers, "qsp"), 1 + walk.num_ancillas)
        self._walk, self._weights = walk, tuple(poly2cheb(powers) / self.alpha)

    def _stages(self, work: bool = False) -> Iterator[Stage]:
        n_wires, (closing, x_angles, z_angles) = self._node_wires.stop, _phase_angles(self._weights)
        step = controlled_walk(self._walk, 0, range(1, n_wires), n_wires, work)
        flip = Circuit(n_wires, (gate("x", 0),))
        steps = concatenate([flip, step, flip]), step.inverse()
        for index in reversed(range(len(x_angles))):
            rotations = [
                (gate("rz", 0), -2 * z_angles[index]),
                (gate("rx", 0), -2 * x_angles[index]),
            ]
            yield "FILTER", from_operations(n_wires, rotations)
            if index:
                yield "FILTER", steps[index % 2]
        yield "FILTER", from_operations(n_wires, [(gate("rz", 0), -2 * closing)])


@cached(32)
def _phase_angles(weights: tuple[float, ...]) -> tuple[float, list[float], list[float]]:
    """Return λ, φ and θ of exp(iλZ)·Π exp(iφX)·exp(iθZ), with diag(z, 1) between the factors."""
    # nlft_qsp imports matplotlib's pyplot, so it is imported only when this form is used.
    import nlft_qsp

    halves = np.array(weights[1:]) / 2
    coefficients = [*halves[::-1], weights[0], *halves]
    angles = nlft_qsp.GQSPPhaseFactors.solve(nlft_qsp.Polynomial(coefficients, 0))
    return float(angles.lbd), [*map(float, angles.phi)], [*map(float, angles.theta)]
