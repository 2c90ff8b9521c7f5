"""Simulate a request whose rows are circuits of their own."""

from dataclasses import replace

import torch
from torch import Tensor

from qgnn._support.memory import memory_limit
from qgnn.backends._densities import noisy_probabilities
from qgnn.backends._observables import ShotAverages
from qgnn.backends._request import Request
from qgnn.backends._shortcuts import Simulation
from qgnn.sim._engines.rows.engine import measure_rows
from qgnn.sim._engines.rows.readings import Reading

_BYTES_AT_ONCE = 2e8


def row_answer(request: Request, simulation: Simulation) -> Tensor:
    """Return the answer with any shots, and with the gradient of the exact one."""
    assert request.rows is not None
    bases, noise = request.bases, simulation.noise
    shortcut = None if request.noisy_gates or simulation.runs_every_gate else request.shortcut
    if shortcut is not None and isinstance(bases, ShotAverages):
        whole = replace(request, bases=bases.distributions)
        return bases.from_distributions(whole.sampled(shortcut.compute(whole, simulation)))
    if not (request.shots or request.noisy_gates or simulation.runs_every_gate):
        if not isinstance(bases, ShotAverages):
            return _ideal_probabilities(request, simulation)
        values = measure_rows(
            request.rows, request.inputs, bases.reading, "fused", request.diff_method
        )
        return bases.from_reading(values, noise.readout)
    tables = bases.distributions if isinstance(bases, ShotAverages) else bases
    size = 2.0 ** min(request.n_wires, 499)
    held = size**2 if request.noisy_gates else size * simulation.runs_every_gate
    n_bytes = 64 * (len(tables.outcomes) + held)
    step, answers = max(1, int(min(_BYTES_AT_ONCE, memory_limit() / 4) / n_bytes)), []
    for first in range(0, request.n_rows, step):
        part = replace(request.take(slice(first, first + step)), bases=tables)
        if request.noisy_gates:
            # Without any angles, all rows are one circuit.
            exact = noisy_probabilities(part.with_encoding_as_gates(), noise).expand(
                part.n_rows, -1
            )
        else:
            exact = _ideal_probabilities(part, simulation)
        answer = part.sampled(exact)
        answers.append(
            bases.from_distributions(answer) if isinstance(bases, ShotAverages) else answer
        )
    return torch.cat(answers)


def _ideal_probabilities(request: Request, simulation: Simulation) -> Tensor:
    assert request.rows is not None
    changes = (basis.on(request.read, request.n_wires) for basis in request.bases.circuits())
    settings = Reading(wires=tuple(request.read)), simulation.engine, request.diff_method
    circuits = (request.rows.followed_by(change.gates) for change in changes)
    distributions = (measure_rows(circuit, request.inputs, *settings) for circuit in circuits)
    return request.bases.listed(distributions, simulation.noise.readout)
