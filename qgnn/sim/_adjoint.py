"""The adjoint method: keep only the final state, and undo the circuit on the way back."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qgnn.sim._steps import Step


def run_adjoint(steps: Sequence[Step], values: Sequence[Tensor], states: Tensor) -> Tensor:
    return _Adjoint.apply(steps, states, *values)


class _Adjoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, steps: Sequence[Step], states: Tensor, *values: Tensor) -> Tensor:
        ctx.steps, ctx.shape = steps, states.shape
        for step, own in zip(steps, values, strict=True):
            states = step.apply(states, own)
        ctx.save_for_backward(states, *values)
        return states

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        states, *values = ctx.saved_tensors
        gradients: list[Tensor | None] = []
        for step, own, needed in zip(
            ctx.steps[::-1], values[::-1], ctx.needs_input_grad[:1:-1], strict=True
        ):
            states = step.apply(states, own, undo=True).detach()
            if needed and own.numel():
                with torch.enable_grad():
                    inputs = states.requires_grad_(), own.detach().requires_grad_()
                    cotangent, gradient = torch.autograd.grad(
                        step.apply(*inputs), inputs, cotangent
                    )
                gradients.append(gradient)
            else:
                cotangent = step.apply(cotangent, own, undo=True)
                gradients.append(None)
        return None, cotangent.sum_to_size(ctx.shape), *gradients[::-1]
