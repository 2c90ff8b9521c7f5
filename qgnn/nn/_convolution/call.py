"""One call of a graph convolution, with everything that any route to its answer needs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
import torchquantum as tq
from torch import Tensor

from qgnn._support.autograd import lasting
from qgnn._support.caches import cached
from qgnn._support.sparse import as_dense
from qgnn.backends._bases import ComputationalBasis
from qgnn.backends._programs import program_of
from qgnn.backends._request import Request
from qgnn.nn._convolution.operator import GraphOperator
from qgnn.nn._convolution.outcomes import Outcomes
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._tracing.trace import describe


class Readout(Protocol):
    """The layer's arithmetic on each node's outcomes, in two forms that agree."""

    def of_probabilities(self, probabilities: Tensor) -> Tensor: ...

    def of_amplitudes(self, amplitudes: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Convolution:
    """Encode ``x`` and ``reference``, apply ``graph`` and ``ansatz``, and measure ``outcomes``.

    Attributes:
        batch: Each node's graph. Every graph is a separate circuit.
        per_node: Apply ``graph`` classically, and encode each node's row in a separate circuit.
        nodes: The rows that are wanted, or None for all.
        earlier: The layers before this one in the same circuit, which left ``x`` unmeasured. None
            outside a stack.
        amplification: The rounds of amplitude amplification on the whole circuit.
    """

    x: Tensor
    reference: float
    graph: GraphOperator
    ansatz: tq.QuantumModule
    outcomes: Outcomes
    diff_method: str = "auto"
    full_register: bool = False
    batch: Tensor | None = None
    per_node: bool = False
    nodes: Tensor | None = None
    earlier: "Sequence[Convolution] | None" = None
    amplification: int = 0

    @property
    def layers(self) -> list["Convolution"]:
        return [*(self.earlier or ()), self]

    def circuit(self) -> Circuit:
        return describe(self.ansatz, self.outcomes.n_wires)

    def ansatz_request(self, name: str) -> Request:
        """Return the request for the feature register alone, which still lacks its inputs."""
        kept, n_wires = self.outcomes.kept, self.outcomes.n_wires
        return Request(
            name,
            program_of(self.circuit()),
            range(kept),
            ComputationalBasis(kept),
            selected=dict.fromkeys(range(kept, n_wires if self.outcomes.postselect else 0), 0),
            diff_method=self.diff_method,
            remedy="Use fewer channels",
        )

    def features(self) -> Tensor:
        """Append the reference to ``x``. If ``x`` fills the register, add it to the last column."""
        x, reference = as_dense(self.x), self.reference
        if not reference:
            return x
        if x.shape[-1] < 2**self.outcomes.n_wires:
            return torch.nn.functional.pad(x, (0, 1), value=reference)
        return x + _in_last_column(reference, x.shape[-1], x.dtype, x.device)

    def wanted(self, rows: Tensor) -> Tensor:
        return rows if self.nodes is None else rows[..., self.nodes, :]

    def graph_of_rows(self) -> Tensor:
        """Return the graph of each row of ``x``, whose leading dimensions also count as graphs."""
        num_nodes, batch, device = self.x.shape[-2], self.batch, self.x.device
        if batch is None:
            batch = torch.zeros(num_nodes, dtype=torch.long, device=device)
        is_valid = batch.shape == (num_nodes,) and batch.dtype == torch.long
        if not (is_valid and (batch >= 0).all() and (batch.diff() >= 0).all()):
            raise ValueError(
                f"batch must hold an ascending graph number for each of the {num_nodes} nodes, as "
                "PyG's DataLoader makes it."
            )
        count = int(batch[-1]) + 1 if num_nodes else 0
        copies = torch.arange(self.x.shape[:-2].numel(), device=device)
        return (batch + count * copies[:, None]).flatten()


@cached(16)
def _in_last_column(value: float, width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    with lasting():
        last = torch.full((1,), value, dtype=dtype, device=device)
        return torch.nn.functional.pad(last, (width - 1, 0))
