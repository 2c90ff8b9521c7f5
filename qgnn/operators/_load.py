"""Rebuild a saved encoding, checking that its parts make a circuit."""

import numpy as np
import scipy.sparse as sp

from qgnn._support.files import PathLike
from qgnn._support.memory import MemoryLimitError, require_memory
from qgnn.circuits._amplitudes import qubits_for
from qgnn.operators._archive import damaged, read_archive
from qgnn.operators._encoding import BlockEncoding
from qgnn.operators._front import ParetoFront
from qgnn.operators._matrices import as_csr
from qgnn.operators._pauli import PauliSum
from qgnn.operators._pauli_encoding import PauliEncoding
from qgnn.operators._permutation_encoding import PermutationEncoding
from qgnn.operators._signed_permutations import SignedPermutations
from qgnn.operators._walk_encoding import WalkEncoding


def load_encoding(path: PathLike) -> BlockEncoding:
    """Read a block encoding from a file that :meth:`BlockEncoding.save` wrote.

    Nothing is unpickled, so the file cannot run code.

    Args:
        path: The file to read.

    Returns:
        The :class:`BlockEncoding`, with its ``front`` if it came from a search.

    Raises:
        ValueError: If the file is damaged, is not a saved encoding, or has a newer format.
    """
    arrays = read_archive(path)
    try:
        encoding = _restore(_Fields(arrays, ""))
        members: list[BlockEncoding] = []
        while f"front.{len(members)}.method" in arrays:
            members.append(_restore(_Fields(arrays, f"front.{len(members)}.")))
    except MemoryLimitError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
    encoding.front = ParetoFront(members) if members else None
    return encoding


class _Fields:
    def __init__(self, arrays: dict[str, np.ndarray], prefix: str) -> None:
        self._arrays, self._prefix = arrays, prefix

    def get(self, name: str, kinds: str, *shape: int, below: int | None = None) -> np.ndarray:
        """Return an array of one of the dtype ``kinds``; -1 in ``shape`` is any positive length."""
        array = self._arrays[self._prefix + name]
        sizes = zip(shape, array.shape, strict=False)
        sound = array.ndim == len(shape) and all(want in (-1, got) for want, got in sizes)
        sound = sound and array.size > 0 and array.dtype.kind in kinds
        if sound and array.dtype.kind in "fc":
            sound = bool(np.isfinite(array).all() and array.any())
        if sound and below is not None:
            sound = array.min() >= 0 and array.max() < below
        if not sound:
            raise ValueError(f"its {name} array has a wrong shape, type or value")
        return array


def _restore(fields: _Fields) -> BlockEncoding:
    method, size = str(fields.get("method", "U")), int(fields.get("size", "i"))
    require_memory(64 * size, f"An encoding of {size:,} nodes", "Load it on a larger machine")
    values = fields.get("values", "fc", -1)
    places = tuple(fields.get(name, "i", len(values), below=size) for name in ("rows", "columns"))
    matrix = as_csr(sp.coo_array((values, places), shape=(size, size)))
    dim = 2 ** qubits_for(size)

    if method == "walk":
        root_degrees = fields.get("root_degrees", "f", size)
        if root_degrees.min() <= 0 or values.dtype.kind == "c" or values.min() < 0:
            raise ValueError("its walk has a negative weight")
        return WalkEncoding(matrix, root_degrees)
    if method == "pauli":
        weights = fields.get("weights", "fc", -1)
        flips, phases = (fields.get(n, "i", len(weights), below=dim) for n in ("flips", "phases"))
        terms = PauliSum(flips, phases, weights, size)
        return PauliEncoding(matrix, terms, bool(fields.get("hadamard", "b")))
    if method == "permutation":
        weights, images = fields.get("weights", "f", -1), fields.get("images", "i", -1, dim)
        if (np.sort(images, axis=1) != np.arange(dim)).any():
            raise ValueError("one of its terms is not a permutation")
        which = fields.get("which", "i", len(weights), below=len(images))
        negative = fields.get("negative", "b", len(weights), dim)
        return PermutationEncoding(matrix, SignedPermutations(weights, images, which, negative))
    raise ValueError(f"its method is {method!r}")
