"""Apply matrices to states of shape ``[S, B, 2, ..., 2]``: S angle settings, B states for each.

S may be 1 on either side. Results are permuted views, so a step copies the state once.
"""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from qgnn.sim._description.gates import Gate


def apply_gate(states: Tensor, matrices: Tensor, gate: Gate) -> Tensor:
    """Apply ``matrices`` from :func:`target_matrices` on the gate's wires."""
    if gate.controls:
        return apply_controlled(states, matrices, gate)
    return apply_matrix(states, matrices[:, 0], gate.targets)


def apply_matrix(states: Tensor, matrix: Tensor, wires: tuple[int, ...]) -> Tensor:
    """Apply ``matrix`` ``[S, D, D]`` to ``wires``."""
    return from_columns(matrix @ as_columns(states, wires), states, wires)


def as_columns(states: Tensor, wires: tuple[int, ...]) -> Tensor:
    """Return ``[S, D, ·]`` with ``wires`` in the middle. A batch that is last copies quickly."""
    order, _ = _axes(states.dim(), wires)
    return states.permute(order).reshape(len(states), 2 ** len(wires), -1)


def from_columns(columns: Tensor, like: Tensor, wires: tuple[int, ...]) -> Tensor:
    _, back = _axes(like.dim(), wires)
    return columns.reshape(len(columns), *like.shape[2:], like.shape[1]).permute(back)


@lru_cache(maxsize=4096)
def _axes(n_axes: int, wires: tuple[int, ...]) -> tuple[list[int], list[int]]:
    idle = (wire for wire in range(n_axes - 2) if wire not in wires)
    order = [0, *(wire + 2 for wire in (*wires, *idle)), 1]
    return order, np.argsort(order).tolist()


def apply_controlled(states: Tensor, matrices: Tensor, gate: Gate) -> Tensor:
    """Apply ``matrices`` ``[S, patterns or 1, T, T]`` where the controls hold each pattern."""
    shape = len(states), 2 ** len(gate.controls), 2 ** len(gate.targets), -1
    blocks = as_columns(states, gate.wires).reshape(shape)
    if isinstance(gate.patterns, range):
        blocks = matrices @ blocks
    else:
        patterns = torch.tensor(np.asarray(gate.patterns), device=states.device)
        changed = matrices @ blocks.index_select(1, patterns)
        blocks = blocks.expand(len(changed), -1, -1, -1).index_copy(1, patterns, changed)
    return from_columns(blocks, states, gate.wires)
