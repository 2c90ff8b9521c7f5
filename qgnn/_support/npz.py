"""Load NumPy files without pickle, once their stated sizes are known to fit."""

import io
import math
import tokenize
import zipfile
import zlib
from typing import IO, Any

import numpy as np

from qgnn._support.memory import MemoryLimitError, require_memory

_DAMAGE = (zipfile.BadZipFile, zlib.error, tokenize.TokenError, EOFError, RuntimeError, ValueError)


def is_numpy(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\x93NUMPY"))


def load_arrays(content: bytes, name: str, skip_pickles: bool = False) -> dict[str, Any]:
    """Return an NPZ file's arrays, or an NPY file's one array. A skipped pickle gives None."""
    what, remedy = f"Loading {name}", "Save fewer or smaller arrays in that file"
    try:
        if content.startswith(b"\x93NUMPY"):
            require_memory(_stated(io.BytesIO(content))[0], what, remedy)
            return {"array": np.load(io.BytesIO(content), allow_pickle=False)}
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            stated = {entry.filename: _stated(archive.open(entry)) for entry in archive.infolist()}
        require_memory(sum(size for size, _ in stated.values()), what, remedy)
        with np.load(io.BytesIO(content), allow_pickle=False) as stored:
            return {
                key.removesuffix(".npy"): None if is_pickle and skip_pickles else stored[key]
                for key, (_, is_pickle) in stated.items()
            }
    except MemoryLimitError:
        raise
    except _DAMAGE as error:
        raise ValueError(
            f"{name} is damaged, or is not made of plain NumPy arrays ({error}). Pickles are never "
            "loaded; save numbers and strings with numpy.savez."
        ) from error


def _stated(file: IO[bytes]) -> tuple[int, bool]:
    """Return the size in an array's header, which NumPy would allocate, and if it is a pickle."""
    with file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
    return math.prod(shape) * max(1, dtype.itemsize), dtype.hasobject
