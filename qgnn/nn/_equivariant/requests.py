"""Answer equivariant circuits on any backend."""

from collections.abc import Callable, Iterator
from functools import cache, partial

import torch
from torch import Tensor

from qgnn.backends._backend import Backend
from qgnn.backends._bases import Standard
from qgnn.backends._request import Request
from qgnn.nn._equivariant import shortcut
from qgnn.nn._equivariant.circuit import GraphAngles
from qgnn.nn._equivariant.regions import Regions
from qgnn.sim._noise import misread


def outcomes(
    backend: Backend, angles: GraphAngles, every: list[Regions], diff_method: str
) -> Iterator[Tensor]:
    """Yield each group's shares ``[regions, circuits, outcomes]``; a cone reads its own node."""
    ones = cache(partial(shortcut.ones_after_one_layer, angles))

    def is_closed(regions: Regions) -> bool:
        return regions.hops is not None and angles.layers == 1

    def simulated(regions: Regions) -> Tensor:
        if not is_closed(regions):
            return shortcut.chances(angles, regions)
        own = ones()[regions.nodes[:, 0]]
        return torch.stack([1 - own, own], -1)

    # The widest goes first, so that a refusal comes before any work.
    for regions in sorted(every, key=lambda own: -own.nodes.shape[1]):
        if regions.hops is None or not (is_closed(regions) or backend._runs_every_gate):
            shortcut.require_room(angles, regions)
    for regions in every:
        if backend._is_exact and not backend._runs_every_gate and diff_method != "parameter-shift":
            backend._spend(len(regions.nodes) * len(angles.phis), None)
            yield simulated(regions)
        else:
            quick = cache(partial(simulated, regions))
            requests = _requests(angles, regions, quick, diff_method)
            yield torch.stack([backend._run(own).clamp(min=0).to(angles.betas) for own in requests])


def _requests(
    angles: GraphAngles, regions: Regions, simulated: Callable[[], Tensor], diff_method: str
) -> Iterator[Request]:
    width = regions.nodes.shape[1]
    read = range(width) if regions.hops is None else [width - 1]

    def chances(place: int, readout_error: float) -> Tensor:
        return misread(simulated()[place], readout_error)

    for place in range(len(regions.nodes)):
        hops = None if regions.hops is None else regions.hops[place]
        yield Request(
            "the equivariant circuit",
            angles.program(regions.nodes[place], hops),
            read,
            Standard(len(read)),
            n_angle_rows=len(angles.phis),
            chances=partial(chances, place),
            diff_method=diff_method,
            remedy="Use light_cone=True with fewer layers, or the default Simulator",
        )
