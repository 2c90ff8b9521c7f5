"""Scale node features so that a network trains well on them."""

from typing import NamedTuple

import torch
from torch import Tensor

from qgnn._support.checks import check_finite
from qgnn._support.points import as_points
from qgnn._support.sparse import csr_tensor, is_sparse, to_csr
from qgnn.data._read.columns import moments

_MAX_DENSITY = 0.1
Moments = list[list[float]]


class Scaling(NamedTuple):
    """The arguments of ``NodeDataModule`` that end in ``_features``."""

    standardize: bool
    adapt: bool
    normalize: bool
    sparse: bool

    @property
    def needs_precision(self) -> bool:
        return self.standardize or self.adapt

    @property
    def of_rows(self) -> list[str]:
        """The options in use that may scale each row. Unlike a column's, they learn no numbers."""
        return [name for name in ("adapt", "normalize") if getattr(self, name)]

    def applied(
        self, x: Tensor, known: Moments | None, learns: bool
    ) -> tuple[Tensor, Moments | None]:
        """Return the scaled features, and the means and scales that were used, if any.

        Those are computed from ``x`` if ``learns`` is true, and otherwise taken from ``known``.
        """
        x = to_csr(x) if is_sparse(x) else x
        check_finite("x", x.values() if is_sparse(x) else x)
        if learns and (self.standardize or (self.adapt and not is_bag_of_words(x))):
            known = column_moments(x, to_unit_rows=self.adapt)
        if known:
            x = standardised(x, *known)
        elif self.adapt:
            x = normalised(to_csr(x.to(torch.get_default_dtype())), 2)
        x = to_csr(x) if self.sparse else x
        return normalised(x) if self.normalize else x, known


def normalised(x: Tensor, power: int = 1) -> Tensor:
    """Scale each row to norm one. ``power`` is the order of the norm."""
    if not is_sparse(x):
        return torch.nn.functional.normalize(x, p=power, dim=1)
    starts, rows = x.crow_indices(), torch.repeat_interleave(x.crow_indices().diff())
    totals = x.values().new_zeros(len(x)).index_add_(0, rows, x.values().abs() ** power)
    lengths = (totals ** (1 / power)).clamp(min=1e-12)
    return csr_tensor(starts, x.col_indices(), x.values() / lengths[rows], x.shape)


def is_bag_of_words(x: Tensor) -> bool:
    """Return whether ``x`` is mostly zeros, never negative, and not dominated by large values."""
    x = to_csr(x)
    if len(x.values()) > _MAX_DENSITY * x.numel() or (x.values() < 0).any():
        return False
    return not len(x.values()) or bool(x.values().mean() < 10 * x.values().median())


def column_moments(x: Tensor, to_unit_rows: bool) -> Moments:
    """Return what :func:`standardised` subtracts and divides by."""
    mean, spread = moments(as_points(x))
    if to_unit_rows:
        spread = spread * x.shape[1] ** 0.5
    return [mean.tolist(), spread.tolist()]


def standardised(x: Tensor, mean: list[float], spread: list[float]) -> Tensor:
    return torch.tensor((as_points(x) - mean) / spread, dtype=torch.get_default_dtype())
