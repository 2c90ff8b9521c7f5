"""What training would send to a device: one step for its budget, or a whole fit for a quote."""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NoReturn

import torch

from qgnn._support.messages import Message
from qgnn.backends import BudgetError
from qgnn.backends._holders import backends_of, evaluating
from qgnn.backends._rehearsal import Rehearsal, RehearsalFinished, begin_fit, counted, first_step
from qgnn.backends._spending import require_budget_for


def require_budget_for_step(task: Any, batch: Any) -> None:
    """Check the budget for a whole step, since a forward pass is wasted without its gradient."""

    def step() -> None:
        with _without_logging(task):
            _train_on(task, batch)

    # A step that calls its optimiser by itself would advance the trainer in a rehearsal.
    backends = backends_of(task) if task.automatic_optimization else ()
    size, refusal = task.trainer.world_size, None
    try:
        # One rehearsal checks the budgets of all.
        has_budget = any(
            require_budget_for(each, step, "A training step", size) for each in backends
        )
    except BudgetError as error:
        has_budget, refusal = True, error
    # No process spends until all have checked, and all stop if one must.
    if has_budget and task.trainer.strategy.reduce_boolean_decision(bool(refusal), all=False):
        raise refusal or BudgetError(
            Message(
                "The training step of another process would exceed the budget. Raise `budget`, or "
                "use fewer shots."
            )
        )


def rehearse_fit(task: Any, first_batch: Any, rehearsal: Rehearsal) -> NoReturn:
    """Count the rest of a fit from one pass through its loaders, and leave the trainer."""
    trainer = task.trainer
    begin_fit()
    with _without_logging(task):
        if not task._optimises_itself:
            # The step that is reported is the task's, though a solver may have been fitted first.
            rehearsal.step, rehearsal.takes_worst_case = None, False
        with first_step():
            _train_on(task, first_batch)
        if not trainer.should_stop:
            begin_fit()
            _rehearse_epochs(task, rehearsal)
        task.on_train_end()
    trainer.should_stop = False
    raise RehearsalFinished


def _rehearse_epochs(task: Any, rehearsal: Rehearsal) -> None:
    trainer = task.trainer
    n_batches, n_steps = trainer.num_training_batches, _batches_left(trainer)
    if n_steps == math.inf:
        # Only time or a callback ends this fit, so one epoch is counted.
        rehearsal.kind, n_steps = "minimum", 1 if n_batches == math.inf else n_batches
    n_batches = n_steps if n_batches == math.inf else n_batches
    for index, batch in enumerate(_batches(trainer, trainer.train_dataloader, n_batches)):
        times = math.ceil((n_steps - index) / n_batches)
        if index == 0:
            # The fit's first step has been counted already.
            times -= 1
        if times > 0:
            with counted(times):
                _train_on(task, batch)
    if not trainer.enable_validation:
        return
    trainer.fit_loop.epoch_loop.val_loop.setup_data()
    n_checks = math.ceil(n_steps / min(trainer.val_check_batch or 1, n_steps))
    n_checks = math.ceil(n_checks / (trainer.check_val_every_n_epoch or 1))
    with counted(n_checks), evaluating(task), torch.no_grad():
        for batch in _batches(trainer, trainer.val_dataloaders, trainer.num_val_batches[0]):
            _call_step(task.validation_step, batch)


def _batches_left(trainer: Any) -> float:
    limits = [math.inf]
    if trainer.max_epochs not in (None, -1):
        limits.append((trainer.max_epochs - trainer.current_epoch) * trainer.num_training_batches)
    if trainer.max_steps != -1:
        limits.append((trainer.max_steps - trainer.global_step) * trainer.accumulate_grad_batches)
    return min(limits)


def _batches(trainer: Any, loader: Any, count: float) -> Iterator[Any]:
    for batch in islice(loader, None if count == math.inf else int(count)):
        yield trainer.strategy.batch_to_device(trainer.precision_plugin.convert_input(batch))


def _train_on(task: Any, batch: Any) -> None:
    with torch.enable_grad():
        loss = _call_step(task.training_step, batch)
    if isinstance(loss, torch.Tensor) and loss.requires_grad:
        loss.backward()


def _call_step(step: Callable[..., Any], batch: Any) -> Any:
    """As in Lightning, a subclass's step may take the batch's number too."""
    return step(batch, 0) if len(inspect.signature(step).parameters) > 1 else step(batch)


@contextmanager
def _without_logging(task: Any) -> Iterator[None]:
    task.log = task.log_dict = lambda *_, **__: None
    try:
        yield
    finally:
        del task.log, task.log_dict
