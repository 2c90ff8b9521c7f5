"""A layer's output channels, from outcome probabilities or straight from amplitudes."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import needs_plain_backward, plain_gradients, suits_kernels
from qgnn.nn._convolution.outcomes import Outcomes
from qgnn.nn._convolution.readout_loops import read_magnitudes, read_probabilities, readout_backward

# Keeps the gradient finite for an outcome of probability zero.
_FLOOR = 0.01
# For random real states, sqrt(K·p) has its median and its mean on either side of this value. A ReLU
# after centring therefore passes about half of the outputs.
RANDOM_CENTRE = 0.75
# The magnitude of each outcome when the distribution is uniform.
UNIFORM_CENTRE = (1 + _FLOOR) ** 0.5


class Channels(NamedTuple):
    """The first ``width`` outcomes as channels.

    Without a ``scale`` the channels are probabilities. With one they are centred magnitudes,
    multiplied by ``scale`` and ``gains``.
    """

    outcomes: Outcomes
    width: int
    centre: float
    scale: Tensor | None
    bias: Tensor | None
    gains: Tensor | None = None

    def of_probabilities(self, probabilities: Tensor) -> Tensor:
        result = probabilities[..., : self.width]
        if self.scale is None:
            return result.contiguous()
        result = ((result * probabilities.shape[-1] + _FLOOR).sqrt() - self.centre) * self.scale
        result = result if self.gains is None else result * self.gains
        return (result if self.bias is None else result + self.bias).contiguous()

    def of_amplitudes(self, amplitudes: Tensor) -> Tensor:
        is_fixed = self.gains is None or not self.gains.requires_grad
        if is_fixed and amplitudes.dim() == 2 and amplitudes.numel() and suits_kernels(amplitudes):
            try:
                return _ByKernels.apply(amplitudes.contiguous(), self.scale, self.bias, self)
            except _ExtremeRowError:
                pass
        return self.of_probabilities(self.outcomes.given_node(amplitudes))


class LogChannels(NamedTuple):
    """The logarithms of the first ``width`` probabilities, whose cross-entropy is -log p."""

    outcomes: Outcomes
    width: int

    def of_probabilities(self, probabilities: Tensor) -> Tensor:
        return (probabilities[..., : self.width] + _FLOOR / probabilities.shape[-1]).log()

    def of_amplitudes(self, amplitudes: Tensor) -> Tensor:
        return self.of_probabilities(self.outcomes.given_node(amplitudes))


class _ExtremeRowError(Exception):
    """A row is empty, or its squares leave the range in which they are accurate."""


class _ByKernels(torch.autograd.Function):
    """Computes ``Channels`` with compiled kernels, in three passes over memory."""

    @staticmethod
    def forward(
        ctx: Any, amplitudes: Tensor, scale: Tensor | None, bias: Tensor | None, channels: Channels
    ) -> Tensor:
        values, count = amplitudes.numpy(force=True), 2**channels.outcomes.kept
        probabilities, totals = (
            np.empty(shape, values.dtype) for shape in ((len(values), count), len(values))
        )
        if not read_probabilities(values, probabilities, totals):
            raise _ExtremeRowError
        given = [] if scale is None else [count, _FLOOR, channels.centre, scale.item()]
        gains = np.ones_like(totals) if channels.gains is None else channels.gains.numpy()[:, 0]
        ctx.arrays, ctx.constants = (probabilities, totals, gains), np.array(given, values.dtype)
        ctx.channels = channels._replace(scale=None, bias=None)
        ctx.save_for_backward(amplitudes, scale, bias)
        result = amplitudes.new_empty(len(values), channels.width)
        if scale is None:
            return result.copy_(torch.from_numpy(probabilities[:, : channels.width]))
        offsets = np.zeros(channels.width, values.dtype) if bias is None else bias.numpy(force=True)
        read_magnitudes(probabilities, gains, ctx.constants, offsets, result.numpy())
        return result

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        amplitudes, scale, bias = inputs = ctx.saved_tensors
        if needs_plain_backward(cotangent):

            def plain(amplitudes: Tensor, scale: Tensor | None, bias: Tensor | None) -> Tensor:
                channels = ctx.channels._replace(scale=scale, bias=bias)
                return channels.of_probabilities(channels.outcomes.given_node(amplitudes))

            return *plain_gradients(plain, inputs, cotangent), None
        cotangent, gradient = cotangent.contiguous(), torch.empty_like(amplitudes)
        values = amplitudes.numpy(force=True)
        scale_gradient = readout_backward(
            values, *ctx.arrays, cotangent.numpy(), ctx.constants, gradient.numpy()
        )
        return (
            gradient,
            None if scale is None else scale.new_tensor(scale_gradient),
            None if bias is None else cotangent.sum(0),
            None,
        )
