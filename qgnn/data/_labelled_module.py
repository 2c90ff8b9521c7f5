"""The base of the DataModules for nodes, links and graphs."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch_geometric.loader import DataLoader

from qgnn._support.checks import check_choice
from qgnn._support.digests import short_digest
from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._module import DataModule
from qgnn.data._read.precision import warn_if_rounded
from qgnn.data._splits import Splits
from qgnn.data._targets import (
    CLASSES,
    CLASSIFICATION,
    FLAGS,
    RECORDED,
    REGRESSION,
    VALUES,
    Targets,
    check_task,
)

# The entries of a trained model's record that decide how data is served.
_DECISIVE = (
    *("kind", "targets", "classes", "nodes", "moments", "row_scaling"),
    *("features", "features_moments", "edge_features", "edge_features_moments"),
)
_OF_THE_TASK = "edge_attr", "scaling", "split"


class LabelledDataModule(DataModule):
    """Serves targets in the form that a task needs, and features as a trained model expects them.

    A model's *record* is a dict of plain values that describes its training data: the feature
    columns, their scales, and the targets.
    """

    _of: str
    _targets: Targets | None
    # The error to raise once targets are needed. Prediction works without them.
    _target_error: ValueError | None = None
    _target_warning = ""
    _prefers_auc = False
    # The scores that suit each kind of target, the usual one first.
    _metrics: ClassVar[dict[str, tuple[str, ...]]] = {
        CLASSES: ("acc", "auc"),
        FLAGS: ("auc", "acc"),
        VALUES: ("rmse", "mae"),
    }
    # Whether the data says which of its rows are for training, validation and testing.
    _has_given_split: bool

    def __init__(
        self, task: str | None, metric: str | None, trained_on: dict[str, Any] | None
    ) -> None:
        super().__init__()
        check_task(task)
        metrics = dict.fromkeys(name for names in self._metrics.values() for name in names)
        check_choice("metric", metric, (None, *metrics))
        self._task, self._metric, self._given_record = task, metric, trained_on or {}
        self._given_task, self._record = task, self._given_record

    @property
    def num_classes(self) -> int:
        """The number of outputs that a classifier needs: one per class or yes-or-no label."""
        return self._outputs_for(CLASSIFICATION)

    @property
    def num_targets(self) -> int:
        """The number of outputs that a regressor needs."""
        return self._outputs_for(REGRESSION)

    @property
    def num_outputs(self) -> int:
        """``num_classes`` or ``num_targets``, whichever suits the data's targets."""
        return self._outputs_for(None)

    @property
    def metric(self) -> str:
        """The main score, which ``evaluate`` reports and which usually selects the best epoch."""
        targets = self._targets
        if targets is None:
            return self._metric or "acc"
        is_binary = targets.kind == CLASSES and targets.num_outputs == 2
        usual = "auc" if self._prefers_auc and is_binary else self._metrics[targets.kind][0]
        return self._metric or usual

    @metric.setter
    def metric(self, name: str) -> None:
        self._metric = name

    def train_dataloader(self) -> DataLoader:
        """Return a loader of the training set."""
        return self._loader("train")

    def val_dataloader(self) -> DataLoader:
        """Return a loader of the validation set."""
        return self._loader("val")

    def test_dataloader(self) -> DataLoader:
        """Return a loader of the test set."""
        return self._loader("test")

    @property
    def _criterion(self) -> str:
        """What models are chosen by. Errors in different units do not add up, but losses do."""
        targets = self._targets
        has_several = targets is not None and targets.kind == VALUES and targets.num_outputs > 1
        return "loss" if has_several else self.metric

    @property
    def _kind_of_targets(self) -> str | None:
        return self._record.get("kind") if self._targets is None else self._targets.kind

    def _has_targets_of(self, record: dict[str, Any]) -> bool:
        """Return whether a model with this record can train on this data with the same outputs."""
        self._follow(self._task, {key: record[key] for key in record if key not in RECORDED})
        targets = self._targets
        if targets is None or targets.names != record.get("targets"):
            return targets is None
        is_same_kind = (targets.kind == VALUES) == (record["kind"] == VALUES)
        return is_same_kind and set(targets.classes or ()) <= set(record.get("classes") or ())

    def _follow(self, task: str | None, record: dict[str, Any]) -> None:
        """Prepare the data for ``task``. An untrained model's ``record`` is empty."""
        of_data = {key: value for key, value in record.items() if key not in _OF_THE_TASK}
        task, record = task or self._given_task, self._given_record | of_data
        if not self._already_serves(task, record):
            self._task, self._record = task, record
            self._prepare()

    def _already_serves(self, task: str | None, record: dict[str, Any]) -> bool:
        """Preparing again takes time, and would undo what a user has changed in the data."""
        if record == self._record and (task == self._task or record.get("kind")):
            return True
        if self._targets is None:
            return self._target_error is None and record == self._record
        if record:
            described = self._described()
            # A model trained from a user's DataLoader records only the kind of its targets.
            keys = _DECISIVE if "features" in record else record
            # A record that does not say how rows were scaled leaves that to the DataModule.
            record = {"row_scaling": described.get("row_scaling")} | record
            return all(record.get(key) == described.get(key) for key in keys)
        served = REGRESSION if self._targets.kind == VALUES else CLASSIFICATION
        return not self._record and task == served

    def _outputs_for(self, task: str | None) -> int:
        kind = self._record.get("kind")
        if not kind or (task and (task == REGRESSION) != (kind == VALUES)):
            self._follow(task, {})
        return self._record.get("outputs") or self._labelled().num_outputs

    def _labelled(self) -> Targets:
        if self._targets is None:
            raise self._target_error or ValueError("The data has no targets. Set y.")
        return self._targets

    def _check_targets(self) -> None:
        """Raise or warn about any problem with the targets, before training or scoring."""
        targets = self._labelled()
        if self._target_warning and not targets.counts.any():
            raise ValueError(self._target_warning)
        if self._target_warning:
            warn(self._target_warning)
        if targets.kind == VALUES:
            warn_if_rounded(targets.y, torch.get_default_dtype(), "The data", "target")
        if self.metric not in self._metrics[targets.kind]:
            choices = " or ".join(map(repr, self._metrics[targets.kind]))
            raise ValueError(
                Message("`metric={!r}` does not suit these targets. Use {}.", self.metric, choices)
            )
        if self.metric != "acc" and targets.kind == CLASSES and targets.num_outputs != 2:
            raise ValueError(
                Message(
                    "`metric={!r}` is for two classes, not {}. Use 'acc'.",
                    self.metric,
                    targets.num_outputs,
                )
            )

    def _training_targets(self) -> Tensor:
        return self._labelled().y[self._in_stage("train")]

    def _is_new_to(self, record: dict[str, Any]) -> bool:
        """Return whether a model with this record is known to have trained on other data."""
        source = self._described()["source"]
        return bool(record.get("source", source) != source)

    def _scored(self, stage: str) -> str:
        """Say how much of the data the stage ``"val"`` or ``"test"`` scores."""
        is_labelled, things = self._labelled().counts > 0, f"labelled {self._of.lower()}s"
        count, total = int(is_labelled[self._in_stage(stage)].sum()), int(is_labelled.sum())
        return f"all {total:,} {things}" if count == total else f"{count:,} of {total:,} {things}"

    def _size_of(self, stage: str) -> int:
        return int(self._in_stage(stage).sum())

    def _split_digest(self) -> str | None:
        """Return a hash that tells this split from another of the same data, if it has one."""
        try:
            return short_digest(self._split_bytes())
        except ValueError:
            return None

    def _split_bytes(self) -> bytes:
        return torch.as_tensor(self._in_stage("train")).numpy(force=True).tobytes()

    def _test_digest(self) -> str:
        """Return a hash of the test rows and their targets. How features are scaled is left out."""
        targets = self._labelled().y[self._in_stage("test")].double()
        parts = (each.numpy(force=True).tobytes() for each in (self._test_rows(), targets))
        return short_digest(b"".join(parts))

    def _test_rows(self) -> Tensor:
        return torch.as_tensor(self._in_stage("test"))

    def _splits(self) -> Splits | None:
        """Return the function that numbers this data's splits, or None if it has only one."""
        raise NotImplementedError

    def _warn_of_an_unfair_score(self, stage: str, record: dict[str, Any]) -> None:
        """A score is fair on the split that the model was trained with, or on all of other data."""
        if not self._is_new_to(record):
            if (split := self._split_digest()) and record.get("split", split) != split:
                warn(
                    "The model was trained on another split of this data, so it has probably seen "
                    "some of what is scored now, and the score is too good. Split the data as in "
                    "training."
                )
        elif self._draws_split:
            warn(
                f"The model was trained on other data, yet only {self._scored(stage)} are scored. "
                + Message("If it has seen none of them, pass `split='test'` to test it on all.")
            )

    @property
    def _draws_split(self) -> bool:
        """Whether the split is drawn here, and not given by the data or by the user."""
        raise NotImplementedError

    @property
    def _can_test_everything(self) -> bool:
        return not self._has_given_split

    def _test_everything(self) -> None:
        """Put all the data in the test set, as ``split="test"`` does."""
        raise NotImplementedError

    def _loader(self, stage: str) -> DataLoader:
        raise NotImplementedError

    def _in_stage(self, stage: str) -> Any:
        """Return the mask of the rows in ``"train"``, ``"val"`` or ``"test"``."""
        raise NotImplementedError

    def _for_checkpoints(self) -> dict[str, Any]:
        """Return the arguments that let a checkpoint find and read these files from anywhere."""
        raise NotImplementedError

    def _prepare(self) -> None:
        """Set the targets and features that are served, as ``_task`` and ``_record`` demand."""
        raise NotImplementedError

    def _described(self) -> dict[str, Any]:
        """Return the record of a model that is trained on this data, as plain values."""
        raise NotImplementedError
