"""Decide from counts whether states are the lowest eigenvectors.

A small residual r = ‖(H - E)ψ‖ is not enough. Every eigenvector has r = 0, and mixing eigenvectors
of close eigenvalues barely raises r. By Davis and Kahan, the weight of ψ outside the wanted span is

    at most (r / gap)²,   gap = (the first eigenvalue beyond the wanted ones) - E.

So a check measures the following, with fresh shots and a margin of two standard errors:

1. that the device works: preparing and unpreparing each state must give zero;
2. that the states are orthogonal;
3. each residual;
4. the gap, by fitting one more state, the guard, and subtracting its residual from its energy.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from qgnn._support.messages import Message
from qgnn.backends._bases import Projections
from qgnn.backends._rehearsal import quoting_upper_bound
from qgnn.backends._running import run_request
from qgnn.nn._eigen.solvers.measured_steps import FIRST_CHECK, Descent
from qgnn.nn._eigen.solvers.probes import MeasuredValue, Probe, tree_request
from qgnn.operators._observable import Observable

# Limits on the bound (r / gap)²: after the residual has fallen to the shot noise, and before.
_SETTLED_LOSS, _EARLY_LOSS = 0.1, 0.01
_MOST_OVERLAP = 0.02
_LEAST_FIDELITY = 0.98
# From one check to the next, a residual that is still falling shrinks to less than this.
_PROGRESS = 0.8
# The gap is capped, so that a wide gap cannot excuse a residual that would spoil the eigenvalues.
_WIDEST_GAP = 0.2


class TooNoisy(str):
    """A reason for not converging that more steps cannot remove."""


@dataclass(frozen=True)
class Verdict:
    """``doubt`` says which check failed, or is None. ``is_final`` says that the fit can stop."""

    doubt: str | None
    is_final: bool
    energies: Tensor
    residual: float
    overlap: float


class Judge:
    """Checks the states of one fit.

    Args:
        probe_at: Takes the states as rows, in order, and returns the probe of each one's cost.
        guard_at: Starts a descent that stays orthogonal to the given states. It is None if the
            space has no room for another state.
        tol: The largest residual allowed, as a fraction of the spectrum's width, or of the
            eigenvalue if ``relative``. If given, it replaces the bound from the gap.
    """

    def __init__(
        self,
        probe_at: Callable[[Tensor], Probe],
        guard_at: Callable[[Callable[[], Tensor]], Descent] | None,
        known: Tensor,
        observable: Observable,
        tol: float | None,
        relative: bool,
        optimizer: str,
    ) -> None:
        self._probe_at, self._known, self._scale = probe_at, known, observable.scale
        self._finest = observable.finest
        self._tol, self._relative, self._first = tol, relative, FIRST_CHECK[optimizer]
        self._states, self._last_residual = known, math.inf
        self._guard = guard_at and guard_at(lambda: self._states)

    def __call__(self, states: Tensor, rounds: int) -> Verdict:
        """Check ``states``, with about as many shots as ``rounds`` steps take."""
        self._states, probe = states, self._probe_at(states)
        fidelity, overlap = overlap_checks(probe, states, self._known, 8 * rounds)
        energies, gradients = probe.energies(states, 8 * rounds), probe.gradients(states, rounds)[1]
        squares = gradients.squared_length()
        residual = float(squares.value.max().sqrt())
        # One step's variance is `rounds` times that of this check.
        floor = rounds * gradients.variance.sum(-1) / 4 + (1e-6 * self._scale) ** 2
        settled = bool((squares.value <= floor).all())
        if quoting_upper_bound():
            if self._guard is not None and self._tol is None:
                self._next_eigenvalue(self._guard, rounds)
            return Verdict("nothing was measured", False, energies.value.real, residual, overlap)
        doubt: str | None = device_doubt(fidelity)
        # The device will not get better, so its fit ends once the states have stopped improving.
        gives_up = doubt is not None and (settled or residual > _PROGRESS * self._last_residual)
        self._last_residual = residual if doubt else math.inf
        if doubt is None and overlap > (_MOST_OVERLAP if self._tol is None else self._tol):
            doubt = f"two states are not orthogonal (their squared overlap is {overlap:.2g})"
        if doubt is None and self._tol is not None:
            doubt = self._against_tolerance(squares, energies.value.real, self._tol)
        elif doubt is None:
            limit = _SETTLED_LOSS if settled else _EARLY_LOSS
            doubt = self._against_gap(squares, energies, limit, rounds)
        is_final = gives_up or (doubt is None and (settled or self._tol is not None))
        return Verdict(doubt, is_final, energies.value.real, residual, overlap**0.5)

    def _widths(self, energies: Tensor) -> Tensor:
        """Return the spectrum's width, or less if a few huge entries inflate it."""
        return (10 * energies.abs()).clamp(min=100 * self._finest).clamp(max=self._scale)

    def _against_tolerance(
        self, squares: MeasuredValue, energies: Tensor, tol: float
    ) -> str | None:
        size = energies.abs() + 1e-10 * self._scale if self._relative else self._widths(energies)
        return residual_doubt(float((squares.upper_bound().sqrt() / size).max()), tol)

    def _against_gap(
        self, squares: MeasuredValue, energies: MeasuredValue, limit: float, rounds: int
    ) -> str | None:
        bounds, widest = squares.upper_bound(), _WIDEST_GAP * self._widths(energies.value.real)
        residual = f"the residual may be as large as {bounds.max().sqrt():.1e}"
        if _loss(bounds, widest) > limit:
            return residual
        if self._guard is None:
            return None
        gaps = self._next_eigenvalue(self._guard, rounds) - energies.upper_bound().real
        if gaps.min() <= 0:
            return Message(
                "{}, and the measurements cannot tell the last wanted eigenvalue from the next (if "
                "they are equal, pass `tol`)",
                residual,
            )
        if _loss(bounds, gaps.clamp(max=widest)) > limit:
            return f"{residual}, while the gap to the next eigenvalue is only {gaps.min():.1e}"
        return None

    def _next_eigenvalue(self, guard: Descent, rounds: int) -> Tensor:
        """Return a cautious, low estimate of the next eigenvalue, from the guard state.

        Some eigenvalue lies within a state's residual of its energy (Weinstein).
        """
        state = guard.advance(max(self._first, 2 * rounds))
        probe = guard.probe_at(state)
        energy = probe.energies(state, 8 * rounds)
        residual = probe.gradients(state, rounds)[1].squared_length().value.sqrt()
        return energy.value.real - 2 * energy.variance.sqrt() - residual


def overlap_checks(
    probe: Probe, states: Tensor, known: Tensor, repeats: int
) -> tuple[float, float]:
    """Return the least measured |⟨ψ|ψ⟩|², and the largest |⟨φ|ψ⟩|² for earlier or known φ."""
    targets = Projections(probe.tree.n_wires, torch.cat([states, known.to(states)]))
    probabilities = run_request(probe.backend, tree_request(probe.tree, states, targets, repeats))
    mutual, with_known = probabilities.split([len(states), len(known)], 1)
    largest = torch.cat([mutual.tril(-1), with_known], 1).max()
    return float(mutual.diagonal().min()), float(largest)


def device_doubt(fidelity: float, least: float = _LEAST_FIDELITY) -> TooNoisy | None:
    if fidelity >= least:
        return None
    return TooNoisy(
        f"noise spoils {1 - fidelity:.0%} of the shots that prepare a state and undo it, which "
        "biases the eigenvalues by more than their error bars show"
    )


def residual_doubt(error: float, tol: float) -> str | None:
    if error <= tol:
        return None
    return Message("the residual may be {:.1e}, above `tol={:g}`", error, tol)


def _loss(squared_residuals: Tensor, gaps: Tensor) -> float:
    """Return the mean weight outside the wanted span, or half the largest weight if greater.

    So no single state may exceed twice the limit.
    """
    each = squared_residuals / gaps**2
    return float(max(each.mean(), each.max() / 2))
