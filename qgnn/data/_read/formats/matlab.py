"""MATLAB files up to version 7."""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from qgnn._support.memory import MemoryLimitError, require_memory
from qgnn.data._read.formats.arrays import Arrays
from qgnn.data._read.source import Source

_COMPRESSED = 15


def recognises(source: Source) -> bool:
    """Version 4 has no mark, and some programs call a matrix in plain text ``.mat``."""
    is_old = source.ends_in(".mat") and b"\0\0\0" in source.content[:20]
    return is_old or (source.content.startswith(b"MATLAB ") and b"\0" in source.content[:200])


def read(source: Source) -> Arrays:
    try:
        stated = scipy.io.whosmat(io.BytesIO(source.content))
        size = sum(
            max(shape) if kind == "sparse" else math.prod(shape) for _, shape, kind in stated
        )
        size = max(16 * size, 2 * _decompressed_size(source.content))
        require_memory(size, f"Loading {source.name}", "Save less in it")
        stored = scipy.io.loadmat(io.BytesIO(source.content))
        return dict(
            _flat({key: value for key, value in stored.items() if not key.startswith("__")})
        )
    except MemoryLimitError:
        raise
    except Exception as error:
        raise ValueError(f"{source.name} is a damaged MATLAB file. Get a fresh copy.") from error


def _decompressed_size(content: bytes) -> int:
    """Add up the bytes that compressed variables state, since a struct's shape hides its size."""
    order = {b"IM": "<II", b"MI": ">II"}.get(content[126:128])
    size, start = 0, 128
    while order and content.startswith(b"MATLAB") and start + 8 <= len(content):
        kind, length = struct.unpack_from(order, content, start)
        if kind == _COMPRESSED:
            tag = zlib.decompressobj().decompress(content[start + 8 : start + 4096], 8)
            size += struct.unpack(order, tag)[1]
        start += 8 + length
    return size


def _flat(stored: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Open structs, such as SuiteSparse's ``Problem``, and cells of text."""
    for key, value in stored.items():
        if sp.issparse(value):
            value = sp.csc_array(value)
            value.check_format(full_check=True)
        elif not isinstance(value, np.ndarray):
            value = None
        elif value.dtype.names and value.size == 1:
            yield from _flat(dict(zip(value.dtype.names, value.item(), strict=True)), f"{key}.")
            continue
        elif value.dtype.kind in "OV":
            # An empty struct is loaded as a cell of None.
            cells = (cell for cell in value.flat if isinstance(cell, np.ndarray))
            texts = [cell.item() for cell in cells if cell.dtype.kind == "U" and cell.size == 1]
            value = np.array(texts) if len(texts) == value.size else None
        yield prefix + key, value
