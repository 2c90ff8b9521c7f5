"""The gradient methods: an epoch on the inputs of Chen et al., and memory as depth grows."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from measure import DATA, Peak, alone, chosen_device, medians, parse_with_device, table, timed
from torch_geometric.utils import from_scipy_sparse_matrix

from qgnn.circuits import RingAnsatz
from qgnn.nn import QGCLConv
from qgnn.sim import simulate

TRAIN_NODES = 140


def epochs() -> Iterator[tuple[Any, ...]]:
    folder = DATA / "qgcn-paper"
    edges, weights = from_scipy_sparse_matrix(sp.load_npz(folder / "adj.npz").T)
    x, y = (torch.from_numpy(np.load(folder / f"{n}.npy")) for n in ("middle_layer", "labels"))
    *inputs, y = (
        each.to(chosen_device()) for each in (x.float(), edges, weights.float(), y.long())
    )

    def epoch(**options: Any) -> Any:
        layer = QGCLConv(16, 7, readout="probability", normalize=False, **options).to(
            chosen_device()
        )
        optimizer = torch.optim.Adam(layer.parameters())

        def step() -> None:
            optimizer.zero_grad()
            out = layer(*inputs)[:TRAIN_NODES]
            torch.nn.functional.cross_entropy(out, y[:TRAIN_NODES]).backward()
            optimizer.step()

        return step

    steps = {name: epoch(diff_method=name) for name in ("backprop", "adjoint", "parameter-shift")}
    steps["parameter-shift, a million shots"] = epoch(shots=10**6, encoding="permutation")
    times = medians(steps, 8)
    return ((name, 1e3 * seconds, seconds / times["backprop"]) for name, seconds in times.items())


def deep_circuit(method: str, blocks: int) -> tuple[float, float]:
    ansatz, states = (
        RingAnsatz(11, blocks).to(chosen_device()),
        torch.randn(1024, 2048).to(chosen_device()),
    )
    peak = Peak()
    _, seconds = timed(lambda: simulate(ansatz, states, diff_method=method).sum().backward())
    return seconds, peak.added


if __name__ == "__main__":
    parse_with_device(argparse.ArgumentParser(description=__doc__))
    table("One epoch, 10 blocks", ("method", "ms", "× backprop"), epochs())
    cases = [(method, blocks) for method in ("backprop", "adjoint") for blocks in (2, 10, 40)]
    rows = ((*case, *alone(deep_circuit, *case)) for case in cases)
    table("1,024 states of 11 qubits", ("method", "blocks", "seconds", "added GB"), rows)
