"""What an accelerator lacks. Apple's GPU has neither double precision nor CSR tensors.

There, a layer's intermediate values are in single precision, and a module whose results need double
precision is refused.
"""

from functools import cache

import torch
from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn._support.sparse import is_sparse, to_csr

_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}


@cache
def has_double(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True


@cache
def has_csr(device: torch.device) -> bool:
    if device.type == "cpu":
        return True
    one = torch.ones(1, 1, dtype=torch.float32, device=device)
    try:
        to_csr(one).mm(one)
    except RuntimeError:
        return False
    return True


def finest_dtype(device: torch.device, is_complex: bool = False) -> torch.dtype:
    """Return double precision, or single precision on a device that has no other."""
    dtype = torch.complex128 if is_complex else torch.float64
    return dtype if has_double(device) else _SINGLE[dtype]


def in_finest_dtype(values: Tensor) -> Tensor:
    return values.to(finest_dtype(values.device, values.is_complex()))


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Move ``values``, and keep their precision and layout if the device has them."""
    if is_sparse(values) and not has_csr(device):
        what = f"Making sparse features dense for the device {device.type!r}"
        require_memory(values.numel() * values.element_size(), what, "Train on the CPU")
        values = values.to_dense()
    if values.dtype in _SINGLE and not has_double(device):
        values = values.to(_SINGLE[values.dtype])
    return values.to(device)


def require_double(what: str, device: torch.device) -> None:
    if not has_double(device):
        raise TypeError(
            f"{what} computes in double precision, which the device {device.type!r} does not have. "
            "Keep this module on the CPU, and move its outputs with .float().to(device)."
        )
