"""The control in which the circuits keep their initial weights, and only classical layers train."""

import torchquantum as tq
from lightning import LightningDataModule, LightningModule
from torch.nn import Linear, Module, Parameter

from qgnn._support.messages import plural
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.census import Census
from qgnn.baselines._controls.counts import trained_parameters
from qgnn.baselines._controls.origins import Origins
from qgnn.nn import QGCLConv, QuantumMethod
from qgnn.nn._circuit.base import UserCircuit
from qgnn.sim._tracing.modules import CircuitModule


def frozen(model: LightningModule, data: LightningDataModule) -> str:
    """Keep the circuits' parameters at their initial values, and return what was done.

    A parameter is a circuit's if the circuit holds it or uses it, or if it becomes a gate's angle
    without meeting the data. A classical layer that computes a circuit's inputs still trains.
    """
    census = Census(model, is_separable=False)
    with Origins(census) as origins:
        census.take(data)
    behind_angles = set(census.entries_behind(census.kept))
    # A TorchQuantum module may make its own device, and measure it for a classical layer.
    modules = (part for part in model.modules() if isinstance(part, tq.QuantumModule))
    used = behind_angles.intersection(each for part in modules for each in part.parameters(False))
    used |= origins.in_circuits | origins.of(census.kept)
    of_circuits, trained = used | _held_by_circuits(model), trained_parameters(model)
    fixed = [each for each in trained if each in of_circuits]
    n_fixed = sum(each.numel() for each in fixed)
    n_others = sum(each.numel() for each in trained) - n_fixed
    if not n_fixed:
        raise NotApplicableError("The model has no circuit with trained parameters.")
    if not n_others:
        raise NotApplicableError(
            "Every trained parameter belongs to a circuit, so the frozen model would learn nothing."
        )
    for parameter in fixed:
        parameter.requires_grad_(False)
    mixes_in_data = any(isinstance(p, Linear) and p.weight in used for p in model.modules())
    maps = ", including the weights that turn features into angles," if mixes_in_data else ""
    sentence = (
        f"The circuits' {plural(n_fixed, 'parameter')}{maps} kept their initial values, and only "
        f"the other {n_others:,} were trained."
    )
    if n_inputs := sum(each.numel() for each in behind_angles - of_circuits):
        sentence += f" Of the latter, {n_inputs:,} compute inputs that the circuits use as angles."
    convs = (part for part in model.modules() if isinstance(part, QGCLConv) and part.train_powers)
    if n_powers := sum(conv.powers.numel() for conv in convs if conv.powers.requires_grad):
        sentence += (
            f" The {n_powers:,} coefficients of the graph filters were trained, since they belong "
            "to the encoding of the graph and not to an ansatz."
        )
    return sentence


def _held_by_circuits(model: Module) -> set[Parameter]:
    held: set[Parameter] = set()
    for part in model.modules():
        is_torch_layer = "qnode_weights" in vars(part)
        # The other built-in methods have no classical part: a walk's times are angles too.
        is_algorithm = isinstance(part, QuantumMethod) and not (
            part._hands_down or part._filters_gates
        )
        is_circuit = isinstance(part, UserCircuit | CircuitModule | tq.Operator)
        if is_circuit or is_torch_layer or is_algorithm:
            held.update(part.parameters())
    return held
