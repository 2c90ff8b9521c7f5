"""What TensorBoard shows beside loss and accuracy."""

from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch_geometric.data import Data

from qgnn._support.checks import check_count
from qgnn._support.memory import MemoryLimitError
from qgnn._support.sparse import is_sparse
from qgnn.backends._holders import backends_of, evaluating, simulated_exactly
from qgnn.plots import _plot_predictions, _plot_response
from qgnn.training._optimizers import angles_of

# The projector stalls on more points.
_MOST_EMBEDDED_NODES = 10_000


class CircuitMonitor(Callback):
    """A callback that logs what the quantum layers are doing to TensorBoard.

    qgnn's :class:`Trainer` adds one by itself. Pass your own in ``callbacks`` to change the
    interval, or to use it with Lightning's trainer. It logs:

    - at the start, the hyperparameters;
    - at every step, the gradient norm of each layer;
    - after every epoch, the shots and circuits used so far;
    - at the interval, histograms of the circuit angles, each layer's probability that
      post-selection succeeds, the response of each trainable filter, and for a regressor a plot of
      the predicted against the true values;
    - at the end, each layer's qubits and gates, a summary of the backend, and the node embeddings
      for TensorBoard's projector.

    The layers' figures come from exact simulation, so logging them uses no shots.

    Args:
        every_n_epochs: The interval, in epochs.
    """

    def __init__(self, every_n_epochs: int = 20) -> None:
        check_count("every_n_epochs", every_n_epochs)
        self.every_n_epochs = every_n_epochs
        self._batch: Any = None

    def on_train_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if board := _board(trainer):
            settings = {k: v for k, v in module.hparams.items() if not k.startswith("_")}
            settings["parameters"] = sum(
                value.numel() for value in module.parameters() if not is_lazy(value)
            )
            board.log_hyperparams(settings, {"best_score": 0.0}, step=trainer.global_step)

    def on_before_optimizer_step(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, optimizer: Any
    ) -> None:
        if not (board := _board(trainer)):
            return
        squares: dict[str, float] = defaultdict(float)
        for name, value in module.named_parameters():
            if value.grad is not None:
                squares[_layer_of(name)] += value.grad.norm().item() ** 2
        norms = {f"grad_norm/{layer}": total**0.5 for layer, total in squares.items()}
        board.log_metrics(norms, trainer.global_step)

    def on_train_batch_start(
        self, trainer: lightning.Trainer, module: lightning.LightningModule, batch: Any, index: int
    ) -> None:
        self._batch = batch

    def on_train_epoch_end(
        self, trainer: lightning.Trainer, module: lightning.LightningModule
    ) -> None:
        if board := _board(trainer):
            _log_usage(board, module, trainer.global_step)
            if trainer.current_epoch % self.every_n_epochs == 0:
                self._log_circuits(board, trainer, module, final=False)
                _log_predictions(board, module, "val", trainer.global_step)

    def on_test_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if board := _board(trainer):
            _log_predictions(board, module, "test", trainer.global_step)
            _log_summary(board, module, trainer.global_step)

    def on_train_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        if board := _board(trainer):
            self._log_circuits(board, trainer, module, final=True)
            _log_predictions(board, module, "val", trainer.global_step)
            _log_summary(board, module, trainer.global_step)
        self._batch = None

    def _log_circuits(
        self,
        board: TensorBoardLogger,
        trainer: lightning.Trainer,
        module: lightning.LightningModule,
        final: bool,
    ) -> None:
        step, scalars = trainer.global_step, {}
        by_layer = defaultdict(list)
        for name, angles in angles_of(module).items():
            if angles.numel():
                by_layer[_layer_of(name)].append(angles.detach().flatten())
        for name, parts in by_layer.items():
            board.experiment.add_histogram(f"angles/{name}", torch.cat(parts), step)
        if (best := getattr(trainer.checkpoint_callback, "best_model_score", None)) is not None:
            scalars["best_score"] = float(best)
        if isinstance(self._batch, Data) and any(map(_is_watched, module.modules())):
            calls = {}
            # A circuit can train on a device although it is too wide to simulate.
            with suppress(MemoryLimitError):
                calls = _layer_calls(module, self._batch)
            for name, (layer, args, kwargs) in calls.items():
                if hasattr(layer, "circuit_figures"):
                    scalars |= _circuit_figures(name, layer, args, kwargs, final)
                if hasattr(layer, "filter_response") and layer.train_powers:
                    _log_response(board, name, layer, step)
            if final and (convs := [call for call in calls.values() if _is_conv(call.layer)]):
                features = convs[-1].args[0] if convs[-1].args else convs[-1].kwargs.get("x")
                _log_embedding(board, features, self._batch.y, step)
        board.log_metrics(scalars, step)


def _board(trainer: lightning.Trainer) -> TensorBoardLogger | None:
    boards = (logger for logger in trainer.loggers if isinstance(logger, TensorBoardLogger))
    return next(boards, None) if trainer.is_global_zero else None


def _log_usage(board: TensorBoardLogger, module: torch.nn.Module, step: int) -> None:
    if spent := [backend.usage for backend in backends_of(module)]:
        totals = {name: sum(getattr(usage, name) for usage in spent) for name in asdict(spent[0])}
        board.log_metrics({f"usage/{name}": total for name, total in totals.items()}, step)


def _log_summary(board: TensorBoardLogger, module: torch.nn.Module, step: int) -> None:
    if sentences := [backend.summary() for backend in backends_of(module)]:
        board.experiment.add_text("backend", "\n\n".join(dict.fromkeys(sentences)), step)


def _log_predictions(board: TensorBoardLogger, module: Any, stage: str, step: int) -> None:
    if stage in getattr(module, "_latest", ()):
        predicted, true = (values.numpy() for values in module._latest[stage])
        figure = _plot_predictions(predicted, true, module._target_names(true.shape[1]))
        board.experiment.add_figure(f"predicted_against_true/{stage}", figure, step, close=False)


def _layer_of(name: str) -> str:
    """Shorten ``network.convs.0.lin.weight`` to ``convs.0``."""
    parts = name.removeprefix("network.").split(".")
    return ".".join(parts[: 2 if len(parts) > 1 and parts[1].isdigit() else 1])


def _is_conv(part: torch.nn.Module) -> bool:
    return type(part).__name__.endswith("Conv")


def _is_watched(part: torch.nn.Module) -> bool:
    return _is_conv(part) or hasattr(part, "circuit_figures")


class _Call(NamedTuple):
    layer: Any
    args: tuple
    kwargs: dict[str, Any]


def _layer_calls(module: lightning.LightningModule, batch: Data) -> dict[str, _Call]:
    """Run the model once, leaving training undisturbed, and return each watched layer's call."""
    calls: dict[str, _Call] = {}

    def record(name: str, layer: Any, args: tuple, kwargs: dict[str, Any]) -> None:
        calls[name.removeprefix("network.")] = _Call(layer, args, kwargs)

    with ExitStack() as stack, torch.no_grad(), torch.random.fork_rng(devices=[]):
        stack.enter_context(simulated_exactly(module))
        stack.enter_context(evaluating(module))
        for name, part in module.named_modules():
            if _is_watched(part):
                hook = part.register_forward_pre_hook(partial(record, name), with_kwargs=True)
                stack.enter_context(hook)
        module(batch)
    return calls


def _circuit_figures(
    name: str, layer: Any, args: tuple, kwargs: dict[str, Any], final: bool
) -> dict[str, float]:
    """Return the layer's scalars as ``group/layer/rest``, since TensorBoard groups by prefix."""
    with torch.no_grad(), torch.random.fork_rng(devices=[]), simulated_exactly(layer):
        figures = layer.circuit_figures(args, kwargs, final)
    parts = ((key.partition("/"), value) for key, value in figures.items())
    return {f"{group}/{name}{slash}{rest}": value for (group, slash, rest), value in parts}


def _log_response(board: TensorBoardLogger, name: str, layer: Any, step: int) -> None:
    eigenvalues = torch.linspace(-1, 1, 101)
    figure = _plot_response(
        eigenvalues.numpy(), layer.filter_response(eigenvalues).numpy(force=True)
    )
    board.experiment.add_figure(f"filter/{name}", figure, step, close=False)


def _log_embedding(board: TensorBoardLogger, features: Any, labels: Any, step: int) -> None:
    features = (features.to_dense() if is_sparse(features) else features).real
    named = isinstance(labels, Tensor) and labels.shape == features.shape[:1]
    metadata = labels[:_MOST_EMBEDDED_NODES].tolist() if named else None
    # The writer prints a complaint if a resumed run logs the same step again.
    if not any(Path(board.log_dir).glob(f"{step:05d}/nodes")):
        features = features[:_MOST_EMBEDDED_NODES].float()
        board.experiment.add_embedding(features, metadata, global_step=step, tag="nodes")
