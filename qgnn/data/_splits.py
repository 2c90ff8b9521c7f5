"""Seeded splits of labelled nodes."""

import numpy as np
import torch
from torch import Tensor


def split_per_class(y: Tensor, train_per_class: int, num_val: int) -> dict[str, Tensor]:
    # RandomState's stream is frozen, so the split is the same in every NumPy release.
    order = torch.from_numpy(np.random.RandomState(0).permutation(len(y)))
    train, val = torch.zeros(2, len(y), dtype=torch.bool)
    for label in y.unique():
        train[order[y[order] == label][:train_per_class]] = True
    val[order[~train[order]][:num_val]] = True
    return {"train_mask": train, "val_mask": val, "test_mask": ~(train | val)}
