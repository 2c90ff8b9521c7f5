"""Fit a model, then test the checkpoint that did best on validation."""

import time
from dataclasses import dataclass

import lightning


@dataclass(frozen=True)
class RunResult:
    val_acc: float
    test_acc: float
    parameters: int
    fit_seconds: float


def fit_and_test(
    trainer: lightning.Trainer,
    model: lightning.LightningModule,
    data: lightning.LightningDataModule,
) -> RunResult:
    if trainer.checkpoint_callback is None:
        raise ValueError("Testing needs the best checkpoint; leave enable_checkpointing on.")
    start = time.perf_counter()
    trainer.fit(model, datamodule=data)
    seconds = time.perf_counter() - start
    (tested,) = trainer.test(model, datamodule=data, ckpt_path="best", verbose=False)
    (validated,) = trainer.validate(model, datamodule=data, verbose=False)
    parameters = sum(value.numel() for value in model.parameters())
    return RunResult(validated["val_acc"], tested["test_acc"], parameters, seconds)
