"""Simulate a request on the engine that its plan names, and draw any shots."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from qgnn._support.memory import MemoryLimitError, memory_limit
from qgnn.backends._observables import (
    SEPARATE_SHOTS,
    Expectations,
    ShotAverages,
    sampled_expectations,
)
from qgnn.backends._plan import excluding, plan_for, state_engine_for
from qgnn.backends._request import Request
from qgnn.backends._samples import Samples
from qgnn.backends._simulation import Simulation
from qgnn.backends._simulator.engine import Engine

_BYTES_AT_ONCE = 2e8


def simulated(request: Request, simulation: Simulation) -> Tensor:
    """Return the request's answer with any shots, and with the gradient of the exact one."""
    engine, request = _planned(request, simulation)
    again = partial(simulated, request, simulation)
    return _or_by_another(engine, partial(_simulated_by, engine, request, simulation), again)


def _or_by_another(
    engine: Engine, run: Callable[[], Tensor], again: Callable[[], Tensor]
) -> Tensor:
    """If no engine has the memory, the first one's error stands, since it was the cheapest."""
    try:
        return run()
    except MemoryLimitError:
        if engine.gives_way:
            with excluding(engine), suppress(MemoryLimitError):
                return again()
        raise


def _simulated_by(engine: Engine, request: Request, simulation: Simulation) -> Tensor:
    if request.shots and (drawn := engine.with_shots(request, simulation)) is not None:
        simulation.record(engine.name)
        return drawn
    if isinstance(request.bases, Samples):
        parts = _in_parts(replace(request, bases=request.bases.distributions), engine)
        return torch.cat([request.drawn(exact_answer(part, simulation)) for part in parts])
    if request.rows is None or (engine.gives_expectations and not request.shots):
        return request.sampled(_run(engine, request, simulation))
    try:
        return _from_distributions(request, simulation, engine)
    except MemoryLimitError:
        if not (request.shots and isinstance(request.bases, Expectations)):
            raise
    return _with_separate_shots(request, simulation)


def _with_separate_shots(request: Request, simulation: Simulation) -> Tensor:
    """Exact expectation values need only their light cones, and fix each string's distribution."""
    exact = exact_answer(replace(request, shots=None), simulation)
    if exact.shape[1] > 1:
        simulation.warn_once(SEPARATE_SHOTS.format(request.name))
    generator = request.stream.for_shots(exact.detach().cpu())
    return sampled_expectations(exact, request.total_shots or 0, generator)


def _from_distributions(request: Request, simulation: Simulation, engine: Engine) -> Tensor:
    """Shots of one setting are shared by its columns, so whole distributions are sampled."""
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

    def run() -> Tensor:
        states = engine.states(request, simulation)
        simulation.count(engine.name, request.n_rows)
        return states

    return _or_by_another(engine, run, partial(exact_states, request, simulation))


def _planned(request: Request, simulation: Simulation) -> tuple[Engine, Request]:
    plan = plan_for(request, simulation)
    if plan.noisy_gates != request.noisy_gates:
        request = replace(request, noisy_gates=plan.noisy_gates)
    return plan.engine, request


def _run(engine: Engine, request: Request, simulation: Simulation) -> Tensor:
    answer = engine.run(request, simulation)
    simulation.record(engine.name)
    return answer


def _in_parts(request: Request, engine: Engine) -> Iterator[Request]:
    """Yield a traced circuit's rows, as many at a time as their tables and states allow."""
    if not engine.splits_rows:
        yield request
        return
    n_bytes = 64 * (len(request.bases.outcomes) + engine.entries_per_row(request))
    step = max(1, int(min(_BYTES_AT_ONCE, memory_limit() / 4) / n_bytes))
    for first in range(0, request.n_rows, step):
        yield request.take(slice(first, first + step))
