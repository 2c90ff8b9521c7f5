"""Scores that need all of an epoch's predictions: ROC AUC, RMSE and MAE."""

from collections.abc import Sequence

import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from qgnn._support.devices import has_double
from qgnn._support.warnings import warn


class Predictions(Metric):
    """Gathers outputs and targets from all steps and processes, as ``[rows, T, 2]``."""

    pairs: list[Tensor]

    def __init__(self) -> None:
        super().__init__()
        self.add_state("pairs", [], dist_reduce_fx="cat")

    def update(self, outputs: Tensor, targets: Tensor) -> None:
        self.pairs.append(torch.stack([in_double(outputs.detach()), in_double(targets)], -1))

    def compute(self) -> Tensor:
        return dim_zero_cat(self.pairs).cpu()


def in_double(values: Tensor) -> Tensor:
    """Stay on the device if it can, since DDP gathers there."""
    return (values if has_double(values.device) else values.cpu()).double()


def errors(outputs: Tensor, targets: Tensor, names: Sequence[str]) -> dict[str, float]:
    """Each target is scored on the rows that have it, and the means are over targets."""
    differences = outputs - targets
    scored = ~differences.isnan().all(0)
    each = {"rmse": differences.square().nanmean(0).sqrt(), "mae": differences.abs().nanmean(0)}
    kept = [name for name, yes in zip(names, scored, strict=True) if yes]
    return {
        key: value
        for score, values in each.items()
        for key, value in _with_mean(score, kept, values[scored].tolist(), len(names)).items()
    }


def roc_aucs(
    outputs: Tensor, targets: Tensor, names: Sequence[str], stage: str
) -> dict[str, float]:
    """A label counts only if both 0 and 1 occur, as in MoleculeNet and OGB."""
    found = {}
    for name, scores, labels in zip(names, outputs.T, targets.T, strict=True):
        known = ~labels.isnan()
        if len(labels[known].unique()) == 2:
            found[name] = float(roc_auc_score(labels[known], scores[known]))
    if not found:
        warn(
            f"The {stage} labels are all alike, so their ROC AUC is undefined, and is logged as "
            "0.5. Use more data, or another split."
        )
        return {"auc": 0.5}
    return _with_mean("auc", list(found), list(found.values()), len(names))


def _with_mean(score: str, names: list[str], values: list[float], count: int) -> dict[str, float]:
    each = {f"{score}/{name}": value for name, value in zip(names, values, strict=True)}
    return ({score: sum(values) / len(values)} if values else {}) | (each if count > 1 else {})
