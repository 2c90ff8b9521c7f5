"""Fit a model, and go back to the epoch that did best on validation."""

import copy
import math
import time
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from qgnn.training._checkpoints import is_maximised


class _KeepBest(lightning.Callback):
    """Keeps the best epoch's weights in memory, as ``best.ckpt`` does on disk."""

    def __init__(self) -> None:
        self._best = -math.inf
        self.state: dict[str, Tensor] = {}

    def on_fit_start(self, trainer: Any, module: Any) -> None:
        saving, name = trainer.checkpoint_callback, trainer.monitor
        if saving and saving.monitor:
            self._monitor, self._mode = saving.monitor, saving.mode
        elif trainer._best_by:
            self._monitor, self._mode = trainer._best_by
        elif name == "val_acc" and (of_task := getattr(module, "_monitor", None)):
            self._monitor, self._mode = of_task
        else:
            self._monitor, self._mode = name, "max" if is_maximised(name) else "min"

    def on_validation_end(self, trainer: lightning.Trainer, module: Any) -> None:
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        if self._monitor not in trainer.callback_metrics:
            logged = ", ".join(trainer.callback_metrics)
            raise ValueError(f"The task logs no {self._monitor}. Set monitor to one of {logged}.")
        score = float(trainer.callback_metrics[self._monitor])
        score = score if self._mode == "max" else -score
        if score > self._best:
            self._best, self.state = score, copy.deepcopy(module.state_dict())


class _CountTrained(lightning.Callback):
    """Counts the entries of the parameters that training has changed.

    That leaves out those that are frozen, have a learning rate of zero, or reach no output.
    """

    def on_train_start(self, trainer: Any, module: Any) -> None:
        built = (each for each in module.parameters() if not is_lazy(each))
        self._initial = {each: each.detach().clone() for each in built}

    def on_train_end(self, trainer: Any, module: Any) -> None:
        unchanged = {each for each, first in self._initial.items() if torch.equal(each, first)}
        built = (each for each in module.parameters() if not is_lazy(each))
        self.count = sum(each.numel() for each in built if each not in unchanged)


def fit_to_best(trainer: Any, model: lightning.LightningModule, data: Any) -> dict[str, float]:
    """Return the best epoch's validation scores, the trained ``parameters`` and the ``seconds``."""
    best, trained = _KeepBest(), _CountTrained()
    trainer.callbacks[:0] = best, trained
    start = time.perf_counter()
    trainer.fit(model, datamodule=data)
    seconds = time.perf_counter() - start
    if not best.state:
        raise ValueError("No epoch was validated, so there is no best one. Leave validation on.")
    model.load_state_dict(best.state)
    (scores,) = trainer.validate(model, datamodule=data, verbose=False)
    return {**scores, "parameters": trained.count, "seconds": seconds}


def fit_and_test(trainer: Any, model: lightning.LightningModule, data: Any) -> dict[str, float]:
    scores = fit_to_best(trainer, model, data)
    return scores | trainer.test(model, datamodule=data, verbose=False)[0]
