"""A circuit in which each gate acts on every node, or on every edge, of a batch of graphs."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from qgnn.sim._description.gates import Gate, gate
from qgnn.sim._description.graph.topology import Topology


class Step(NamedTuple):
    """One gate on every node or on every edge.

    Attributes:
        gates: The gate on wire 0, or on wires 0 and 1. A general rotation has several parts.
        angles: For each gate that takes one, ``[1 or nodes or edges, 1 or circuits]``.
    """

    gates: tuple[Gate, ...]
    angles: tuple[Tensor, ...] = ()

    @property
    def on_edges(self) -> bool:
        return len(self.gates[0].wires) == 2

    @property
    def axis(self) -> str | None:
        return self.gates[0].record.axis if len(self.gates) == 1 else None


@dataclass(frozen=True, eq=False)
class GraphGates:
    """``n_circuits`` circuits from all qubits at zero. ``zero`` has their precision and device."""

    topology: Topology
    steps: tuple[Step, ...]
    n_circuits: int
    zero: Tensor

    @property
    def angles(self) -> list[Tensor]:
        return [angle for step in self.steps for angle in step.angles]

    @property
    def needs_gradient(self) -> bool:
        return torch.is_grad_enabled() and any(angle.requires_grad for angle in self.angles)

    @cached_property
    def table(self) -> Tensor:
        """A row of zeros and then all ``angles``, as ``[rows, circuits]``."""
        parts = self.zero.view(1, 1), *self.angles
        return torch.cat([part.expand(-1, self.n_circuits) for part in parts])

    @property
    def with_cz_as_phase(self) -> "GraphGates":
        """The same circuit, in which every edge gate has an angle and does nothing at 0."""
        # A copy would build the same table again.
        has_cz = any(step.on_edges and not step.angles for step in self.steps)
        return self._with_phases if has_cz else self

    @cached_property
    def _with_phases(self) -> "GraphGates":
        phase = Step((gate("p", 1, controls=(0,)),), (self.zero.view(1, 1) + math.pi,))
        steps = (phase if step.on_edges and not step.angles else step for step in self.steps)
        return replace(self, steps=tuple(steps))

    def reaches(self, observables: Collection[str], is_noisy: bool = False) -> tuple[int, ...]:
        """Return, for each step, the layers of edge gates from it to the measurement.

        Edge gates that commute make one layer, and those that commute with the measurement make
        none. So a step of reach r matters on the nodes within r hops of what is measured, and on
        the edges that have an end within r - 1. Noise after a node's gate splits a layer in two.
        """
        letters = {observable[0] for observable in observables}
        axis, reach, found = letters.pop() if len(letters) == 1 else None, 0, []
        for step in reversed(self.steps):
            if step.on_edges:
                reach, axis = reach + (step.axis != axis), step.axis
            elif step.axis != axis or (is_noisy and reach):
                axis = None
            found.append(reach)
        return tuple(reversed(found))
