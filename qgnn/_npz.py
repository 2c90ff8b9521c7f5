"""Load NumPy files without pickle, once their stated sizes are known to fit."""

import io
import math
import tokenize
import zipfile
import zlib
from typing import IO

import numpy as np

from qgnn._memory import MemoryLimitError, require_memory

_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, RuntimeError, ValueError)


def is_numpy(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\x93NUMPY"))


def load_arrays(content: bytes, name: str) -> dict[str, np.ndarray]:
    """Return an NPZ file's arrays, or an NPY file's one array."""
    try:
        if content.startswith(b"\x93NUMPY"):
            require_memory(_stated_size(io.BytesIO(content)), f"Loading {name}", "Save less in it")
            return {"array": np.load(io.BytesIO(content), allow_pickle=False)}
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(_stated_size(archive.open(member)) for member in archive.infolist())
        require_memory(size, f"Loading {name}", "Save less in it")
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            return dict(stored)
    except MemoryLimitError:
        raise
    except _DAMAGE as error:
        raise ValueError(
            f"{name} is damaged, or is not made of plain NumPy arrays ({error}). Pickles are never "
            "loaded; save numbers and strings with numpy.savez, or a spreadsheet as CSV."
        ) from error


def _stated_size(file: IO[bytes]) -> int:
    """NumPy allocates what an array's header states, whatever the file's real size."""
    with file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    return math.prod(shape) * max(1, dtype.itemsize)
