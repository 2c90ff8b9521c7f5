"""Apply gates that keep the number of particles, with their adjoint for the gradient.

Such a gate multiplies the amplitudes of each of its groups of placements by one small matrix. The
groups that share a matrix make a *run*. Placements without a particle on the gate's qubits are
never visited, so a gate must leave those as they are.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import (
    is_followed,
    needs_plain_backward,
    plain_gradients,
    suits_kernels,
)
from qgnn._support.jit import inner_loop
from qgnn._support.lanes import vector_step
from qgnn._support.memory import require_memory
from qgnn._support.threads import in_parallel
from qgnn.sim._engines.particles.sector import Groups

_ROWS_AT_ONCE = 32


class Runs(NamedTuple):
    """A sequence of gates.

    Attributes:
        members: The groups of all runs, flattened.
        table: For each run in turn, its first member, its number of groups, their size d, and the
            first of the d² entries of its matrix.
    """

    members: np.ndarray
    table: np.ndarray


def with_xy_gates(hops: Groups, order: np.ndarray, angles: Tensor, states: Tensor) -> Tensor:
    """Apply exp(-iθ(XX + YY)/2) to the pairs in ``order``, for the ``angles`` ``[rows, pairs]``."""
    firsts = np.flatnonzero(np.diff(hops.owners, prepend=-1))
    owners, counts = hops.owners[firsts], np.diff(firsts, append=len(hops.owners))
    table = np.stack([2 * firsts, counts, np.full_like(counts, 2), 4 * owners], 1)
    runs = Runs(hops.members.ravel(), table[order.argsort()[owners].argsort(kind="stable")])
    stay, hop = angles.cos() + 0j, -1j * angles.sin()
    return applied(runs, torch.stack([stay, hop, hop, stay], -1).flatten(1), states)


def applied(runs: Runs, entries: Tensor, states: Tensor) -> Tensor:
    """Apply the unitary matrices in ``entries`` ``[1 or rows, E]`` to complex ``[rows, size]``."""
    if suits_kernels(states.real) and not is_followed(entries):
        return _Gates.apply(runs, entries, states)
    return _in_torch(runs, entries, states)


def _in_torch(runs: Runs, entries: Tensor, states: Tensor) -> Tensor:
    if torch.is_grad_enabled():
        n_kept = len(states) * float(runs.table[:, 1] @ runs.table[:, 2])
        require_memory(
            8 * n_kept * states.element_size(),
            f"Keeping the amplitudes of {len(runs.table):,} gates for autograd",
            "Use the CPU and one backward(), or fewer rows, gates or particles",
        )
    members = torch.from_numpy(runs.members).to(states.device)
    for first, n_groups, d, entry in runs.table.tolist():
        places = members[first : first + n_groups * d]
        matrix = entries[:, entry : entry + d * d].unflatten(1, (d, d))
        old = states.index_select(1, places).unflatten(1, (n_groups, d))
        states = states.index_add(1, places, (old @ matrix.mT - old).flatten(1))
    return states


class _Gates(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, runs: Runs, entries: Tensor, states: Tensor) -> Tensor:
        _, result = _by_rows(_apply, runs, entries.expand(len(states), -1), states)
        ctx.save_for_backward(entries, states, result)
        ctx.runs = runs
        return result

    @staticmethod
    def backward(ctx: Any, cotangents: Tensor) -> tuple[Tensor | None, ...]:
        entries, states, result = ctx.saved_tensors
        if needs_plain_backward(cotangents):
            plain = partial(_in_torch, ctx.runs)
            return None, *plain_gradients(plain, (entries, states), cotangents)
        each_row = entries.expand(len(states), -1)
        given = each_row, torch.zeros_like(each_row), result, cotangents
        _, by_entries, _, by_states = _by_rows(_undo, ctx.runs, *given)
        return None, by_entries.sum_to_size(entries.shape), by_states


def _by_rows(loop: Any, runs: Runs, *tensors: Tensor) -> list[Tensor]:
    """Run a loop on copies that have the rows as their last axis, and return those copies."""
    arrays = [each.numpy(force=True) for each in tensors]
    results = [np.empty(each.shape, each.dtype) for each in arrays]

    def work(pending: Iterator[int]) -> None:
        for number in pending:
            rows = slice(number * _ROWS_AT_ONCE, (number + 1) * _ROWS_AT_ONCE)
            loop(*runs, *(copies := [each[rows].T.copy() for each in arrays]))
            for result, copy in zip(results, copies, strict=True):
                result[rows] = copy.T

    in_parallel(work, -(-len(arrays[0]) // _ROWS_AT_ONCE))
    return [torch.from_numpy(each) for each in results]


@inner_loop
def _apply(members: np.ndarray, table: np.ndarray, entries: np.ndarray, states: np.ndarray) -> None:
    old = np.empty((_widest(table), states.shape[1]), states.dtype)
    for run in range(len(table)):
        first, n_groups, d, entry = table[run]
        for group in range(first, first + n_groups * d, d):
            _multiply(entries, entry, d, False, members, group, states, old)


@inner_loop
def _undo(
    members: np.ndarray,
    table: np.ndarray,
    entries: np.ndarray,
    by_entries: np.ndarray,
    states: np.ndarray,
    cotangents: np.ndarray,
) -> None:
    """Take the states ψ and cotangents λ back through each gate, whose matrix gets λ·ψ†."""
    old = np.empty((_widest(table), states.shape[1]), states.dtype)
    for run in range(len(table) - 1, -1, -1):
        first, n_groups, d, entry = table[run]
        for group in range(first, first + n_groups * d, d):
            _multiply(entries, entry, d, True, members, group, states, old)
            for a in range(d):
                for b in range(d):
                    at, after, before = entry + a * d + b, members[group + a], members[group + b]
                    for row in range(states.shape[1]):
                        by_entries[at, row] += cotangents[after, row] * np.conj(states[before, row])
            _multiply(entries, entry, d, True, members, group, cotangents, old)


@inner_loop
def _widest(table: np.ndarray) -> int:
    return int(table[:, 2].max()) if len(table) else 0


@vector_step
def _multiply(
    entries: np.ndarray,
    entry: int,
    d: int,
    inverted: bool,
    members: np.ndarray,
    group: int,
    states: np.ndarray,
    old: np.ndarray,
) -> None:
    n_rows = states.shape[1]
    for b in range(d):
        place = members[group + b]
        for row in range(n_rows):
            old[b, row], states[place, row] = states[place, row], 0
    for a in range(d):
        place = members[group + a]
        for b in range(d):
            at = entry + (b * d + a if inverted else a * d + b)
            for row in range(n_rows):
                factor = np.conj(entries[at, row]) if inverted else entries[at, row]
                states[place, row] += factor * old[b, row]
