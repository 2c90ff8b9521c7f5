"""Run a circuit of RY gates, with any controls, as plane rotations of real states."""

from collections.abc import Iterator
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import needs_plain_backward, plain_gradients, suits_kernels
from qgnn._support.caches import cached
from qgnn._support.lanes import chunks_of, vectors
from qgnn._support.threads import in_parallel
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.gates import Gate
from qgnn.sim._engines.rotation_loops import rotate, rotate_back
from qgnn.sim._engines.states import run

# The plan lists every rotation of two amplitudes, at 16 bytes each.
_MOST_ROTATIONS = 2**23
# A plan's pairs and ends, and each angle's cosine and sine.
Rotations = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class _Plan(NamedTuple):
    """Angle k is the sum of the angles ``slots[k]``, and rotates the pairs from ``ends[k]`` on."""

    pairs: np.ndarray
    ends: np.ndarray
    slots: np.ndarray


def can_rotate(circuit: Circuit, like: Tensor) -> bool:
    fits = circuit.angles.dim() == 1 and suits_kernels(like, circuit.angles)
    return fits and _plan(circuit.gates, circuit.n_wires) is not None


def rotated(circuit: Circuit, states: Tensor, undo: bool = False) -> Tensor:
    """Apply ``circuit`` or its inverse to ``states`` ``[B, C]``, which are padded with zeros."""
    return _Rotated.apply(states, circuit.angles.to(states.dtype), circuit, undo)


class _Rotated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: Tensor, angles: Tensor, circuit: Circuit, undo: bool) -> Tensor:
        plans, values = _plan(circuit.gates, circuit.n_wires), angles.numpy(force=True)
        assert plans is not None
        pairs, ends, ctx.slots = plans[undo]
        padded = np.concatenate([values, np.zeros(1, values.dtype)])
        halves = (padded[ctx.slots[:, 0]] + padded[ctx.slots[:, 1]]) / 2
        ctx.rotations = pairs, ends, np.cos(halves), np.sin(-halves if undo else halves)
        ctx.circuit, ctx.undo = circuit, undo
        final = states.new_empty(len(states), 2**circuit.n_wires)
        _forwards(ctx.rotations, states.contiguous().numpy(force=True), final.numpy())
        ctx.save_for_backward(states, angles, final)
        return final

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        states, angles, final = ctx.saved_tensors
        if needs_plain_backward(cotangent):

            def plain(states: Tensor, angles: Tensor) -> Tensor:
                circuit = ctx.circuit.with_angles(angles)
                padded = torch.nn.functional.pad(states, (0, final.shape[1] - states.shape[1]))
                return run(circuit.inverse() if ctx.undo else circuit, padded, "fused", "backprop")

            return *plain_gradients(plain, (states, angles), cotangent), None, None
        by_states = states.new_empty(len(states), states.shape[1] * ctx.needs_input_grad[0])
        arrays = final.numpy(force=True), cotangent.contiguous().numpy(), by_states.numpy()
        by_sums = _backwards(ctx.rotations, *arrays) * (-1 if ctx.undo else 1)
        by_angles = np.bincount(ctx.slots.ravel() + 1, by_sums.repeat(2), len(angles) + 1)[1:]
        gradient = torch.from_numpy(by_angles).to(angles.dtype)
        return by_states if ctx.needs_input_grad[0] else None, gradient, None, None


def _forwards(rotations: Rotations, states: np.ndarray, final: np.ndarray) -> None:
    chunks = chunks_of(len(states), len(rotations[0]), states.dtype)

    def work(numbers: Iterator[int]) -> None:
        room = vectors(final.shape[1], final.dtype)
        for rows in map(chunks.__getitem__, numbers):
            rotate(*rotations, states[rows], final[rows], room)

    in_parallel(work, len(chunks))


def _backwards(
    rotations: Rotations, final: np.ndarray, cotangents: np.ndarray, by_states: np.ndarray
) -> np.ndarray:
    """Fill ``by_states``, and return the gradient by the angles."""
    chunks = chunks_of(len(final), 2 * len(rotations[0]), final.dtype)
    by_angles = np.zeros((len(chunks), len(rotations[2])))

    def work(numbers: Iterator[int]) -> None:
        room = vectors(2 * final.shape[1], final.dtype)
        for number in numbers:
            rows = chunks[number]
            given = final[rows], cotangents[rows], room
            rotate_back(*rotations, *given, by_states[rows], by_angles[number])

    in_parallel(work, len(chunks))
    return by_angles.sum(0)


@cached(16)
def _plan(gates: tuple[Gate, ...], n_wires: int) -> tuple[_Plan, _Plan] | None:
    """Return the plans of the circuit and of its inverse."""
    suits = all(gate.name == "ry" for gate in gates)
    if not (suits and 0 < len(gates) * 2 ** (n_wires - 1) <= _MOST_ROTATIONS):
        return None
    merged = _merged(gates)
    by_gate = {gate: _pairs(gate, n_wires) for gate in {gate for gate, _ in merged}}
    pairs = np.concatenate([by_gate[gate].reshape(-1, 2) for gate, _ in merged])
    sizes = np.concatenate([np.full(gate.n_angles, by_gate[gate].shape[1]) for gate, _ in merged])
    slots = np.concatenate([slots for _, slots in merged])
    forwards, backwards = (
        _Plan(pairs[::way].copy(), np.append(0, sizes[::way].cumsum()), slots[::way])
        for way in (1, -1)
    )
    return forwards, backwards


def _merged(gates: tuple[Gate, ...]) -> list[tuple[Gate, np.ndarray]]:
    """Return gates, with the two slots ``[n_angles, 2]`` whose sum each angle is. -1 adds nothing.

    A plain RY joins a controlled one that follows on its wire, which saves a third of a ring.
    """
    merged: dict[int, tuple[Gate, np.ndarray]] = {}
    plain: dict[int, int] = {}
    starts = accumulate((gate.n_angles for gate in gates), initial=0)
    for gate, start in zip(gates, starts, strict=False):
        earlier = [plain.pop(wire, None) for wire in gate.wires][-1]
        slots = np.stack([start + np.arange(gate.n_angles), np.full(gate.n_angles, -1)], 1)
        if not gate.controls:
            plain[gate.targets[0]] = start
        elif earlier is not None and len(gate.controls) == 1 and tuple(gate.patterns) == (1,):
            del merged[earlier]
            gate, slots = _on_both_values(gate), np.array([[earlier, -1], [earlier, start]])
        merged[start] = gate, slots
    return list(merged.values())


@cached(1024)
def _on_both_values(gate: Gate) -> Gate:
    return Gate("ry", gate.targets, gate.controls, range(2))


def _pairs(gate: Gate, n_wires: int) -> np.ndarray:
    """Return the amplitudes that each angle rotates, as ``[n_angles, pairs, 2]``."""
    flip, low = 1 << n_wires - 1 - gate.targets[0], np.arange(2**n_wires)
    low = low[low & flip == 0]
    values = np.zeros_like(low)
    for control in gate.controls:
        values = values << 1 | low >> n_wires - 1 - control & 1
    by_value = low[values.argsort(kind="stable")].reshape(2 ** len(gate.controls), -1)
    low = by_value[np.asarray(gate.patterns)]
    return np.stack([low, low | flip], -1).astype(np.uint32)
