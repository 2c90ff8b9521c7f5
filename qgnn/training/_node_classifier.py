"""Train any graph network to label nodes."""

import torch
import torchquantum as tq
from torch import Tensor
from torch_geometric.data import Data

from qgnn._checks import check_range
from qgnn.training._checkpoints import ResumableModule


class NodeClassifier(ResumableModule):
    """Cross-entropy on the masked nodes, with Adam. Logs ``{train,val,test}_{loss,acc}``.

    Args:
        network: Maps ``(x, edge_index)``, and ``edge_weight`` if there is one, to logits.
        lr: The learning rate.
        weight_decay: Applies to classical weights. An angle of zero is no simpler than another.
        angle_lr: The learning rate of circuit angles, if it differs.
    """

    def __init__(
        self,
        network: torch.nn.Module,
        lr: float = 0.01,
        weight_decay: float = 5e-4,
        angle_lr: float | None = None,
    ) -> None:
        super().__init__()
        self.save_hyperparameters(logger=False, ignore=["network"])
        self.network = network
        self.lr, self.weight_decay = lr, weight_decay
        self.angle_lr = lr if angle_lr is None else angle_lr
        for name in ("lr", "weight_decay", "angle_lr"):
            check_range(name, getattr(self, name))

    def forward(self, data: Data) -> Tensor:
        graph = data.edge_index if "edge_index" in data else data.adj_t
        weights = () if data.edge_weight is None else (data.edge_weight,)
        return self.network(data.x.to(self.dtype), graph, *weights)

    def training_step(self, batch: Data) -> Tensor:
        return self._score(batch, "train")

    def validation_step(self, batch: Data) -> None:
        self._score(batch, "val")

    def test_step(self, batch: Data) -> None:
        self._score(batch, "test")

    def predict_step(self, batch: Data) -> Tensor:
        """Return class probabilities ``[N, classes]``."""
        return self(batch).softmax(-1)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return adam(self.network, self.lr, self.weight_decay, self.angle_lr)

    def _score(self, batch: Data, stage: str) -> Tensor:
        mask = batch[f"{stage}_mask"]
        logits, labels = self(batch)[mask], batch.y[mask]
        if labels.min() < 0 or labels.max() >= logits.shape[1]:
            raise ValueError(
                f"The {stage} labels run from {int(labels.min())} to {int(labels.max())}, but the "
                f"network has {logits.shape[1]} outputs. Give it one for each class, from 0."
            )
        loss = torch.nn.functional.cross_entropy(logits, labels)
        if not loss.isfinite():
            raise FloatingPointError(f"The {stage} loss is {loss.item()}. Lower the learning rate.")
        scores = {
            f"{stage}_loss": loss,
            f"{stage}_acc": (logits.argmax(1) == labels).float().mean(),
        }
        self.log_dict(scores, on_step=False, on_epoch=True, batch_size=len(labels), sync_dist=True)
        return loss


def angles_of(module: torch.nn.Module) -> dict[str, torch.nn.Parameter]:
    """Return the parameters of every TorchQuantum module within ``module``, by name."""
    circuits = (part for part in module.modules() if isinstance(part, tq.QuantumModule))
    angles = {parameter for circuit in circuits for parameter in circuit.parameters()}
    return {name: parameter for name, parameter in module.named_parameters() if parameter in angles}


def adam(
    network: torch.nn.Module, lr: float, weight_decay: float, angle_lr: float
) -> torch.optim.Adam:
    angles = angles_of(network)
    classical = [value for name, value in network.named_parameters() if name not in angles]
    groups = [
        {"params": [value for value in classical if value.dim()], "weight_decay": weight_decay},
        {"params": [value for value in classical if not value.dim()]},
        {"params": list(angles.values()), "lr": angle_lr},
    ]
    return torch.optim.Adam([group for group in groups if group["params"]], lr=lr)
