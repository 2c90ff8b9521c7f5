"""Answer a convolution on any backend."""

from functools import partial

import torch
from torch import Tensor

from qgnn.backends._backend import Backend
from qgnn.backends._simulator import Simulator, takes_shifts
from qgnn.nn._convolution import requests, shortcut
from qgnn.nn._convolution.call import Convolution, Readout
from qgnn.nn._convolution.filter_shifts import with_filter_shifts
from qgnn.sim._outcomes import conditional


def convolve(backend: Backend, request: Convolution, readout: Readout) -> Tensor:
    """Return the ``readout`` of p(outcome | node), for each wanted node."""
    if backend._is_exact and request.diff_method != "parameter-shift":
        backend._spend(1, None)
        amplitudes = simulated_amplitudes(backend, request, request.outcomes.rows)
        return readout.of_amplitudes(request.wanted(amplitudes))
    if request.per_node:
        weights = requests.one_for_each_node(backend, request)
    elif isinstance(backend, Simulator):
        # Earlier layers reach it through its input, whose gradient is exact.
        layers = [-1] * takes_shifts(request.diff_method, backend.shots)
        measure = partial(shortcut.outcome_weights, backend)
        unit = partial(shortcut.outcome_units, backend)
        weights = request.wanted(with_filter_shifts(request, layers, measure, unit))
    else:
        measure, every = partial(requests.one_for_each_graph, backend), range(len(request.layers))
        weights = request.wanted(with_filter_shifts(request, every, measure, _squared_alpha))
    return readout.of_probabilities(conditional(weights))


def _squared_alpha(request: Convolution) -> Tensor:
    """Only a filter's α changes with a shift, and that is the same for all graphs of a batch."""
    alphas = [own.graph.alphas(None) for own in request.layers if own.graph.filters is not None]
    return torch.cat(alphas).prod() ** 2


def hand_on(backend: Backend, request: Convolution) -> Tensor:
    """Return the post-selected amplitudes that a following layer takes over.

    They are always simulated. A device runs both layers when the next one asks, with ``earlier``.
    """
    if request.earlier is None and not backend._is_exact:
        raise ValueError(
            "readout='amplitude' measures nothing, so alone it cannot run on this backend. Stack "
            "it with the layer that measures in a QGCN, and give that the backend."
        )
    if request.diff_method == "parameter-shift":
        return request.wanted(shortcut.shifted_amplitudes(request, backend._engine))
    return request.wanted(simulated_amplitudes(backend, request, request.outcomes.rows))


def simulated_amplitudes(backend: Backend, request: Convolution, rows: range) -> Tensor:
    """Return the columns ``rows`` of Â·X·Uᵀ, without shots or noise."""
    return shortcut.amplitudes(request, backend._engine, rows)
