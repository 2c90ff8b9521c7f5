"""Compute a convolution on any backend.

Its capabilities decide among three routes: exact amplitudes, a simulation with one branch for each
node, or whole circuits. With ``per_node``, one small circuit for each node replaces the last two.
"""

from functools import partial

import torch
from torch import Tensor

from qgnn.backends import Backend
from qgnn.backends._accounting import count_shortcut
from qgnn.backends._capabilities import takes_shifts
from qgnn.backends._plan import shortcut_conditions
from qgnn.nn._convolution import requests, shortcut, shortcut_branches
from qgnn.nn._convolution.call import Convolution, Readout
from qgnn.nn._convolution.filter_shifts import with_filter_shifts
from qgnn.sim._description.shift import MEASURED_METHODS
from qgnn.sim._engines.outcomes import conditional


def convolve(backend: Backend, call: Convolution, readout: Readout) -> Tensor:
    """Return the ``readout`` of p(outcome | node), for each wanted node."""
    capabilities = shortcut_conditions(backend).capabilities
    if capabilities.allows_amplitudes and not takes_shifts(call.diff_method, has_shots=False):
        return _from_amplitudes(backend, call, readout)
    if call.per_node:
        route = requests.one_for_each_node
    else:
        route = _by_branches if capabilities.takes_shortcuts else _by_whole_circuits
    return readout.of_probabilities(conditional(route(backend, call)))


def unmeasured_amplitudes(backend: Backend, call: Convolution) -> Tensor:
    """Return the post-selected amplitudes that the next layer starts from.

    They are always simulated. On a device, the layer that measures runs both layers as one circuit,
    which it finds in ``earlier``.
    """
    if call.earlier is None and not backend.capabilities.allows_amplitudes:
        raise ValueError(
            "readout='amplitude' measures nothing, so this layer cannot run alone on this backend. "
            "Put it in a QGCN before a layer that measures, and give the backend to the QGCN."
        )
    if call.diff_method in MEASURED_METHODS:
        return call.wanted(shortcut.shifted_amplitudes(backend, call))
    return call.wanted(shortcut.amplitudes(backend, call, call.outcomes.rows))


def _from_amplitudes(backend: Backend, call: Convolution, readout: Readout) -> Tensor:
    count_shortcut(backend, 1)
    amplitudes = shortcut.amplitudes(backend, call, call.outcomes.rows)
    return readout.of_amplitudes(call.wanted(amplitudes))


def _by_branches(backend: Backend, call: Convolution) -> Tensor:
    # Earlier layers reach this one through its input, whose gradient is exact.
    shifted_layers = [-1] if takes_shifts(call.diff_method, backend.capabilities.has_shots) else []
    measure = partial(map, partial(shortcut_branches.outcome_weights, backend))
    unit = partial(shortcut_branches.outcome_units, backend)
    return call.wanted(with_filter_shifts(backend, call, shifted_layers, measure, unit))


def _by_whole_circuits(backend: Backend, call: Convolution) -> Tensor:
    measure, every = partial(requests.one_for_each_graph, backend), range(len(call.layers))
    return call.wanted(with_filter_shifts(backend, call, every, measure, _squared_alpha))


def _squared_alpha(call: Convolution) -> Tensor:
    """Only a filter's α changes with a shift, and that is the same for all graphs of a batch."""
    graphs = [layer.graph for layer in call.layers if layer.graph.filters is not None]
    return torch.cat([graph.alphas(None) for graph in graphs]).prod() ** 2
