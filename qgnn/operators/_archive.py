"""The file format of saved encodings: a compressed NumPy archive of plain arrays."""

from pathlib import Path
from typing import Any

import numpy as np

from qgnn._support.files import PathLike, replacing
from qgnn._support.memory import MemoryLimitError
from qgnn._support.npz import load_arrays

_VERSION_KEY = "qgnn_encoding_version"
_VERSION = 1


def write_archive(path: PathLike, arrays: dict[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **{_VERSION_KEY: _VERSION, **arrays})


def read_archive(path: PathLike) -> dict[str, np.ndarray]:
    try:
        arrays = load_arrays(Path(path).expanduser().read_bytes(), str(path))
        version = int(arrays.pop(_VERSION_KEY))
    except MemoryLimitError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error.__cause__ or error) from error
    if version != _VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this qgnn reads version {_VERSION}. "
            "Upgrade qgnn."
        )
    return arrays


def damaged(path: PathLike, cause: BaseException) -> ValueError:
    return ValueError(
        f"{path} is not a saved block encoding, or is damaged ({cause}). Pass a file written by "
        "BlockEncoding.save."
    )
