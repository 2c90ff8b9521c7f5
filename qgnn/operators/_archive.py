"""The file format of saved encodings: a compressed NumPy archive of plain arrays."""

import math
import zipfile
import zlib
from typing import Any

import numpy as np

from qgnn._files import PathLike, replacing
from qgnn._memory import MemoryLimitError, require_memory

_VERSION_KEY = "qgnn_encoding_version"
_VERSION = 1


def write_archive(path: PathLike, arrays: dict[str, Any]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, allow_pickle=False, **{_VERSION_KEY: _VERSION, **arrays})


def read_archive(path: PathLike) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(_stated_size(archive, name) for name in archive.namelist())
        require_memory(size, f"Loading {path}", "Load it on a larger machine")
        with np.load(path, allow_pickle=False) as stored:
            arrays = dict(stored)
        version = int(arrays.pop(_VERSION_KEY))
    except MemoryLimitError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    if version != _VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this qgnn reads version {_VERSION}. "
            "Upgrade qgnn."
        )
    return arrays


def damaged(path: PathLike, cause: Exception) -> ValueError:
    return ValueError(
        f"{path} is not a saved block encoding, or is damaged ({cause}). Pass a file written by "
        "BlockEncoding.save."
    )


def _stated_size(archive: zipfile.ZipFile, name: str) -> int:
    """NumPy allocates what an array's header states, whatever the member's real size."""
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
    return math.prod(shape) * dtype.itemsize
