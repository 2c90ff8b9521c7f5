"""A method's own quick way to the answer, which its request offers."""

from functools import partial

from torch import Tensor

from qgnn.backends import _coverage as coverage
from qgnn.backends._accounting import SHORTCUT
from qgnn.backends._request import Request
from qgnn.backends._simulation import Simulation
from qgnn.backends._simulator.engine import Engine, StateEngine


class ProbabilityShortcut(Engine):
    name = SHORTCUT
    settings = "fused", "torchquantum"
    splits_rows = False

    def supports(self, request: Request, simulation: Simulation) -> bool:
        return _is_offered(request, simulation, gives_probabilities=True)

    def cost(self, request: Request, simulation: Simulation) -> float:
        return 0

    def run(self, request: Request, simulation: Simulation) -> Tensor:
        assert request.shortcut is not None
        return request.shortcut.compute(request, simulation)


class StateShortcut(StateEngine):
    name = SHORTCUT
    settings = "fused", "torchquantum"
    splits_rows = False

    def supports(self, request: Request, simulation: Simulation) -> bool:
        return _is_offered(request, simulation, gives_probabilities=False)

    def cost(self, request: Request, simulation: Simulation) -> float:
        return 0

    def states(self, request: Request, simulation: Simulation) -> Tensor:
        assert request.shortcut is not None
        name, n_selected = request.name, len(request.selected)
        missed = partial(coverage.missed_readout, name, n_selected)
        simulation.report_missed((name, "readout", n_selected), missed)
        return request.shortcut.compute(request, simulation)


def _is_offered(request: Request, simulation: Simulation, gives_probabilities: bool) -> bool:
    shortcut = request.shortcut
    if shortcut is None or request.noisy_gates:
        return False
    is_allowed = shortcut.follows_engine or not simulation.runs_every_gate
    return is_allowed and shortcut.gives_probabilities == gives_probabilities
