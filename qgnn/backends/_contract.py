"""What a backend is: its settings, its capabilities, and the methods that execute requests."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from qgnn._support.checks import check_count
from qgnn._support.random import RandomStream
from qgnn._support.snapshot import Restorable
from qgnn.backends._capabilities import Capabilities
from qgnn.backends._history import History
from qgnn.backends._request import Request
from qgnn.backends._usage import Usage
from qgnn.sim._description.noise import IDEAL

_EXECUTING = {"execute", "execute_many"}


class Contract(Restorable, ABC):
    """All that the code which runs a request may know of a ``Backend``, whose base this is."""

    shots: int | None = None
    seed: int | None = None
    max_wires: int | None = None
    takes_observables: bool = False
    takes_shortcuts: bool = False
    prefers_whole_graphs: bool = False
    spsa_directions: int = 1
    usage: Usage
    notes: list[str]
    # The private names are long, so that a subclass's own helpers do not replace them by accident.
    _shot_stream: RandomStream
    _run_history: History

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # The state is made here, so that a subclass works even if it never calls __init__.
        backend = super().__new__(cls)
        vars(backend).update(
            usage=Usage(), notes=[], _shot_stream=RandomStream(), _run_history=History()
        )
        return backend

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A parent that lets modules bypass its execute does not speak for an override of it.
        members = map(vars, cls.__mro__)
        nearest = next(each for each in members if each.keys() & {*_EXECUTING, "takes_shortcuts"})
        cls.takes_shortcuts = nearest.get("takes_shortcuts", False)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "shots" and value is not None:
            check_count(name, value)
            value = int(value)
        elif name == "spsa_directions":
            check_count(name, value)
        elif name == "seed":
            self._shot_stream.restart(value)
            value = self._shot_stream.seed
        if name in ("shots", "noise", "engine") and _differ(value, getattr(self, name, None)):
            self._run_history.usage_at_last_change = self.usage
        super().__setattr__(name, value)

    @property
    def capabilities(self) -> Capabilities:
        """What the backend can do with its present settings, as :class:`Capabilities`."""
        # Exact values have no noise, and nor do shortcuts. Counts may have any.
        is_ideal = self.shots is None or self.takes_shortcuts
        return declared_by(self, noise=IDEAL if is_ideal else None)

    @abstractmethod
    def execute(self, request: Request) -> Tensor:
        """Run the circuits of a request, and return what they measure.

        Run each of ``request.circuits()``, and pass the results to ``request.from_probabilities``,
        ``request.from_counts`` or ``request.from_expectations``. Or hand the request to another
        backend's ``execute``. The answer need not be differentiable, because the shifted circuits
        of a gradient arrive as further requests.

        Args:
            request: The circuits to run.

        Returns:
            The answer, as one of those methods returns it.
        """

    def execute_many(self, requests: Sequence[Request]) -> Iterable[Tensor]:
        """Run requests that do not depend on one another, and return their answers in order.

        By default this calls :meth:`execute` for each. Override it to send them together. Every
        request of a module then arrives here, as one list for each forward or backward pass.

        Args:
            requests: The requests to run.
        """
        return [self.execute(request) for request in requests]

    # What the built-in backends do differently.

    def _summary_clause(self, shots: int | None) -> str:
        """Return how results are computed, to follow the word "computed"."""
        values = "exact values" if shots is None else f"{shots:,} shots per circuit"
        if self.takes_shortcuts:
            return f"on {type(self).__name__} or by the modules' shortcuts, with {values}"
        return f"on {type(self).__name__}, with {values}"

    def _suits_whole_graph(self, n_nodes: int, edges: np.ndarray, layers: int) -> bool:
        """Whether a circuit with gates on these edges is best sent whole, however wide it is."""
        # With shortcuts, it may be a state vector that has to hold the graph.
        return self.prefers_whole_graphs and not self.takes_shortcuts

    def _vet_requests(self, requests: Sequence[Request]) -> None:
        """Refuse now what would otherwise fail only after shots have been spent on it."""

    def _seed_for_circuits(self, stream: RandomStream, angles: Tensor) -> int:
        return stream.sampler_seed(angles)

    def _raw_shots_of(self, request: Request) -> np.ndarray | None:
        """Return each shot's listed outcome, or None if the answer's frequencies tell as much."""
        return None

    def _add_to_usage(self, circuits: int, shots: int) -> None:
        self.usage = Usage(self.usage.circuits + circuits, self.usage.shots + shots)


def declared_by(backend: Contract, **facts: Any) -> Capabilities:
    """Return what the backend's attributes declare, with the ``facts`` that its class knows."""
    declared: dict[str, Any] = {
        "max_wires": backend.max_wires,
        "takes_observables": backend.takes_observables,
        "takes_batches": type(backend).execute_many is not Contract.execute_many,
        "takes_shortcuts": backend.takes_shortcuts,
        "has_shots": backend.shots is not None,
        "is_free": True,
        "noise": None,
        "engine": None,
    }
    return Capabilities(**declared | facts)


def _differ(new: Any, old: Any) -> bool:
    # A subclass's noise may be of any kind, such as an array.
    return (new == old) is not True
