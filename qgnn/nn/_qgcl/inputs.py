"""How a layer's inputs sit in its registers."""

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


def checked_batch(batch: Tensor | None, x: Tensor) -> Tensor:
    """Return the graph of each row of ``x``, whose leading dimensions also count as graphs."""
    num_nodes = x.shape[-2]
    if batch is None:
        batch = torch.zeros(num_nodes, dtype=torch.long, device=x.device)
    sound = batch.shape == (num_nodes,) and batch.dtype == torch.long
    if not (sound and (batch >= 0).all() and (batch.diff() >= 0).all()):
        raise ValueError(
            f"batch must hold an ascending graph number for each of the {num_nodes} nodes, as "
            "PyG's DataLoader makes it."
        )
    count = int(batch[-1]) + 1 if num_nodes else 0
    return (batch + count * torch.arange(x.shape[:-2].numel(), device=x.device)[:, None]).flatten()


def node_reach(x: Tensor, aggregated: Tensor, graph_of: Tensor, alphas: Tensor) -> Tensor:
    """Return the chance that a run of a node's graph passes the block encoding and finds it."""
    before, after = (
        rows.detach().flatten(0, -2).abs().double().square().sum(-1) for rows in (x, aggregated)
    )
    totals = torch.zeros(len(before) and int(graph_of[-1]) + 1).to(before)
    totals = totals.index_add(0, graph_of, before)[graph_of]
    alphas = alphas.to(x.device)[graph_of % len(alphas)]
    return after / torch.where(totals > 0, totals, 1) / alphas**2
