"""Tell a circuit's weights from its inputs, by following what each tensor was computed from."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.nn import Parameter
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from qgnn.baselines._controls.census import Census, tensors_in

# These take only the shape, precision or device of their other tensors.
_SHAPED_BY_OTHERS = "to", "type_as", "expand_as", "view_as", "reshape_as"


class Origins(TorchFunctionMode):
    """Follows the tensors that are computed from parameters alone, such as ``π * w.tanh()``."""

    def __init__(self, census: Census) -> None:
        self._census, self._origins = census, WeakIdKeyDictionary()
        self.in_circuits: set[Parameter] = set()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        given, outputs = tensors_in([args, kwargs]), tensors_in(result)
        if getattr(function, "__name__", "") in _SHAPED_BY_OTHERS:
            given = given[:1]
        if outputs and (found := self.of(given)):
            if self._census.is_writing:
                self.in_circuits |= found
            meets_data = not all(self.of([each]) or _is_number(each) for each in given)
            self._origins.update((each, () if meets_data else found) for each in outputs)
        return result

    def of(self, tensors: Iterable[Tensor]) -> set[Parameter]:
        found = ({t} if isinstance(t, Parameter) else self._origins.get(t, ()) for t in tensors)
        return set().union(*found)

    def forget(self, tensor: Tensor) -> None:
        self._origins.pop(tensor, None)


def _is_number(tensor: Tensor) -> bool:
    return not (tensor.dim() or tensor.requires_grad)
