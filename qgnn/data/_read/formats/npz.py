"""NumPy's NPY and NPZ files."""

import re

import numpy as np
import scipy.sparse as sp

from qgnn._support.npz import is_numpy, load_arrays
from qgnn.data._read.formats.arrays import Arrays
from qgnn.data._read.listing import check_size
from qgnn.data._read.source import Source

_PARTS = ("shape", "format", "data", "indices", "indptr", "row", "col", "coords", "offsets")


def recognises(source: Source) -> bool:
    return is_numpy(source.content)


def read(source: Source) -> Arrays:
    """A sparse matrix is stored in parts, such as ``adj_data`` and ``adj_shape``, and is joined."""
    arrays: Arrays = load_arrays(source.content, source.name, skip_pickles=True)
    arrays.pop("_is_array", None)
    for key in [key for key in arrays if re.search(r"(^|[._])shape$", key)]:
        prefix = key.removesuffix("shape")
        if f"{prefix}data" not in arrays:
            continue
        parts = {part: arrays.pop(prefix + part) for part in _PARTS if prefix + part in arrays}
        try:
            check_size(int(max(parts["shape"])), source.name)
            arrays[prefix[:-1] or "adjacency"] = _joined(parts)
        except MemoryError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                f"{source.name}: the arrays {prefix}* do not form a sparse matrix. Save it with "
                "scipy.sparse.save_npz."
            ) from error
    return arrays


def _joined(parts: dict[str, np.ndarray]) -> sp.sparray:
    kind, shape = parts.get("format", np.array("csr")).astype(str).item(), tuple(parts["shape"])
    if kind == "coo":
        coords = parts["coords"] if "coords" in parts else (parts["row"], parts["col"])
        return sp.coo_array((parts["data"], tuple(coords)), shape)
    if kind == "dia":
        return sp.dia_array((parts["data"], parts["offsets"]), shape)
    build = {"csr": sp.csr_array, "csc": sp.csc_array, "bsr": sp.bsr_array}[kind]
    matrix = build((parts["data"], parts["indices"], parts["indptr"]), shape)
    matrix.check_format(full_check=True)
    return matrix
