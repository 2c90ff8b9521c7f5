"""Forward plus backward as a multiple of GCNConv of the same width, on one graph and on batches."""

import argparse
from collections.abc import Callable
from itertools import cycle
from typing import Any

import torch
from measure import chosen_device, medians, parse_with_device, table
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import GCNConv

from qgnn.data import load_dataset, load_graphs
from qgnn.nn import QGCLConv

WIDTHS = 16, 64, 256


def step_of(layer: torch.nn.Module, graphs: list[Data], width: int) -> Callable[[], Any]:
    layer.to(chosen_device())
    features = (
        torch.randn(g.num_nodes, width).to(chosen_device()).requires_grad_() for g in graphs
    )
    inputs = cycle(
        [(x, g.edge_index.to(chosen_device())) for x, g in zip(features, graphs, strict=True)]
    )

    def step() -> Any:
        x, edges = next(inputs)
        return torch.autograd.grad(layer(x, edges).square().sum(), [x, *layer.parameters()])

    step()
    return step


def ratios(name: str, graphs: list[Data], cached: bool, **options: Any) -> tuple[Any, ...]:
    cells = []
    for width in WIDTHS:
        layers = {
            "quantum": QGCLConv(width, width, **options),
            "classical": GCNConv(width, width, cached=cached),
        }
        times = medians({key: step_of(layer, graphs, width) for key, layer in layers.items()}, 2)
        cells.append(
            f"{times['quantum'] / times['classical']:.2f} ({1e3 * times['quantum']:.2g} ms)"
        )
    return name, *cells


if __name__ == "__main__":
    parse_with_device(argparse.ArgumentParser(description=__doc__))
    torch.manual_seed(0)
    cora, loader = [load_dataset("cora")], DataLoader(load_graphs("MUTAG"), 32, shuffle=True)
    batches = [batch for _ in range(3) for batch in loader]
    rows = (
        ratios(f"{name}, {ansatz}", graphs, cached, ansatz=ansatz)
        for ansatz in ("ring", "auto")
        for name, graphs, cached in (("Cora", cora, True), ("MUTAG batches", batches, False))
    )
    table("× GCNConv, which is cached on Cora", ("graph", *map(str, WIDTHS)), rows)
