"""Find the quantum layers of a model from one example, with their calls and their parameters."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, NamedTuple

import torch
import torchquantum as tq
from lightning import LightningDataModule, LightningModule
from torch import Tensor
from torch.nn import Module, Parameter
from torch.nn.modules.module import register_module_forward_hook, register_module_forward_pre_hook

from qgnn._support.torch_state import is_transformed
from qgnn.baselines._applicable import NotApplicableError
from qgnn.baselines._controls.census import Census, reach_pennylane, tensors_in
from qgnn.baselines._controls.origins import Origins
from qgnn.nn import FidelityKernel, QGCLConv, QuantumMethod
from qgnn.nn._circuit.base import UserCircuit

Gate = tuple[str, int]


class Call(NamedTuple):
    """``is_input`` has an entry for each tensor among the arguments, and is False for weights."""

    args: tuple
    kwargs: dict[str, Any]
    is_input: list[bool]
    output: Any
    gates: list[Gate]


@dataclass
class Site:
    """A module or a QNode that runs circuits, and the innermost part of the model that calls it."""

    layer: Any
    caller: Module
    calls: list[Call] = field(default_factory=list)
    parameters: set[Parameter] = field(default_factory=set)


class Survey(Census):
    """Gives each gate to a site: a known layer, a QNode, or else the module that measures it.

    Each site's output is cut off from the circuit's weights. The parameters that the model's output
    still depends on are then the classical ones.

    Attributes:
        sites: The sites, in the order of their first calls.
        gates: The gates that belong to no site.
    """

    def __init__(self, model: LightningModule) -> None:
        super().__init__(model, is_separable=False)
        self.sites: dict[Any, Site] = {}
        self.gates: list[Gate] = []
        self._stack: list[tuple[Module, int]] = []
        self._uncut: set[Parameter] = set()
        self._parts, self._origins = set(model.modules()), Origins(self)

    def take(self, data: LightningDataModule) -> None:
        with ExitStack() as stack:
            stack.enter_context(register_module_forward_pre_hook(self._enter))
            leaving = register_module_forward_hook(self._leave, with_kwargs=True, always_call=True)
            stack.enter_context(leaving)
            if reach_pennylane():
                from qgnn._pennylane.diversion import diverted

                stack.enter_context(diverted(self._run_qnode))
            stack.enter_context(self._origins)
            super().take(data)
        taken = parameters_behind(self.output) - self._uncut
        for site in self.sites.values():
            site.parameters = {each for each in site.parameters - taken if each.requires_grad}
            taken |= site.parameters

    def admits(self, name: str, n_wires: int, values: Any) -> bool:
        self.gates.append((name, n_wires))
        return True

    def _enter(self, module: Module, _: Any) -> None:
        self._stack.append((module, len(self.gates)))

    def _leave(self, module: Module, args: tuple, *rest: Any) -> Any:
        _, start = self._stack.pop()
        # After an error, torch passes neither keywords nor an output.
        if len(rest) < 2 or self._is_in_a_layer:
            return None
        kwargs, output = rest
        has_device = any(isinstance(each, tq.QuantumDevice) for each in (*args, *kwargs.values()))
        measures = len(self.gates) > start and tensors_in(output) and not has_device
        if not (is_known_layer(module) or measures):
            return None
        site = self.sites.setdefault(module, Site(module, self._caller))
        site.parameters.update(module.parameters())
        return self._record(site, args, kwargs, output, start)

    def _run_qnode(self, qnode: Any, run: Callable[..., Any], args: tuple, kwargs: dict) -> Any:
        start, output = len(self.gates), run(*args, **kwargs)
        if self._is_in_a_layer or (len(self.gates) == start and not tensors_in(output)):
            return output
        key = self._caller, qnode_name(qnode, self._caller)
        site = self.sites.setdefault(key, Site(qnode, self._caller))
        return self._record(site, args, kwargs, output, start)

    def _record(self, site: Site, args: tuple, kwargs: dict, output: Any, start: int) -> Any:
        if is_transformed():
            raise NotApplicableError(
                "A circuit runs under torch.vmap or torch.func, where its twin cannot be sized. "
                "Pass it all rows in one call."
            )
        tensors, outputs = tensors_in([args, kwargs]), tensors_in(output)
        is_input = [not self._origins.of([each]) for each in tensors]
        for place in _trained_inputs(site.layer, args, tensors, is_input, outputs):
            is_input[place] = True
        site.calls.append(Call(args, kwargs, is_input, output, self.gates[start:]))
        del self.gates[start:]
        site.parameters |= parameters_behind(outputs) | self._origins.of(tensors)
        inputs = list(compress(tensors, is_input))
        if not torch.is_grad_enabled():
            # Reentrant checkpointing links the output to these weights itself, past the cut.
            self._uncut |= self._origins.of(tensors) - self._origins.of(inputs)
        link = sum(each.to_dense().abs().sum() * 0 for each in inputs if each.requires_grad)
        return self._cut(output, link)

    def _cut(self, output: Any, link: Any) -> Any:
        if type(output) in (list, tuple):
            return type(output)(self._cut(each, link) for each in output)
        if not (isinstance(output, Tensor) and output.requires_grad):
            return output
        cut = output.detach() + link
        self._origins.forget(cut)
        return cut

    @property
    def _is_in_a_layer(self) -> bool:
        return any(is_known_layer(module) for module, _ in self._stack)

    @property
    def _caller(self) -> Module:
        return next((part for part, _ in self._stack[::-1] if part in self._parts), self._model)


def runs_circuits(model: LightningModule, data: LightningDataModule) -> bool:
    """Return whether the first training batch meets a circuit, in whatever library it runs."""
    survey = Survey(model)
    try:
        survey.take(data)
    except NotApplicableError:
        return True
    return bool(survey.sites or survey.gates) or any(map(is_algorithm, survey.called))


def is_algorithm(part: Module) -> bool:
    """Whether a module's gates follow from its method, and are no layer that could be replaced."""
    if not isinstance(part, QuantumMethod) or is_known_layer(part):
        return False
    return not (part._hands_down or part._filters_gates)


def is_known_layer(module: Module) -> bool:
    is_torch_layer = "qnode_weights" in vars(module)
    return isinstance(module, UserCircuit | QGCLConv) or is_torch_layer or is_walk(module)


def is_walk(layer: Any) -> bool:
    """Nothing outside the walk's folder imports it, so it is known by its attributes."""
    return isinstance(layer, QuantumMethod) and {"particles", "times"} <= set(dir(layer))


def qnode_name(qnode: Any, caller: Module) -> str:
    """Name a QNode so that it is known again in a copy of the model, or if each call builds it."""
    for name, value in vars(caller).items():
        for place, each in enumerate(value if isinstance(value, list | tuple) else [value]):
            if each is qnode:
                return f"{name}_{place}"
    return getattr(qnode.func, "__qualname__", "qnode").replace(".", "_")


def parameters_behind(tensors: Iterable[Tensor]) -> set[Parameter]:
    waiting, seen = [each.grad_fn for each in tensors], set[Any]()
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += (earlier for earlier, _ in node.next_functions)
    leaves = (getattr(node, "variable", None) for node in seen)
    return {each for each in leaves if isinstance(each, Parameter)}


def _trained_inputs(
    layer: Any, args: tuple, tensors: list[Tensor], is_input: list[bool], outputs: list[Tensor]
) -> range:
    """Return the places of inputs that may be parameters: landmarks, or embeddings of nodes."""
    if isinstance(layer, FidelityKernel):
        return range(len(tensors_in(args[:2])))
    pairs = zip(tensors, is_input, strict=True)
    if not (tensors and outputs) or any(flag and t.is_floating_point() for t, flag in pairs):
        return range(0)
    return range(tensors[0].dim() > 1 and tensors[0].shape[:1] == outputs[0].shape[:1])
