"""Helpers for torch's sparse tensors."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from qgnn._support.memory import require_memory

HALVES = torch.float16, torch.bfloat16


def at_least_single(values: Tensor) -> Tensor:
    """Return ``values``, in single precision if they are in half."""
    return values.float() if values.dtype in HALVES else values


@contextmanager
def quiet_sparse() -> Iterator[None]:
    """Silence torch's notices that CSR is in beta and that sparse invariants go unchecked."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Sparse (CS[RC] tensor support|invariant checks)")
        yield


def is_sparse(values: Tensor) -> bool:
    return values.layout != torch.strided


def as_dense(values: Tensor) -> Tensor:
    """Under ``vmap``, torch's ``to_dense`` fails even for a tensor that is dense already."""
    return values.to_dense() if is_sparse(values) else values


def to_csr(matrix: Tensor) -> Tensor:
    with quiet_sparse():
        return matrix.to_sparse_csr()


def csr_tensor(row_starts: Tensor, columns: Tensor, values: Tensor, shape: Any) -> Tensor:
    with quiet_sparse():
        return torch.sparse_csr_tensor(row_starts, columns, values, shape, check_invariants=False)


def for_products(x: Tensor) -> Tensor:
    """Return ``x``, made dense if its products would be in half precision, which CSR lacks."""
    if not (is_sparse(x) and (x.dtype in HALVES or torch.is_autocast_enabled(x.device.type))):
        return x
    what = "Making sparse features dense for half precision"
    require_memory(x.numel() * x.element_size(), what, "Use single precision")
    return x.to_dense()


def dropout(x: Tensor, p: float, training: bool) -> Tensor:
    """Dropout that draws only for stored values, which is far quicker on bags of words."""
    if not (training and p):
        return x
    if not is_sparse(x):
        return torch.nn.functional.dropout(x, p)
    x = to_csr(x)
    values = torch.nn.functional.dropout(x.values(), p)
    return csr_tensor(x.crow_indices(), x.col_indices(), values, x.shape)


def drop_rows(x: Tensor, p: float, training: bool) -> Tensor:
    """Dropout that zeroes all of a node's features or none."""
    if not (training and p):
        return x
    kept = torch.nn.functional.dropout(torch.ones(x.shape[:-1], device=x.device), p)
    if not is_sparse(x):
        return x * kept[..., None].to(x.dtype)
    x = to_csr(x)
    values = x.values() * kept.repeat_interleave(x.crow_indices().diff()).to(x.dtype)
    return csr_tensor(x.crow_indices(), x.col_indices(), values, x.shape)


def take_rows(matrix: Tensor, rows: Tensor) -> Tensor:
    with quiet_sparse():
        return matrix.to_sparse_coo().index_select(0, rows).to_sparse_csr()
