"""What the logs show beside loss and accuracy."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch_geometric.data import Data

from qgnn._support.checks import check_count
from qgnn._support.memory import MemoryLimitError
from qgnn._support.sparse import as_dense, is_sparse
from qgnn._support.warnings import warn
from qgnn.backends._holders import backends_of, reported_backends
from qgnn.nn import QGCLConv
from qgnn.plots import _plot_predictions, _plot_response
from qgnn.training._layer_calls import (
    Call,
    CallRecorder,
    figures_method,
    is_conv,
    is_watched,
    undisturbed,
)
from qgnn.training._optimizers import angles_of
from qgnn.training._supervised import SupervisedTask

# Counting a convolution's gates takes time for each edge, and the layers share this allowance.
_MOST_COUNTED_EDGES = 200_000
# The projector stalls on more points.
_MOST_EMBEDDED_NODES = 10_000


class CircuitMonitor(Callback):
    """A callback that logs what the quantum layers of any LightningModule are doing.

    qgnn's :class:`Trainer` adds one by itself. Pass your own in ``callbacks`` to change the
    interval, or to use it with Lightning's trainer. Every logger gets the numbers, and TensorBoard
    also gets the rest. It logs:

    - at the start, the hyperparameters;
    - at every step, the gradient norm of each layer;
    - after every epoch, the shots and circuits used so far;
    - at the interval, histograms of the circuit angles, each layer's probability that
      post-selection succeeds, the response of each trainable filter, and for a regressor a plot of
      the predicted against the true values;
    - at the end, each layer's qubits and gates, a summary of the backend, and the node embeddings
      for TensorBoard's projector.

    The layers' figures are for the latest training batch. They come from exact simulation, so
    logging them uses no shots and changes no random stream. A figure that cannot be computed is
    left out with a warning.

    Args:
        every_n_epochs: The interval, in epochs.
    """

    def __init__(self, every_n_epochs: int = 20) -> None:
        check_count("every_n_epochs", every_n_epochs)
        self.every_n_epochs = every_n_epochs
        self._recorder, self._labels = CallRecorder(), None

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if board := _board(trainer):
            with _optional("the hyperparameters"):
                board.log_hyperparams(_settings(module), {"best_score": 0.0}, trainer.global_step)

    def on_before_optimizer_step(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, optimizer: Any
    ) -> None:
        if not _is_logging(trainer):
            return
        stepped = {value for group in optimizer.param_groups for value in group["params"]}
        squares: dict[str, float] = defaultdict(float)
        for value, layer in _layers_of_parameters(module).items():
            if value in stepped and value.grad is not None:
                gradient = value.grad.coalesce().values() if value.grad.is_sparse else value.grad
                squares[layer] += gradient.norm().item() ** 2
        _log(trainer, {f"grad_norm/{layer}": total**0.5 for layer, total in squares.items()})

    def on_train_batch_start(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, batch: Any, index: int
    ) -> None:
        if _is_logging(trainer):
            self._recorder.start_step(module, batch)
            self._labels = batch.get("y") if isinstance(batch, Data) else None

    def on_train_batch_end(self, *_: Any) -> None:
        self._recorder.end_step()

    def on_train_epoch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        # A module can skip a step, which then never ends.
        self._recorder.end_step()
        if _is_logging(trainer):
            _log_usage(trainer, module)
            if trainer.current_epoch % self.every_n_epochs == 0:
                self._log_circuits(trainer, module, final=False)

    def on_test_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if board := _board(trainer):
            _log_predictions(board, module, "test", trainer.global_step)
            _log_summary(board, module, trainer.global_step)

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if _is_logging(trainer):
            self._log_circuits(trainer, module, final=True)
        if board := _board(trainer):
            _log_summary(board, module, trainer.global_step)
        self._forget()

    def on_exception(self, *_: Any) -> None:
        self._forget()

    def _forget(self) -> None:
        self._recorder.end_step()
        self._recorder, self._labels = CallRecorder(), None

    def _log_circuits(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, final: bool
    ) -> None:
        calls, scalars = {}, {}
        # With mixed precision, a layer's recorded input may have another dtype than its weights.
        with trainer.precision_plugin.forward_context(), _optional("the layers' figures"):
            calls = self._recorder.layer_calls(module)
            scalars = _figures_of_layers(module, calls, final)
        if (best := getattr(trainer.checkpoint_callback, "best_model_score", None)) is not None:
            scalars["best_score"] = float(best)
        _log(trainer, scalars)
        if not (board := _board(trainer)):
            return
        step = trainer.global_step
        with _optional("the angles"):
            _log_angles(board, module, step)
        for layer, name in _names_of(module).items():
            if layer in calls and hasattr(layer, "filter_response") and layer.train_powers:
                _log_response(board, name, layer, step)
        if final and (convs := list(filter(is_conv, calls))):
            with _optional("the node embeddings"):
                _log_embedding(board, _argument(calls[convs[-1]], 0, "x"), self._labels, step)
        _log_predictions(board, module, "val", step)


@contextmanager
def _optional(what: str) -> Iterator[None]:
    """A fit must not be lost for the sake of a figure."""
    try:
        yield
    except MemoryLimitError:
        # A circuit can train on a device although it is too wide to simulate.
        pass
    except Exception as error:
        warn(f"CircuitMonitor leaves out {what}, because of this {type(error).__name__}: {error}")


def _is_logging(trainer: lightning.Trainer) -> bool:
    return trainer.is_global_zero and bool(trainer.loggers)


def _log(trainer: lightning.Trainer, scalars: dict[str, float]) -> None:
    if scalars:
        for logger in trainer.loggers:
            logger.log_metrics(scalars, trainer.global_step)


def _board(trainer: lightning.Trainer) -> TensorBoardLogger | None:
    boards = (logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger))
    return next(boards, None) if trainer.is_global_zero else None


def _settings(module: lightning.LightningModule) -> dict[str, Any]:
    """Return the hyperparameters that fit in a table, and the number of parameters."""
    settings = {
        name: value
        for name, value in module.hparams.items()
        if not (str(name).startswith("_") or isinstance(value, torch.nn.Module | Tensor | Data))
    }
    sizes = (value.numel() for value in module.parameters() if not is_lazy(value))
    return settings | {"parameters": sum(sizes)}


def _log_usage(trainer: lightning.Trainer, module: torch.nn.Module) -> None:
    if spent := [backend.usage for backend in backends_of(module)]:
        totals = {name: sum(getattr(usage, name) for usage in spent) for name in asdict(spent[0])}
        _log(trainer, {f"usage/{name}": total for name, total in totals.items()})


def _log_summary(board: TensorBoardLogger, module: torch.nn.Module, step: int) -> None:
    if sentences := [backend.summary() for backend in reported_backends(module)]:
        board.experiment.add_text("backend", "\n\n".join(dict.fromkeys(sentences)), step)


def _log_predictions(board: TensorBoardLogger, module: Any, stage: str, step: int) -> None:
    if isinstance(module, SupervisedTask) and stage in module._latest:
        predicted, true = (values.numpy() for values in module._latest[stage])
        figure = _plot_predictions(predicted, true, module._target_names(true.shape[1]))
        board.experiment.add_figure(f"predicted_against_true/{stage}", figure, step, close=False)


def _names_of(module: torch.nn.Module) -> dict[Any, str]:
    return {part: name.removeprefix("network.") for name, part in module.named_modules()}


def _layers_of_parameters(module: torch.nn.Module) -> dict[Tensor, str]:
    """Name each parameter's layer, such as ``convs.0`` for ``network.convs.0.lin.weight``."""
    layers: dict[Tensor, str] = {}
    for part, name in _names_of(module).items():
        if is_watched(part):
            layers = dict.fromkeys(part.parameters(), name) | layers
    for name, value in module.named_parameters():
        if value not in layers:
            parts = name.removeprefix("network.").split(".")
            end = next((place for place, part in enumerate(parts) if part.isdigit()), 0)
            layers[value] = ".".join(parts[: end + 1])
    return layers


def _log_angles(board: TensorBoardLogger, module: torch.nn.Module, step: int) -> None:
    layers, by_layer = _layers_of_parameters(module), defaultdict(list)
    for angles in angles_of(module).values():
        if not is_lazy(angles) and angles.numel():
            by_layer[layers[angles]].append(angles.detach().flatten().float())
    for name, parts in by_layer.items():
        board.experiment.add_histogram(f"angles/{name}", torch.cat(parts), step)


def _figures_of_layers(
    module: torch.nn.Module, calls: dict[Any, Call], final: bool
) -> dict[str, float]:
    """Return the scalars as ``group/layer/rest``, since TensorBoard groups by prefix."""
    names, scalars, counted_edges = _names_of(module), {}, 0
    for layer, call in calls.items():
        if (figures_of := figures_method(layer)) is None:
            continue
        in_full = final
        if isinstance(layer, QGCLConv):
            counted_edges += _edge_count(_argument(call, 1, "edge_index"))
            in_full &= counted_edges <= _MOST_COUNTED_EDGES
        with _optional(f"the figures of {names[layer]}"), undisturbed(layer):
            for key, value in figures_of(call.args, call.kwargs, in_full).items():
                group, slash, rest = key.partition("/")
                scalars[f"{group}/{names[layer]}{slash}{rest}"] = value
    return scalars


def _argument(call: Call, position: int, name: str) -> Any:
    return call.args[position] if position < len(call.args) else call.kwargs.get(name)


def _edge_count(edges: Any) -> int:
    if not isinstance(edges, Tensor):
        # A SparseTensor of torch-sparse, or None for a layer with a block encoding of its own.
        return edges.nnz() if callable(getattr(edges, "nnz", None)) else 0
    if not is_sparse(edges):
        return edges.shape[-1]
    return len((edges.coalesce() if edges.is_sparse else edges).values())


def _log_response(board: TensorBoardLogger, name: str, layer: Any, step: int) -> None:
    eigenvalues = torch.linspace(-1, 1, 101)
    responses = layer.filter_response(eigenvalues).numpy(force=True)
    figure = _plot_response(eigenvalues.numpy(), responses)
    board.experiment.add_figure(f"filter/{name}", figure, step, close=False)


def _log_embedding(board: TensorBoardLogger, features: Any, labels: Any, step: int) -> None:
    if not isinstance(features, Tensor) or features.dim() != 2:
        return
    features = as_dense(features).real
    named = isinstance(labels, Tensor) and labels.shape == features.shape[:1]
    metadata = labels[:_MOST_EMBEDDED_NODES].tolist() if named else None
    # The writer prints a complaint if a resumed run logs the same step again.
    if not any(Path(board.log_dir).glob(f"{step:05d}/nodes")):
        features = features[:_MOST_EMBEDDED_NODES].float()
        board.experiment.add_embedding(features, metadata, global_step=step, tag="nodes")
