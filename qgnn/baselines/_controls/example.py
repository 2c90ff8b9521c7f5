"""Run a model once on its first training batch, so that a control can see what it does."""

import inspect
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule
from lightning.pytorch.utilities import move_data_to_device
from lightning.pytorch.utilities.seed import isolate_rng

from qgnn.backends._holders import evaluating, simulated_exactly
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._module import DataModule
from qgnn.training._checkpoints import ResumableModule
from qgnn.training._record import RecordingModule


def example_call(
    model: LightningModule, data: LightningDataModule, *, with_gradient: bool = False
) -> Any:
    """Return the output for the first training batch, simulated exactly and in evaluation mode.

    It spends no shots, and restores the global random state. Lazy layers get their weights. A
    user's own LightningModule gives its loss, since only its ``training_step`` can read a batch.
    """
    with ExitStack() as stack:
        stack.enter_context(isolate_rng(include_cuda=model.device.type == "cuda"))
        stack.enter_context(torch.set_grad_enabled(with_gradient))
        stack.enter_context(simulated_exactly(model))
        stack.enter_context(evaluating(model))
        batch = move_data_to_device(_first_batch(model, data), model.device)
        if isinstance(model, ResumableModule) or not model.automatic_optimization:
            return model(batch)
        takes_index = len(inspect.signature(model.training_step).parameters) > 1
        with _without_logging(model):
            result = model.training_step(*(batch, 0)[: 1 + takes_index])
        return result["loss"] if isinstance(result, dict) else result


def _first_batch(model: LightningModule, data: LightningDataModule) -> Any:
    if not isinstance(data, DataModule):
        data.prepare_data()
        data.setup("fit")
    if isinstance(model, RecordingModule) and isinstance(data, LabelledDataModule):
        data._follow(model._task, model._record)
    return next(iter(data.train_dataloader()))


@contextmanager
def _without_logging(model: LightningModule) -> Iterator[None]:
    """Lightning warns of each logged value while a module has no trainer."""
    vars(model)["log"] = lambda *args, **kwargs: None
    try:
        yield
    finally:
        del vars(model)["log"]
