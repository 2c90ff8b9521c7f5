"""Find out from one example which gates a model writes, and which parameters reach them."""

import sys
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule
from torch import Tensor
from torch.nn import Module, Parameter
from torch.nn.modules.module import register_module_forward_pre_hook

from qgnn.backends._holders import evaluating, simulated_exactly
from qgnn.baselines._controls.counts import trained_parameters
from qgnn.baselines._controls.example import example_call
from qgnn.sim._description.gate_filter import GateFilter, filtering


class Census(GateFilter):
    """A gate filter that keeps a list.

    Attributes:
        kept: The angles and matrices of the gates that stayed.
        dropped: Those of the gates that were left out.
        left_out: The names of those gates.
        facts: What the filter was told.
        called: The modules that ran, whether or not they are submodules of the model.
        output: The tensors that the model returned, in the autograd graph.
    """

    def __init__(
        self, model: LightningModule, is_separable: bool, spared: Collection[Module] = ()
    ) -> None:
        super().__init__(is_separable, spared)
        self._model = model
        self.kept: list[Tensor] = []
        self.dropped: list[Tensor] = []
        self.output: list[Tensor] = []
        self.left_out, self.facts = set[str](), set[str]()
        self.called: dict[Module, None] = {}
        self._depth = 0

    def take(self, data: LightningDataModule) -> None:
        reach_pennylane()
        hook = register_module_forward_pre_hook(lambda module, _: self.called.setdefault(module))
        with hook, filtering(self):
            self.output = tensors_in(example_call(self._model, data, with_gradient=True))

    def entries_behind(self, tensors: Iterable[Tensor]) -> dict[Parameter, Tensor]:
        """Return a mask of the entries with a gradient, for each parameter behind ``tensors``."""
        model, parameters = self._model, set(trained_parameters(self._model))
        # A view that was made without gradients may still say that it requires one.
        if not (tensors := [each for each in tensors if each.grad_fn or each in parameters]):
            return {}
        # Random weights keep the gradients of different entries from cancelling.
        random = torch.Generator().manual_seed(0)
        weights = [torch.randn(t.shape, dtype=t.dtype, generator=random).to(t) for t in tensors]
        # Activation checkpointing repeats the example's call, and may not support autograd.grad.
        same_gates = filtering(GateFilter(self.is_separable, self.spared))
        with same_gates, simulated_exactly(model), evaluating(model):
            torch.autograd.backward(tensors, weights, retain_graph=True)
        found = {each: each.grad.to_dense() != 0 for each in parameters if each.grad is not None}
        model.zero_grad()
        return found

    def admits(self, name: str, n_wires: int, values: Any) -> bool:
        stays = super().admits(name, n_wires, values)
        (self.kept if stays else self.dropped).extend(tensors_in(values))
        if not stays:
            self.left_out.add(name)
        return stays

    def note(self, fact: str) -> None:
        self.facts.add(fact)

    @contextmanager
    def writing(self) -> Iterator[None]:
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    @property
    def is_writing(self) -> bool:
        """Whether a circuit's function is being called."""
        pennylane = reach_pennylane()
        return bool(self._depth or (pennylane and pennylane.is_writing()))


def reach_pennylane() -> ModuleType | None:
    """Let the gate filter see PennyLane's tapes. Without that import, there are none."""
    if "pennylane" not in sys.modules:
        return None
    from qgnn._pennylane import gate_filter

    gate_filter.install()
    return gate_filter


def tensors_in(values: Any) -> list[Tensor]:
    if isinstance(values, dict):
        values = list(values.values())
    if isinstance(values, list | tuple):
        return [tensor for each in values for tensor in tensors_in(each)]
    return [values] if isinstance(values, Tensor) else []
