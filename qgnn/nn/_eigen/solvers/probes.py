"""Matrix elements between tree states, each from the energies of two or four measured circuits.

For orthonormal a and b, the state (a + s·b)/√2 has the energy

    E(s) = (⟨a|H|a⟩ + ⟨b|H|b⟩ + s·⟨a|H|b⟩ + conj(s)·⟨b|H|a⟩)/2.

So ⟨a|H|b⟩ = Σ conj(s)·E(s)/2 over s = ±1, and ±i too if states are complex. With b a tangent of
a, this is the parameter-shift rule along that angle's geodesic. The metric is divided out, so
it gives the natural gradient directly. A tree can prepare any state, and a state's angles and
tangents follow from the ansatz alone. H enters only through counts.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import scipy.sparse as sp
import torch
from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.backends import Backend, Request
from qgnn.backends._bases import Bases, Joined, Projections
from qgnn.backends._matrix_bases import Pairs, PauliGroups
from qgnn.backends._shortcuts import Shortcut
from qgnn.backends._variances import measure
from qgnn.circuits._amplitudes import pad_to, qubits_for
from qgnn.circuits._program import Program
from qgnn.circuits._tree import Tree
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._engines.outcomes import squared

_REMEDY = Message("Use a smaller graph, `optimizer='natural'`, or exact values")


class MeasurementPlan(NamedTuple):
    """How to measure an observable: the measurement settings, and the value of each outcome.

    ``values`` is ``[K]`` for K listed outcomes, or ``[d, K]`` for d observables.
    """

    bases: Bases
    values: Tensor

    def plus_projectors(self, targets: Tensor, weights: Tensor) -> "MeasurementPlan":
        """Add Σ_q weights[i, q]·|target_q⟩⟨target_q| to observable i."""
        if not len(targets):
            return self
        bases = Joined([self.bases, Projections(self.bases.width, targets)])
        values = self.values.to(weights.device).expand(len(weights), -1)
        return MeasurementPlan(bases, torch.cat([values, weights.to(values)], -1))


class MeasuredValue(NamedTuple):
    value: Tensor
    variance: Tensor

    def squared_length(self) -> "MeasuredValue":
        """Return ‖value‖² along the last dimension, less the bias that shot noise adds to it."""
        length = (squared(self.value) - self.variance).sum(-1).clamp(min=0)
        count = max(self.value.shape[-1], 1)
        variance = 2 * self.variance.square().sum(-1) + 4 * length * self.variance.sum(-1) / count
        return MeasuredValue(length, variance)

    def upper_bound(self) -> Tensor:
        return self.value + 2 * self.variance.sqrt()


@dataclass(frozen=True)
class Probe:
    """Measures observable i of the ``plan`` on the tree states ``states[i]``."""

    backend: Backend
    tree: Tree
    plan: MeasurementPlan

    def energies(self, states: Tensor, repeats: int = 1) -> MeasuredValue:
        return self._energies([states], repeats)[0]

    def gradients(self, states: Tensor, repeats: int = 1) -> tuple[Tensor, MeasuredValue]:
        """Return each state's tangents t, and ⟨t|H|ψ⟩: the residual's components along them."""
        self._require(len(states) * self.tree.size)
        tangents = self.tree.tangents(states)
        if not tangents.shape[1]:
            return tangents, MeasuredValue(tangents.sum(-1), tangents.real.sum(-1))
        mixed = self.energies(self._mixed(tangents, states[:, None]), repeats)
        forward, _, variance = self._elements(mixed)
        return tangents, MeasuredValue(forward, variance)

    def matrix(self, states: Tensor, repeats: int = 1) -> tuple[Tensor, MeasuredValue]:
        """Return each state's tangents t, and the observable's matrix in the basis (ψ, t...)."""
        size = self.tree.size
        self._require(len(states) * size**2 // 2)
        tangents = self.tree.tangents(states)
        frame = torch.cat([states[:, None], tangents], 1)
        rows, columns = torch.triu_indices(size, size, 1)
        mixed = [self._mixed(frame[:, rows], frame[:, columns])] if size > 1 else []
        diagonal, *others = self._energies([frame, *mixed], repeats)
        value, variance = (torch.diag_embed(part) for part in diagonal)
        value = value.to(torch.promote_types(value.dtype, frame.dtype))
        for above, below, element_variance in map(self._elements, others):
            value[:, rows, columns], value[:, columns, rows] = above, below
            variance[:, rows, columns] = variance[:, columns, rows] = element_variance
        return tangents, MeasuredValue(value, variance)

    def _energies(self, groups: Sequence[Tensor], repeats: int) -> list[MeasuredValue]:
        """Measure several groups of states at once."""
        bases, energies = self.plan.bases, []
        values = torch.atleast_2d(self.plan.values.to(groups[0].device))[:, None]
        requests = [tree_request(self.tree, each.flatten(0, -2), bases, repeats) for each in groups]
        for states, measured in zip(groups, measure(self.backend, requests), strict=True):
            rows = len(states), states.shape[1:-1].numel()
            means = (measured.answer.view(*rows, len(bases.outcomes)) * values).sum(-1)
            variance = measured.variance(rows, values)
            energies.append(
                MeasuredValue(means.view(states.shape[:-1]), variance.view(states.shape[:-1]))
            )
        return energies

    def _mixed(self, a: Tensor, b: Tensor) -> Tensor:
        """Return (a + s·b)/√2 for each phase s."""
        phases = self._phases.to(a.device)
        return (a[..., None, :] + phases[:, None] * b[..., None, :]) / 2**0.5

    @property
    def _phases(self) -> Tensor:
        return torch.tensor([1, -1, 1j, -1j] if self.tree.phases else [1, -1])

    def _elements(self, mixed: MeasuredValue) -> tuple[Tensor, Tensor, Tensor]:
        """Return ⟨a|H|b⟩, ⟨b|H|a⟩, and the variance of either, from the mixed states' energies."""
        (value, variance), phases = mixed, self._phases.to(mixed.value.device)
        forward, backward = ((value * factor).sum(-1) / 2 for factor in (phases.conj(), phases))
        return forward, backward, variance.sum(-1) / 4

    def _require(self, n_elements: int) -> None:
        per_circuit = 10 * self.tree.size + 6 * len(self.plan.bases.outcomes)
        what = f"Measuring {n_elements:,} matrix elements on {self.tree.size:,} rows"
        require_memory(16 * n_elements * per_circuit * (1 + 3 * self.tree.phases), what, _REMEDY)


def plan_for(matrix: sp.csr_array, measurement: str = "xor") -> MeasurementPlan:
    width = qubits_for(matrix.shape[0])
    if measurement == "pauli":
        groups = PauliGroups(width, matrix)
        return MeasurementPlan(groups, groups.group_values.flatten())
    pairs = Pairs.of_matrix(width, matrix)
    return MeasurementPlan(pairs, pairs.values(matrix))


def request_for(
    build: Callable[[], Circuit], n_wires: int, n_rows: int, bases: Bases, device: torch.device
) -> Request:
    program = Program({"node": n_wires}, lambda: iter([("STATE", build())]))
    return Request(
        "the trial states",
        program,
        range(n_wires),
        bases,
        n_angle_rows=n_rows,
        device=device,
        remedy=_REMEDY,
    )


def tree_request(tree: Tree, states: Tensor, bases: Bases, repeats: int = 1) -> Request:
    """Return the request that prepares each of the unit ``states`` ``[rows, size]`` on the tree."""
    request = request_for(
        lambda: tree.circuit(tree.angles_of(states)),
        tree.n_wires,
        len(states),
        bases,
        states.device,
    )
    shortcut = Shortcut(lambda *_: pad_to(states, 2**tree.n_wires)[:, None])
    return replace(request, shortcut=shortcut, repeats=repeats)
