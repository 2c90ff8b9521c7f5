"""The gradient with respect to a filter's weights c, from the same circuit at shifted weights.

The probability f of any outcome, times α², is quadratic in c. So with F = α²·f, for any step h,

    ∂F/∂c_k = (F(c + h·e_k) - F(c - h·e_k)) / 2h.

Each shifted circuit differs only in the angles of PREPARE. Shifting those angles one by one would
fail where a weight is zero, since they hold its square root. SPSA takes random directions of unit
length in place of every e_k.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from qgnn._support.autograd import with_measured_gradients
from qgnn.backends import Backend
from qgnn.backends._running import spsa_signs
from qgnn.nn._convolution.call import Convolution

Measure = Callable[[Sequence[Convolution]], Iterable[Tensor]]


def with_filter_shifts(
    backend: Backend,
    call: Convolution,
    layers: Sequence[int],
    measure: Measure,
    unit: Callable[[Convolution], Tensor],
) -> Tensor:
    """Measure ``call``, with a gradient with respect to the filters of ``layers``.

    ``unit`` gives what to multiply each node's measured weights by, to get F.
    """
    filters = ((place, call.layers[place].graph.filters) for place in layers)
    trained = {
        place: weights
        for place, weights in filters
        if weights is not None and weights.requires_grad
    }
    if not (trained and torch.is_grad_enabled()):
        return next(iter(measure([call])))
    if call.amplification:
        raise ValueError(
            "With amplification, the probabilities are not quadratic in the filter's weights, so "
            "those have no shift rule. Train with amplification=0, and set it afterwards."
        )
    for place, weights in trained.items():
        call = _with_filters(call, place, weights.detach().clone())

    def gradients(cotangents: Sequence[Tensor], _: Sequence[bool]) -> list[Tensor]:
        here = unit(call)
        factors = torch.where(here > 0, cotangents[0] / here, 0)
        shifts = [shift for place in trained for shift in _shifts(backend, call, place)]
        found = {place: torch.zeros_like(weights) for place, weights in trained.items()}
        for shift, answer in zip(shifts, measure([each.call for each in shifts]), strict=True):
            found[shift.place] += shift.weights * (answer * unit(shift.call) * factors).sum()
        return list(found.values())

    return with_measured_gradients([*measure([call])], [*trained.values()], gradients)[0]


class _Shift(NamedTuple):
    """A call whose filter in layer ``place`` is shifted. It adds F·``weights`` to the gradient."""

    place: int
    call: Convolution
    weights: Tensor


def _shifts(backend: Backend, call: Convolution, place: int) -> Iterator[_Shift]:
    weights = call.layers[place].graph.filters
    assert weights is not None
    size, step = weights.numel(), float(weights.abs().max()) / 2
    if call.diff_method == "spsa":
        directions = spsa_signs(backend, call.ansatz_request("the filter"), weights) / size**0.5
    else:
        directions = torch.eye(size).to(weights).view(size, *weights.shape)
    for direction in directions:
        for move in (direction, -direction):
            moved = _with_filters(call, place, weights + step * move)
            yield _Shift(place, moved, move * size / len(directions) / (2 * step))


def _with_filters(call: Convolution, place: int, weights: Tensor) -> Convolution:
    layers = call.layers
    layers[place] = replace(layers[place], graph=layers[place].graph.with_filters(weights))
    return replace(layers[-1], earlier=call.earlier and layers[:-1])
