"""Accept a SciPy, NumPy or torch matrix, dense or sparse."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from qgnn._support.checks import as_numbers
from qgnn._support.memory import require_memory
from qgnn._support.sparse import at_least_single, is_sparse

Matrix = Tensor | np.ndarray | sp.sparray | sp.spmatrix


def as_square(matrix: Any) -> np.ndarray | sp.csr_array:
    """Return a checked double precision copy, real if it can be, and sparse if ``matrix`` is."""
    if isinstance(matrix, Tensor):
        matrix = _from_torch(matrix)
    if not sp.issparse(matrix):
        matrix = as_numbers(matrix)
    if matrix.dtype.kind not in "biufc":
        raise TypeError("The matrix does not hold numbers; pass a SciPy, NumPy or torch matrix.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ValueError(
            f"The matrix has shape {list(matrix.shape)}; pass a square one with at least one row."
        )
    dtype = np.complex128 if matrix.dtype.kind == "c" else np.float64
    if sp.issparse(matrix):
        matrix = sp.csr_array(matrix.astype(dtype))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
    else:
        what = f"A dense copy of the {len(matrix):,}-row matrix"
        require_memory(matrix.size * np.dtype(dtype).itemsize, what, "Pass a sparse matrix")
        matrix = matrix.astype(dtype)
    values = matrix.data if sp.issparse(matrix) else matrix
    if not np.isfinite(values).all():
        raise ValueError(
            f"The matrix has {np.count_nonzero(~np.isfinite(values))} NaN or infinite value(s). "
            "Remove them or replace them with finite numbers."
        )
    return matrix.real.copy() if np.iscomplexobj(values) and not values.imag.any() else matrix


def as_csr(matrix: Any) -> sp.csr_array:
    return sp.csr_array(as_square(matrix))


def frobenius_norm(matrix: sp.csr_array) -> float:
    return float(np.linalg.norm(matrix.data))


def is_hermitian(matrix: sp.csr_array) -> bool:
    """Whether the matrix is Hermitian, allowing for the rounding error of single precision.

    Each difference must also be small beside its own rows, or one large entry would hide the rest.
    """
    difference = sp.coo_array(abs(matrix - matrix.conj().T))
    if not difference.nnz:
        return True
    sizes = abs(matrix).maximum(abs(matrix.T)).max(1).toarray().ravel()
    nearby = np.minimum(sizes[difference.row], sizes[difference.col])
    return bool((difference.data <= np.minimum(1e-6 * sizes.max(), 1e-3 * nearby)).all())


def _from_torch(matrix: Tensor) -> np.ndarray | sp.coo_array:
    matrix = matrix.detach().cpu()
    matrix = at_least_single(matrix)
    if not is_sparse(matrix):
        return matrix.resolve_conj().numpy()
    entries = matrix.to_sparse_coo().coalesce()
    return sp.coo_array((entries.values().numpy(), tuple(entries.indices().numpy())), matrix.shape)
