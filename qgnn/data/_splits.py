"""Seeded splits of labelled nodes."""

import numpy as np
import torch
from torch import Tensor

from qgnn._support.checks import check_range


def split_per_class(y: Tensor, train_per_class: int, num_val: int) -> dict[str, Tensor]:
    # RandomState's stream is frozen, so the split is the same in every NumPy release.
    order = torch.from_numpy(np.random.RandomState(0).permutation(len(y)))
    train, val = torch.zeros(2, len(y), dtype=torch.bool)
    for label in y.unique():
        train[order[y[order] == label][:train_per_class]] = True
    val[order[~train[order]][:num_val]] = True
    return {"train_mask": train, "val_mask": val, "test_mask": ~(train | val)}


def split_by_fraction(
    y: Tensor, val_share: float, test_share: float, seed: int
) -> dict[str, Tensor]:
    """Split each class alike, and leave it at least one node to train on. -1 is no label."""
    check_range("val_share", val_share, 0, 1)
    check_range("test_share", test_share, 0, 1 - val_share)
    order = torch.from_numpy(np.random.RandomState(seed).permutation(len(y)))
    val, test = torch.zeros(2, len(y), dtype=torch.bool)
    for label in y[y >= 0].unique():
        members = order[y[order] == label]
        n_val, n_test = (max(round(s * len(members)), s > 0) for s in (val_share, test_share))
        val[members[1 : 1 + n_val]] = True
        test[members[1 + n_val : 1 + n_val + n_test]] = True
    return {"train_mask": (y >= 0) & ~(val | test), "val_mask": val, "test_mask": test}
