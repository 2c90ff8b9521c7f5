"""Argument checks whose messages name the cause and the remedy."""

import cmath
import math
from collections.abc import Collection
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import unwrapped
from qgnn._support.messages import option


class NotFiniteError(ValueError):
    """An input holds NaN or infinity. During a fit, this means that the fit has diverged."""


def check_choice(name: str, value: object, choices: Collection[str | None]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise _wrong(name, value, f"choose one of {', '.join(map(repr, choices))}")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise _wrong(name, value, f"pass a whole number of at least {least}")


def check_optional_count(name: str, value: object) -> None:
    if value is not None:
        check_count(name, value)


def check_range(name: str, value: object, low: float = 0, high: float = math.inf) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high):
        bounds = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise _wrong(name, value, f"pass a finite number {bounds}")


def _wrong(name: str, value: object, remedy: str) -> ValueError:
    return ValueError(option(name) + f" is {value!r}; " + remedy + ".")


def as_numbers(given: object) -> np.ndarray:
    """Return an array. A data frame of mixed numeric columns gives floats, not objects."""
    values = np.asarray(given)
    if values.dtype == object and all(isinstance(value, Real) for value in values.flat):
        return values.astype(float)
    return values


def has_finite_sum(values: Tensor) -> bool:
    """A sum is much quicker than isfinite, and is finite unless a value is not or it overflows."""
    return not values.numel() or cmath.isfinite(unwrapped(values).sum().item())


def check_finite(name: str, values: Tensor) -> None:
    if has_finite_sum(values):
        return
    bad = (~torch.isfinite(unwrapped(values))).nonzero()
    if len(bad):
        raise NotFiniteError(
            f"{name} has {len(bad)} NaN or infinite value(s), the first at index "
            f"{bad[0].tolist()}. Remove or fill them, for instance with torch.nan_to_num."
        )
