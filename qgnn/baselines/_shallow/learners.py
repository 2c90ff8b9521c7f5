"""Fit scikit-learn's models to any kind of targets, with missing values."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from qgnn.data._targets import CLASSES, VALUES, Targets

TREES = 200


class Learner(NamedTuple):
    """Two unfitted models. With ``takes_kernel``, the inputs have a column per training row."""

    classifier: Any
    regressor: Any
    takes_kernel: bool = False


def forest(seed: int, max_features: float, min_samples_leaf: int) -> Learner:
    shared = {"max_features": float(max_features), "min_samples_leaf": min_samples_leaf}
    return Learner(
        RandomForestClassifier(TREES, criterion="entropy", random_state=seed, **shared),
        RandomForestRegressor(TREES, random_state=seed, **shared),
    )


def boosting(seed: int, learning_rate: float, leaves: int, min_samples_leaf: int) -> Learner:
    shared = {
        "max_iter": TREES,
        "learning_rate": learning_rate,
        "max_leaf_nodes": leaves,
        "min_samples_leaf": min_samples_leaf,
        "max_features": 0.5,
        "l2_regularization": 1.0,
        "early_stopping": False,
        "random_state": seed,
    }
    return Learner(
        HistGradientBoostingClassifier(**shared), HistGradientBoostingRegressor(**shared)
    )


def linear(penalty: float) -> Learner:
    return Learner(LogisticRegression(C=1 / penalty, max_iter=1000), Ridge(penalty))


def kernel_machine(penalty: float) -> Learner:
    # Kernel ridge regression has no intercept, so the targets are centred.
    ridge = TransformedTargetRegressor(
        KernelRidge(penalty, kernel="precomputed"), transformer=StandardScaler()
    )
    return Learner(SVC(C=1 / penalty, kernel="precomputed"), ridge, takes_kernel=True)


class PerTarget:
    """One model for each target, fitted to the rows that have a value of it."""

    def __init__(self, learner: Learner, targets: Targets) -> None:
        self._learner, self._kind, self._width = learner, targets.kind, targets.num_outputs

    def fit(self, inputs: Any, y: np.ndarray) -> "PerTarget":
        columns = y.reshape(len(y), -1).T.astype(np.float64)
        self._fits = [self._fitted(inputs, column) for column in columns]
        return self

    def outputs(self, inputs: Any) -> np.ndarray:
        each = [self._of_one(model, self._against(inputs, known)) for model, known in self._fits]
        if self._kind == CLASSES:
            return each[0]
        return np.hstack(each if self._kind == VALUES else [np.diff(two) for two in each])

    def _fitted(self, inputs: Any, y: np.ndarray) -> tuple[Any, np.ndarray]:
        """A target with fewer than two distinct values gets a constant in place of a model."""
        known = np.flatnonzero(~np.isnan(y))
        if len(np.unique(y[known])) < 2:
            return float(y[known[0]]) if len(known) else 0.0, known
        if len(known) < len(y):
            inputs, y = self._against(inputs[known], known), y[known]
        if self._kind == VALUES:
            return clone(self._learner.regressor).fit(inputs, y), known
        return clone(self._learner.classifier).fit(inputs, y.astype(int)), known

    def _against(self, inputs: Any, known: np.ndarray) -> Any:
        return inputs.take(known, 1) if self._learner.takes_kernel else inputs

    def _of_one(self, model: Any, inputs: Any) -> np.ndarray:
        """Return a column of numbers, or a column of scores for each class."""
        count, is_constant = inputs.shape[0], isinstance(model, float)
        if self._kind == VALUES:
            return (np.full(count, model) if is_constant else model.predict(inputs))[:, None]
        if is_constant:
            classes, found = [int(model)], np.ones((count, 1))
        elif hasattr(model, "decision_function"):
            classes, found = model.classes_, model.decision_function(inputs)
            found = np.column_stack([np.zeros(count), found]) if found.ndim == 1 else found
        else:
            classes, found = model.classes_, model.predict_proba(inputs)
        # A class that training lacks is never predicted.
        scores = np.full((count, self._width if self._kind == CLASSES else 2), found.min() - 1)
        scores[:, classes] = found
        return scores
