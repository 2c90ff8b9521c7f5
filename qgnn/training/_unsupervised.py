"""Run the variational solvers and the clustering under Lightning."""

import warnings
from typing import Any

import torch
from lightning.pytorch.callbacks import (
    BatchSizeFinder,
    LearningRateFinder,
    StochasticWeightAveraging,
)
from sklearn.metrics import adjusted_rand_score
from torch import Tensor
from torch_geometric.data import Data

from qgnn._support.checks import check_count
from qgnn._support.messages import Message
from qgnn._support.warnings import ConvergenceWarning, warn
from qgnn.backends._rehearsal import active
from qgnn.nn import QSC
from qgnn.training._checkpoints import ResumableModule
from qgnn.training._optimizers import PlaceholderOptimizer

_TUNERS = LearningRateFinder, BatchSizeFinder, StochasticWeightAveraging
_LOGGED = "n_clusters", "threshold", "success_probability", "objective", "qubits", "oracle_calls"


class _SelfOptimising(ResumableModule):
    """A task whose method optimises itself. With no held-out data, validation and test agree."""

    _optimises_itself = True

    def setup(self, stage: str) -> None:
        super().setup(stage)
        trainer: Any = self.trainer
        is_used = {
            "several processes": trainer.world_size > 1,
            "gradient_clip_val": trainer.gradient_clip_val,
            "accumulate_grad_batches": trainer.accumulate_grad_batches > 1,
        }
        unsupported = [name for name, used in is_used.items() if used]
        unsupported += [type(c).__name__ for c in trainer.callbacks if isinstance(c, _TUNERS)]
        if stage == "fit" and unsupported:
            raise ValueError(
                f"A {type(self).__name__} runs its method's optimiser on the whole graph, so it "
                f"cannot use {' or '.join(unsupported)}. Remove that from the Trainer."
            )

    def validation_step(self, batch: Data) -> None:
        # A training step has just logged the same figures.
        if self.trainer.state.fn != "fit":
            self.test_step(batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return PlaceholderOptimizer()


class VariationalTask(_SelfOptimising):
    """Fits a variational eigensolver under Lightning, which adds logs and checkpoints.

    Each epoch calls the solver's ``fit`` for a number of steps, and logs three diagnostics:
    ``energy``, the mean expectation value; ``orthogonality``, the largest overlap between two of
    the vectors; and ``residual``, the largest ‖Mv - λv‖ for the solver's matrix M. Training stops
    once the solver has converged. The solver's optimiser starts afresh in each epoch, so a
    checkpoint needs only the angles.

    Args:
        solver: A :class:`~qgnn.nn.VariationalEigenmap`, :class:`~qgnn.nn.GraphVQE` or
            :class:`~qgnn.nn.VQLLE`.
        steps_per_epoch: The most steps that the solver's optimiser takes in one epoch.
        lr: The step size of that optimiser, as in the solver's ``fit``.
        tol: The largest residual that counts as converged, as in the solver's ``fit``.

    >>> from qgnn.data import UnlabelledDataModule
    >>> from qgnn.nn import VariationalEigenmap
    >>> from qgnn.training import Trainer
    >>> data = UnlabelledDataModule("karate")
    >>> task = VariationalTask(VariationalEigenmap(data.data, 2))
    >>> Trainer(logger=False).fit(task, data)
    >>> task().shape
    torch.Size([34, 2])
    """

    _monitor = "residual", "min"

    def __init__(
        self,
        solver: torch.nn.Module,
        steps_per_epoch: int = 100,
        lr: float | None = None,
        tol: float | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False, ignore=["solver"])
        check_count("steps_per_epoch", steps_per_epoch)
        self.solver: Any = solver
        self.steps_per_epoch, self.lr, self.tol = steps_per_epoch, lr, tol

    def forward(self, data: Data | None = None) -> Tensor:
        """Return the solver's vectors ``[N, k]``. The solver already holds its graph or points."""
        return self.solver()

    def training_step(self, batch: Data) -> None:
        restarts = 1 if self.current_epoch else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            self.solver.fit(
                self.steps_per_epoch, lr=self.lr, tol=self.tol, restarts=restarts, progress=False
            )
        self.test_step(batch)
        self.trainer.should_stop |= self.solver.converged or self._is_too_noisy

    def test_step(self, batch: Data) -> None:
        self.log_dict(self.solver.diagnostics(), batch_size=1)

    @property
    def _is_too_noisy(self) -> bool:
        return getattr(self.solver, "_is_too_noisy", False)

    def on_train_end(self) -> None:
        if self._is_too_noisy:
            warn(
                "The solver has stopped, since noise keeps it from converging. Lower the noise, or "
                "use error mitigation.",
                ConvergenceWarning,
            )
        elif not self.solver.converged:
            warn(
                "The solver has not converged: its largest residual is "
                f"{self.solver.diagnostics()['residual']:.1e}. "
                + Message("Raise `max_epochs` or `steps_per_epoch`."),
                ConvergenceWarning,
            )


class ClusteringTask(_SelfOptimising):
    """Runs quantum spectral clustering under Lightning, which adds logs and checkpoints.

    A fit clusters the data once, and stops. It logs the result's ``n_clusters``, ``threshold``,
    ``success_probability``, ``objective``, ``qubits`` and ``oracle_calls``. If the data has
    classes, it logs the adjusted Rand index against them as ``ari``.

    TensorBoard also gets the objective during hill climbing (``climb/objective``), and each
    threshold that was tried with the number of eigenvalues below it (``counting/threshold`` and
    ``counting/count``).

    Args:
        clusterer: The :class:`~qgnn.nn.QSC` to run.
    """

    _monitor = "objective", "max"

    def __init__(self, clusterer: QSC) -> None:
        super().__init__()
        self.clusterer = clusterer

    def forward(self, data: Data) -> Tensor:
        """Return the cluster of each node or point ``[N]``."""
        return self.clusterer(data)

    def _apply_batch_transfer_handler(
        self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0
    ) -> Any:
        """The clustering computes on the CPU, so its data stays there, in its own precision."""
        return super()._apply_batch_transfer_handler(batch, torch.device("cpu"), dataloader_idx)

    def training_step(self, batch: Data) -> None:
        self.test_step(batch)
        self.trainer.should_stop = True

    def test_step(self, batch: Data) -> None:
        result = self.clusterer.run(batch)
        scores = {name: float(getattr(result, name)) for name in _LOGGED}
        if batch.y is not None and not batch.y.is_floating_point():
            scores["ari"] = adjusted_rand_score(batch.y.cpu(), result.labels)
        self.log_dict(scores, batch_size=1)
        if active():
            # A quote leaves no logs.
            return
        for logger in self.loggers:
            for step, objective in enumerate(result.history):
                logger.log_metrics({"climb/objective": objective}, step)
            for step, (threshold, count) in enumerate(result.counts.items()):
                logger.log_metrics({"counting/threshold": threshold, "counting/count": count}, step)
