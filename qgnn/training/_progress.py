"""The progress of a whole fit: one bar on a terminal, and a few plain lines in a file."""

import math
import sys
import time
from typing import Any, TextIO

import lightning
from lightning.pytorch.callbacks import ProgressBar
from tqdm.auto import tqdm

_SHOWN = "train_loss", "val_acc", "val_auc", "val_rmse", "residual"
# A file gets a line after the first epoch and after each tenth of the fit. It also gets one after a
# silence of this many seconds, or of a tenth of the time so far if that is longer.
_PARTS, _LONGEST_SILENCE = 10, 30


class EpochBar(ProgressBar):
    """Counts epochs. A bar per epoch would flash by, since an epoch is often one step.

    Attributes:
        may_use_stdout: Whether the lines go to a redirected standard output. By default they go
            only to standard error, since a program may print data.
    """

    may_use_stdout = False

    def __init__(self, label: str) -> None:
        super().__init__()
        self._label, self._enabled = label, True
        self._bar: tqdm | None = None

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self._first = self._finished = self._reported = trainer.current_epoch
        self._total = trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None
        self._start = self._last_line = time.monotonic()
        self._bar = tqdm(
            desc=self._label,
            initial=self._first,
            total=self._total,
            unit="epoch",
            dynamic_ncols=True,
            # None hides it where the output is not a terminal.
            disable=None if self._enabled else True,
        )

    def on_train_batch_end(
        self, trainer: lightning.Trainer, module: Any, outputs: Any, batch: Any, index: int
    ) -> None:
        if self._has_been_silent and not trainer.is_last_batch:
            self._write(trainer, f"{self._epoch(self._finished + 1)}, batch {index + 1}")

    def on_train_epoch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        if self._bar is None:
            return
        self._finished = trainer.current_epoch + 1
        self._bar.set_postfix(_figures(trainer), refresh=False)
        self._bar.update()
        if self._is_milestone or self._has_been_silent:
            self._report_epoch(trainer)

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if self._reported < self._finished:
            self._report_epoch(trainer)
        self._close()

    def on_exception(self, *_: Any) -> None:
        self._close()

    def _close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    @property
    def _is_milestone(self) -> bool:
        if self._finished == self._first + 1:
            return True
        return self._total is not None and self._finished % math.ceil(self._total / _PARTS) == 0

    @property
    def _has_been_silent(self) -> bool:
        now = time.monotonic()
        return now - self._last_line >= max(_LONGEST_SILENCE, (now - self._start) / _PARTS)

    @property
    def _file(self) -> TextIO | None:
        """The stream that gets the lines, if any does."""
        if self._bar is None or not self._enabled:
            return None
        if self.may_use_stdout and sys.stdout is not None and not sys.stdout.isatty():
            return sys.stdout
        return sys.stderr if self._bar.disable else None

    def _epoch(self, number: int) -> str:
        return f"epoch {number}" if self._total is None else f"epoch {number}/{self._total}"

    def _report_epoch(self, trainer: lightning.Trainer) -> None:
        self._reported = self._finished
        # A fit of one quick epoch is over before it has any progress to report.
        if self._total != 1 or time.monotonic() - self._start >= _LONGEST_SILENCE:
            self._write(trainer, self._epoch(self._finished))

    def _write(self, trainer: lightning.Trainer, position: str) -> None:
        self._last_line = time.monotonic()
        if (file := self._file) is not None:
            elapsed = tqdm.format_interval(self._last_line - self._start)
            figures = (f"{name} {value}" for name, value in _figures(trainer).items())
            parts = [f"{self._label}: {position}", f"{elapsed} elapsed", *figures]
            print(", ".join(parts), file=file, flush=True)


def _figures(trainer: lightning.Trainer) -> dict[str, str]:
    """Return the usual scores, the monitored one, and whatever the module logs for a bar."""
    monitored = getattr(trainer.checkpoint_callback, "monitor", None)
    shown = {*_SHOWN, monitored, *trainer.progress_bar_metrics}
    metrics = trainer.callback_metrics
    return {name: f"{float(value):.3g}" for name, value in metrics.items() if name in shown}
