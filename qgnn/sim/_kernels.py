"""Apply matrices to states of shape ``[S, B, 2, ..., 2]``: S angle settings, B states for each.

S may be 1 on either side. Results are permuted views, so a step copies the state once.
"""

import numpy as np
import torch
from torch import Tensor

from qgnn.sim._gates import Gate, cast, target_terms, term_weights


def apply_gate(states: Tensor, matrices: Tensor, gate: Gate) -> Tensor:
    """Apply ``matrices`` from :func:`target_matrices` on the gate's wires."""
    if gate.controls:
        return apply_controlled(states, matrices, gate)
    return apply_matrix(states, matrices[:, 0], gate.targets)


def apply_matrix(states: Tensor, matrix: Tensor, wires: tuple[int, ...]) -> Tensor:
    """Apply ``matrix`` ``[S, D, D]`` to ``wires``."""
    axes, last = [wire + 2 for wire in wires], list(range(-len(wires), 0))
    moved = states.movedim(axes, last)
    rows = moved.reshape(len(moved), -1, matrix.shape[-1])
    rows = rows @ (matrix[0] if len(matrix) == 1 else matrix).mT
    return rows.view(len(rows), *moved.shape[1:]).movedim(last, axes)


def apply_controlled(states: Tensor, matrices: Tensor, gate: Gate) -> Tensor:
    """Apply ``matrices`` ``[S, patterns or 1, T, T]`` where the controls hold each pattern."""
    axes, first = [wire + 2 for wire in gate.wires], list(range(1, len(gate.wires) + 1))
    moved = states.movedim(axes, first)
    blocks = moved.reshape(len(moved), 2 ** len(gate.controls), 2 ** len(gate.targets), -1)
    if isinstance(gate.patterns, range):
        blocks = matrices @ blocks
    else:
        patterns = torch.tensor(np.asarray(gate.patterns), device=states.device)
        changed = matrices @ blocks.index_select(1, patterns)
        blocks = blocks.expand(len(changed), -1, -1, -1).index_copy(1, patterns, changed)
    return blocks.reshape(len(blocks), *moved.shape[1:]).movedim(first, axes)


def target_matrices(gate: Gate, values: Tensor, dtype: torch.dtype) -> Tensor:
    """Return matrices ``[S, patterns or 1, T, T]`` from angles ``[S, n]`` or a gate's own."""
    if gate.name == "unitary":
        return values.to(dtype)[None, None]
    terms = cast(target_terms(gate.name), dtype, values.device)
    if not gate.n_angles:
        return terms[None, :1]
    weights = term_weights(values * gate.frequency).to(dtype)
    return (weights @ terms.flatten(1)).unflatten(-1, terms.shape[1:])
