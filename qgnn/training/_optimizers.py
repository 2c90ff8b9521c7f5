"""Optimisers for the LightningModules."""

from collections.abc import Callable
from typing import Any

import torch
import torchquantum as tq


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
    groups: list[dict[str, Any]] = [
        {"params": [value for value in classical if value.dim()], "weight_decay": weight_decay},
        {"params": [value for value in classical if not value.dim()]},
        {"params": list(angles.values()), "lr": angle_lr},
    ]
    return torch.optim.Adam([group for group in groups if group["params"]], lr=lr)


class OwnSteps(torch.optim.Optimizer):
    """Stands in for a module that optimises itself, since Lightning counts only optimisers' steps."""

    def __init__(self) -> None:
        super().__init__([{"params": []}], {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        return closure() if closure else None
