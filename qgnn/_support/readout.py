"""What the quantum and the classical models of whole graphs share: input checks and readout."""

import torch
from torch import Tensor
from torch_geometric.utils import scatter

from qgnn._support.checks import check_count, check_finite, check_range
from qgnn._support.sparse import as_dense

# About the number of atoms in a small molecule. Dividing by it keeps a sum as large as a mean.
_USUAL_SIZE = 10


class Readout(torch.nn.Module):
    """Pools each graph's nodes by sum, mean and maximum, for a perceptron with one hidden layer."""

    def __init__(
        self, in_channels: int, hidden_channels: int, out_channels: int, dropout: float
    ) -> None:
        super().__init__()
        check_count("hidden_channels", hidden_channels)
        check_count("out_channels", out_channels)
        check_range("dropout", dropout, 0, 1)
        self.dropout = torch.nn.Dropout(dropout)
        self.hidden = torch.nn.Linear(3 * in_channels, hidden_channels)
        self.last = torch.nn.Linear(hidden_channels, out_channels)

    def reset_parameters(self) -> None:
        self.hidden.reset_parameters()
        self.last.reset_parameters()

    def forward(self, x: Tensor, batch: Tensor | None, num_graphs: int | None) -> Tensor:
        batch = torch.zeros(len(x), dtype=torch.long, device=x.device) if batch is None else batch
        total, mean, most = (scatter(x, batch, 0, num_graphs, by) for by in ("sum", "mean", "max"))
        pooled = torch.cat([total / _USUAL_SIZE, mean, most], 1)
        return self.last(torch.nn.functional.silu(self.hidden(self.dropout(pooled))))


def checked_rows(
    name: str, values: Tensor | None, count: int, width: int, dtype: torch.dtype
) -> Tensor:
    """Return features as dense ``[count, width]``. A network built for none ignores them."""
    if not width:
        return torch.zeros(count, 0, dtype=dtype)
    if values is not None:
        values = as_dense(values).to(dtype)
        values = values[:, None] if values.dim() == 1 else values
    if values is None or values.shape != (count, width):
        found = "missing" if values is None else f"of the shape {list(values.shape)}"
        raise ValueError(
            f"{name} is {found}. Pass [{count}, {width}], since the network was built for {width} "
            "feature(s)."
        )
    check_finite(name, values)
    return values
