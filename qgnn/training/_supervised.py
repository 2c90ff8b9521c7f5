"""The step, the scores and the optimiser that every task with targets shares."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.parameter import is_lazy
from torch.optim.lr_scheduler import LambdaLR
from torch_geometric.data import Data
from torchmetrics import MeanMetric

from qgnn._support.checks import NotFiniteError, check_choice, check_range
from qgnn._support.devices import has_double, to_device
from qgnn._support.messages import Message
from qgnn._support.networks import NetworkCall
from qgnn._support.sparse import at_least_single
from qgnn.backends._holders import simulated_exactly
from qgnn.data._pairs import STAGES
from qgnn.data._targets import CLASSES, FLAGS, VALUES
from qgnn.training._checkpoints import plain
from qgnn.training._contract import checked_outputs, checked_targets, rows_of_targets, targets_key
from qgnn.training._optimizers import adam, find_angles
from qgnn.training._record import RecordingModule
from qgnn.training._scores import Predictions, errors, in_double, roc_aucs
from qgnn.training._tied_outputs import warn_of_tied_outputs


class SupervisedTask(RecordingModule):
    """Trains ``network`` with Adam, and scores each sample once.

    The loss is the cross-entropy for classes and for binary labels. For numbers it is the squared
    error of the standardised targets. Missing values are left out of it.
    """

    def __init__(
        self,
        network: torch.nn.Module,
        lr: float,
        weight_decay: float,
        angle_lr: float | Sequence[float] | None,
        filter_lr: float | None = None,
        schedule: str = "constant",
    ) -> None:
        super().__init__()
        self.network = network
        self.lr, self.weight_decay, self.angle_lr = lr, weight_decay, plain(angle_lr)
        self.filter_lr, self.schedule = filter_lr, schedule
        check_range("lr", lr)
        check_range("weight_decay", weight_decay)
        for rate in self.angle_lr if isinstance(self.angle_lr, Sequence) else [self.angle_lr]:
            check_range("angle_lr", rate)
        check_range("filter_lr", filter_lr or 0)
        check_choice("schedule", schedule, ("constant", "cosine"))
        names = [f"{stage}_{figure}" for stage in STAGES for figure in ("loss", "acc")]
        self._means = torch.nn.ModuleDict({n: MeanMetric(nan_strategy="disable") for n in names})
        self._predictions = torch.nn.ModuleDict({f"{stage}_": Predictions() for stage in STAGES})
        self._call = NetworkCall(network)
        # The latest predicted and true numbers of each stage, for TensorBoard.
        self._latest: dict[str, tuple[Tensor, Tensor]] = {}

    @property
    def angle_lr(self) -> Any:
        """The learning rate of angles. By default it follows ``lr``, also if a tuner sets that."""
        return self.lr if self._angle_lr is None else self._angle_lr

    @angle_lr.setter
    def angle_lr(self, rate: float | Sequence[float] | None) -> None:
        self._angle_lr = rate

    def setup(self, stage: str) -> None:
        super().setup(stage)
        # An earlier stage may have left them as inference tensors.
        for mean in (*self._means.values(), *self._predictions.values()):
            mean.reset()  # type: ignore[operator]
        self._build_for_record()
        loader = self._first_loader(stage) if any(map(is_lazy, self.parameters())) else None
        if loader is not None:
            with torch.no_grad(), simulated_exactly(self):
                self(next(iter(loader)))

    def _first_loader(self, stage: str) -> Any:
        """Return a loader whose first batch tells lazy layers their widths, if there is one."""
        if (data := self._data) is None:
            return None
        return data.train_dataloader() if stage == "fit" else data.predict_dataloader()

    def _apply_batch_transfer_handler(self, batch: Any, *args: Any, **kwargs: Any) -> Any:
        """Convert what Apple's GPU cannot hold: sparse features, and targets in double precision.

        Lightning warns if a module has the public hook and is used with a DataModule.
        """
        if isinstance(batch, Data) and not has_double(self.device):
            batch = copy.copy(batch).apply(lambda values: to_device(values, self.device))
        return super()._apply_batch_transfer_handler(batch, *args, **kwargs)

    def training_step(self, batch: Data) -> Tensor:
        return self._score(self._scored_outputs(batch, "train"), batch, "train")

    def validation_step(self, batch: Data) -> None:
        self._score(self._scored_outputs(batch, "val"), batch, "val")

    def test_step(self, batch: Data) -> None:
        self._score(self._scored_outputs(batch, "test"), batch, "test")

    def predict_step(self, batch: Data) -> Tensor:
        """Return probabilities, or numbers in the targets' units, with a row per node or graph."""
        return self._predicted(self(batch), batch)

    def _predicted(self, outputs: Tensor, batch: Data) -> Tensor:
        outputs = at_least_single(outputs)
        if not outputs.isfinite().all():
            raise FloatingPointError("A prediction is not finite. Check the features and weights.")
        kind = self._kind(outputs, batch)
        if kind == VALUES:
            return outputs
        # One logit serves two classes too.
        has_several_classes = kind == CLASSES and outputs.shape[1] > 1
        return outputs.softmax(-1) if has_several_classes else outputs.sigmoid()

    def on_train_epoch_end(self) -> None:
        self._log_epoch("train")

    def on_validation_epoch_end(self) -> None:
        self._log_epoch("val")

    def on_test_epoch_end(self) -> None:
        self._log_epoch("test")

    def configure_optimizers(self) -> Any:
        find_angles(self)
        optimizer = adam(self._optimised, self.lr, self.weight_decay, self.angle_lr, self.filter_lr)
        if self.schedule == "constant":
            return optimizer
        if (epochs := self.trainer.max_epochs or -1) < 1:
            raise ValueError(
                Message("A cosine schedule needs to know the last epoch. Set `max_epochs`.")
            )
        falling = LambdaLR(optimizer, lambda epoch: (1 + math.cos(math.pi * epoch / epochs)) / 2)
        return {"optimizer": optimizer, "lr_scheduler": falling}

    @property
    def _optimised(self) -> torch.nn.Module:
        return self.network

    def _scored_outputs(self, batch: Data, stage: str) -> Tensor:
        return self(batch)

    def _network_outputs(self, data: Data, pools: bool = False, **options: Tensor) -> Tensor:
        """Call the network. If ``options`` select some nodes, the number of rows is not checked."""
        with_edge_attr = self._gives_edge_attr(data, self._call)
        try:
            outputs = self._call(
                self.network,
                data,
                self.dtype,
                pools=pools,
                with_edge_attr=with_edge_attr,
                **options,
            )
        except NotFiniteError as error:
            if not self.global_step or not all(map(_is_finite, (data.x, data.edge_attr))):
                raise
            raise FloatingPointError(
                "The training has diverged. Lower the learning rate."
            ) from error
        return outputs if options else checked_outputs(outputs, data, pools)

    def _kind(self, outputs: Tensor, batch: Data) -> str:
        """Until a model has a record, the batch's shape tells labels from classes."""
        if kind := self._recorded_kind:
            return kind
        y = batch.get(targets_key(self._of))
        several = (
            isinstance(y, Tensor) and y.numel() > len(outputs) and y.numel() % len(outputs) == 0
        )
        return FLAGS if several or outputs.shape[1] == 1 else CLASSES

    def _score(self, outputs: Tensor, batch: Data, stage: str) -> Tensor:
        y = rows_of_targets(batch, len(outputs), self._of)
        kind, (picked, graph_of_row) = self._kind(outputs, batch), self._samples(batch, stage)
        if stage == "train":
            self._record.setdefault("kind", kind)
        if "class_names" in batch:
            y = torch.where(y < 0, torch.nan, y)
        if kind == CLASSES and outputs.shape[1] == 1:
            # One logit serves two classes too.
            kind = FLAGS
        y = checked_targets(y[picked], kind, outputs.shape[1], stage, self._of)
        outputs = outputs[picked]
        if stage == "train" and kind != CLASSES and not self.global_step:
            warn_of_tied_outputs(self.network, outputs.shape[1])
        known = (y >= 0)[:, None] if kind == CLASSES else ~y.isnan()
        losses = self._losses(outputs, y, kind)
        if not losses.isfinite().all():
            raise FloatingPointError(f"The {stage} loss is not finite. Lower the learning rate.")
        weights = known.to(losses) / known.sum().clamp(min=1)
        if "loss_weight" in batch:
            graphs = 0 if graph_of_row is None else graph_of_row[picked]
            weights = known * batch.loss_weight.to(losses)[graphs].view(-1, 1)
        self._count(outputs.detach(), y, losses.detach(), weights > 0, kind, stage)
        return (weights * losses).sum()

    def _losses(self, outputs: Tensor, y: Tensor, kind: str) -> Tensor:
        """Return ``[rows, targets]``, with an arbitrary finite number for each missing value."""
        if kind == CLASSES:
            return functional.cross_entropy(outputs, y.clamp(min=0), reduction="none")[:, None]
        outputs = at_least_single(outputs)
        if kind == FLAGS:
            labels = y.to(outputs).nan_to_num()
            return functional.binary_cross_entropy_with_logits(outputs, labels, reduction="none")
        differences = outputs - torch.where(y.isnan(), outputs.detach(), y.to(outputs))
        return (differences / self._scaling(outputs)[1]).square()

    def _count(
        self, outputs: Tensor, y: Tensor, losses: Tensor, counted: Tensor, kind: str, stage: str
    ) -> None:
        figures = {"loss": losses}
        if kind != VALUES:
            is_right = (outputs.argmax(1) == y)[:, None] if kind == CLASSES else (outputs > 0) == y
            figures["acc"] = is_right
        for name, values in figures.items():
            mean: Any = self._means[f"{stage}_{name}"]
            mean.update(values[counted].float())
            self.log(f"{stage}_{name}", mean, on_step=False, on_epoch=True, batch_size=len(y))
        if kind == CLASSES and getattr(self._data, "metric", None) not in ("auc", "ap"):
            return
        if kind == VALUES or stage != "train":
            rows = counted.any(1)
            outputs, y = outputs[rows], y[rows]
            if kind == CLASSES:
                outputs, y = in_double(outputs).softmax(1)[:, 1:2], y[:, None]
            self._predictions[f"{stage}_"].update(outputs, y)  # type: ignore[operator]

    def _log_epoch(self, stage: str) -> None:
        loss: Any = self._means[f"{stage}_loss"]
        if loss.update_called and not loss.weight and self.trainer.world_size == 1:
            raise ValueError(f"No batch had a label in the {stage} stage. Check y and any masks.")
        gathered: Any = self._predictions[f"{stage}_"]
        if not gathered.update_called:
            return
        outputs, y = gathered.compute().unbind(-1)
        gathered.reset()
        names = self._target_names(y.shape[1])
        if self._recorded_kind == VALUES:
            scores, self._latest[stage] = errors(outputs, y, names), (outputs, y)
        else:
            scores = self._ranking_scores(outputs, y, names, stage)
        # All processes hold the same scores, and Lightning warns unless they are synchronised.
        self.log_dict({f"{stage}_{name}": value for name, value in scores.items()}, sync_dist=True)

    def _ranking_scores(
        self, outputs: Tensor, y: Tensor, names: list[str], stage: str
    ) -> dict[str, float]:
        return roc_aucs(outputs, y, names, stage)


def _is_finite(values: Any) -> bool:
    return not isinstance(values, Tensor) or bool(values.sum().isfinite())
