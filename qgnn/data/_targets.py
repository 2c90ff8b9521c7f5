"""What a model is to predict: one class, several yes-or-no labels, or numbers."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.checks import check_choice
from qgnn._support.messages import Message, either
from qgnn._support.warnings import warn
from qgnn.data._read.label_kinds import MOST_CLASSES
from qgnn.data._read.table import TRUTHS, is_number
from qgnn.data._read.text import listed

CLASSES, FLAGS, VALUES = "classes", "flags", "values"
CLASSIFICATION, REGRESSION = "classification", "regression"
RECORDED = "kind", "outputs", "targets", "classes"
EDGE = "Edge"
_USE_MODEL = either("Use", "Pass `model`")


def look_like_classes(numbers: np.ndarray) -> bool:
    """Return whether whole numbers look like classes: -1, 0 and 1, or a few values that recur."""
    kinds = set(np.unique(numbers).tolist())
    return kinds <= {-1, 0, 1} or len(kinds) <= min(MOST_CLASSES, len(numbers) / 3)


def check_task(task: str | None) -> None:
    check_choice("task", task, (None, CLASSIFICATION, REGRESSION))


def _use_task(task: str, of: str) -> str:
    """Name the model for ``task``. One class predicts every kind of target of edges."""
    if of == EDGE:
        return Message("Train with `task={!r}` to predict them", task)
    model = of + ("Regressor" if task == REGRESSION else "Classifier")
    return Message("{} qgnn.training.{} to predict them", _USE_MODEL, model)


def not_classes(y: Tensor, of: str) -> ValueError:
    """Return the error for numbers given to a classifier. ``of`` names a row, as "Node" does."""
    values = y[~y.isnan()]
    fractions = values[values % 1 != 0]
    example = fractions[0] if len(fractions) else values[values.abs().argmax()]
    wanted = "classes" if y.shape[1] == 1 else "yes-or-no labels"
    remedy = _use_task(REGRESSION, of)
    if y.shape[1] == 1 and not len(fractions):
        remedy += Message(", or pass `task='classification'`")
    return ValueError(
        f"The targets are numbers such as {float(example):g}, and not {wanted}. " + remedy + "."
    )


@dataclass(frozen=True)
class Targets:
    """The targets of all nodes or graphs.

    For classes ``y`` is ``[n]``, and -1 marks a missing label. Otherwise it is ``[n, T]``, and NaN
    marks a missing value. ``warning`` is a warning to give before training or scoring.
    """

    kind: str
    y: Tensor
    names: list[str] | None = None
    classes: list[str] | None = None
    warning: str = ""

    @property
    def counts(self) -> Tensor:
        """How many labels each row has."""
        return (self.y >= 0).long() if self.kind == CLASSES else (~self.y.isnan()).sum(1)

    @property
    def num_outputs(self) -> int:
        if self.kind != CLASSES:
            return self.y.shape[1]
        return len(self.classes or ()) or int(self.y.max()) + 1

    def __str__(self) -> str:
        names = listed(self.names or ["y"])
        if self.kind == CLASSES:
            return f"the classes {listed(self.classes or range(self.num_outputs))} of {names}"
        return f"the {'number' if self.kind == VALUES else 'yes-or-no label'}(s) {names}"

    def rows(self, picked: Any) -> Tensor:
        y = self.y[picked]
        return y if self.kind == CLASSES else y.to(torch.get_default_dtype())

    def warn_of_untrained(self, training: Tensor) -> None:
        """Name each class or target of which ``training``, some rows of ``y``, has no value."""
        if self.kind == CLASSES:
            names = self.classes or list(map(str, range(self.num_outputs)))
            absent = {*self.y[self.y >= 0].unique().tolist()} - {*training.unique().tolist()}
            what, lacking = "sample of the class(es)", [names[n] for n in sorted(absent)]
        else:
            names = self.names or [str(n + 1) for n in range(self.num_outputs)]
            what = "value of the target(s)"
            lacking = list(compress(names, training.isnan().all(0).tolist()))
        if lacking:
            warn(
                f"The training data has no {what} {listed(lacking)}, so the model cannot learn to "
                "predict that. Add data, or use another split."
            )

    def described(self) -> dict[str, Any]:
        """Return what a checkpoint records about the targets."""
        values = self.kind, self.num_outputs, self.names, self.classes
        return dict(zip(RECORDED, values, strict=True))


def settled(given: Any, task: str | None, record: dict[str, Any], of: str) -> Targets:
    """Bring ``y`` to the form that a task needs.

    Args:
        given: Has ``y`` with one row for each graph or node, and any names from a file. Its entry
            ``are_classes`` is true if the user has said that whole numbers are classes.
        task: What the model does, or None to follow the data.
        record: A trained model's record of its targets, which these targets must then match.
        of: ``"Graph"``, ``"Node"`` or ``"Edge"``, for messages.
    """
    y, names, classes = (given.get(key) for key in ("y", "target_names", "class_names"))
    y = torch.as_tensor(y).reshape(len(y), -1)
    if y.is_complex() or y.isinf().any():
        raise ValueError("y has infinite or complex values. Write NaN where a target is unknown.")
    kind = record.get("kind") or (
        CLASSES if record.get("classes") else _kind(y, names, classes, task)
    )
    if kind == CLASSES:
        may_be_numbers = not (record.get("classes") or given.get("are_classes"))
        if (may_be_numbers or classes is None) and _are_amounts(y, names, classes):
            raise not_classes(_as_numbers(y, classes, of), of)
        found = _as_classes(y[:, 0], names, classes, of)
        found = _in_classes(found, record["classes"]) if record.get("classes") else found
    else:
        found = Targets(kind, _as_numbers(y, classes, of), names)
        if kind == FLAGS and not are_flags(found.y):
            raise not_classes(found.y, of)
    return _named_as(found, record["targets"]) if record.get("targets") else found


def _named_as(found: Targets, wanted: list[str]) -> Targets:
    """Match targets to the model's by name, or by order if no name matches."""
    names, width = found.names or [], 1 if found.kind == CLASSES else found.y.shape[1]
    places = {name.casefold(): place for place, name in enumerate(names)}
    order = [places.get(name.casefold(), -1) for name in wanted]
    shared = sum(place >= 0 for place in order)
    if found.kind != CLASSES and (shared == width or (shared and found.kind == FLAGS)):
        # A target that the data lacks has the index -1, which selects the added column of NaN.
        y = torch.nn.functional.pad(found.y, (0, 1), value=torch.nan)[:, order]
        unknown = [name for place, name in enumerate(names) if place not in order]
        warning = f"The model does not know the label(s) {listed(unknown)}, which are not scored."
        return replace(found, y=y, names=wanted, warning=warning if unknown else "")
    if width != len(wanted) or 0 < shared < width:
        raise ValueError(
            f"The model predicts {listed(wanted)}, and the data has "
            f"{listed(names) or f'{width} target(s)'}. Give the data the same targets."
        )
    warning = f"The model predicts {listed(wanted)}, and is scored on {listed(names)} in its place."
    return replace(
        found, names=wanted, warning=found.warning or (warning if names and not shared else "")
    )


def _in_classes(found: Targets, trained: list[str]) -> Targets:
    """Number the classes as in training. One that the model never saw counts as no label."""
    if found.classes is None:
        return replace(found, classes=trained)

    def key(name: str) -> str:
        return TRUTHS.get(name.casefold(), name.casefold())

    places = {spelling(name): n for spelling in (key, str) for n, name in enumerate(trained)}
    numbers = [places.get(name, places.get(key(name), -1)) for name in found.classes]
    y = torch.tensor([*numbers, -1])[found.y]
    unknown = [name for name, number in zip(found.classes, numbers, strict=True) if number < 0]
    unscored = int(((y < 0) & (found.y >= 0)).sum())
    warning = (
        f"The model knows the classes {listed(trained)}, so the {unscored:,} row(s) of "
        f"{listed(unknown)} are not scored. Rename them if they mean the same."
    )
    return Targets(CLASSES, y, found.names, trained, warning if unknown else "")


def are_flags(values: Tensor) -> bool:
    return bool(((values == 0) | (values == 1) | values.isnan()).all())


def _kind(y: Tensor, names: list[str] | None, classes: list[str] | None, task: str | None) -> str:
    if task == REGRESSION:
        return VALUES
    if y.shape[1] > 1:
        return FLAGS if task or are_flags(y) else VALUES
    if task:
        return CLASSES
    is_counted = y.is_floating_point() and not look_like_classes(y[~y.isnan()].double().numpy())
    return VALUES if is_counted or _are_amounts(y, names, classes) else CLASSES


def _are_amounts(y: Tensor, names: list[str] | None, classes: list[str] | None) -> bool:
    """Return whether the targets are quantities, which no classifier should take."""
    if classes is not None:
        return len(classes) > max(MOST_CLASSES, len(y) / 2) and all(map(is_number, classes))
    # A reader returns floats only for targets that it has judged not to be classes.
    is_read_as_numbers = bool(names) and y.is_floating_point() and not are_flags(y)
    return is_read_as_numbers or y.shape[1] > 1 or bool((y.double().nan_to_num() % 1).any())


def _as_classes(y: Tensor, names: list[str] | None, classes: list[str] | None, of: str) -> Targets:
    if classes is None and of == "Graph" and (y < 0).any():
        raise ValueError(f"y holds the class {int(y[y < 0][0])}. Number the classes from 0.")
    if classes is None and y.unique().tolist() == [-1, 1]:
        # As a missing label, -1 would leave a single class.
        y, classes = y > 0, ["-1", "1"]
    return Targets(CLASSES, y.double().nan_to_num(-1).long(), names, classes)


def _as_numbers(y: Tensor, classes: list[str] | None, of: str) -> Tensor:
    if classes is None:
        return y.double()
    texts = [TRUTHS.get(name.casefold(), name) for name in classes]
    if not all(map(is_number, texts)):
        raise ValueError(
            f"The targets are the classes {listed(classes)}, which are not numbers. "
            + Message("{}.", _use_task(CLASSIFICATION, of))
        )
    return torch.tensor([*map(float, texts), torch.nan], dtype=torch.float64)[y.long()]
