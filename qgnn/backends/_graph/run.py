"""Answer a request for a circuit on graphs, on any backend."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from qgnn._support.memory import MemoryLimitError
from qgnn.backends._backend import Backend
from qgnn.backends._graph.division import divide, has_closed_form, simulates_gate_noise
from qgnn.backends._graph.request import PROPAGATION, GraphRequest
from qgnn.backends._graph.simulation import simulation_for
from qgnn.backends._request import Request
from qgnn.backends._shortcuts import Needs, Shortcut, Simulation
from qgnn.backends._simulator import Simulator
from qgnn.sim._description.graph.layouts import shared_layout
from qgnn.sim._description.graph.regions import Regions
from qgnn.sim._engines.densities import with_readout_error
from qgnn.sim._engines.graph.propagation import propagate

# The values [regions·circuits, K] of some regions, and the outputs [regions, K] that they are.
Piece = tuple[Tensor, np.ndarray]


def run_on_graphs(backend: Backend, request: GraphRequest) -> Tensor:
    """Return the answer ``[outputs, circuits]``, differentiable in the circuit's angles."""
    if isinstance(backend, Simulator) and backend._propagates and backend.takes_shortcuts:
        return backend._propagate(request)
    try:
        return run_on_regions(backend, request, divide(backend, request))
    except MemoryLimitError as error:
        if PROPAGATION in str(error) or request.counts_ones:
            raise
        raise MemoryLimitError(f"{error} {PROPAGATION} approximates it at any size.") from None


def run_on_regions(backend: Backend, request: GraphRequest, groups: list[Regions]) -> Tensor:
    """Outputs that none of the regions gives are zero."""
    runner, n_circuits = _Runner(backend, request), request.circuit.n_circuits
    needs = Needs.EXACT | Needs.NO_GATES
    route = backend._choose_route(runner.by_width, runner.by_shape, needs, request.diff_method)
    answer, pieces = request.blank_answer(), list(route(groups))
    if not pieces:
        return answer
    values = torch.cat([v.unflatten(0, (-1, n_circuits)).mT.flatten(0, 1) for v, _ in pieces])
    outputs = np.concatenate([outputs.ravel() for _, outputs in pieces])
    kept = np.flatnonzero(outputs >= 0)
    sources, targets = (torch.from_numpy(each).to(answer.device) for each in (kept, outputs[kept]))
    return answer.index_add(0, targets, values.index_select(0, sources))


class _Runner:
    def __init__(self, backend: Backend, request: GraphRequest) -> None:
        self._backend, self._request = backend, request

    def by_width(self, groups: list[Regions]) -> Iterator[Piece]:
        """Simulate regions of any shape as the rows of one circuit."""
        return chain.from_iterable(map(self._simulated, groups))

    def by_shape(self, groups: list[Regions]) -> Iterator[Piece]:
        """Send each shape of circuit to the backend, with the gates that a device would run."""
        sent = [each for regions in groups for each in self._requests(regions)]
        answers = self._backend._run_requests([request for request, _ in sent])
        for (request, outputs), answer in zip(sent, answers, strict=True):
            yield request.result(answer), outputs

    def _simulated(self, regions: Regions) -> Iterator[Piece]:
        request, n_circuits = self._request, self._request.circuit.n_circuits
        if has_closed_form(request, regions.centre):
            yield self._of_stars(regions), self._outputs_of_stars(regions)
            self._backend._count_shortcut(len(regions) * n_circuits * len(self._on_nodes))
            return
        simulate, step = simulation_for(request, regions)
        for first in range(0, len(regions), step):
            layout = shared_layout(regions[first : first + step])
            bases, outputs = request.measured(layout)
            if bases is not None:
                yield simulate(layout, bases), outputs
                n_measured = int((outputs >= 0).any(1).sum())
                self._backend._count_shortcut(n_measured * n_circuits * bases.n_settings)

    def _requests(self, regions: Regions) -> Iterator[tuple[Request, np.ndarray]]:
        may_be_ideal = self._request.is_built_in or not simulates_gate_noise(self._backend)
        for layout in self._request.layouts(regions):
            bases, outputs = self._request.measured(layout)
            if bases is None:
                continue
            request = self._request.request_for(layout, bases)
            if may_be_ideal and has_closed_form(self._request, regions.centre):
                shortcut = Shortcut(partial(self._tables, layout.regions), gives_probabilities=True)
                request = replace(request, shortcut=shortcut)
            yield request, outputs

    @property
    def _on_nodes(self) -> list[str]:
        return [observable for observable in self._request.observables if len(observable) == 1]

    @cached_property
    def _stars(self) -> Tensor:
        """``[nodes, circuits, observables]`` after one layer."""
        return torch.stack(propagate(self._request.circuit, self._on_nodes), -1)

    def _of_stars(self, regions: Regions) -> Tensor:
        owners = torch.from_numpy(regions.owners).to(self._stars.device)
        return self._stars.index_select(0, owners).flatten(0, 1)

    def _outputs_of_stars(self, regions: Regions) -> np.ndarray:
        firsts = np.cumsum([0, *self._request.sizes[:-1]])
        return regions.owners[:, None] + firsts[[len(o) == 1 for o in self._request.observables]]

    def _tables(self, regions: Regions, _: Request, simulation: Simulation) -> Tensor:
        """Return the probabilities of 0 and 1 in each measurement setting."""
        values = self._of_stars(regions)
        tables = torch.stack([1 + values, 1 - values], -1) / 2
        return with_readout_error(tables, simulation.noise.readout).flatten(1)
