"""Simulate a request on the engine that its plan names, and draw any shots."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from qgnn._support.memory import memory_limit
from qgnn.backends._observables import ShotAverages
from qgnn.backends._plan import plan_for, state_engine_for
from qgnn.backends._request import Request
from qgnn.backends._simulation import Simulation
from qgnn.backends._simulator.engine import Engine

_BYTES_AT_ONCE = 2e8


def simulated(request: Request, simulation: Simulation) -> Tensor:
    """Return the request's answer with any shots, and with the gradient of the exact one."""
    engine, request = _planned(request, simulation)
    if request.rows is None or (engine.gives_expectations and not request.shots):
        return request.sampled(_run(engine, request, simulation))
    # Shots of one setting are shared by its columns, so whole distributions are sampled.
    bases, answers = request.bases, []
    tables = (
        replace(request, bases=bases.distributions) if isinstance(bases, ShotAverages) else request
    )
    for part in _in_parts(tables, engine):
        answer = part.sampled(exact_answer(part, simulation))
        answers.append(
            bases.from_distributions(answer) if isinstance(bases, ShotAverages) else answer
        )
    return torch.cat(answers)


def exact_answer(request: Request, simulation: Simulation) -> Tensor:
    """Return the probability ``[rows, K]`` of each listed outcome, differentiably."""
    return _run(*_planned(request, simulation), simulation)


def exact_states(request: Request, simulation: Simulation) -> Tensor:
    """Return the read wires' states ``[rows, R, D]``, and count each as a circuit."""
    engine = state_engine_for(request, simulation)
    simulation.count(engine.name, request.n_rows)
    return engine.states(request, simulation)


def _planned(request: Request, simulation: Simulation) -> tuple[Engine, Request]:
    plan = plan_for(request, simulation)
    if plan.noisy_gates != request.noisy_gates:
        request = replace(request, noisy_gates=plan.noisy_gates)
    return plan.engine, request


def _run(engine: Engine, request: Request, simulation: Simulation) -> Tensor:
    simulation.record(engine.name)
    return engine.run(request, simulation)


def _in_parts(request: Request, engine: Engine) -> Iterator[Request]:
    """Yield a traced circuit's rows, as many at a time as their tables and states allow."""
    if not engine.splits_rows:
        yield request
        return
    n_bytes = 64 * (len(request.bases.outcomes) + engine.entries_per_row(request))
    step = max(1, int(min(_BYTES_AT_ONCE, memory_limit() / 4) / n_bytes))
    for first in range(0, request.n_rows, step):
        yield request.take(slice(first, first + step))
