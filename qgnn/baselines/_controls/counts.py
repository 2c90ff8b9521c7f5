"""Count a model's trained parameters, also where a control has left part of a tensor unused."""

from torch.nn import Module, Parameter
from torch.nn.parameter import is_lazy

_UNUSED = "_unused_entries"


def trained_parameters(model: Module) -> list[Parameter]:
    return [each for each in model.parameters() if each.requires_grad and not is_lazy(each)]


def trained_count(model: Module) -> int:
    """Return how many numbers training can change the model's output with."""
    unused = vars(model).get(_UNUSED, {})
    return sum(each.numel() - unused.get(each, 0) for each in trained_parameters(model))


def mark_unused(model: Module, counts: dict[Parameter, int]) -> None:
    """Torch can freeze only a whole tensor, so for a part of one the model keeps the count."""
    vars(model)[_UNUSED] = counts
    for parameter, count in counts.items():
        parameter.requires_grad_(count < parameter.numel())
