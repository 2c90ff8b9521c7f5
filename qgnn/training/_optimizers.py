"""Optimisers for the LightningModules."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from itertools import islice
from typing import Any

import lightning
import torch
import torchquantum as tq

from qgnn._support.attached import attached_to, is_torch_layer, named_parts, warn_of_other_devices
from qgnn.backends._holders import evaluating, simulated_exactly
from qgnn.nn._circuit.base import UserCircuit


def angles_of(module: torch.nn.Module) -> dict[str, torch.nn.Parameter]:
    """Return the parameters of every TorchQuantum module and circuit layer within ``module``."""
    angles = {parameter for ansatz in _ansatze_of(module) for parameter in _angles_in(ansatz)}
    return {name: parameter for name, parameter in module.named_parameters() if parameter in angles}


def find_angles(task: lightning.LightningModule) -> None:
    """Let each circuit layer trace one training batch, to find the parameters that it uses."""
    warn_of_other_devices(task)
    layers = [part for part in named_parts(task) if isinstance(part, UserCircuit)]
    if not layers or task._trainer is None:
        return
    with ExitStack() as stack, torch.no_grad(), torch.random.fork_rng(devices=[]):
        stack.enter_context(simulated_exactly(task))
        stack.enter_context(evaluating(task))
        for layer in layers:
            layer._is_finding_angles, layer._found_angles = True, {}
            stack.callback(setattr, layer, "_is_finding_angles", False)
        task.trainer.fit_loop.setup_data()
        for batch in islice(task.trainer.train_dataloader or (), 1):
            task(task.trainer.strategy.batch_to_device(batch))


def adam(
    network: torch.nn.Module,
    lr: float,
    weight_decay: float,
    angle_lr: float | Sequence[float],
    filter_lr: float | None = None,
) -> torch.optim.Adam:
    """Return Adam with separate groups for classical weights, angles and filter coefficients."""
    angles = angles_of(network)
    rated: list[tuple[list[torch.nn.Parameter], Any]] = [(list(angles.values()), angle_lr)]
    if isinstance(angle_lr, Sequence):
        # A parameter that several circuits share takes the first one's rate.
        unrated = set(angles.values())
        ansatze = []
        for ansatz in _ansatze_of(network):
            ansatze.append([each for each in _angles_in(ansatz) if each in unrated])
            unrated.difference_update(ansatze[-1])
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


def _angles_in(ansatz: torch.nn.Module) -> list[torch.nn.Parameter]:
    return list(dict.fromkeys([*ansatz.parameters(), *getattr(ansatz, "_found_angles", ())]))


def _ansatze_of(module: torch.nn.Module) -> list[torch.nn.Module]:
    """The QNodes of one PennyLane device count as one, if they use angles that no layer holds."""
    layers = _layers_of(module)
    held = {angles for layer in layers for angles in _angles_in(layer)}
    devices = dict.fromkeys(each for part in module.modules() for each in attached_to(part))
    return [*layers, *(each for each in devices if not held.issuperset(_angles_in(each)))]


def _layers_of(module: torch.nn.Module) -> list[torch.nn.Module]:
    if isinstance(module, tq.QuantumModule | UserCircuit) or is_torch_layer(module):
        return [module]
    return list(dict.fromkeys(layer for part in module.children() for layer in _layers_of(part)))


class PlaceholderOptimizer(torch.optim.Optimizer):
    """Changes no parameter. Lightning counts optimiser steps, so every task needs an optimiser."""

    def __init__(self) -> None:
        super().__init__([{"params": []}], {"lr": 0.0})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None
