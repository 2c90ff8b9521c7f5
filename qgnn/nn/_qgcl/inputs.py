"""How a layer's inputs sit in its registers."""

from typing import Any

import torch
import torchquantum as tq
from torch import Tensor

from qgnn._checks import check_finite
from qgnn._sparse import is_sparse, to_csr
from qgnn.circuits._amplitudes import qubits_for
from qgnn.sim._engine import FLOAT_DTYPES

# From this width on, a reference shares the last feature's amplitude, which saves a qubit.
_SHARED_FROM = 16


def register_layout(
    in_channels: int,
    out_channels: int,
    ansatz: str | tq.QuantumModule,
    reference: float | None,
    readout: str,
) -> tuple[int, float]:
    """Return the number of feature qubits and the reference amplitude."""
    declared = getattr(ansatz, "n_wires", None)
    if reference is None:
        room = 2 ** (declared or qubits_for(max(in_channels, out_channels))) > in_channels
        reference = float(readout == "magnitude" and (isinstance(ansatz, str) or room))
    apart = bool(reference) and in_channels < _SHARED_FROM
    needed = qubits_for(max(in_channels + apart, out_channels))
    if declared and declared < needed:
        raise ValueError(
            f"The ansatz has {declared} wire(s), but {in_channels} inputs"
            f"{', a reference' * apart} and {out_channels} outputs need {needed}. "
            f"Build it on {needed} wires."
        )
    return declared or needed, float(reference)


def checked_features(x: Tensor, in_channels: int) -> Tensor:
    if not isinstance(x, Tensor):
        raise TypeError(f"x is a {type(x).__name__}; pass a tensor of node features [N, C].")
    if x.dim() < 2 or x.shape[-1] != in_channels:
        raise ValueError(
            f"x has shape {list(x.shape)}, but the layer has in_channels={in_channels}. Pass "
            f"features of width {in_channels}, one row per node."
        )
    if x.dtype not in FLOAT_DTYPES:
        raise ValueError(f"x is {x.dtype}; pass single or double precision, such as x.float().")
    if is_sparse(x):
        x = to_csr(x)
    check_finite("x", x.values() if is_sparse(x) else x)
    return x


def checked_nodes(nodes: Any, x: Tensor) -> Tensor | None:
    """Return the wanted nodes as indices, from those or a mask."""
    if nodes is None:
        return None
    nodes, size = torch.as_tensor(nodes, device=x.device), x.shape[-2]
    if nodes.dtype == torch.bool and nodes.shape == (size,):
        return nodes.nonzero()[:, 0]
    whole = not (nodes.is_floating_point() or nodes.dtype == torch.bool) or not nodes.numel()
    if not (whole and nodes.dim() == 1 and ((-size <= nodes) & (nodes < size)).all()):
        raise ValueError(f"nodes must be a mask of the {size} nodes, or a list of their numbers.")
    return nodes.long()
