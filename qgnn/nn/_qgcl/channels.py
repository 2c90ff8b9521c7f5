"""A layer's output channels, from outcome probabilities or straight from amplitudes."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qgnn.sim._outcomes import Outcomes

# Keeps slopes finite for an outcome that has no probability.
_FLOOR = 0.01
# Between the median and the mean of sqrt(K·p) over random real states, so a ReLU passes about half.
_CENTRE = 0.75


class Channels(NamedTuple):
    """The first ``width`` probabilities, or with a ``scale`` their magnitudes."""

    outcomes: Outcomes
    width: int
    scale: Tensor | None
    bias: Tensor | None

    def of_probabilities(self, probabilities: Tensor) -> Tensor:
        result = probabilities[..., : self.width]
        if self.scale is None:
            return result.contiguous()
        result = ((result * probabilities.shape[-1] + _FLOOR).sqrt() - _CENTRE) * self.scale
        return (result if self.bias is None else result + self.bias).contiguous()

    def of_amplitudes(self, amplitudes: Tensor) -> Tensor:
        if amplitudes.dim() == 2 and amplitudes.numel() and not amplitudes.is_complex():
            try:
                return _ByHand.apply(amplitudes, *self)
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


class _ByHand(torch.autograd.Function):
    """The same as the plain formulas, in a third of the passes over memory. Nodes run last."""

    @staticmethod
    def forward(
        ctx: Any,
        amplitudes: Tensor,
        outcomes: Outcomes,
        width: int,
        scale: Tensor | None,
        bias: Tensor | None,
    ) -> Tensor:
        count, columns = 2**outcomes.kept, amplitudes.T
        chances = columns * columns
        if chances.shape[0] > count:
            chances = chances.unflatten(0, (count, -1)).sum(1)
        totals = chances.sum(0)
        lowest, highest = totals.aminmax()
        if not (lowest.item() > 1e-15 and highest.item() < 1e15):
            raise _ExtremeRowError
        result, roots = chances.div_(totals)[:width], None
        if scale is not None:
            factor, roots = scale.item(), (result + _FLOOR / count).sqrt_()
            offset = -_CENTRE * factor if bias is None else bias[:, None] - _CENTRE * factor
            result = (roots * (factor * count**0.5)).add_(offset)
        ctx.outcomes = outcomes
        ctx.save_for_backward(amplitudes, scale, bias, chances, totals, roots)
        return result.T.contiguous().detach()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        amplitudes, scale, bias, chances, totals, roots = ctx.saved_tensors
        count, width = chances.shape[0], cotangent.shape[1]
        if torch.is_grad_enabled():
            return _differentiably(ctx, cotangent, amplitudes, scale, bias)
        slopes, by_scale, by_bias = torch.empty_like(chances), None, None
        own = slopes[:width].copy_(cotangent.T)
        slopes[width:] = 0
        factor = 2.0
        if scale is not None:
            by_bias, factor = own.sum(1), scale.item() * count**0.5
            by_scale = (own * roots).sum() * count**0.5 - _CENTRE * by_bias.sum()
            own.div_(roots)
        slopes.sub_((chances * slopes).sum(0)).mul_(factor / totals)
        if amplitudes.shape[1] == count:
            slopes.mul_(amplitudes.T)
        else:
            slopes = (amplitudes.T.unflatten(0, (count, -1)) * slopes[:, None]).flatten(0, 1)
        return slopes.T, None, None, by_scale, None if bias is None else by_bias


def _differentiably(
    ctx: Any, cotangent: Tensor, amplitudes: Tensor, scale: Tensor | None, bias: Tensor | None
) -> tuple[Tensor | None, ...]:
    """The backward pass when a second derivative is wanted."""
    plain = Channels(ctx.outcomes, cotangent.shape[1], scale, bias)
    result = plain.of_probabilities(ctx.outcomes.given_node(amplitudes))
    inputs: list[Any] = [amplitudes, *plain]
    return tuple(
        torch.autograd.grad(result, own, cotangent, create_graph=True)[0] if needed else None
        for own, needed in zip(inputs, ctx.needs_input_grad, strict=True)
    )
