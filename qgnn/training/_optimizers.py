"""Optimisers for the LightningModules."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
import torchquantum as tq


def angles_of(module: torch.nn.Module) -> dict[str, torch.nn.Parameter]:
    """Return the parameters of every TorchQuantum module within ``module``, by name."""
    angles = {parameter for ansatz in _ansatze_of(module) for parameter in ansatz.parameters()}
    return {name: parameter for name, parameter in module.named_parameters() if parameter in angles}


def adam(
    network: torch.nn.Module,
    lr: float,
    weight_decay: float,
    angle_lr: float | Sequence[float],
    filter_lr: float | None = None,
) -> torch.optim.Adam:
    angles = angles_of(network)
    rated: list[tuple[list[torch.nn.Parameter], Any]] = [(list(angles.values()), angle_lr)]
    if isinstance(angle_lr, Sequence):
        ansatze = [list(ansatz.parameters()) for ansatz in _ansatze_of(network)]
        if len(ansatze) != len(angle_lr):
            raise ValueError(
                f"angle_lr has {len(angle_lr)} rates, but the network has {len(ansatze)} ansätze. "
                "Pass one rate for each, or a single number."
            )
        rated = list(zip(ansatze, angle_lr, strict=True))
    others = {
        name: parameter for name, parameter in network.named_parameters() if name not in angles
    }
    filters = [others.pop(name) for name in list(others) if name.rpartition(".")[2] == "powers"]
    rated.append((filters, lr if filter_lr is None else filter_lr))
    classical = list(others.values())
    groups: list[dict[str, Any]] = [
        {"params": [value for value in classical if value.dim()], "weight_decay": weight_decay},
        {"params": [value for value in classical if not value.dim()]},
        *({"params": values, "lr": rate} for values, rate in rated),
    ]
    return torch.optim.Adam([group for group in groups if group["params"]], lr=lr)


def _ansatze_of(module: torch.nn.Module) -> list[tq.QuantumModule]:
    if isinstance(module, tq.QuantumModule):
        return [module]
    return list(dict.fromkeys(ansatz for part in module.children() for ansatz in _ansatze_of(part)))


class OwnSteps(torch.optim.Optimizer):
    """Stands in for a module that optimises itself, since Lightning counts optimiser steps."""

    def __init__(self) -> None:
        super().__init__([{"params": []}], {"lr": 0.0})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None
