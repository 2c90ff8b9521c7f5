"""Decide which gates a simulation applies noise to, and say which it leaves out.

Gate noise needs density matrices. Where a method offers a noiseless way, and the density matrices
would take too long, that way is taken with a warning.
"""

from functools import partial

from qgnn.backends import _coverage as coverage
from qgnn.backends._request import Request
from qgnn.backends._simulation import Simulation
from qgnn.sim._description.noise import Noise
from qgnn.sim._description.unroll import unroll, unrolled_size

# Entries of density matrices times gates, which is about 10 s.
_MOST_NOISY_WORK = 1e9


def noise_reaches_gates(request: Request, simulation: Simulation) -> bool | None:
    """Whether to simulate the whole register's density matrix, or None without gate noise."""
    if request.branches is not None and request.branches.is_mixed:
        return True
    if request.rows is not None and request.rows.wiring.has_channels:
        return True
    if not simulation.noise._affects_gates:
        return None
    if not request.n_rows:
        return False
    is_optional = request.shortcut is not None or request.rows_that_noise_must_fit is not None
    # Branches leave only the gates that noise is meant to reach.
    if not is_optional or request.branches is not None:
        return True
    n_rows = request.rows_that_noise_must_fit or request.n_rows
    most_gates = _MOST_NOISY_WORK / n_rows / 4 ** min(request.n_wires, 99)
    if most_gates < 1:
        return False
    changes_of_basis = request.bases.n_settings * request.bases.width
    return sum(map(unrolled_size, request.program.gates())) + changes_of_basis <= most_gates


def report_gate_noise(request: Request, simulation: Simulation, reaches: bool) -> None:
    """Warn of the gates that noise misses: all of them, or the inner ones of wide gates."""
    if simulation.noise._affects_gates and request.n_rows:
        missed = coverage.missed_inner_gates if reaches else coverage.missed_gates
        simulation.report_missed(
            (request.name, request.n_wires, reaches),
            lambda noise: missed(request.name, request.program.gates(), noise),
        )
        if reaches:
            _report_caveats(request, simulation)


def _report_caveats(request: Request, simulation: Simulation) -> None:
    """Look at each list of gates once, and warn once of each kind. Graphs have many shapes."""

    def report(noise: Noise) -> None:
        errors = noise._errors(request.n_wires, request.in_qiskit_order)
        gates = unroll(request.whole_circuit().detach()).gates
        for kind, sentence in errors.caveats(gates):
            simulation.warn_once(sentence, key=(kind, noise._key))

    # One backend may serve several layers, whose requests have the same name.
    gates = None if request.rows is None else hash(request.rows.wiring.gates)
    simulation.report_missed((request.name, request.n_wires, "caveats", gates), report)


def noise_reaches_bases(request: Request, simulation: Simulation) -> bool:
    """Whether the changes of basis after a noiseless shortcut get noise. If not, warn of that."""
    bases = request.bases
    n_gates = bases.n_settings * bases.width
    if request.n_rows * 4**bases.width * n_gates <= _MOST_NOISY_WORK:
        return True
    part = f"the changes of basis after {request.name}"
    gates = (gate for circuit in bases.circuits() for gate in circuit.gates)
    simulation.report_missed((part, bases.width), partial(coverage.missed_gates, part, gates))
    return False
