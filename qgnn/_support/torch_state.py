"""What torch's autograd is doing now. Every private call into torch is here, with a fallback."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import torch
from torch import Tensor
from torch.func import debug_unwrap
from torch.utils.module_tracker import ModuleTracker

# What a call raises if a later torch has removed it, or changed its arguments.
_CHANGED = AttributeError, TypeError


def in_backward_pass() -> bool:
    """Whether a backward pass is running, as when activation checkpointing repeats a call."""
    return ModuleTracker().is_bw


def is_transformed() -> bool:
    """Whether ``torch.func`` is at work, whose tensors have no memory for a kernel to read."""
    try:
        return torch._C._are_functorch_transforms_active()
    except _CHANGED:
        return _Probe.is_refused()


def is_batched(cotangent: Tensor) -> bool:
    """Whether this stands for a batch of cotangents, as with ``is_grads_batched=True``."""
    try:
        return torch._C._functorch.is_legacy_batchedtensor(cotangent)
    except _CHANGED:
        return cotangent.layout == torch.strided and not _has_memory(cotangent)


def will_run(node: Any) -> bool:
    """Whether this backward pass goes on to ``node``, which ``torch.autograd.grad`` may not."""
    try:
        return torch._C._will_engine_execute_node(node)
    except (*_CHANGED, RuntimeError):
        return True


def outside_transforms() -> AbstractContextManager[Any]:
    """Make plain tensors, even within ``torch.func``."""
    with suppress(*_CHANGED):
        return torch._C._DisableFuncTorch()
    with suppress(*_CHANGED):
        return torch._functorch.pyfunctorch.temporarily_clear_interpreter_stack()
    # There is no public way. Each derivative wraps new tensors, and torch can reuse one that is
    # wrapped once, but not twice.
    inner = debug_unwrap(torch.zeros(()), recurse=False)
    if debug_unwrap(inner) is not inner:
        raise RuntimeError(
            "With this version of torch, a circuit's first call cannot be inside nested "
            "derivatives of torch.func. Use torch.autograd.functional, or upgrade qgnn."
        )
    return nullcontext()


def outside_modes() -> AbstractContextManager[Any]:
    """Skip every ``__torch_function__``, which makes a call of torch up to ten times as slow."""
    try:
        return torch._C.DisableTorchFunction()
    except _CHANGED:
        return nullcontext()


def _has_memory(values: Tensor) -> bool:
    try:
        values.data_ptr()
    except RuntimeError:
        return False
    return True


class _Probe(torch.autograd.Function):
    """``torch.func`` refuses a function that has no ``setup_context``."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None

    @classmethod
    def is_refused(cls) -> bool:
        try:
            cls.apply()
        except RuntimeError:
            return True
        return False


def uncompiled(module: torch.nn.Module) -> torch.nn.Module:
    """Return the module that ``torch.compile`` has wrapped, whose arguments the wrapper hides."""
    return getattr(module, "_orig_mod", module)
