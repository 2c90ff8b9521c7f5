"""Answer a convolution on any backend."""

from torch import Tensor

from qgnn.backends._backend import Backend
from qgnn.backends._convolution import circuits, shortcut
from qgnn.backends._convolution.request import Convolution, Readout
from qgnn.backends._simulator import Simulator
from qgnn.sim._outcomes import conditional


def convolve(backend: Backend, request: Convolution, readout: Readout) -> Tensor:
    """Return the ``readout`` of p(outcome | node), for each wanted node."""
    if backend._is_exact and request.diff_method != "parameter-shift":
        backend._spend(1, None)
        amplitudes = simulated_amplitudes(backend, request, request.outcomes.rows)
        return readout.of_amplitudes(request.wanted(amplitudes))
    if request.per_node:
        weights = circuits.one_for_each_node(backend, request)
    elif isinstance(backend, Simulator):
        weights = request.wanted(shortcut.outcome_weights(backend, request))
    else:
        weights = request.wanted(circuits.one_for_each_graph(backend, request))
    return readout.of_probabilities(conditional(weights))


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
