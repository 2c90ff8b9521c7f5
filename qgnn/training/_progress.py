"""One progress bar for a whole fit."""

from typing import Any

import lightning
from lightning.pytorch.callbacks import ProgressBar
from tqdm.auto import tqdm

_SHOWN = "train_loss", "val_acc", "val_auc", "val_rmse", "residual"


class EpochBar(ProgressBar):
    """Counts epochs. A bar per epoch would flash by, since an epoch is often one step."""

    def __init__(self, label: str) -> None:
        super().__init__()
        self._label, self._enabled = label, True
        self._bar: tqdm | None = None

    def enable(self) -> None:
        self._enabled = True

    def disable(self) -> None:
        self._enabled = False

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        self._bar = tqdm(
            desc=self._label,
            initial=trainer.current_epoch,
            total=trainer.max_epochs if (trainer.max_epochs or 0) > 0 else None,
            unit="epoch",
            dynamic_ncols=True,
            # None hides it where the output is not a terminal, so that log files stay clean.
            disable=None if self._enabled else True,
        )

    def on_train_epoch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        if self._bar is not None:
            metrics = trainer.callback_metrics
            shown = [name for name in metrics if name in _SHOWN]
            self._bar.set_postfix({name: f"{metrics[name]:.3g}" for name in shown}, refresh=False)
            self._bar.update()

    def on_train_end(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    def on_exception(self, *_: Any) -> None:
        self.on_train_end()
