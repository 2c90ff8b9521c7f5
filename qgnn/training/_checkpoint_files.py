"""Read and write checkpoint files: whole or not at all, and without unpickling any code."""

import zipfile
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO

from qgnn._support.files import replacing

ENTRY = "qgnn"
VERSION = 2
# Version 1 could hold a hyperparameter as one of NumPy's numbers.
_NUMPY_NUMBERS: list[Any] = [
    np.float64(0).__reduce__()[0],
    np.dtype,
    *{type(np.dtype(code)) for code in "?bhilqBHILQefd"},
]


def allowing_numpy_numbers() -> AbstractContextManager[Any]:
    return torch.serialization.safe_globals(_NUMPY_NUMBERS)


def load_safely(source: Any) -> dict[str, Any]:
    """Return the tensors and plain values in a file, which is given by its path or is open."""
    try:
        with allowing_numpy_numbers():
            return torch.load(source, map_location="cpu", weights_only=True)
    except Exception as error:
        # The unpickler raises whatever the stray bytes lead it to.
        raise ValueError(
            f"{source} is damaged, or holds more than tensors and plain values. Pass a checkpoint "
            "written by qgnn, such as the other one in its folder."
        ) from error


def is_intact(path: Any) -> bool:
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


def check_intact(path: Any) -> None:
    if not is_intact(path):
        raise ValueError(
            f"{path} is damaged, or is no checkpoint. Pass an intact copy, or the other checkpoint "
            "in its folder."
        )


def check_version(checkpoint: Any, name: str) -> None:
    entry = checkpoint.get(ENTRY) if isinstance(checkpoint, dict) else None
    if not isinstance(entry, dict):
        raise ValueError(f"{name} was not written by qgnn. Pass a checkpoint from a qgnn run.")
    if entry.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{name} has format version {entry.get('version')}, and this qgnn reads versions "
            f"1 to {VERSION}. Upgrade qgnn."
        )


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
        check_intact(path)
        with allowing_numpy_numbers():
            return super().load_checkpoint(path, *args, **kwargs)
