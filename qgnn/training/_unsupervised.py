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
from qgnn._support.warnings import ConvergenceWarning, warn
from qgnn.backends._rehearsal import active
from qgnn.nn import QSC
from qgnn.training._checkpoints import ResumableModule
from qgnn.training._optimizers import OwnSteps


class _SelfOptimising(ResumableModule):
    """A task without labels or held-out data, whose validation is its test."""

    _optimises_itself = True

    def setup(self, stage: str) -> None:
        super().setup(stage)
        trainer: Any = self.trainer
        tuning = LearningRateFinder | BatchSizeFinder | StochasticWeightAveraging
        senseless = {
            "several processes": trainer.world_size > 1,
            "gradient_clip_val": trainer.gradient_clip_val,
            "accumulate_grad_batches": trainer.accumulate_grad_batches > 1,
            **{
                type(callback).__name__: isinstance(callback, tuning)
                for callback in trainer.callbacks
            },
        }
        if stage == "fit" and any(senseless.values()):
            raise ValueError(
                f"A {type(self).__name__} takes its own steps on the whole graph, so it has no use "
                f"for {' or '.join(filter(senseless.get, senseless))}. Fit it without."
            )

    def validation_step(self, batch: Data) -> None:
        # A training step has just logged the same figures.
        if self.trainer.state.fn != "fit":
            self.test_step(batch)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return OwnSteps()


class VariationalTask(_SelfOptimising):
    """Trains a solver, and logs its ``energy``, ``orthogonality`` and ``residual`` for each epoch.

    Training stops once it has converged. The optimiser starts afresh in each epoch, so that the
    angles are all that a checkpoint needs.

    Args:
        solver: A ``VariationalEigenmap``, ``GraphVQE`` or ``VQLLE``.
        steps_per_epoch: Steps of the solver's own optimiser.
        lr, tol: As in the solver's ``fit``.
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
                "mitigate it.",
                ConvergenceWarning,
            )
        elif not self.solver.converged:
            warn(
                f"The solver has not converged: its largest residual is "
                f"{self.solver.diagnostics()['residual']:.1e}. Raise max_epochs or "
                "steps_per_epoch.",
                ConvergenceWarning,
            )


class ClusteringTask(_SelfOptimising):
    """Clusters the data once, and logs the result, the counts and the climb.

    If the data has labels, the adjusted Rand index is logged as ``ari``.
    """

    _monitor = "objective", "max"

    def __init__(self, clusterer: QSC) -> None:
        super().__init__()
        self.clusterer = clusterer

    def forward(self, data: Data) -> Tensor:
        return self.clusterer(data)

    def training_step(self, batch: Data) -> None:
        self.test_step(batch)
        self.trainer.should_stop = True

    def test_step(self, batch: Data) -> None:
        result = self.clusterer.run(batch)
        names = (
            "n_clusters",
            "threshold",
            "success_probability",
            "objective",
            "qubits",
            "oracle_calls",
        )
        scores = {name: float(getattr(result, name)) for name in names}
        if batch.y is not None and not batch.y.is_floating_point():
            scores["ari"] = adjusted_rand_score(batch.y.cpu(), result.labels)
        self.log_dict(scores, batch_size=1)
        for logger in () if active() else self.loggers:
            for step, objective in enumerate(result.history):
                logger.log_metrics({"climb/objective": objective}, step)
            for step, (threshold, count) in enumerate(result.counts.items()):
                logger.log_metrics({"counting/threshold": threshold, "counting/count": count}, step)
