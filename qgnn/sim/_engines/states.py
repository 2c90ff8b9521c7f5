"""Run a circuit on a batch of states, in plain torch."""

import torch
from torch import Tensor

from qgnn._support.autograd import (
    guard_second_order,
    is_differentiated_twice,
    require_second_order_memory,
)
from qgnn._support.memory import memory_limit, require_memory
from qgnn._support.torch_state import is_transformed
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._engines.adjoint import CACHE_BYTES, run_adjoint, run_segments, second_order_needs
from qgnn.sim._engines.fusion import fused_segments, whole_matrix
from qgnn.sim._engines.torchquantum import gate_segments

ENGINES = {"fused": fused_segments, "torchquantum": gate_segments}
FLOAT_DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
# A `diff_method` for our own use: backprop, whose gradient is sure to be differentiated again.
SECOND_ORDER = "second-order"
# Past this many stored bytes, "auto" recomputes states instead of keeping them.
_BACKPROP_BYTES = 256e6


def run(
    circuit: Circuit, states: Tensor, engine: str = "fused", diff_method: str = "auto"
) -> Tensor:
    """Apply ``circuit`` to ``states`` ``[B, 2**n]`` or ``[S, B, 2**n]``.

    S counts *settings*, which are different angles for the same gates. The result is ``[S, B,
    2**n]`` if the states or the angles have settings, else ``[B, 2**n]``.
    """
    if not states.is_meta and torch.is_autocast_enabled(states.device.type):
        # Half precision would break unitarity.
        with torch.autocast(states.device.type, enabled=False):
            return run(circuit, states, engine, diff_method)
    has_settings = states.dim() == 3 or circuit.angles.dim() == 2
    angles = torch.atleast_2d(circuit.angles).to(states.device, states.dtype.to_real())
    states = states if states.dim() == 3 else states[None]
    if not circuit.is_real:
        states = states.to(states.dtype.to_complex())
    shape = (max(len(angles), len(states)), *states.shape[1:])
    n_bytes = shape[0] * shape[1] * shape[2] * states.element_size()
    what = f"Simulating {shape[0] * shape[1]:,} state(s) of {circuit.n_wires} qubits"
    require_memory(4 * n_bytes, what, "Use fewer states or qubits")

    if n_bytes:
        states = states.unflatten(-1, [2] * circuit.n_wires)
        segments, values = ENGINES[engine](circuit.with_angles(angles), states)
        stored = len(segments) * n_bytes
        if diff_method == "auto":
            roomy = stored <= min(_BACKPROP_BYTES, memory_limit()) or len(segments) < 3
            uncached = engine == "fused" and shape[0] == 1 and n_bytes > 16 * CACHE_BYTES
            diff_method = "adjoint" if not roomy or (uncached and len(segments) > 1) else "backprop"
        if diff_method == "adjoint" and segments and not is_transformed():
            states = run_adjoint(segments, values, states)
        elif segments and torch.is_grad_enabled():
            needs = second_order_needs(segments, values, states)
            if diff_method == SECOND_ORDER or any(map(is_differentiated_twice, (angles, states))):
                require_second_order_memory(*needs)
            states = run_segments(segments, values, states)
            guard_second_order(states, *needs)
        else:
            states = run_segments(segments, values, states)
        states = states.flatten(2)
    return states.expand(shape) if has_settings else states.squeeze(0)


def matrix_block(
    circuit: Circuit,
    rows: range,
    n_columns: int,
    like: Tensor,
    engine: str = "fused",
    diff_method: str = "auto",
) -> Tensor:
    """Return ``U[rows, :n_columns]`` transposed, in the precision and on the device of ``like``.

    Only that many basis states are simulated: forwards for columns or backwards for rows.
    """
    size, picked = 2**circuit.n_wires, slice(rows.start, rows.stop, rows.step)
    may_fuse = engine == "fused" and diff_method != "adjoint"
    if may_fuse and (whole := whole_matrix(circuit, like)) is not None:
        return whole.mT if len(rows) == n_columns == size else whole.mT[..., :n_columns, picked]
    count = min(len(rows), n_columns)
    what = f"Simulating {count:,} state(s) of {circuit.n_wires} qubits"
    require_memory(4 * count * size * like.element_size(), what, "Use fewer channels")
    dtype = like.dtype.to_real()
    if n_columns <= len(rows):
        basis = torch.eye(n_columns, size, dtype=dtype, device=like.device)
        return run(circuit, basis, engine, diff_method)[..., picked]
    basis = torch.zeros(len(rows), size, dtype=dtype, device=like.device)
    basis[:, picked].fill_diagonal_(1)
    return run(circuit.inverse(), basis, engine, diff_method)[..., :n_columns].mH
