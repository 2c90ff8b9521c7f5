"""Fall back from hand-written kernels to plain torch wherever torch transforms a computation."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeGuard

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from qgnn._support.memory import capped_at, memory_limit, require_memory
from qgnn._support.torch_state import is_batched, is_transformed, outside_transforms, will_run

Gradients = Callable[[Sequence[Tensor], Sequence[bool]], Sequence[Tensor]]


def suits_kernels(*tensors: Tensor) -> bool:
    """Whether compiled loops can take these tensors: real, on the CPU and not followed."""
    real = (torch.float32, torch.float64)
    return not is_followed(*tensors) and all(
        tensor.is_cpu and tensor.dtype in real for tensor in tensors
    )


def is_followed(*tensors: Tensor) -> bool:
    """Whether ``torch.func``, ``torch.jit.trace`` or forward mode must see each operation."""
    return is_transformed() or torch.jit.is_tracing() or any(map(has_tangent, tensors))


def has_tangent(values: Tensor) -> bool:
    """Whether forward-mode autograd is following these values."""
    return unpack_dual(values).tangent is not None


def is_constant(values: Tensor) -> bool:
    """Whether no kind of derivative can be taken by these values."""
    return not (values.requires_grad or is_transformed() or has_tangent(values))


def unwrapped(values: Tensor) -> Tensor:
    """Return the plain values behind any ``torch.func`` wrapper. Use them only to check input."""
    return torch.func.debug_unwrap(values).detach()


@contextmanager
def lasting() -> Iterator[None]:
    """Make tensors that can be cached: they belong to no inference mode and no transform."""
    with torch.inference_mode(False), outside_transforms():
        yield


def as_array(values: Tensor) -> np.ndarray:
    """Return the plain values on the CPU. Under ``vmap`` they have a further dimension."""
    with lasting():
        return unwrapped(values).cpu().numpy()


def needs_plain_backward(cotangent: Tensor) -> bool:
    """Whether this backward pass is itself differentiated, or runs on a batch of cotangents."""
    return torch.is_grad_enabled() or is_batched(cotangent) or is_transformed()


def plain_gradients(
    function: Callable[..., Any], inputs: Sequence[Tensor | None], cotangent: Any
) -> list[Tensor | None]:
    """Run ``function`` again in plain torch, and return its gradient by each of ``inputs``.

    It returns a tensor, or several with a ``cotangent`` for each. They may be constant.
    """
    differentiable = torch.is_grad_enabled()
    with torch.enable_grad():
        # Views stop the gradients here, though one input may have been made from another.
        views = [value if value is None else value.view_as(value) for value in inputs]
        result = function(*views)
    pairs = (
        [(result, cotangent)] if isinstance(result, Tensor) else zip(result, cotangent, strict=True)
    )
    varying = [pair for pair in pairs if _needs_gradient(pair[0])]
    wanted = [view for view in views if _needs_gradient(view)]
    if not varying:
        return [None] * len(views)
    results, cotangents = zip(*varying, strict=True)
    found = iter(
        torch.autograd.grad(
            results, wanted, cotangents, create_graph=differentiable, allow_unused=True
        )
    )
    return [next(found) if _needs_gradient(view) else None for view in views]


def _needs_gradient(value: Tensor | None) -> TypeGuard[Tensor]:
    return value is not None and value.requires_grad


def zero_tied_to(*sources: Tensor | None) -> Tensor | float:
    """Return a zero that gives each source derivatives of zero, of any order, in place of none."""
    return sum(each[..., :0].sin().sum().real for each in sources if _needs_gradient(each))


def is_differentiated_twice(values: Tensor) -> bool:
    """Whether two transforms of ``torch.func``, other than ``vmap``, are following ``values``."""
    count = 0
    while (inner := torch.func.debug_unwrap(values, recurse=False)) is not values:
        count, values = count + (inner.dim() == values.dim()), inner
    return count > 1


def require_second_order_memory(n_bytes: float, what: str) -> None:
    require_memory(n_bytes, f"A second derivative of {what}", "Use fewer rows, qubits or gates")


def guard_second_order(result: Tensor, n_bytes: float, what: str) -> None:
    """Refuse a backward pass from ``result`` that builds a graph, if that would not fit.

    The forward pass cannot know whether one will follow.
    """
    limit = memory_limit()

    def check(_: Tensor) -> None:
        if torch.is_grad_enabled():
            with capped_at(limit):
                require_second_order_memory(n_bytes, what)

    if n_bytes > limit and result.requires_grad and not is_transformed():
        result.register_hook(check)


def with_measured_gradients(
    results: Sequence[Tensor], sources: Sequence[Tensor], gradients: Gradients
) -> list[Tensor]:
    """Return ``results``, attached to ``sources`` by a gradient that comes from more circuits.

    The backward pass calls ``gradients(cotangents, wanted)``, where ``wanted`` says which sources
    need a gradient in this pass. A second derivative would silently be zero, so it raises an error.
    """
    refuse_transforms()
    # Torch only says whether it will pass a gradient on for a tensor that is no leaf.
    views = [source.view_as(source) for source in sources]
    return list(_Measured.apply(gradients, len(results), *results, *views))


def refuse_transforms(batched: bool = False) -> None:
    if batched or is_transformed():
        raise RuntimeError(
            "Results from shots and parameter-shift gradients cannot be batched or transformed by "
            "torch.func. Use backward(), or an exact simulator without parameter shift."
        )


class _Measured(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradients: Gradients, count: int, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*tensors)
        ctx.gradients = gradients
        return tuple(result.clone() for result in tensors[:count])

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        refuse_transforms(any(map(is_batched, cotangents)))
        count, tensors = len(cotangents), ctx.saved_tensors
        wanted = [will_run(node) for node, _ in ctx.next_functions[count:]]
        with torch.no_grad():
            found = map(Tensor.to, ctx.gradients(cotangents, wanted), tensors[count:])
            gradients = [*cotangents, *found]
        if torch.is_grad_enabled():
            gradients = [_Final.apply(each, *cotangents, *tensors) for each in gradients]
        return None, None, *gradients


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, *ties: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(
            "A gradient from shifted circuits (parameter shift or SPSA) has no second derivative. "
            "Use a simulator with diff_method='backprop' or 'adjoint'."
        )
