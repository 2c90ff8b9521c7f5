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

from qgnn._support.checks import check_count, check_range
from qgnn._support.memory import require_memory
from qgnn.data._targets import CLASSES, VALUES, Targets

TREES = 200
# A probability of 0 would have an infinite loss. This is less than one tree's vote in a forest.
_LEAST_PROBABILITY = 1e-3
_LEAST_PENALTY = 1e-12
# A tree has at most two nodes for each distinct row, and a bootstrap sample holds 63% of the rows.
_NODES_PER_ROW, _BYTES_OF_A_NODE = 1.3, 64
# Boosting keeps a histogram of each column for each leaf, with 256 bins of 20 bytes.
_BYTES_OF_A_HISTOGRAM = 256 * 20


class Learner(NamedTuple):
    """Two unfitted models.

    Attributes:
        takes_kernel: Whether the inputs have a column for each training row.
        nodes_per_row: How many nodes of trees each training row adds to a fitted model, at most.
        bytes_per_column: The memory that fitting takes for each column of the inputs.
    """

    classifier: Any
    regressor: Any
    takes_kernel: bool = False
    nodes_per_row: float = 0
    bytes_per_column: int = 0


def as_logits(probabilities: np.ndarray) -> np.ndarray:
    """Return finite logits for the probabilities of classes, in the same order."""
    return np.log(probabilities + _LEAST_PROBABILITY)


def forest(seed: int, max_features: float, min_samples_leaf: int) -> Learner:
    check_count("min_samples_leaf", min_samples_leaf)
    shared = {"max_features": float(max_features), "min_samples_leaf": min_samples_leaf}
    return Learner(
        RandomForestClassifier(TREES, criterion="entropy", random_state=seed, **shared),
        RandomForestRegressor(TREES, random_state=seed, **shared),
        nodes_per_row=TREES * _NODES_PER_ROW / min_samples_leaf,
    )


def boosting(seed: int, learning_rate: float, leaves: int, min_samples_leaf: int) -> Learner:
    check_count("leaves", leaves, 2)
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
        HistGradientBoostingClassifier(**shared),
        HistGradientBoostingRegressor(**shared),
        bytes_per_column=2 * leaves * _BYTES_OF_A_HISTOGRAM,
    )


def linear(penalty: float) -> Learner:
    check_range("penalty", penalty, _LEAST_PENALTY)
    return Learner(LogisticRegression(C=1 / penalty, max_iter=1000), Ridge(penalty))


def kernel_machine(penalty: float) -> Learner:
    check_range("penalty", penalty, _LEAST_PENALTY)
    # Kernel ridge regression has no intercept, so the targets are centred.
    ridge = TransformedTargetRegressor(
        KernelRidge(penalty, kernel="precomputed"), transformer=StandardScaler()
    )
    return Learner(SVC(C=1 / penalty, kernel="precomputed"), ridge, takes_kernel=True)


class PerTarget:
    """One model for each target, fitted to the rows that have a value of it."""

    def __init__(self, learner: Learner, targets: Targets) -> None:
        self._learner, self._kind = learner, targets.kind
        self._classes = targets.num_outputs if targets.kind == CLASSES else 2

    def fit(self, inputs: Any, y: np.ndarray) -> "PerTarget":
        columns = y.reshape(len(y), -1).T.astype(np.float64)
        count = int((~np.isnan(columns)).sum())
        size = count * self._learner.nodes_per_row * (_BYTES_OF_A_NODE + 8 * self._classes)
        require_memory(size, f"A forest for {count:,} values", "Use fewer rows or targets")
        width = inputs.shape[1]
        size = width * self._learner.bytes_per_column
        require_memory(size, f"Boosting on {width:,} columns", "Use fewer features")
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
        """Return a column of numbers, or a column of logits for each class."""
        count, is_constant = inputs.shape[0], isinstance(model, float)
        if self._kind == VALUES:
            return (np.full(count, model) if is_constant else model.predict(inputs))[:, None]
        if is_constant:
            classes, found = [int(model)], np.zeros((count, 1))
        elif hasattr(model, "decision_function"):
            classes, found = model.classes_, model.decision_function(inputs)
            found = np.column_stack([np.zeros(count), found]) if found.ndim == 1 else found
        else:
            classes, found = model.classes_, as_logits(model.predict_proba(inputs))
        # A class that training lacks is never predicted.
        lowest = found.min(1, keepdims=True) + np.log(_LEAST_PROBABILITY)
        logits = lowest.repeat(self._classes, 1)
        logits[:, classes] = found
        return logits
