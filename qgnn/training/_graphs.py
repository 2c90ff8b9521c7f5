"""Train any graph network to predict the classes or the numbers of whole graphs."""

from typing import Any

import torch
from torch import Tensor
from torch_geometric.data import Data
from torch_geometric.utils import scatter

from qgnn._support.checks import check_choice
from qgnn._support.messages import Message
from qgnn._support.warnings import warn
from qgnn.data._targets import CLASSIFICATION, REGRESSION
from qgnn.training._contract import graph_count
from qgnn.training._supervised import SupervisedTask


class GraphPredictor(SupervisedTask):
    """Trains any graph network on whole graphs, for whichever kind of target the data holds.

    It acts as a :class:`GraphClassifier` if the targets are classes or binary labels, and as a
    :class:`GraphRegressor` if they are numbers, so one config serves any file. Give the network as
    many outputs as the DataModule's ``num_outputs``. The optimiser is Adam.

    Args:
        network: A module that maps ``(x, edge_index)`` to ``[nodes, outputs]``. The data's
            ``edge_weight``, ``edge_attr``, ``batch`` and ``num_graphs`` are passed too if its
            ``forward`` has arguments of those names.
        lr: The learning rate.
        weight_decay: The L2 penalty on classical weights. Circuit angles get none.
        angle_lr: The learning rate of circuit angles, or a list with one rate for each ansatz. The
            default is ``lr``.
        pooling: How the outputs of a graph's nodes are combined: ``"mean"``, ``"sum"`` or
            ``"max"``. Pass None if the network takes ``batch`` and returns ``[graphs, outputs]``.
        schedule: ``"constant"``, or ``"cosine"`` to lower all rates to zero by the last epoch.

    >>> from qgnn.data import GraphDataModule
    >>> from qgnn.nn import QGCN
    >>> from qgnn.training import Trainer
    >>> edge = torch.tensor([[0, 1], [1, 0]])
    >>> graphs = [Data(torch.rand(2, 3), edge, y=torch.rand(1)) for _ in range(6)]
    >>> data = GraphDataModule(graphs, folds=3)
    >>> model = GraphPredictor(QGCN(data.num_features, 3, data.num_outputs))
    >>> trainer = Trainer(max_epochs=1, logger=False)
    >>> trainer.fit(model, data)
    >>> sorted(trainer.test(model, data, verbose=False)[0])
    ['test_loss', 'test_mae', 'test_rmse']
    """

    _of = "Graph"
    _task: str | None = None

    def __init__(
        self,
        network: torch.nn.Module,
        lr: float = 0.01,
        weight_decay: float = 0.0,
        angle_lr: float | list[float] | None = None,
        *,
        pooling: str | None = "mean",
        schedule: str = "constant",
    ) -> None:
        super().__init__(network, lr, weight_decay, angle_lr, schedule=schedule)
        self.save_hyperparameters(logger=False, ignore=["network"])
        check_choice("pooling", pooling, ("mean", "sum", "max", None))
        self.pooling = pooling

    def forward(self, data: Data) -> Tensor:
        """Return logits, or numbers in the targets' units, as ``[graphs, outputs]``."""
        outputs = self._network_outputs(data, pools=self.pooling is None)
        if self.pooling is not None:
            one_graph = outputs.new_zeros(len(outputs), dtype=torch.long)
            graph_of_node = one_graph if data.batch is None else data.batch
            outputs = scatter(outputs, graph_of_node, 0, graph_count(data), self.pooling)
        return self._in_units(outputs)

    def predict_step(self, batch: Data) -> Tensor:
        """Return probabilities, or numbers in the targets' units, as ``[graphs, outputs]``.

        A molecule that could not be parsed keeps its row, which is filled with NaN.
        """
        outputs = super().predict_step(batch)
        if "is_invalid" in batch:
            outputs = outputs.masked_fill(batch.is_invalid[:, None].bool(), torch.nan)
        return outputs

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        pooling = checkpoint.get("hyper_parameters", {}).get("pooling", self.pooling)
        if pooling != self.pooling:
            warn(
                Message(
                    "The checkpoint was trained with another pooling than this model's, so the "
                    "outputs will differ. Pass `pooling={!r}`.",
                    pooling,
                )
            )

    def _samples(self, batch: Data, stage: str) -> tuple[Tensor, Tensor]:
        every = torch.arange(graph_count(batch), device=batch.y.device)
        return every, every


class GraphClassifier(GraphPredictor):
    """Trains any graph network to predict the class of each graph.

    The loss is the cross-entropy, and the task logs ``{train,val,test}_{loss,acc}``. Each graph's
    ``y`` is either one class, counted from 0, or several binary labels with NaN for missing values.
    For binary labels the network needs one output for each label, and their mean ROC AUC is logged
    too, as ``val_auc`` and ``test_auc``.

    The arguments are those of :class:`GraphPredictor`.
    """

    _task = CLASSIFICATION


class GraphRegressor(GraphPredictor):
    """Trains any graph network to predict one or several numbers for each graph.

    Each graph's ``y`` holds its targets, with NaN for missing values, and the network needs one
    output for each target. The loss is the mean squared error. The network learns each target
    standardised by the training graphs' mean and standard deviation. Predictions, and the logged
    ``{train,val,test}_{rmse,mae}``, are converted back to the targets' original units.

    The arguments are those of :class:`GraphPredictor`.
    """

    _task = REGRESSION
