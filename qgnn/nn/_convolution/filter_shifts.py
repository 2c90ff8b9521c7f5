"""The gradient by a filter's weights c, from the same circuit at shifted weights.

The probability f of any outcome, times α², is quadratic in c. So with F = α²·f, for any step h,

    ∂F/∂c_k = (F(c + h·e_k) - F(c - h·e_k)) / 2h.

Each shifted circuit differs only in the angles of PREPARE. Shifting those angles one by one would
fail where a weight is zero, since they hold its square root.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import with_measured_gradient
from qgnn.nn._convolution.call import Convolution

Measure = Callable[[Convolution], Tensor]


def with_filter_shifts(
    call: Convolution, layers: Sequence[int], measure: Measure, unit: Measure
) -> Tensor:
    """Return ``measure(call)``, with its gradient by the filters of those ``layers``.

    ``unit`` gives what to multiply each node's measured weights by, to get F.
    """
    filters = ((place, call.layers[place].graph.filters) for place in layers)
    trained = {
        place: weights
        for place, weights in filters
        if weights is not None and weights.requires_grad
    }
    if not (trained and torch.is_grad_enabled()):
        return measure(call)
    if call.amplification:
        raise ValueError(
            "Amplified chances are not quadratic in the filter, so it has no shift rule. Train "
            "with amplification=0, and set it afterwards."
        )
    for place, weights in trained.items():
        call = _with_filters(call, place, weights.detach().clone())
    result = measure(call)
    for place, weights in trained.items():
        gradient = partial(_gradient, call, place, measure, unit)
        result = with_measured_gradient(result, weights, gradient)
    return result


def _gradient(
    call: Convolution, place: int, measure: Measure, unit: Measure, cotangent: Tensor
) -> Tensor:
    weights, here = call.layers[place].graph.filters, unit(call)
    assert weights is not None
    factors = torch.where(here > 0, cotangent / here, 0)
    step, gradient = float(weights.abs().max()) / 2, torch.zeros_like(weights)
    for index in np.ndindex(*weights.shape):
        for sign in (1, -1):
            shifted = weights.clone()
            shifted[index] += sign * step
            moved = _with_filters(call, place, shifted)
            gradient[index] += sign * (measure(moved) * unit(moved) * factors).sum() / (2 * step)
    return gradient


def _with_filters(call: Convolution, place: int, weights: Tensor) -> Convolution:
    layers = call.layers
    layers[place] = replace(layers[place], graph=layers[place].graph.with_filters(weights))
    return replace(layers[-1], earlier=call.earlier and layers[:-1])
