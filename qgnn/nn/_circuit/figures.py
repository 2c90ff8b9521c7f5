"""The numbers that TensorBoard shows about one call of a circuit layer."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from qgnn.circuits import Resources
from qgnn.nn._circuit.traced import TracedCircuit, circuits_of


def figures_of(outputs: Tensor, counted: TracedCircuit | None) -> dict[str, float]:
    """Return the spread of the ``outputs`` over their rows, and the resources of any circuit."""
    figures = {"output_spread": float(outputs.std(0).mean())} if len(outputs) > 1 else {}
    return figures if counted is None else figures | resource_figures(counted.resources())


def resource_figures(resources: Resources) -> dict[str, float]:
    return {f"resources/{key}": value for key, value in asdict(resources).items()}


def qnode_figures(
    layer: torch.nn.Module, args: tuple, kwargs: dict[str, Any], final: bool
) -> dict[str, float]:
    """Return the figures of a layer that is called as PennyLane's ``TorchLayer`` is."""
    (inputs,) = *args, *kwargs.values()
    rows = inputs.reshape(-1, inputs.shape[-1])
    counted = circuits_of(layer, inputs)[""] if final and len(rows) else None
    # A QNode that is written for one row may not take a batch.
    return figures_of(layer(rows) if inputs.dim() > 1 else rows[:0], counted)
