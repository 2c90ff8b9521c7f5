"""The gradient methods: an epoch on the inputs of Chen et al., and memory as depth grows."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from measure import DATA, Peak, alone, medians, table, timed
from torch_geometric.utils import from_scipy_sparse_matrix

from qgnn.circuits import RingAnsatz
from qgnn.nn import QGCLConv
from qgnn.sim import simulate

TRAIN_NODES = 140


def epochs() -> Iterator[tuple[Any, ...]]:
    folder = DATA / "qgcn-paper"
    edges, weights = from_scipy_sparse_matrix(sp.load_npz(folder / "adj.npz").T)
    x, y = (torch.from_numpy(np.load(folder / f"{n}.npy")) for n in ("middle_layer", "labels"))
    inputs = x.float(), edges, weights.float()

    def epoch(**options: Any) -> Any:
        layer = QGCLConv(16, 7, readout="probability", normalize=False, **options)
        optimizer = torch.optim.Adam(layer.parameters())

        def step() -> None:
            optimizer.zero_grad()
            out = layer(*inputs)[:TRAIN_NODES]
            torch.nn.functional.cross_entropy(out, y[:TRAIN_NODES].long()).backward()
            optimizer.step()

        return step

    steps = {name: epoch(diff_method=name) for name in ("backprop", "adjoint", "parameter-shift")}
    steps["parameter-shift, a million shots"] = epoch(shots=10**6, encoding="permutation")
    times = medians(steps, 8)
    return ((name, 1e3 * seconds, seconds / times["backprop"]) for name, seconds in times.items())


def deep_circuit(method: str, blocks: int) -> tuple[float, float]:
    ansatz, states, peak = RingAnsatz(11, blocks), torch.randn(1024, 2048), Peak()
    _, seconds = timed(lambda: simulate(ansatz, states, diff_method=method).sum().backward())
    return seconds, peak.added


if __name__ == "__main__":
    table("One epoch, 10 blocks", ("method", "ms", "× backprop"), epochs())
    cases = [(method, blocks) for method in ("backprop", "adjoint") for blocks in (2, 10, 40)]
    rows = ((*case, *alone(deep_circuit, *case)) for case in cases)
    table("1,024 states of 11 qubits", ("method", "blocks", "seconds", "added GB"), rows)
