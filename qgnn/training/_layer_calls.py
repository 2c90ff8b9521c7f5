"""Find out what a model's layers are called with, whatever its training step looks like."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import lightning
import torch
from lightning.pytorch.utilities.seed import isolate_rng
from torch import Tensor
from torch.utils.hooks import RemovableHandle
from torch_geometric.data import Data

from qgnn._support.attached import is_torch_layer
from qgnn.backends._holders import evaluating, simulated_exactly
from qgnn.nn._circuit.figures import qnode_figures


class Call(NamedTuple):
    args: tuple
    kwargs: dict[str, Any]


def is_conv(part: torch.nn.Module) -> bool:
    return type(part).__name__.endswith("Conv")


def is_watched(part: torch.nn.Module) -> bool:
    return is_conv(part) or figures_method(part) is not None


def figures_method(part: torch.nn.Module) -> Callable[..., dict[str, float]] | None:
    """Return the part's ``circuit_figures``, or what stands in for it."""
    if is_torch_layer(part):
        return partial(qnode_figures, part)
    return getattr(part, "circuit_figures", None)


@contextmanager
def undisturbed(part: torch.nn.Module) -> Iterator[None]:
    """Run ``part`` as it is after training, without shots, gradients or lasting random draws."""
    streams = isolate_rng(include_cuda=torch.cuda.is_initialized())
    with streams, torch.no_grad(), simulated_exactly(part), evaluating(part):
        yield


class CallRecorder:
    """Keeps the latest call of each watched layer, and of each of qgnn's modules around one.

    A user's own ``forward`` may do anything, so it is only observed. One of qgnn's can be run again
    without dropout, which shows what its layers get after training.
    """

    def __init__(self) -> None:
        self._calls: dict[torch.nn.Module, Call] = {}
        self._hooks: list[RemovableHandle] = []

    def __reduce__(self) -> tuple[Any, ...]:
        # A step that copies or pickles the model takes its hooks along, but none of the calls.
        return CallRecorder, ()

    def __call__(self, part: torch.nn.Module, args: tuple, kwargs: dict[str, Any]) -> None:
        if self._hooks:
            named = {name: _detached(value) for name, value in kwargs.items()}
            self._calls[part] = Call(tuple(map(_detached, args)), named)

    def start_step(self, module: lightning.LightningModule, batch: Any) -> None:
        self.end_step()
        if _is_ours(module) and isinstance(batch, Data):
            self._calls[module] = Call((batch,), {})
        else:
            self._watch(module)

    def end_step(self) -> None:
        while self._hooks:
            self._hooks.pop().remove()

    def layer_calls(self, module: torch.nn.Module) -> dict[Any, Call]:
        """Return a call of each watched layer that training has used, in the module's order."""
        repeated = CallRecorder()
        for part in module.modules():
            has_layers = any(is_watched(inner) for inner in part.modules() if inner is not part)
            if has_layers and part in self._calls and part not in repeated._calls:
                with ExitStack() as stack:
                    stack.enter_context(undisturbed(part))
                    stack.callback(repeated.end_step)
                    repeated._watch(part)
                    part(*self._calls[part].args, **self._calls[part].kwargs)
        calls = self._calls | repeated._calls
        return {part: calls[part] for part in filter(is_watched, module.modules()) if part in calls}

    def _watch(self, module: torch.nn.Module) -> None:
        for part in filter(_is_repeatable, module.modules()):
            self._hooks.append(part.register_forward_pre_hook(self, with_kwargs=True))


def _is_ours(part: torch.nn.Module) -> bool:
    return type(part).__module__.startswith("qgnn.")


def _is_repeatable(part: torch.nn.Module) -> bool:
    return any(map(is_watched, part.modules())) if _is_ours(part) else is_watched(part)


def _detached(value: Any) -> Any:
    return value.detach() if isinstance(value, Tensor) and value.requires_grad else value
