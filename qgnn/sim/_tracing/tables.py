"""Join the tensors that a circuit takes its angles from into the tables of a ``RowCircuit``."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qgnn._support.autograd import unwrapped
from qgnn._support.checks import has_finite_sum
from qgnn._support.devices import has_double
from qgnn._support.torch_state import is_transformed
from qgnn.sim._description.row_circuit import RowCircuit


def working_precision(
    values: Sequence[Tensor], otherwise: torch.dtype, device: torch.device
) -> torch.dtype:
    if not has_double(device):
        return torch.float32
    if any(value.dtype in (torch.float64, torch.complex128) for value in values):
        return torch.float64
    return torch.float32 if values else otherwise


def side_by_side(tensors: list[Tensor], rows: tuple[int, ...], like: Tensor) -> Tensor:
    """Join ``tensors`` as ``[*rows, columns]``, in as few steps of autograd as will do."""
    if not tensors:
        return like.new_empty(*rows, 0)
    # Joining first could round a whole number to another tensor's half precision.
    dtype, device = like.dtype, like.device
    tensors = [t if t.dtype is dtype and t.device == device else t.to(like) for t in tensors]
    if len(tensors) == 1 and tensors[0].dim() > len(rows):
        # The compiled loops give a table to NumPy, after which it would be slower to trace.
        joined = tensors[0].clone()
    elif all(tensor.dim() == len(rows) + 1 for tensor in tensors):
        joined = torch.cat(tensors, -1)
    elif len({tensor.shape for tensor in tensors}) == 1:
        joined = torch.stack(tensors, len(rows))
    else:
        columns = (tensor.shape[len(rows) :].numel() for tensor in tensors)
        pairs = zip(tensors, columns, strict=True)
        joined = torch.cat([tensor.reshape(*rows, count) for tensor, count in pairs], -1)
    return joined.flatten(len(rows))


def check_finite_angles(traced: RowCircuit) -> None:
    if has_finite_sum(traced.by_row) and has_finite_sum(traced.shared):
        return
    if not is_transformed():
        # Every angle of every row might not fit.
        traced = traced.take(traced.by_row.detach().sum(1).isfinite().int().argsort()[:1])
    for gate, angles in traced.circuit().operations():
        if not unwrapped(angles).isfinite().all():
            raise ValueError(
                f"The circuit gives {gate.name} on wires {list(gate.wires)} an angle that is NaN "
                "or infinite. Check the weights, and how the angle is computed."
            )
