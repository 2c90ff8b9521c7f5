"""The twins of circuits that treat each row by itself, and of kernels between rows."""

import math
from itertools import compress
from numbers import Number
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import Linear, Module

from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.census import tensors_in
from qgnn.baselines._controls.twins.sizing import perceptron
from qgnn.baselines._controls.twins.survey import Call, Site, is_known_layer
from qgnn.nn import CircuitLayer


class Output(NamedTuple):
    """One row of a circuit's output, and the range of its values."""

    shape: tuple[int, ...]
    kind: str
    bound: float
    dtype: torch.dtype

    @property
    def width(self) -> int:
        return math.prod(self.shape) * (2 if self.dtype.is_complex else 1)

    def of(self, values: Tensor) -> Tensor:
        if self.dtype.is_complex:
            values = torch.complex(*torch.nn.functional.normalize(values, dim=-1).chunk(2, -1))
        elif self.kind == "tanh":
            values = self.bound * values.tanh()
        elif self.kind != "linear":
            values = getattr(values, self.kind)(-1)
        return values.reshape((*values.shape[:-1], *self.shape)).to(self.dtype)


class RowTwin(Module):
    """A perceptron with one hidden layer, whose outputs have the circuit's shapes and range."""

    description = "a perceptron with one hidden layer and the same range of outputs"

    def __init__(self, site: Site, count: int) -> None:
        super().__init__()
        first = site.calls[0]
        inputs, outputs = inputs_of(first), checked_outputs(first)
        self._is_input = first.is_input
        self._container = None if isinstance(first.output, Tensor) else type(first.output)
        self._row_dims, self._is_transposed = _rows_of(site.layer, inputs, outputs[0])
        rows = outputs[0].shape[: self._row_dims]
        self._has_rows = [self._oriented(each).shape[: len(rows)] == rows for each in inputs]
        for call in site.calls:
            _check_arguments(call, self._has_rows if rows else [False] * len(inputs))
        widths = {self._features(inputs_of(call)).shape[-1] for call in site.calls}
        if len(widths) > 1:
            raise NotApplicableError(
                "it is called with inputs of several sizes. Use a layer for each size, or a "
                "GraphCircuit for graphs."
            )
        ends_classically = _may_end_classically(site.layer)
        self._outputs = [_output_like(each, len(rows), ends_classically) for each in outputs]
        self.network = perceptron(widths.pop(), sum(each.width for each in self._outputs), count)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        inputs = list(compress(tensors_in([args, kwargs]), self._is_input))
        parts = self.network(self._features(inputs)).split([o.width for o in self._outputs], -1)
        outputs = [output.of(part) for output, part in zip(self._outputs, parts, strict=True)]
        return self._container(outputs) if self._container else outputs[0]

    def _features(self, inputs: list[Tensor]) -> Tensor:
        if not inputs:
            return torch.ones(1, device=next(self.buffers(), torch.empty(0)).device)
        tensors = [self._oriented(real_values(each)) for each in inputs]
        rows = next(compress(tensors, self._has_rows)).shape[: self._row_dims]
        columns = [
            each[..., None].flatten(len(rows)) if has_rows else each.flatten().expand(*rows, -1)
            for each, has_rows in zip(tensors, self._has_rows, strict=True)
        ]
        return torch.cat(columns, -1)

    def _oriented(self, tensor: Tensor) -> Tensor:
        return tensor.T if self._is_transposed and tensor.dim() == 2 else tensor


class KernelTwin(Module):
    """The Gaussian kernel exp(-|φ(a) - φ(b)|²) on the outputs φ of a perceptron."""

    description = "a Gaussian kernel on the outputs of a perceptron"

    def __init__(self, site: Site, count: int) -> None:
        super().__init__()
        checked_outputs(site.calls[0])
        n_in = self._points(inputs_of(site.calls[0])[0]).shape[1]
        self.network = perceptron(n_in, 2 * site.layer.n_wires, count)

    def forward(self, a: Tensor, b: Tensor | None = None, *weights: Any, **keywords: Any) -> Tensor:
        first = self.network(self._points(a))
        second = first if b is None else self.network(self._points(b))
        lengths = first.square().sum(1)[:, None] + second.square().sum(1)
        return (2 * first @ second.T - lengths).clamp(max=0).exp()

    @staticmethod
    def _points(rows: Tensor) -> Tensor:
        return real_values(rows)[..., None].flatten(1)


def inputs_of(call: Call) -> list[Tensor]:
    return list(compress(tensors_in([call.args, call.kwargs]), call.is_input))


def real_values(tensor: Tensor) -> Tensor:
    tensor = tensor.to_dense()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def checked_outputs(call: Call) -> list[Tensor]:
    outputs = list(call.output) if type(call.output) in (list, tuple) else [call.output]
    if not all(isinstance(each, Tensor) for each in outputs):
        raise NotApplicableError("it does not return tensors. Let it return one, or a tuple.")
    if not all(each.is_floating_point() or each.is_complex() for each in outputs):
        raise NotApplicableError("it returns samples. Measure expectation values or probabilities.")
    return outputs


def _rows_of(layer: Any, inputs: list[Tensor], output: Tensor) -> tuple[int, bool]:
    """Return how many leading dimensions count rows, and whether the inputs have them last."""
    if not inputs:
        return 0, False
    shape = max((each.shape for each in inputs), key=len)
    if len(shape) == 1:
        takes_one_row = "qnode_weights" in dir(layer)
        is_batch = isinstance(layer, CircuitLayer) or not _sums_to_one(output)
        return int(is_batch and not takes_one_row and shape == output.shape[:1]), False
    for x in inputs:
        if dims := [n for n in range(1, x.dim()) if x.shape[:n] == output.shape[:n]]:
            return dims[-1], False
    # A QNode that takes wire i's angles as x[i] is given its rows as columns.
    is_transposed = len(shape) == 2 and shape[1:] == output.shape[:1]
    return int(is_transposed), is_transposed


def _check_arguments(call: Call, has_rows: list[bool]) -> None:
    """A perceptron would drop a graph among the arguments, or read its indices as numbers."""

    def is_plain(value: Any, depth: int = 0) -> bool:
        if isinstance(value, list | tuple | range | dict) and (not depth or tensors_in(value)):
            parts = value.values() if isinstance(value, dict) else value
            return all(is_plain(each, depth + 1) for each in parts)
        return value is None or isinstance(value, Tensor | Number | str)

    def is_graph(place: int, each: Tensor) -> bool:
        is_index = each.dim() == 2 and each.dtype in (torch.int32, torch.int64)
        is_sparse = each.layout != torch.strided
        return (is_index and not all(has_rows[place : place + 1])) or (is_sparse and place > 0)

    has_graph = any(is_graph(*each) for each in enumerate(inputs_of(call)))
    if has_graph or not all(map(is_plain, (*call.args, *call.kwargs.values()))):
        raise NotApplicableError(
            "it takes a graph or other objects besides rows of numbers. Move the circuit into a "
            "module of its own that takes rows, or write it as a CircuitLayer or a GraphCircuit."
        )


def _may_end_classically(layer: Any) -> bool:
    is_users = isinstance(layer, Module) and not is_known_layer(layer)
    return is_users and any(isinstance(part, Linear) for part in layer.modules())


def _output_like(example: Tensor, row_dims: int, ends_classically: bool) -> Output:
    shape, values = tuple(example.shape[row_dims:]), example.detach()[..., None].flatten(row_dims)
    largest = float(values.abs().max())
    if values.is_complex() or _sums_to_one(values):
        kind = "softmax"
    elif _sums_to_one(values.exp()):
        kind = "log_softmax"
    else:
        kind = "linear" if ends_classically else "tanh"
    return Output(shape, kind, max(math.ceil(largest - 1e-4), 1), example.dtype)


def _sums_to_one(values: Tensor) -> bool:
    if values.is_complex() or values.shape[-1:] in ((), (1,)):
        return False
    return bool((values > -1e-6).all() and ((values.sum(-1) - 1).abs() < 1e-4).all())
