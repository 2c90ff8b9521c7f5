"""Compute a request's probabilities: by its shortcut, from states, or from density matrices."""

from dataclasses import replace
from functools import partial

from torch import Tensor

from qgnn.backends import _coverage as coverage
from qgnn.backends._densities import in_noisy_bases, noisy_probabilities
from qgnn.backends._gate_by_gate import final_states
from qgnn.backends._request import Request
from qgnn.backends._row_simulation import row_answer
from qgnn.backends._shortcuts import Shortcut, Simulation
from qgnn.sim._description.unroll import unrolled_size

# Entries of density matrices times gates. Past this (about 10 s), a noiseless shortcut is taken.
_MOST_NOISY_WORK = 1e9


def planned(request: Request, simulation: Simulation) -> Request:
    """Decide whether the request takes density matrices, unless that is decided already."""
    is_mixed = request.branches is not None and request.branches.is_mixed
    if request.noisy_gates is not None or not (is_mixed or simulation.noise._affects_gates):
        return request
    return replace(request, noisy_gates=_noise_reaches_gates(request, simulation) or is_mixed)


def answer(request: Request, simulation: Simulation) -> Tensor:
    """Return the request's answer with any shots, and with the gradient of the exact one."""
    if request.rows is not None:
        return row_answer(planned(request, simulation), simulation)
    return request.sampled(probabilities(request, simulation))


def probabilities(request: Request, simulation: Simulation) -> Tensor:
    """Return the probability ``[rows, K]`` of each listed outcome, differentiably."""
    bases, noise = request.bases, simulation.noise
    if planned(request, simulation).noisy_gates:
        return noisy_probabilities(request, noise)
    if (shortcut := _allowed_shortcut(request, simulation)) and shortcut.gives_probabilities:
        return shortcut.compute(request, simulation)
    final = states(request, simulation)
    if noise._affects_gates and _noise_reaches_bases(request, simulation):
        return in_noisy_bases(final.mT @ final.conj(), bases, noise)
    if noise.readout or simulation.runs_every_gate:
        return bases.probabilities_by_gates(final, simulation.engine, noise.readout)
    return bases.probabilities(final)


def states(request: Request, simulation: Simulation) -> Tensor:
    """Return the read wires' states ``[rows, R, D]`` without gate noise."""
    shortcut = _allowed_shortcut(request, simulation)
    if shortcut is None or shortcut.gives_probabilities:
        return final_states(request, simulation.engine, simulation.noise.readout)
    name, n_selected = request.name, len(request.selected)
    missed = partial(coverage.missed_readout, name, n_selected)
    simulation.report_missed((name, "readout", n_selected), missed)
    return shortcut.compute(request, simulation)


def _allowed_shortcut(request: Request, simulation: Simulation) -> Shortcut | None:
    shortcut = request.shortcut
    is_allowed = shortcut and (shortcut.follows_engine or not simulation.runs_every_gate)
    return shortcut if is_allowed else None


def _noise_reaches_gates(request: Request, simulation: Simulation) -> bool:
    """Decide whether to simulate the whole register's density matrix, and report the rest."""
    if not (simulation.noise._affects_gates and request.n_rows):
        return False
    program = request.program
    # Branches leave only the gates that noise is meant to reach.
    is_optional = request.shortcut is not None or request.rows_that_noise_must_fit is not None
    reaches = not is_optional or request.branches is not None
    n_rows = request.rows_that_noise_must_fit or request.n_rows
    most_gates = _MOST_NOISY_WORK / n_rows / 4 ** min(program.n_wires, 99)
    if not reaches and most_gates >= 1:
        changes_of_basis = request.bases.n_settings * request.bases.width
        reaches = sum(map(unrolled_size, program.gates())) + changes_of_basis <= most_gates
    missed = coverage.missed_inner_gates if reaches else coverage.missed_gates
    simulation.report_missed(
        (request.name, program.n_wires, reaches),
        lambda noise: missed(request.name, program.gates(), noise),
    )
    return reaches


def _noise_reaches_bases(request: Request, simulation: Simulation) -> bool:
    bases = request.bases
    n_gates = bases.n_settings * bases.width
    if request.n_rows * 4**bases.width * n_gates <= _MOST_NOISY_WORK:
        return True
    part = f"the changes of basis after {request.name}"
    gates = (gate for circuit in bases.circuits() for gate in circuit.gates)
    simulation.report_missed((part, bases.width), partial(coverage.missed_gates, part, gates))
    return False
