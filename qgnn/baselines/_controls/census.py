"""Find out from one example which gates a model writes, and which parameters reach them."""

import sys
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import torch
from lightning import LightningDataModule, LightningModule
from torch import Tensor
from torch.nn import Module, Parameter
from torch.nn.modules.module import register_module_forward_pre_hook

from qgnn.baselines._controls.example import example_call
from qgnn.sim._description.gate_filter import GateFilter, filtering


class Census(GateFilter):
    """A gate filter that keeps a list.

    Attributes:
        kept: The angles and matrices of the gates that stayed.
        dropped: Those of the gates that were left out.
        left_out: How many gates of each name were left out.
        facts: What the filter was told.
        called: The modules that ran, whether or not they are submodules of the model.
        output: The tensors that the model returned, in the autograd graph.
    """

    def __init__(self, is_separable: bool, spared: Collection[Module] = ()) -> None:
        super().__init__(is_separable, spared)
        self.kept: list[Tensor] = []
        self.dropped: list[Tensor] = []
        self.output: list[Tensor] = []
        self.left_out, self.facts = Counter[str](), set[str]()
        self.called: dict[Module, None] = {}
        self._depth = 0

    def take(self, model: LightningModule, data: LightningDataModule) -> None:
        reach_pennylane()
        hook = register_module_forward_pre_hook(lambda module, _: self.called.setdefault(module))
        with hook, filtering(self):
            self.output = tensors_in(example_call(model, data, with_gradient=True))

    def admits(self, name: str, n_wires: int, values: Any) -> bool:
        stays = super().admits(name, n_wires, values)
        (self.kept if stays else self.dropped).extend(tensors_in(values))
        if not stays:
            self.left_out[name] += 1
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


def entries_behind(
    tensors: Iterable[Tensor], parameters: list[Parameter]
) -> dict[Parameter, Tensor]:
    """Return a mask of the entries with a gradient, for each parameter that ``tensors`` reach."""
    tensors = [each for each in tensors if each.requires_grad]
    if not tensors or not parameters:
        return {}
    # Random weights keep the gradients of different entries from cancelling.
    random = torch.Generator().manual_seed(0)
    weights = [torch.randn(t.shape, dtype=t.dtype, generator=random).to(t.device) for t in tensors]
    found = torch.autograd.grad(tensors, parameters, weights, retain_graph=True, allow_unused=True)
    pairs = zip(parameters, found, strict=True)
    return {each: gradient.to_dense() != 0 for each, gradient in pairs if gradient is not None}
