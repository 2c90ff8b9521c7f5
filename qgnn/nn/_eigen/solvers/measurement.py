"""The terms of the cost, and the trial states themselves, from counts.

    energy         ⟨ψ|H|ψ⟩ = Σ_k frequency[k]·value[k], by row XOR column or by Pauli groups
    known overlap  |⟨κ|ψ⟩|² = the frequency of zeros after preparing ψ and unpreparing κ
    mutual overlap the same for two trial states
    eigenvalue     ⟨ψ|M|ψ⟩ over the fraction of shots that found a real node

Thabet and Hullo's ansatz holds all states in one, Σ|i⟩|φ_i⟩. Each term then comes from the
shots with the ancillas at i, and ⟨φ_i|φ_j⟩ is the expectation value of (|i⟩⟨j| + |j⟩⟨i|)/2 on the
ancillas, as in their appendix B.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from qgnn.backends import Backend, Request
from qgnn.backends._bases import Bases, ComputationalBasis, Projections
from qgnn.backends._matrix_bases import Pairs, PauliGroups
from qgnn.backends._running import run_requests
from qgnn.backends._shortcuts import Shortcut
from qgnn.backends._tomography import reconstruct_pure
from qgnn.backends._variances import measure
from qgnn.circuits._amplitudes import pad_to
from qgnn.nn._eigen.solvers.probes import MeasurementPlan, plan_for, request_for
from qgnn.nn._eigen.solvers.problem import Eigenproblem, Estimate
from qgnn.nn._eigen.trial_states import JointStates
from qgnn.sim._description.circuit import concatenate
from qgnn.sim._engines.outcomes import unit_rows


class _Term(NamedTuple):
    """A request, and the function that computes a term of the cost from its frequencies."""

    request: Request
    evaluate: Callable[[Tensor], Tensor]


class Meter:
    """Measures trial states that have a circuit each. Angles come as ``[R, G, P]``.

    ``shots`` overrides the backend's shots. Terms are differentiable by parameter shift.
    """

    def __init__(self, problem: Eigenproblem, backend: Backend, shots: int | None = None) -> None:
        self.problem, self.trial = problem, problem.trial
        self._backend, self._shots = backend, shots
        self._n_wires = self.trial.state_wires

    def cost(self, values: Tensor, repeats: int = 1) -> Tensor:
        return self.problem.cost.combine(*self.terms(values, repeats))

    def terms(
        self, values: Tensor, repeats: int = 1
    ) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """Return the arguments of :meth:`EigenCost.combine`."""
        plans = self._energy, self._known if len(self.problem.known) else None, self._lengths
        wanted = [plan and self._expectation(values, plan, repeats) for plan in plans]
        energies, known, lengths, *overlaps = self._together(*wanted, *self._pairs(values, repeats))
        known = torch.zeros_like(energies.real) if known is None else known
        return energies.real, known, self._mutual(values, overlaps), lengths

    def expectations(self, values: Tensor, plans: Sequence[MeasurementPlan]) -> list[Tensor]:
        return self._together(*(self._expectation(values, plan, 1) for plan in plans))

    def _together(self, *terms: _Term | None) -> list[Any]:
        answers = iter(run_requests(self._backend, [term.request for term in terms if term]))
        return [term and term.evaluate(next(answers)) for term in terms]

    def estimate(self) -> Estimate:
        before = self._backend.usage
        energies, known, mutual, lengths = self.terms(self.trial.vector())
        sizes = torch.ones_like(energies[0]) if lengths is None else lengths[0].clamp(min=1e-12)
        mutual = ((mutual[0] + mutual[0].T) / sizes.outer(sizes)).fill_diagonal_(1)
        circuits = (self._backend.usage - before).circuits
        return Estimate(energies[0] / sizes, mutual, known[0] / sizes, circuits)

    def eigenvalues(self, repeats: int) -> tuple[Tensor, Tensor]:
        """Return each state's expectation value of the matrix, and its standard error."""
        matrix = self.problem.matrix.matrix
        bases = Pairs.of_matrix(self._n_wires, self._in_blocks(matrix, range(self.trial.count)))
        identity = sp.eye_array(matrix.shape[0], format="csr")
        request = self._request(self.trial.vector(), bases, repeats)
        values, real = (
            self._by_state(bases, operator).to(request.device) for operator in (matrix, identity)
        )
        (measured,) = measure(self._backend, [request])
        frequencies = measured.answer
        found = (frequencies * real.real).sum(-1).clamp(min=1e-12)
        means = (frequencies * values).sum(-1) / found
        centred = values - means[:, None] * real
        variance = measured.variance(frequencies.shape[:1], centred, with_bias=True)
        return means, variance.sqrt() / found

    def states(self, size: int, repeats: int) -> Tensor:
        """Return the first ``size`` amplitudes of each state, at unit length, by tomography."""
        request = self._request(self.trial.vector(), ComputationalBasis(1), repeats)
        return unit_rows(reconstruct_pure(self._backend, request, size, not self.trial.is_real))

    @cached_property
    def _energy(self) -> MeasurementPlan:
        return plan_for(self.problem.on_register.matrix, self.problem.measurement)

    @cached_property
    def _known(self) -> MeasurementPlan:
        known = self.problem.known
        return MeasurementPlan(Projections(self._n_wires, known), known.real.new_ones(len(known)))

    @cached_property
    def _lengths(self) -> MeasurementPlan | None:
        return None

    def _request(self, values: Tensor, bases: Bases, repeats: int) -> Request:
        count = values.shape[0] * (1 if isinstance(self.trial, JointStates) else self.trial.count)
        request = request_for(
            lambda: self.trial.circuits(values), self._n_wires, count, bases, values.device
        )

        def tree_states(*_: object) -> Tensor:
            return pad_to(self.trial.states(values), 2**self._n_wires).flatten(0, 1)[:, None]

        if self.problem.on_tree:
            request = replace(request, shortcut=Shortcut(tree_states))
        return replace(request, shots=self._shots, repeats=repeats)

    def _expectation(self, values: Tensor, plan: MeasurementPlan, repeats: int) -> _Term:
        def evaluate(frequencies: Tensor) -> Tensor:
            by_restart = frequencies.unflatten(0, (len(values), -1))
            return (by_restart * plan.values.to(frequencies.device)).sum(-1)

        return _Term(self._request(values, plan.bases, repeats), evaluate)

    def _pairs(self, values: Tensor, repeats: int) -> list[_Term]:
        """Return the terms that measure the overlap of each pair of states."""
        if (count := self.trial.count) == 1:
            return []
        circuits = self.trial.circuits(values)
        angles = circuits.angles.unflatten(0, (len(values), count))
        there, back = (
            circuits.with_angles(angles[:, states].flatten(0, 1))
            for states in torch.tril_indices(count, count, -1)
        )
        both, zero = concatenate([there, back.inverse()]), ComputationalBasis(self._n_wires, 1)
        request = request_for(lambda: both, self._n_wires, len(both.angles), zero, values.device)
        request = replace(request, shots=self._shots, repeats=repeats)
        return [_Term(request, lambda frequencies: frequencies.view(len(values), -1))]

    def _mutual(self, values: Tensor, overlaps: Sequence[Tensor]) -> Tensor:
        """Return |⟨ψ_j|ψ_i⟩|² at ``[R, i, j]`` for j < i, and zeros elsewhere."""
        count = self.trial.count
        mutual = values.new_zeros(len(values), count, count)
        if overlaps:
            later, earlier = torch.tril_indices(count, count, -1)
            mutual[:, later, earlier] = overlaps[0].to(mutual)
        return mutual

    def _in_blocks(self, matrix: sp.csr_array, blocks: range) -> sp.csr_array:
        return matrix

    def _by_state(self, bases: Pairs, matrix: sp.csr_array) -> Tensor:
        return bases.values(matrix)


class JointMeter(Meter):
    """Measures the one state Σ|i⟩|φ_i⟩ of :class:`JointStates`."""

    def __init__(self, problem: Eigenproblem, backend: Backend, shots: int | None = None) -> None:
        super().__init__(problem, backend, shots)
        self._n_wires = self.trial.n_wires
        self._n_blocks = 2 ** (self.trial.n_wires - self.trial.state_wires)

    def terms(self, values: Tensor, repeats: int = 1) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        energies, known, mutual, lengths = super().terms(values, repeats)
        assert lengths is not None
        count = self.trial.count
        return count * energies, count * known, count**2 * mutual, count * lengths

    def states(self, size: int, repeats: int) -> Tensor:
        whole = super().states(self.trial.count * self.trial.width, repeats)
        return unit_rows(whole.view(self.trial.count, -1)[:, :size])

    @cached_property
    def _energy(self) -> MeasurementPlan:
        matrix, count = self.problem.on_register.matrix, self.trial.count
        if self.problem.measurement == "xor":
            pairs = Pairs.of_matrix(self._n_wires, self._in_blocks(matrix, range(count)))
            return MeasurementPlan(pairs, self._by_state(pairs, matrix))
        groups, blocks = PauliGroups(self._n_wires, matrix), torch.eye(count, self._n_blocks)
        return MeasurementPlan(
            groups, (blocks[:, None, :, None] * groups.group_values[:, None]).flatten(1)
        )

    @cached_property
    def _known(self) -> MeasurementPlan:
        known = pad_to(self.problem.known, self.trial.width)
        each = torch.eye(self.trial.count).double()
        targets = Projections(self._n_wires, torch.kron(each, known))
        return MeasurementPlan(targets, each.repeat_interleave(len(known), 1))

    @cached_property
    def _swaps(self) -> MeasurementPlan:
        """(|i⟩⟨j| + |j⟩⟨i|)/2 on the ancillas, for each j < i."""
        each, nodes = np.eye(self.trial.count), sp.eye_array(self.trial.width)
        halves = [np.outer(*pair) / 2 for pair in combinations(each, 2)]
        matrices = [sp.csr_array(sp.kron(half + half.T, nodes)) for half in halves]
        pairs = Pairs.of_matrix(self._n_wires, sum(matrices))
        return MeasurementPlan(pairs, torch.stack([pairs.values(matrix) for matrix in matrices]))

    @cached_property
    def _lengths(self) -> MeasurementPlan:
        count, width = self.trial.count, self.trial.width
        blocks = torch.eye(count).double().repeat_interleave(width, 1)
        return MeasurementPlan(ComputationalBasis(self._n_wires, count * width), blocks)

    def _pairs(self, values: Tensor, repeats: int) -> list[_Term]:
        if self.trial.count == 1:
            return []
        # Squaring one estimate would add its variance, so two independent ones are multiplied.
        return [self._expectation(values, self._swaps, repeats) for _ in range(2)]

    def _mutual(self, values: Tensor, overlaps: Sequence[Tensor]) -> Tensor:
        count = self.trial.count
        mutual = values.new_zeros(len(values), count, count)
        if overlaps:
            earlier, later = torch.triu_indices(count, count, 1)
            mutual[:, later, earlier] = overlaps[0] * overlaps[1]
        return mutual

    def _in_blocks(self, matrix: sp.csr_array, blocks: range) -> sp.csr_array:
        padded = matrix.copy()
        padded.resize((self.trial.width,) * 2)
        chosen = np.isin(np.arange(self.trial.count), blocks).astype(float)
        return sp.csr_array(sp.kron(sp.diags_array(chosen), padded))

    def _by_state(self, bases: Pairs, matrix: sp.csr_array) -> Tensor:
        blocks = (self._in_blocks(matrix, range(i, i + 1)) for i in range(self.trial.count))
        return torch.stack([bases.values(block) for block in blocks])


def meter_for(problem: Eigenproblem, backend: Backend, shots: int | None = None) -> Meter:
    kind = JointMeter if isinstance(problem.trial, JointStates) else Meter
    return kind(problem, backend, shots)
