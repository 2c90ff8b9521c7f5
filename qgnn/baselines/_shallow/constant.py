"""The score of a model that has learned nothing but the distribution of the targets."""

from typing import Any

import numpy as np
from sklearn.dummy import DummyClassifier, DummyRegressor

from qgnn.baselines._shallow.base import Shallow
from qgnn.baselines._shallow.learners import Learner
from qgnn.data._labelled_module import LabelledDataModule


class _Constant(Shallow):
    _serves = LabelledDataModule

    def _inputs(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros((len(rows), 1))

    def _learner(self) -> Learner:
        return Learner(DummyClassifier(), DummyRegressor())


def constant_score(data: Any, metric: str) -> float | None:
    """Return the test score of the commonest class or the mean, if the data tells its targets."""
    if metric == "auc":
        return 0.5
    if metric == "ap" or not _Constant.is_for(data):
        return None
    model = _Constant(data, seed=0)
    model.fit()
    return model.scores("test")[f"test_{metric}"]
