"""The checkpoint format: Lightning's, plus a versioned entry of our own, written atomically."""

import inspect
import re
import zipfile
from argparse import ArgumentError
from dataclasses import astuple
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch import callbacks
from lightning.pytorch.plugins.io import TorchCheckpointIO

from qgnn._support.files import PathLike, replacing
from qgnn._support.inherited import AroundInherited
from qgnn._support.inputs import allow_updates
from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.backends._accounting import generator_of
from qgnn.backends._holders import backends_of, holders
from qgnn.backends._rehearsal import active
from qgnn.backends._spending import device_seconds, resume_from
from qgnn.backends._usage import Bill
from qgnn.nn import QuantumMethod
from qgnn.nn._handover import SETTINGS
from qgnn.training._spending import rehearse_fit, require_budget_for_step

ENTRY = "qgnn"
_VERSION = 2
_OF_LAYERS = *SETTINGS, "backend", "diff_method"
# Version 1 could hold a hyperparameter as one of NumPy's numbers.
_NUMPY_NUMBERS: list[Any] = [
    np.float64(0).__reduce__()[0],
    np.dtype,
    *{type(np.dtype(code)) for code in "?bhilqBHILQefd"},
]


def read_checkpoint(path: PathLike) -> dict[str, Any]:
    if not Path(path).is_file():
        raise FileNotFoundError(f"There is no checkpoint at {path}. Pass the path of a .ckpt file.")
    _check_intact(path)
    try:
        with torch.serialization.safe_globals(_NUMPY_NUMBERS):
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:
        # The unpickler raises whatever the stray bytes lead it to.
        raise ValueError(
            f"{path} is damaged, or holds more than tensors and plain values. Pass a checkpoint "
            "written by qgnn, such as the other one in its folder."
        ) from error
    _check_version(checkpoint, str(path))
    return checkpoint


def _is_intact(path: Any) -> bool:
    """A checkpoint is a ZIP file, whose checksums torch writes and never reads."""
    if not isinstance(path, str | Path) or not Path(path).is_file():
        return True
    with open(path, "rb") as file:
        # Torch's older format is a bare pickle, without checksums.
        if file.read(1) == b"\x80":
            return True
        try:
            with zipfile.ZipFile(file) as archive:
                has_checksums = any(entry.CRC for entry in archive.infolist())
                return not has_checksums or archive.testzip() is None
        except Exception:
            # The archive's reader raises whatever the stray bytes lead it to.
            return False


def _check_intact(path: Any) -> None:
    if not _is_intact(path):
        raise ValueError(
            f"{path} is damaged, or is no checkpoint. Pass an intact copy, or the other checkpoint "
            "in its folder."
        )


def _check_version(checkpoint: Any, name: str) -> None:
    entry = checkpoint.get(ENTRY) if isinstance(checkpoint, dict) else None
    if not isinstance(entry, dict):
        raise ValueError(f"{name} was not written by qgnn. Pass a checkpoint from a qgnn run.")
    if entry.get("version") not in range(1, _VERSION + 1):
        raise ValueError(
            f"{name} has format version {entry.get('version')}, and this qgnn reads versions "
            f"1 to {_VERSION}. Upgrade qgnn."
        )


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
    return "_auc/" in monitor or monitor.endswith(("_acc", "_auc", "ari", "objective"))


class AtomicCheckpointIO(TorchCheckpointIO):
    """Lightning writes through the temporary folder, and a move from there need not be atomic."""

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        if "://" in str(path):
            super().save_checkpoint(checkpoint, path, storage_options)
            return
        # Given a path, torch would report a full disk as an internal error.
        with replacing(path) as scratch, scratch.open("wb") as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        _check_intact(path)
        with torch.serialization.safe_globals(_NUMPY_NUMBERS):
            return super().load_checkpoint(path, *args, **kwargs)


class ModelCheckpoint(callbacks.ModelCheckpoint):
    """Keeps the best score when a run resumes in its own folder, even if that has moved.

    Lightning compares the paths as text, and would overwrite the best checkpoint with a worse one.
    Checkpoints store this class's name.
    """

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if self.monitor == "val_acc" and (task_monitor := getattr(pl_module, "_monitor", None)):
            self.monitor, self.mode = task_monitor
            self.kth_value = torch.tensor(torch.inf if self.mode == "min" else -torch.inf)
        super().setup(trainer, pl_module, stage)
        self._trainer = trainer

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        folder, source = Path(str(self.dirpath)), self._trainer.ckpt_path
        if source and Path(source).resolve().parent == folder.resolve():

            def moved(path: str) -> str:
                return path and str(folder / Path(path).name)

            paths = ("best_model_path", "kth_best_model_path", "last_model_path")
            state_dict = state_dict | {key: moved(state_dict[key]) for key in paths}
            state_dict["best_k_models"] = {
                moved(path): score for path, score in state_dict["best_k_models"].items()
            }
            state_dict["dirpath"] = self.dirpath
            allow_updates(best := state_dict["best_model_path"])
            if self.monitor and not _is_intact(best):
                warn(f"{best} is damaged, so the best of the remaining epochs will replace it.")
                return
        super().load_state_dict(state_dict)


class ResumableModule(LightningModule):
    """Stamps checkpoints with the format version, and resumes on the same random numbers."""

    _saved_streams: list[torch.Tensor] | None = None
    # The metric and mode that select the best checkpoint, if not the validation accuracy.
    _monitor: tuple[str, str] | None = None
    # Whether a training step is a whole fit of a method, which checks the budget by itself.
    _optimises_itself = False

    @AroundInherited
    def load_from_checkpoint(cls: Any, inherited: Any, *args: Any, **kwargs: Any) -> Any:
        _check_intact(args[0] if args else kwargs.get("checkpoint_path"))
        try:
            return inherited(*args, **kwargs)
        except (TypeError, ArgumentError) as error:
            module = next(iter(inspect.signature(cls).parameters), "")
            if module in kwargs or not re.search(rf"required.*\b{module}\b", str(error)):
                raise
            raise TypeError(
                f"The checkpoint does not hold the {module} itself, but only its weights. Build it "
                f"as in training, and pass it as {module}=..."
            ) from error

    def __setattr__(self, name: str, value: Any) -> None:
        # A user's subclass may have a backend for circuits that it runs by itself.
        if name in _OF_LAYERS and type(self).__module__.startswith("qgnn."):
            paths = {part: path for path, part in self.named_modules()}
            layers = [f"task.{paths[part]}.{name}" for part in holders(self) if part is not self]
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
        checkpoint.setdefault(ENTRY, {}).update(version=_VERSION, random_streams=by_process)
        checkpoint[ENTRY]["usage"] = [astuple(backend.usage) for backend in backends_of(self)]
        checkpoint[ENTRY]["device_seconds"] = [device_seconds(each) for each in backends_of(self)]
        checkpoint.update(plain(checkpoint))

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _check_version(checkpoint, "The checkpoint")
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
            found += part._generators() if isinstance(part, QuantumMethod) else ()
        if self.device.type == "cuda":
            found.append(torch.cuda.default_generators[self.device.index])
        found += [generator_of(backend) for backend in backends_of(self)]
        return list(dict.fromkeys(item for item in found if isinstance(item, torch.Generator)))
