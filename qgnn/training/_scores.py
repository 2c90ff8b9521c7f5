"""Scores that need all of an epoch's predictions, such as ROC AUC, Hits@k and RMSE."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from sklearn.metrics import average_precision_score, roc_auc_score
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from qgnn._support.devices import has_double
from qgnn._support.warnings import warn

# For each score, the targets' names with their values.
ByTarget = dict[str, list[tuple[str, float]]]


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
    rmse, mae = differences.square().nanmean(0).sqrt(), differences.abs().nanmean(0)
    scored = [place for place, column in enumerate(differences.T) if not column.isnan().all()]
    found = {
        score: [(names[place], float(values[place])) for place in scored]
        for score, values in (("rmse", rmse), ("mae", mae))
    }
    return _with_means(found, len(names))


def roc_aucs(
    outputs: Tensor, targets: Tensor, names: Sequence[str], stage: str
) -> dict[str, float]:
    """A label counts only if both 0 and 1 occur, as in MoleculeNet and OGB."""
    found = []
    for name, scores, labels in zip(names, outputs.T, targets.T, strict=True):
        known = ~labels.isnan()
        if len(labels[known].unique()) == 2:
            found.append((name, float(roc_auc_score(labels[known], scores[known]))))
    if not found:
        warn(
            f"The {stage} labels are all alike, so their ROC AUC is undefined, and is logged as "
            "0.5. Use more data, or another split."
        )
        return {"auc": 0.5}
    return _with_means({"auc": found}, len(names))


def precision_scores(
    outputs: Tensor, targets: Tensor, names: Sequence[str], ranks: Sequence[int]
) -> dict[str, float]:
    """Return the average precision, and Hits@k for each k of ``ranks``.

    Hits@k is the fraction of the positives that score above the k-th best negative, as in OGB. It
    is left out if there are fewer than k negatives, where any model would reach 1.
    """
    found: ByTarget = defaultdict(list)
    for name, scores, labels in zip(names, outputs.T, targets.T, strict=True):
        positives, negatives = scores[labels == 1], scores[labels == 0].sort(descending=True).values
        known = ~labels.isnan()
        if not len(positives):
            continue
        found["ap"].append((name, float(average_precision_score(labels[known], scores[known]))))
        for k in ranks:
            if k <= len(negatives):
                hits = (positives > negatives[k - 1]).double().mean()
                found[f"hits@{k}"].append((name, float(hits)))
    return {"ap": 0.0} | _with_means(found, len(names))


def _with_means(found: ByTarget, n_targets: int) -> dict[str, float]:
    """Return each score's mean over the targets, and with several targets each one's value."""
    logged = {}
    for score, by_target in found.items():
        if by_target:
            logged[score] = sum(value for _, value in by_target) / len(by_target)
        if n_targets > 1:
            logged |= {f"{score}/{name}": value for name, value in by_target}
    return logged
