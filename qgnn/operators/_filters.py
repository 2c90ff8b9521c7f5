"""The weights of polynomial filters Σ c[k]·Âᵏ: one, or a bank with one for each set of channels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.checks import check_finite
from qgnn._support.devices import finest_dtype


def checked_powers(powers: Any) -> tuple[float, ...]:
    values = np.asarray(powers)
    if values.ndim != 1 or values.dtype.kind not in "iuf" or not 0 < abs(values).sum() < np.inf:
        raise ValueError(
            f"powers is {powers!r}; pass finite weights of Â⁰, Â¹ and so on, not all of them zero, "
            "such as [0.5, 0.5]."
        )
    return tuple(np.trim_zeros(values.astype(float), "b").tolist())


def checked_filters(powers: Any) -> np.ndarray:
    """Return one filter or a bank of them as rows, with their zeros."""
    is_bank = isinstance(powers, Sequence | np.ndarray) and len(powers) and np.ndim(powers[0]) == 1
    if is_bank and (len(powers) & (len(powers) - 1) or len(set(map(len, powers))) > 1):
        raise ValueError(
            f"powers is {powers!r}, which is no valid bank of filters. Pass 2, 4, 8 or another "
            "power of two of them, each with as many weights as the others."
        )
    checked_powers(np.ravel(powers).tolist() if is_bank else powers)
    return np.array(powers if is_bank else [powers], dtype=float)


def held_powers(powers: Any, trained: bool) -> Any:
    """Return ``powers`` as a module holds them: as tuples, or as a parameter of their shape."""
    if powers is None and trained:
        raise ValueError(
            "train_powers needs initial values for the filter's weights. Pass powers, such as [1, "
            "0, 0]."
        )
    if powers is None:
        return None
    filters = checked_filters(powers)
    if trained:
        return torch.nn.Parameter(torch.Tensor(filters.reshape(np.shape(powers)).tolist()))
    return checked_powers(filters[0]) if len(filters) == 1 else tuple(map(tuple, filters.tolist()))


def is_one_fixed_filter(powers: Any) -> bool:
    return not isinstance(powers, Tensor) and np.ndim(powers) == 1


def as_filters(powers: Any, like: Tensor) -> Tensor | None:
    """Return held ``powers`` as rows, or None if they are one fixed filter or none."""
    if powers is None or is_one_fixed_filter(powers):
        return None
    if isinstance(powers, Tensor):
        check_finite("powers", powers)
        return torch.atleast_2d(powers)
    return torch.tensor(powers, dtype=finest_dtype(like.device), device=like.device)


def degree_of(powers: Any) -> int:
    """Return the degree of one filter or of a bank, which is how many hops it reaches."""
    return int(np.shape(powers)[-1]) - 1


def apply_filters(step: Callable[[Tensor], Tensor], x: Tensor, filters: Tensor) -> Tensor:
    """Return Σ c[k]·Âᵏ·x by Horner's rule. Channel d takes the filter d modulo their number."""
    channels = torch.arange(x.shape[-1], device=x.device) % len(filters)
    weights = (filters if len(filters) == 1 else filters[channels]).to(x.dtype.to_real()).T
    result = weights[-1] * x
    for weight in weights[:-1].flip(0).contiguous():
        result = torch.addcmul(step(result), weight, x)
    return result
