"""Lightning's Trainer, set up for full-graph runs."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, Checkpoint, ProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from lightning.pytorch.plugins.io import CheckpointIO
from lightning.pytorch.utilities import rank_zero_only

from qgnn._support.files import naming_a_full_disk
from qgnn._support.messages import Message
from qgnn._support.random import IN_WORKER, state_rank
from qgnn._support.warnings import ignoring
from qgnn.training._checkpoint_files import AtomicCheckpointIO
from qgnn.training._checkpoints import ModelCheckpoint, is_maximised, plain
from qgnn.training._monitor import CircuitMonitor
from qgnn.training._progress import EpochBar
from qgnn.training._resuming import KeepBestOnResuming

# Advice that does not apply to a graph held in memory, and notices about Lightning's own code.
_HIDDEN_WARNINGS = (
    ".*does not have many workers",
    ".*isinstance.treespec, LeafSpec",
    "Checkpoint directory .* exists and is not empty",
    ".*configured with multiple `ModelCheckpoint` callbacks",
    "`training_step` returned `None`",
    ".*Sparse CSR tensor support is in beta",
)
_EPOCHS = 200
_DEFAULTS = {
    "default_root_dir": "runs",
    "enable_model_summary": False,
    "log_every_n_steps": 1,
    "num_sanity_val_steps": 0,
}


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's notices, unless the user has set its loggers to another level."""
    loggers = map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))
    levels = {log: log.level for log in loggers if log.getEffectiveLevel() == logging.INFO}
    for logger in levels:
        logger.setLevel(logging.WARNING)
    try:
        with ignoring(*_HIDDEN_WARNINGS):
            yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _tidied(method: Callable[..., Any]) -> Callable[..., Any]:
    """Hide Lightning's notices, and name the folder if its loggers run out of room."""

    @wraps(method)
    def call(self: lightning.Trainer, *args: Any, **kwargs: Any) -> Any:
        _take_rank(self)
        with quiet_lightning(), naming_a_full_disk(f"The logs in {self.default_root_dir}"):
            return method(self, *args, **kwargs)

    return call


def _take_rank(trainer: lightning.Trainer) -> None:
    """A process has the rank that it has in its own fit, whatever number a launcher gave it.

    So a fit in one process has rank 0, even as task 1 of an srun. Only a process that already
    belongs to a group keeps its rank there.
    """
    if trainer.world_size > 1 and os.environ.get(IN_WORKER):
        raise ValueError(
            Message(
                "With `jobs` or `cluster`, each run has one process, and this trainer asks for {}. "
                "Leave those out, or set the trainer's devices and num_nodes to 1.",
                trainer.world_size,
            )
        )
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        rank_zero_only.rank = trainer.global_rank  # type: ignore[attr-defined]
        state_rank(trainer.global_rank)


def _is_one_of_independent_tasks(arguments: dict[str, Any]) -> bool:
    """Lightning would take them for one fit: refuse srun -n 2, and give all one checkpoint."""
    devices = arguments["devices"]
    is_alone = (
        (len(devices) == 1 if isinstance(devices, list) else devices in (1, "1"))
        and arguments.get("num_nodes", 1) == 1
        and arguments.get("strategy", "auto") == "auto"
    )
    return is_alone and os.environ.get("SLURM_NTASKS", "1") != "1"


class _UniqueFolderLogger(TensorBoardLogger):
    """Makes the folder of the next free version at once, so that parallel runs get one each."""

    def _get_next_version(self) -> int:
        version = super()._get_next_version()
        while not getattr(rank_zero_only, "rank", 0):
            try:
                Path(self.root_dir, f"version_{version}").mkdir(parents=True)
                break
            except FileExistsError:
                version += 1
        return version


class Trainer(lightning.Trainer):
    """Lightning's ``Trainer``, with defaults that suit graphs and quantum layers.

    A run writes TensorBoard logs to ``runs/<name>/version_<n>``, and ``best.ckpt`` and
    ``last.ckpt`` to the folder ``checkpoints`` within it. The trainer adds a
    :class:`CircuitMonitor`. It shows one progress bar for the whole fit, or a few plain lines if
    standard error is not a terminal. By default it runs one process on the CPU, and stops after 200
    epochs unless you set a limit on epochs, steps or time.

    Args:
        name: The name of the run's folder within ``default_root_dir``, which defaults to ``runs``.
        version: The subfolder: a number n for ``version_<n>``, or a name. The default is the next
            free number.
        monitor: The logged metric that selects the best checkpoint. An accuracy, an AUC, an average
            precision, Hits@k, ``ari`` or ``objective`` is maximised, and anything else is
            minimised. If you leave it at ``"val_acc"``, a task with another main score uses that
            instead: ``val_rmse``, ``val_auc``, ``residual`` or ``objective``. A regressor uses
            ``val_loss`` if it has several targets or a plain loader.
        **kwargs: Any argument of Lightning's ``Trainer``.

    >>> trainer = Trainer(name="karate", max_epochs=20)
    >>> Path(trainer.log_dir).as_posix()
    'runs/karate/version_0'
    """

    # The score and the mode of a config's ModelCheckpoint, even if no checkpoints are written.
    _best_by: tuple[str, str] | None = None

    def __init__(
        self,
        name: str = "qgnn",
        version: int | str | None = None,
        monitor: str = "val_acc",
        **kwargs: Any,
    ) -> None:
        self.monitor, kwargs = monitor, plain(kwargs)
        limits = ("max_epochs", "max_time", "min_steps")
        if all(kwargs.get(key) is None for key in limits) and kwargs.get("max_steps", -1) == -1:
            kwargs["max_epochs"] = max(_EPOCHS, kwargs.get("min_epochs") or 0)
        # No real GPU has been tested, and the solvers cannot run on Apple's.
        if kwargs.get("accelerator", "auto") == "auto":
            kwargs["accelerator"] = "cpu"
        # One process unless asked: several would each repeat the work on the same graph.
        if kwargs.get("devices", "auto") == "auto":
            kwargs["devices"] = 1
        plugins = _as_list(kwargs.get("plugins"))
        if _is_one_of_independent_tasks(kwargs) and _lacks(plugins, ClusterEnvironment):
            plugins.append(LightningEnvironment())
        if kwargs.get("barebones"):
            # Lightning then switches everything off, and raises an error if any of it is asked for.
            with quiet_lightning():
                super().__init__(**{**kwargs, "plugins": plugins})
            _take_rank(self)
            return
        kwargs |= {key: value for key, value in _DEFAULTS.items() if kwargs.get(key) is None}
        if kwargs.get("logger") in (None, True):
            root = Path(kwargs["default_root_dir"])
            kwargs["logger"] = _UniqueFolderLogger(root, name, version, default_hp_metric=False)

        callbacks: list[Callback] = _as_list(kwargs.get("callbacks"))
        if kwargs.get("enable_checkpointing") is not False and _lacks(callbacks, Checkpoint):
            mode = "max" if is_maximised(monitor) else "min"
            # Both save at the end of an epoch, best.ckpt first, so that last.ckpt records it.
            common: dict[str, Any] = {
                "enable_version_counter": False,
                "save_on_train_epoch_end": True,
            }
            callbacks.append(ModelCheckpoint(filename="best", monitor=monitor, mode=mode, **common))
            callbacks.append(ModelCheckpoint(filename="last", **common))
        if kwargs.get("enable_progress_bar") is not False and _lacks(callbacks, ProgressBar):
            callbacks.append(EpochBar(name))
        if _lacks(callbacks, CircuitMonitor):
            callbacks.append(CircuitMonitor())
        if _lacks(callbacks, KeepBestOnResuming):
            callbacks.append(KeepBestOnResuming())
        if _lacks(plugins, CheckpointIO):
            plugins.append(AtomicCheckpointIO())
        with quiet_lightning():
            super().__init__(**{**kwargs, "callbacks": callbacks, "plugins": plugins})
        _take_rank(self)

    # Wrapped and not overridden, so that they keep the signatures that LightningCLI reads.
    fit = _tidied(lightning.Trainer.fit)
    validate = _tidied(lightning.Trainer.validate)
    test = _tidied(lightning.Trainer.test)
    predict = _tidied(lightning.Trainer.predict)
    save_checkpoint = _tidied(lightning.Trainer.save_checkpoint)


def _as_list(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list) else [given]


def _lacks(items: list[Any], kind: type) -> bool:
    return not any(isinstance(item, kind) for item in items)
