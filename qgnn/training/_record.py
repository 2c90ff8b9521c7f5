"""What a model has learned from its training data besides weights, and keeps in its checkpoint."""

import json
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.networks import NetworkCall
from qgnn._support.sparse import at_least_single
from qgnn.data._labelled_module import LabelledDataModule
from qgnn.data._targets import CLASSIFICATION, EDGE, FLAGS, RECORDED, REGRESSION, VALUES, settled
from qgnn.training._checkpoints import ENTRY, ResumableModule, is_maximised
from qgnn.training._contract import row_count, rows_of_targets

_KEY = "trained_on"
_OF_THE_ROWS = "source", "node_order", "edges", "transformed"
# A user's loader may never end, and this many batches are enough to estimate the targets' scale.
_MOST_BATCHES = 1000


class RecordingModule(ResumableModule):
    """Keeps a record of plain values: the features' columns, the classes, and the targets' scale.

    When the model is later used with one of qgnn's DataModules, that serves its data in this form.
    """

    network: torch.nn.Module
    # "Graph", "Node" or "Edge"; and classification, regression, or None for what the data needs.
    _of: str
    _task: str | None

    def __init__(self) -> None:
        super().__init__()
        self._record: dict[str, Any] = {}

    @property
    def _data(self) -> Any:
        return getattr(self._trainer, "datamodule", None)

    @property
    def _monitor(self) -> tuple[str, str] | None:  # type: ignore[override]
        """Lightning reads this before ``setup``, so the DataModule is told the task here too."""
        metric = None if self._task == CLASSIFICATION else "loss"
        if isinstance(self._data, LabelledDataModule):
            self._data._follow(self._task, self._record)
            metric = self._data._criterion
        if metric is None:
            return None
        monitor = f"val_{metric}"
        return monitor, "max" if is_maximised(monitor) else "min"

    @property
    def _recorded_kind(self) -> str | None:
        if self._task == REGRESSION:
            return VALUES
        return self._record.get("kind") or getattr(self._data, "_kind_of_targets", None)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        data = self._data
        if not isinstance(data, LabelledDataModule):
            if stage == "fit" and self._task != CLASSIFICATION and "kind" not in self._record:
                self._record |= self.trainer.strategy.broadcast(self._found_in_the_loader())
            return
        if stage == "fit" and "kind" in self._record and not data._has_targets_of(self._record):
            # Training goes on with other targets, so only the features' columns still hold.
            outdated = (*RECORDED, "scaling")
            self._record = {key: v for key, v in self._record.items() if key not in outdated}
        data._follow(self._task, self._record)
        if stage != "predict":
            data._check_targets()
        if stage in ("validate", "test"):
            data._warn_of_an_unfair_score("test" if stage == "test" else "val", self._record)
        if stage == "fit":
            self._record_training_data(data)

    def _record_training_data(self, data: LabelledDataModule) -> None:
        # If nothing is left to train on, the loader says so.
        with suppress(ValueError):
            data._labelled().warn_of_untrained(data._training_targets())
        described = data._described()
        if "kind" in self._record:
            # Training goes on, perhaps on other rows, whose split is then the one that counts.
            self._record |= {key: described[key] for key in _OF_THE_ROWS if key in described}
        else:
            self._record |= described
            if self._record["kind"] == VALUES:
                self._record["scaling"] = _scaling_of(data._training_targets())
        if split := data._split_digest():
            self._record["split"] = split

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint[ENTRY][_KEY] = dict(self._record)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        # In version 1, a network that could do without edge_attr was trained without it.
        self._record = dict(checkpoint[ENTRY].get(_KEY, self._record | {"edge_attr": False}))
        if isinstance(self._data, LabelledDataModule):
            self._data._follow(self._task, self._record)

    @property
    def _weights_need_record(self) -> bool:
        """Without the record, these outputs would be read in other units or as classes."""
        return self._record.get("kind") in (VALUES, FLAGS)

    def _build_for_record(self) -> None:
        """Build any layers whose shapes depend on the record, before their weights are loaded."""

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._weights_need_record:
            text = json.dumps(self._record).encode()
            destination[prefix + _KEY] = torch.frombuffer(bytearray(text), dtype=torch.uint8)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if (stored := state_dict.pop(prefix + _KEY, None)) is not None:
            self._record = json.loads(bytes(stored.to(torch.uint8).tolist()))
        self._build_for_record()
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _samples(self, batch: Data, stage: str) -> tuple[Tensor, Tensor | None]:
        """Return which rows are scored, and the graph of the batch that each row belongs to."""
        raise NotImplementedError

    def _gives_edge_attr(self, data: Data, call: NetworkCall) -> bool:
        """A network gets the edges' features if and only if it was trained with them."""
        has_them = data.edge_attr is not None and call.takes_edge_attr(self.network)
        if self.training and self._trainer is not None and self.trainer.training:
            self._record.setdefault("edge_attr", has_them)
        was_given = self._record.get("edge_attr", has_them)
        if was_given and data.edge_attr is None:
            raise ValueError(
                "The model was trained with edge features, which these graphs lack. Give them "
                "an edge_attr with the same columns."
            )
        return was_given or "edge_attr" in call.required

    def _target_names(self, count: int) -> list[str]:
        data = getattr(self._data, "_targets", None)
        names = self._record.get("targets") or getattr(data, "names", None)
        return names if names and len(names) == count else [str(n + 1) for n in range(count)]

    def _scaling(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Return the training targets' means and standard deviations."""
        mean, spread = like.new_tensor(self._record.get("scaling", [[0], [1]]))
        return mean, spread

    def _in_units(self, outputs: Tensor) -> Tensor:
        """Convert the network's standardised predictions to the targets' units."""
        if "scaling" not in self._record:
            return outputs
        outputs = at_least_single(outputs)
        mean, spread = self._scaling(outputs)
        # A wrong number of outputs is reported later, with a clearer message.
        return mean + spread * outputs if len(mean) == outputs.shape[1] else outputs

    def _training_loader(self) -> Any:
        """Return the loader that is being fitted to, unless it can be read only once."""
        loader = self.trainer.fit_loop._data_source.dataloader()
        return loader if isinstance(loader, Iterable) and not hasattr(loader, "__next__") else None

    def _found_in_the_loader(self) -> dict[str, Any]:
        """Return the kind and the scale of the targets in a user's loader."""
        if (loader := self._training_loader()) is None:
            # It can be read only once, so its targets are not standardised.
            return {"kind": VALUES} if self._task else {}
        rows = []
        with torch.random.fork_rng(devices=[]):
            for batch in islice(loader, _MOST_BATCHES):
                y = rows_of_targets(batch, row_count(batch, self._of), self._of)
                picked, _ = self._samples(batch, "train")
                rows.append(y[picked])
        targets = settled({"y": torch.cat(rows)}, self._task, {}, self._of)
        targets.warn_of_untrained(targets.y)
        scaling = {"scaling": _scaling_of(targets.y)} if targets.kind == VALUES else {}
        # Only the task for edges builds an output layer by itself.
        width = {"outputs": targets.num_outputs} if self._of == EDGE else {}
        return {"kind": targets.kind} | scaling | width


def _scaling_of(y: Tensor) -> list[list[float]]:
    """Return the means and standard deviations. A constant or absent target is not scaled."""
    mean = y.double().nanmean(0).nan_to_num()
    spread = (y - mean).square().nanmean(0).sqrt()
    is_varied = spread > 1e-12 * mean.abs()
    return [mean.tolist(), torch.where(is_varied, spread, 1).tolist()]
