"""Measure whether an oracle marks the state, by writing its answer on one more qubit."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from qgnn.backends._backend import Backend
from qgnn.backends._bases import ComputationalBasis
from qgnn.backends._request import Request
from qgnn.backends._running import run_request
from qgnn.backends._shortcuts import Shortcut, states_from_probabilities
from qgnn.backends._simulation import Simulation
from qgnn.circuits._program import Stage
from qgnn.circuits._search import flag_marked
from qgnn.sim._description.circuit import Circuit


def marked_probability(
    backend: Backend,
    request: Request,
    marking: Circuit,
    simulated: Callable[[Simulation], float],
    follows_engine: bool = False,
) -> float:
    """Return the probability that ``marking`` changes the sign of the request's final state.

    ``simulated`` is the shortcut to that probability, with ``follows_engine`` as in ``Shortcut``.
    """
    program = request.program
    flag = program.n_wires

    def flagged(stages: Callable[[], Iterator[Stage]]) -> Callable[[], Iterator[Stage]]:
        return lambda: iter([*stages(), ("COMPARE", flag_marked(marking, flag))])

    def flag_state(_: Request, simulation: Simulation) -> Tensor:
        probability = simulated(simulation)
        return states_from_probabilities(np.array([1 - probability, probability]))

    wider = replace(
        program,
        registers={**program.registers, "marked": 1},
        stages=flagged(program.stages),
        outline=program.outline and flagged(program.outline),
    )
    shortcut = Shortcut(flag_state, follows_engine=follows_engine)
    compared = replace(
        request, program=wider, read=[flag], bases=ComputationalBasis(1), shortcut=shortcut
    )
    return float(run_request(backend, compared)[0, 1])
