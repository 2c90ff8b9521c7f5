"""The checkpoint format: Lightning's, plus a versioned entry of our own, written atomically."""

from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch import callbacks

from qgnn._support.files import PathLike
from qgnn._support.inherited import AroundInherited
from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.backends._accounting import generator_of
from qgnn.backends._holders import backends_of, holders
from qgnn.backends._rehearsal import active
from qgnn.backends._spending import device_seconds, resume_from
from qgnn.backends._usage import Bill
from qgnn.nn import QuantumMethod
from qgnn.nn._handover import SETTINGS
from qgnn.training._checkpoint_files import ENTRY, VERSION, check_intact, check_version, load_safely
from qgnn.training._loading import load_task
from qgnn.training._resuming import carry_over
from qgnn.training._spending import rehearse_fit, require_budget_for_step

_OF_LAYERS = *SETTINGS, "backend", "diff_method"


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no checkpoint at {path}. Pass the path of a .ckpt file.")
    check_intact(path)
    checkpoint = load_safely(path)
    check_version(checkpoint, str(path))
    return checkpoint


def plain(value: Any) -> Any:
    """Replace NumPy's numbers and arrays, with which a checkpoint could not be loaded safely."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if type(value) in (list, tuple):
        return type(value)(map(plain, value))
    if type(value) is dict:
        return {plain(key): plain(item) for key, item in value.items()}
    return value


def is_maximised(monitor: str) -> bool:
    is_ranking = any(part in monitor for part in ("_auc/", "_ap/", "_hits@"))
    return is_ranking or monitor.endswith(("_acc", "_auc", "_ap", "ari", "objective"))


class ModelCheckpoint(callbacks.ModelCheckpoint):
    """Writes one file, and monitors the task's main score. Checkpoints store this class's name."""

    @property
    def only_path(self) -> Path:
        return Path(self.format_checkpoint_name({}))

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self.monitor == "val_acc" and (task_monitor := getattr(pl_module, "_monitor", None)):
            self.monitor, self.mode = task_monitor
            self.kth_value = torch.tensor(torch.inf if self.mode == "min" else -torch.inf)
        super().setup(trainer, pl_module, stage)


class ResumableModule(LightningModule):
    """Stamps checkpoints with the format version, and resumes on the same random numbers."""

    _saved_streams: list[torch.Tensor] | None = None
    # The metric and mode that select the best checkpoint, if not the validation accuracy.
    _monitor: tuple[str, str] | None = None
    # Whether a training step is a whole fit of a method, which checks the budget by itself.
    _optimises_itself = False

    @AroundInherited
    def load_from_checkpoint(cls: Any, inherited: Any, *args: Any, **kwargs: Any) -> Any:
        return load_task(cls, inherited, *args, **kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        # A user's subclass may have a backend for circuits that it runs by itself.
        if name in _OF_LAYERS and type(self).__module__.startswith("qgnn."):
            paths = {part: path for path, part in self.named_modules()}
            layers = [f"task.{paths[part]}.{name}" for part in holders(self) if paths.get(part)]
            example = f", as in {layers[0]}" if layers else ""
            warn(f"Assigning {name} to a task has no effect. Assign it to each layer{example}.")
        super().__setattr__(name, value)

    def setup(self, stage: str) -> None:
        precision = self.trainer.precision
        has_solver = any(getattr(part, "_needs_fine_angles", False) for part in self.modules())
        if precision == "16-true" or (precision == "bf16-true" and has_solver):
            raise ValueError(
                Message(
                    "`trainer.precision={!r}` stores circuit angles too coarsely to train them. "
                    "Use {!r}, or the default.",
                    precision,
                    precision.replace("true", "mixed"),
                )
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        streams = [generator.get_state() for generator in self._generators()]
        by_process: list[Any] = [streams] * (self.trainer.world_size if self._trainer else 1)
        if len(by_process) > 1:
            torch.distributed.all_gather_object(by_process, streams)
        checkpoint.setdefault(ENTRY, {}).update(version=VERSION, random_streams=by_process)
        checkpoint[ENTRY]["usage"] = [astuple(backend.usage) for backend in backends_of(self)]
        checkpoint[ENTRY]["device_seconds"] = [device_seconds(each) for each in backends_of(self)]
        checkpoint.update(plain(checkpoint))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        check_version(checkpoint, "The checkpoint")
        if self._trainer is not None and self.trainer.lightning_module is self:
            carry_over(self.trainer, checkpoint)
        if self._trainer is not None and self.trainer.state.fn == "fit":
            by_process = checkpoint[ENTRY]["random_streams"]
            self._saved_streams = by_process[self.global_rank % len(by_process)]
            usage = checkpoint[ENTRY].get("usage", ())
            seconds = checkpoint[ENTRY].get("device_seconds") or [0] * len(usage)
            for backend, spent, time in zip(backends_of(self), usage, seconds, strict=False):
                resume_from(backend, Bill(spent[0], spent[1], time))

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # The streams are restored only now, since Lightning validates once more on resuming, and
        # that may draw shots.
        for generator, state in zip(self._generators(), self._saved_streams or (), strict=False):
            generator.set_state(state.cpu())
        self._saved_streams = None
        if rehearsal := active():
            rehearse_fit(self, batch, rehearsal)
        if not self._optimises_itself:
            require_budget_for_step(self, batch)

    def _generators(self) -> list[torch.Generator]:
        # The order is part of the format, so any further generator goes last.
        found: list[Any] = [torch.default_generator]
        for part in self.modules():
            found += vars(part).values()
            if isinstance(part, QuantumMethod):
                found += part._generators()
        if self.device.type == "cuda":
            found.append(torch.cuda.default_generators[self.device.index])
        found += [generator_of(backend) for backend in backends_of(self)]
        return list(dict.fromkeys(item for item in found if isinstance(item, torch.Generator)))
