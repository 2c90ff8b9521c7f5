"""Run every call of a model within a context, without an edit to its class."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.core.hooks import ModelHooks
from torch.nn import Module

from qgnn.training._supervised import SupervisedTask

STEPS = "training_step", "validation_step", "test_step", "predict_step"
Context = Callable[[], AbstractContextManager[Any]]


def run_within(module: Module, context: Context) -> None:
    names = ["forward"]
    if isinstance(module, LightningModule):
        # Activation checkpointing runs circuits again in the backward pass.
        names += ["backward", *STEPS, *_hooks_of_users(module)]
    for name in names:
        setattr(module, name, _Within(getattr(module, name), context))
    if isinstance(module, SupervisedTask):
        run_within(module.network, context)


def _hooks_of_users(model: LightningModule) -> set[str]:
    """A task's own hook may run a circuit too, as to score a test epoch."""
    hooks = (name for name in dir(ModelHooks) if name.startswith("on_"))
    owners = {name: getattr(type(model), name).__module__.partition(".")[0] for name in hooks}
    return {name for name, owner in owners.items() if owner not in ("lightning", "qgnn")}


class _Within:
    """A method that runs within a context. Unlike a closure, it is copied with its model."""

    def __init__(self, method: Callable[..., Any], context: Context) -> None:
        self.__wrapped__, self._context = method, context

    @torch.compiler.disable
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # A GPU's backward pass would otherwise run in a thread that lacks the context.
        with self._context(), torch.autograd.set_multithreading_enabled(False):
            return self.__wrapped__(*args, **kwargs)
