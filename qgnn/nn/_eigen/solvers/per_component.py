"""Solve one eigenproblem for each connected component of a graph.

The states of all components form one list, component after component. So do their angles, their
order and their pivots, and the module handles these as it does for a single problem.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from qgnn._support.messages import Message
from qgnn.backends import Backend
from qgnn.nn._eigen.solvers.problem import (
    Arrangement,
    Eigenproblem,
    Estimate,
    History,
    Options,
    Solver,
)
from qgnn.nn._eigen.solvers.verdict import TooNoisy
from qgnn.nn._eigen.trial_states import TrialStates
from qgnn.operators._components import Component
from qgnn.operators._observable import Observable


class ComponentStates(TrialStates):
    """The trial states of each component. They are separate circuits, of different widths."""

    def __init__(self, families: Sequence[TrialStates]) -> None:
        super().__init__(sum(family.count for family in families), families[0].width)
        self.components = torch.nn.ModuleList(families)

    @property
    def families(self) -> list[TrialStates]:
        return list(self.components)  # type: ignore[arg-type]

    def vector(self) -> Tensor:
        return _joined([family.vector() for family in self.families])

    def assign(self, values: Tensor) -> None:
        for family, angles in zip(self.families, self.split(values[None]), strict=True):
            family.assign(angles[0])

    def random(self, restarts: int, generator: torch.Generator | None) -> Tensor:
        return _joined([family.random(restarts, generator) for family in self.families])

    def split(self, values: Tensor) -> list[Tensor]:
        """Return each component's angles ``[R, G, P]``, from those of all."""
        shapes = [family.vector().shape[1:] for family in self.families]
        parts = values.flatten(1).split([shape.numel() for shape in shapes], dim=1)
        return [part.reshape(len(part), *shape) for part, shape in zip(parts, shapes, strict=True)]


@dataclass(frozen=True, eq=False, kw_only=True)
class ComponentProblem(Eigenproblem):
    """A problem whose matrix has one block for each component.

    Attributes:
        components: The distinct components that have any vector, largest first.
        problems: The problem of each of those.
        numbers: Each node's component, as from ``component_numbers``.
        columns: The number of vectors that a component gets if it is large enough.
    """

    trial: ComponentStates = field(kw_only=False)
    components: Sequence[Component]
    problems: Sequence[Eigenproblem]
    numbers: np.ndarray
    columns: int

    @classmethod
    def joining(
        cls,
        problems: Sequence[Eigenproblem],
        components: Sequence[Component],
        numbers: np.ndarray,
        whole: Observable,
        columns: int,
    ) -> Self:
        return cls(
            ComponentStates([problem.trial for problem in problems]),
            whole,
            whole,
            torch.zeros(0, whole.size).double(),
            threshold=problems[0].threshold,
            measurement=problems[0].measurement,
            components=components,
            problems=problems,
            numbers=numbers,
            columns=columns,
        )

    @property
    def on_tree(self) -> bool:
        return self.problems[0].on_tree

    def numbers_of(self, component: Component) -> np.ndarray:
        return self.numbers[component.nodes[:, 0]]

    def name_of(self, component: Component) -> str:
        return f"component {self.numbers_of(component)[0]} ({component.size:,} nodes)"


class ComponentSolver(Solver):
    """Runs the solver of each component in turn, and tabulates the results by component."""

    problem: ComponentProblem

    def __init__(
        self,
        problem: ComponentProblem,
        backend: Backend,
        generator: torch.Generator | None,
        solvers: Sequence[Solver],
    ) -> None:
        super().__init__(problem, backend, generator)
        self._solvers = solvers
        self._counts = [solver.trial.count for solver in solvers]

    def optimizer(self, name: str) -> str:
        return self._solvers[0].optimizer(name)

    def loss(self) -> Tensor:
        """Weigh each component by the fraction of the nodes that it holds."""
        losses = [
            len(component.nodes) * component.scale**2 * solver.loss()
            for component, solver in self._pairs()
        ]
        return torch.stack(losses).sum()

    def eigenvalues(self) -> tuple[Tensor, Tensor]:
        values, errors = zip(*(solver.eigenvalues() for solver in self._solvers), strict=True)
        return torch.cat(values), torch.cat(errors)

    def residuals(self) -> Tensor:
        return torch.cat([solver.residuals() for solver in self._solvers])

    def largest_overlap(self) -> float:
        return max(solver.largest_overlap() for solver in self._solvers)

    def fit(self, starts: Tensor, options: Options, history: History) -> str | None:
        doubts, ends = {}, []
        each_start = self.problem.trial.split(starts)
        for (component, solver), its_starts in zip(self._pairs(), each_start, strict=True):
            checks: History = []
            if (doubt := solver.fit(its_starts, options, checks)) is not None:
                doubts[component] = doubt
            ends += checks[-1:] * solver.trial.count
        if ends:
            largest = {name: max(end[name] for end in ends) for name in ends[0]}
            history.append(largest | {"energy": fmean(end["energy"] for end in ends)})
        return self._joint_doubt(doubts) if doubts else None

    def order(self) -> Tensor:
        return torch.cat([solver.order() for solver in self._solvers])

    def arrangement(self) -> Arrangement:
        orders, pivots = zip(*(solver.arrangement() for solver in self._solvers), strict=True)
        return Arrangement(torch.cat(orders), torch.cat(pivots))

    def columns(self, fixed: Arrangement | None) -> Tensor:
        arrangements: list[Arrangement | None] = [None] * len(self._solvers)
        if fixed is not None:
            arrangements = list(map(Arrangement, *(part.split(self._counts) for part in fixed)))
        blocks = [
            component.scale * solver.columns(arrangement)
            for (component, solver), arrangement in zip(self._pairs(), arrangements, strict=True)
        ]
        result = blocks[0].new_zeros(self.problem.size, self.problem.columns)
        for component, block in zip(self.problem.components, blocks, strict=True):
            result[component.nodes, : block.shape[1]] = block
        return result

    def in_order(self, values: Tensor, order: Tensor) -> Tensor:
        pairs = zip(values.split(self._counts), order.split(self._counts), strict=True)
        return self._table([its_values[its_order] for its_values, its_order in pairs])

    def measure(self, shots: int, order: Tensor) -> Estimate:
        pairs = zip(self._solvers, order.split(self._counts), strict=True)
        found = [solver.measure(shots, its_order) for solver, its_order in pairs]
        return Estimate(
            self._table([each.energies for each in found]),
            self._table([each.overlaps for each in found]),
            self._table([each.trivial_overlaps for each in found]),
            sum(each.circuits for each in found),
        )

    def _pairs(self) -> Iterator[tuple[Component, Solver]]:
        return zip(self.problem.components, self._solvers, strict=True)

    def _table(self, rows: Sequence[Tensor]) -> Tensor:
        """Return a row for every component of the graph, with zeros for the vectors it lacks."""
        problem, axes = self.problem, rows[0].dim()
        table = rows[0].new_zeros(problem.numbers.max() + 1, *[problem.columns] * axes)
        for component, row in zip(problem.components, rows, strict=True):
            table[problem.numbers_of(component)] = pad(row, (0, problem.columns - len(row)) * axes)
        return table

    def _joint_doubt(self, doubts: dict[Component, str]) -> str:
        """Name the largest component that more steps may help, or else the largest that failed."""
        curable = [each for each, doubt in doubts.items() if not isinstance(doubt, TooNoisy)]
        component = (curable or list(doubts))[0]
        doubt: str = Message("in {}, {}", self.problem.name_of(component), doubts[component])
        if others := sum(len(each.nodes) for each in doubts) - 1:
            doubt += f"; {others:,} other component(s) have not converged either"
        return doubt if curable else TooNoisy(doubt)


def _joined(angles: Sequence[Tensor]) -> Tensor:
    return torch.cat([each.flatten(1) for each in angles], dim=1)[:, None]
