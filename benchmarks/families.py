"""Three kinds of circuit with an angle in each row, written once in TorchQuantum's idiom.

Each takes inputs ``x`` [rows, wires] and weights of its own shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
import torchquantum as tq


def reuploading(qdev: Any, x: Any, weights: Any) -> None:
    n = qdev.n_wires
    for layer in range(len(weights)):
        for wire in range(n):
            qdev.ry(wire, params=x[:, wire])
            qdev.rz(wire, params=weights[layer, wire, 0])
            qdev.ry(wire, params=weights[layer, wire, 1])
        for wire in range(n):
            qdev.cnot([wire, (wire + 1) % n])


def weighted_qaoa(qdev: Any, x: Any, weights: Any) -> None:
    """Each row is a ring with edge weights of its own."""
    n = qdev.n_wires
    for wire in range(n):
        qdev.h(wire)
    for layer in range(len(weights)):
        angles = x * weights[layer, 0]
        for wire in range(n):
            qdev.rzz([wire, (wire + 1) % n], params=angles[:, wire])
        for wire in range(n):
            qdev.rx(wire, params=weights[layer, 1])


def encoder_and_layers(qdev: Any, x: Any, weights: Any) -> None:
    """The gates of ``EncoderAndLayers``, for the other libraries."""
    n = qdev.n_wires
    for wire in range(n):
        qdev.ry(wire, params=x[:, wire])
    for block in range(len(weights)):
        for wire in range(n):
            qdev.u3(wire, params=weights[block, 0, wire])
        for wire in range(n):
            qdev.cu3([wire, (wire + 1) % n], params=weights[block, 1, wire])


class EncoderAndLayers(tq.QuantumModule):
    """TorchQuantum's own ``GeneralEncoder``, then blocks of U3 and a ring of controlled U3."""

    def __init__(self, weights: torch.Tensor) -> None:
        super().__init__()
        n = weights.shape[2]
        gates = [{"input_idx": [wire], "func": "ry", "wires": [wire]} for wire in range(n)]
        self.encoder = tq.GeneralEncoder(gates)
        self.layers = tq.U3CU3Layer0({"n_wires": n, "n_blocks": len(weights)})
        for parameter, values in zip(
            self.parameters(), weights.detach().view(-1, 1, 3), strict=True
        ):
            parameter.data.copy_(values)

    def forward(self, qdev: tq.QuantumDevice, x: torch.Tensor) -> None:
        self.encoder(qdev, x)
        self.layers(qdev)


class Family(NamedTuple):
    """``reach`` is 1 to measure Z on each wire, and 2 for ZZ on each pair of neighbours."""

    circuit: Callable[..., None]
    shape: Callable[[int], tuple[int, ...]]
    reach: int = 1
    module: Callable[[torch.Tensor], tq.QuantumModule] | None = None

    def measured(self, n: int) -> list[list[int]]:
        return [[(wire + step) % n for step in range(self.reach)] for wire in range(n)]


FAMILIES = {
    "re-uploading": Family(reuploading, lambda n: (3, n, 2)),
    "encoder and U3": Family(encoder_and_layers, lambda n: (2, 2, n, 3), module=EncoderAndLayers),
    "weighted QAOA": Family(weighted_qaoa, lambda n: (3, 2), reach=2),
}
