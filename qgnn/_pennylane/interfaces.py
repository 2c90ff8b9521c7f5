"""Call a function of torch tensors on NumPy arrays, so that autograd can differentiate it.

Autograd is the library behind ``qml.grad`` and PennyLane's optimisers. It wraps each array that it
follows in a box. The function is one primitive to it, whose derivative is torch's backward pass.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import autograd.numpy
import numpy as np
import torch
from autograd.extend import defvjp_argnums, primitive
from autograd.tracer import isbox
from torch import Tensor

TorchFunction = Callable[[Sequence[Any]], Sequence[Tensor]]


def on_arrays(function: TorchFunction, values: Sequence[Any]) -> list[Any]:
    """Return ``function(values)`` as arrays. Only the values in boxes reach it as tensors."""
    values = [_unnested(value) for value in values]
    places = [place for place, value in enumerate(values) if isbox(value)]
    if not places:
        return [each.numpy(force=True) for each in function(values)]

    def of_boxed(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        given = dict(zip(places, tensors, strict=True))
        return function([given.get(place, value) for place, value in enumerate(values)])

    return list(_through_torch(_Call(of_boxed), *(values[place] for place in places)))


class _Call:
    """One call of a function, which keeps torch's graph for the backward pass."""

    def __init__(self, function: TorchFunction) -> None:
        self.function = function

    @torch.enable_grad()
    def run(self, arrays: Sequence[Any]) -> tuple[np.ndarray, ...]:
        self.inputs = [_tensor(array).requires_grad_() for array in arrays]
        self.outputs = self.function(self.inputs)
        return tuple(each.numpy(force=True) for each in self.outputs)


@primitive
def _through_torch(call: _Call, *arrays: Any) -> tuple[np.ndarray, ...]:
    return call.run(arrays)


def _backward(numbers: Sequence[int], _: Any, arguments: Sequence[Any], __: Any) -> Any:
    call, *arrays = arguments

    def gradients(cotangents: Any) -> list[Any]:
        cotangents = [cotangents[place] for place in range(len(call.outputs))]
        if any(map(isbox, (*arrays, *cotangents))):
            # A higher derivative is being taken, so this backward pass must be a primitive too.
            again = _Call(partial(_differentiable_gradients, call.function, len(arrays)))
            found = _through_torch(again, *arrays, *cotangents)
        else:
            tensors = _gradients(call.outputs, call.inputs, [*map(_tensor, cotangents)], False)
            found = [each.numpy(force=True) for each in tensors]
        return [found[number - 1] for number in numbers]

    return gradients


defvjp_argnums(_through_torch, _backward)


def _differentiable_gradients(
    function: TorchFunction, n_inputs: int, tensors: Sequence[Tensor]
) -> list[Tensor]:
    inputs = tensors[:n_inputs]
    return _gradients(function(inputs), inputs, tensors[n_inputs:], True)


def _gradients(
    outputs: Sequence[Tensor],
    inputs: Sequence[Tensor],
    cotangents: Sequence[Tensor],
    create_graph: bool,
) -> list[Tensor]:
    """Autograd's complex cotangents and gradients are the conjugates of torch's."""
    pairs = zip(outputs, cotangents, strict=True)
    with torch.enable_grad():
        terms = [(output * each).real.sum() for output, each in pairs if output.requires_grad]
        if not terms:
            return [torch.zeros_like(each) for each in inputs]
        found = torch.autograd.grad(
            terms, inputs, retain_graph=True, create_graph=create_graph, materialize_grads=True
        )
    return [each.conj() for each in found]


def _tensor(array: Any) -> Tensor:
    return torch.from_numpy(np.array(array, complex if np.iscomplexobj(array) else float))


def _unnested(value: Any) -> Any:
    """PennyLane turns a list of boxes into an array of objects, which autograd cannot follow."""
    is_nested = isinstance(value, np.ndarray) and value.dtype == object
    return autograd.numpy.array(value.tolist()) if is_nested else value
