"""What equivariant circuits ask of a backend."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import torch
from torch import Tensor

from qgnn.backends import Backend, Request
from qgnn.backends._bases import Standard
from qgnn.backends._shortcuts import Needs, Shortcut, Simulation
from qgnn.nn._equivariant import shortcut
from qgnn.nn._equivariant.circuit import GraphAngles
from qgnn.nn._equivariant.regions import Regions
from qgnn.sim._noise import misread
from qgnn.sim._outcomes import nonnegative


def outcomes(
    backend: Backend, angles: GraphAngles, groups: list[Regions], diff_method: str
) -> Iterator[Tensor]:
    """Yield each group's probabilities ``[regions, circuits, outcomes]``.

    A whole graph reads all its nodes, and a light cone only the node that it belongs to.
    """
    ones = cache(partial(shortcut.ones_after_one_layer, angles))

    def has_closed_form(regions: Regions) -> bool:
        return regions.hops is not None and angles.layers == 1

    def simulated(regions: Regions) -> Tensor:
        if not has_closed_form(regions):
            return shortcut.probabilities(angles, regions)
        one = ones()[regions.nodes[:, 0]]
        return torch.stack([1 - one, one], -1)

    def all_at_once(regions: Regions) -> Tensor:
        backend._count_shortcut(len(regions.nodes) * len(angles.phis))
        return simulated(regions)

    def one_by_one(regions: Regions) -> Tensor:
        requests = _requests(angles, regions, cache(partial(simulated, regions)), diff_method)
        answers = [nonnegative(backend._run_request(request)) for request in requests]
        return torch.stack(answers).to(angles.betas)

    # A whole graph's outcomes must fit on any backend, and a cone's state only in the shortcut.
    whole_graphs = [regions for regions in groups if regions.hops is None]
    with_states = [regions for regions in groups if not has_closed_form(regions)]
    held = backend._choose_route(with_states, whole_graphs, Needs.NO_GATES)
    # The widest goes first, so that a refusal comes before any work.
    for regions in sorted(held, key=lambda regions: -regions.nodes.shape[1]):
        shortcut.require_room(angles, regions)
    route = backend._choose_route(
        all_at_once, one_by_one, Needs.EXACT | Needs.NO_GATES, diff_method
    )
    return map(route, groups)


def _requests(
    angles: GraphAngles, regions: Regions, simulated: Callable[[], Tensor], diff_method: str
) -> Iterator[Request]:
    width = regions.nodes.shape[1]
    read = range(width) if regions.hops is None else [width - 1]
    bases = Standard(len(read))

    def probabilities(place: int, _: Request, simulation: Simulation) -> Tensor:
        return misread(simulated()[place], simulation.noise.readout)

    for place in range(len(regions.nodes)):
        hops = None if regions.hops is None else regions.hops[place]
        yield Request(
            "the equivariant circuit",
            angles.program(regions.nodes[place], hops),
            read,
            bases,
            n_angle_rows=len(angles.phis),
            shortcut=Shortcut(partial(probabilities, place), gives_probabilities=True),
            diff_method=diff_method,
            remedy="Use light_cone=True with fewer layers, or the default Simulator",
        )
