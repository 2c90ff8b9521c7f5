"""Say when a floating-point type is too coarse for the values that it is to hold."""

import torch
from torch import Tensor

from qgnn._support.warnings import warn

# As a fraction of a column's standard deviation.
_MOST_ERROR = 0.01


def warn_if_rounded(values: Tensor, dtype: torch.dtype, name: str, role: str) -> None:
    """Warn of a column whose differences are lost in rounding, as those of 1e9 + 0.5 are."""
    if values.itemsize <= dtype.itemsize or not values.numel():
        return
    columns = values.reshape(len(values), -1)
    for number, column in enumerate(columns.T, 1):
        column = column[~column.isnan()].double()
        if len(column) < 2 or not (error := (column.to(dtype) - column).abs().max()):
            continue
        if column.min() < column.max() and error > _MOST_ERROR * column.std():
            warn(
                f"{name}: the values of {role} {number} lie around {column.mean():.6g} and differ "
                f"by about {column.std():.2g}, but {dtype} rounds them by up to {error:.2g}. "
                "Subtract a constant from them."
            )
            return
