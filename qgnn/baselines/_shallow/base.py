"""What all shallow baselines share: the rows of each stage, and the scores of qgnn's tasks."""

from typing import Any, ClassVar

import numpy as np
import torch
from threadpoolctl import threadpool_limits
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy

from qgnn._support.checks import check_choice
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._shallow.learners import Learner, PerTarget
from qgnn.data._targets import CLASSES, EDGE, VALUES
from qgnn.training._record import _scaling_of
from qgnn.training._scores import errors, precision_scores, roc_aucs

Ranges = dict[str, tuple[float, float] | list[Any]]
_HITS = 1, 20, 100


class Shallow:
    """A model that is fitted in one go, and is scored as a network's task would score it.

    A subclass gives the inputs of some rows, and the scikit-learn model that learns from them. The
    data must already serve the kind of targets that the networks predict.

    Attributes:
        description: A sentence for a paper's method section.
        ranges: What is tuned. ``(low, high)`` is drawn on a logarithmic scale, and a list holds
            choices. The constructor's defaults are the first trial.
    """

    description: ClassVar[str]
    ranges: ClassVar[Ranges]
    _serves: ClassVar[type]

    @classmethod
    def is_for(cls, data: Any) -> bool:
        """Return whether the baseline serves this kind of task: nodes, links or graphs."""
        return isinstance(data, cls._serves)

    def __init__(self, data: Any, seed: int) -> None:
        if not self.is_for(data):
            raise NotApplicableError(f"The data is not a {self._serves.__name__}.")
        self._data, self._seed, self._targets = data, seed, data._labelled()

    def fit(self) -> None:
        """Learn from the training rows, on one thread."""
        rows, y = self._some_rows("train")
        with threadpool_limits(1):
            self._fit(rows, y.numpy(force=True))

    def scores(self, stage: str) -> dict[str, float]:
        """Return the scores of ``"val"`` or ``"test"``, under the keys that a task logs."""
        check_choice("stage", stage, ("val", "test"))
        rows, y = self._some_rows(stage)
        with threadpool_limits(1):
            outputs = torch.from_numpy(self._outputs(rows))
        if self._targets.kind == VALUES:
            found = self._errors(outputs, y.double())
        else:
            found = self._label_scores(outputs, y, stage)
        return {f"{stage}_{name}": value for name, value in found.items()}

    def _some_rows(self, stage: str) -> tuple[np.ndarray, Tensor]:
        rows, y = self._rows(stage)
        if not len(y):
            raise ValueError(f"No row of the {stage} set has a target. Check y and the split.")
        return rows, y

    def _rows(self, stage: str) -> tuple[np.ndarray, Tensor]:
        """Return the numbers of a stage's labelled nodes or graphs, and their targets."""
        mask = torch.as_tensor(self._data._in_stage(stage))
        if mask.dtype != torch.bool:
            raise ValueError(f"{stage}_mask must be a boolean tensor, with one entry per node.")
        rows = torch.arange(len(self._targets.y))[mask]
        rows = rows[self._targets.counts[rows] > 0]
        return rows.numpy(), self._targets.rows(rows)

    def _fit(self, rows: np.ndarray, y: np.ndarray) -> None:
        self._model = PerTarget(self._learner(), self._targets).fit(self._inputs(rows), y)

    def _outputs(self, rows: np.ndarray) -> np.ndarray:
        """Return what a network would: numbers, or a logit for each class or yes-or-no label."""
        return self._model.outputs(self._inputs(rows))

    def _inputs(self, rows: np.ndarray) -> Any:
        raise NotImplementedError

    def _learner(self) -> Learner:
        raise NotImplementedError

    def _names(self, count: int) -> list[str]:
        return self._targets.names or [str(n + 1) for n in range(count)]

    def _errors(self, outputs: Tensor, y: Tensor) -> dict[str, float]:
        spread = y.new_tensor(_scaling_of(self._data._training_targets())[1])
        loss = float(((outputs - y) / spread).square().nanmean())
        return errors(outputs, y, self._names(y.shape[1])) | {"loss": loss}

    def _label_scores(self, outputs: Tensor, y: Tensor, stage: str) -> dict[str, float]:
        of_pairs = self._data._of == EDGE
        if self._targets.kind == CLASSES:
            found = _means(acc=outputs.argmax(1) == y, loss=cross_entropy(outputs, y))
            if outputs.shape[1] != 2 or not (of_pairs or self._data.metric == "auc"):
                return found
            outputs, y = outputs.diff(), y[:, None].double()
        else:
            logits, labels = outputs[~y.isnan()], y[~y.isnan()].double()
            loss = binary_cross_entropy_with_logits(logits, labels)
            found = _means(acc=(logits > 0) == labels, loss=loss)
        names = self._names(y.shape[1])
        found |= roc_aucs(outputs, y, names, stage)
        return found | (precision_scores(outputs, y, names, _HITS) if of_pairs else {})


def _means(**figures: Tensor) -> dict[str, float]:
    return {name: float(values.double().mean()) for name, values in figures.items()}
