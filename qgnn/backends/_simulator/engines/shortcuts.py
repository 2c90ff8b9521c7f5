"""A method's own quick way to the answer, which its request offers."""

from functools import partial
from typing import ClassVar

from torch import Tensor

from qgnn.backends import _coverage as coverage
from qgnn.backends._accounting import SHORTCUT
from qgnn.backends._request import Request
from qgnn.backends._simulation import Simulation
from qgnn.backends._simulator.engine import Engine, StateEngine


class _ShortcutEngine(Engine):
    name = SHORTCUT
    settings = "fused", "torchquantum"
    splits_rows = False
    gives_probabilities: ClassVar[bool]

    def supports(self, request: Request, simulation: Simulation) -> bool:
        shortcut = request.shortcut
        if shortcut is None or request.noisy_gates:
            return False
        is_allowed = shortcut.follows_engine or not simulation.runs_every_gate
        return is_allowed and shortcut.gives_probabilities == self.gives_probabilities

    def cost(self, request: Request, simulation: Simulation) -> float:
        return 0


class ProbabilityShortcut(_ShortcutEngine):
    gives_probabilities = True

    def run(self, request: Request, simulation: Simulation) -> Tensor:
        assert request.shortcut is not None
        return request.shortcut.compute(request, simulation)


class StateShortcut(_ShortcutEngine, StateEngine):
    gives_probabilities = False

    def states(self, request: Request, simulation: Simulation) -> Tensor:
        assert request.shortcut is not None
        name, n_selected = request.name, len(request.selected)
        missed = partial(coverage.missed_readout, name, n_selected)
        simulation.report_missed((name, "readout", n_selected), missed)
        return request.shortcut.compute(request, simulation)
