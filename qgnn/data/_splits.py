"""Seeded splits of labelled nodes and graphs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from sklearn.model_selection import KFold, StratifiedKFold
from torch import Tensor

from qgnn._support.checks import check_range
from qgnn._support.messages import Message
from qgnn._support.warnings import ignoring

# Gives a DataModule's arguments for the split of each number.
Splits = Callable[[int], dict[str, int]]


class RandomSplit(NamedTuple):
    val_share: float
    test_share: float
    seed: int


def by_split_seed(number: int) -> dict[str, int]:
    return {"split_seed": number}


def by_published_split(count: int, number: int) -> dict[str, int]:
    return {"split": number % count}


def by_fold(folds: int, seed: int, number: int) -> dict[str, int]:
    """Once every fold has been the test set, the folds are drawn anew."""
    return {"fold": number % folds, "seed": seed + number // folds}


def split_per_class(y: Tensor, train_per_class: int, num_val: int) -> dict[str, Tensor]:
    # RandomState's stream is frozen, so the split is the same in every NumPy release.
    order = torch.from_numpy(np.random.RandomState(0).permutation(len(y)))
    train, val = torch.zeros(2, len(y), dtype=torch.bool)
    for label in y.unique():
        train[order[y[order] == label][:train_per_class]] = True
    val[order[~train[order]][:num_val]] = True
    return {"train_mask": train, "val_mask": val, "test_mask": ~(train | val)}


def held_out_count(fraction: float, total: int) -> int:
    """Any fraction above zero holds out at least one."""
    return max(round(fraction * total), 1) if fraction > 0 else 0


def split_by_fraction(
    y: Tensor, val_share: float, test_share: float, seed: int
) -> dict[str, Tensor]:
    """Return masks that hold out the same fractions of every class.

    Each class keeps at least one training node. A node whose ``y`` is -1 is in no mask.
    """
    check_range("val_share", val_share, 0, 1)
    check_range("test_share", test_share, 0, 1 - val_share)
    order = torch.from_numpy(np.random.RandomState(seed).permutation(len(y)))
    val, test = torch.zeros(2, len(y), dtype=torch.bool)
    for label in y[y >= 0].unique():
        members = order[y[order] == label]
        n_val, n_test = (held_out_count(share, len(members)) for share in (val_share, test_share))
        val[members[1 : 1 + n_val]] = True
        test[members[1 + n_val : 1 + n_val + n_test]] = True
    return {"train_mask": (y >= 0) & ~(val | test), "val_mask": val, "test_mask": test}


def split_by_fold(
    labels: np.ndarray | None, count: int, fold: int, folds: int, seed: int
) -> np.ndarray:
    """Return each graph's stage: ``fold`` is the test set, and the next fold the validation set.

    The folds are stratified by ``labels``, if those are given.
    """
    if count < folds:
        raise ValueError(
            f"There are {count} labelled graphs, too few for {folds} folds. "
            + Message(
                "Pass more graphs, or `split='test'` to score a trained model on all of them."
            )
        )
    stratifies = labels is not None and np.unique(labels, return_counts=True)[1].max() >= folds
    splitter = (StratifiedKFold if stratifies else KFold)(folds, shuffle=True, random_state=seed)
    stages = np.full(count, "train", object)
    with ignoring("The least populated class"):
        parts = list(splitter.split(stages, labels))
    for index, (_, members) in enumerate(parts):
        stages[members] = {0: "test", 1: "val"}.get((index - fold) % folds, "train")
    return stages


def split_by_group(groups: Sequence[str], fold: int, folds: int, seed: int) -> np.ndarray:
    """Return each graph's stage, so that every group lies within one stage.

    The validation and test sets each get up to one fold's worth of graphs. Groups are assigned in
    a seeded order. A group that would fill over half of a held-out set goes to the training set, as
    in Chemprop's balanced scaffold split.
    """
    _, group_of, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    fold_size = max(1, len(groups) // folds)
    room, stages = {"test": fold_size, "val": fold_size}, np.full(len(sizes), "train", object)
    for group in np.random.RandomState([seed, fold]).permutation(len(sizes)):
        fitting = (stage for stage, left in room.items() if sizes[group] <= left)
        if sizes[group] <= max(1, fold_size / 2) and (stage := next(fitting, None)):
            stages[group] = stage
            room[stage] -= sizes[group]
    if len(set(stages)) < 3:
        raise ValueError(
            f"The molecules have {len(sizes)} scaffold(s), and too few of them are rare enough to "
            "validate and test on. " + Message("Pass `split='random'`.")
        )
    return stages[group_of]
