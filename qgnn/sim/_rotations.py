"""Run a circuit of RY gates, with any controls, as plane rotations of real states."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import needs_plain_backward, plain_gradients, suits_kernels
from qgnn.sim._circuit import Circuit
from qgnn.sim._engine import run
from qgnn.sim._gates import Gate

# The plan lists every rotation of two amplitudes, at 12 bytes each.
_MOST_ROTATIONS = 2**23


def can_rotate(circuit: Circuit, like: Tensor) -> bool:
    fits = circuit.angles.dim() == 1 and suits_kernels(like, circuit.angles)
    return fits and _plan(circuit.gates, circuit.n_wires) is not None


def rotated(circuit: Circuit, states: Tensor, undo: bool = False) -> Tensor:
    """Apply ``circuit`` or its inverse to ``states`` ``[B, C]``, which are padded with zeros."""
    return _Rotated.apply(states, circuit.angles.to(states.dtype), circuit, undo)


class _Rotated(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: Tensor, angles: Tensor, circuit: Circuit, undo: bool) -> Tensor:
        from qgnn.sim._loops import rotate

        plan, halves = _plan(circuit.gates, circuit.n_wires), angles.numpy(force=True) / 2
        assert plan is not None
        ctx.rotations = plan[undo], np.cos(halves), np.sin(-halves if undo else halves)
        ctx.circuit, ctx.undo = circuit, undo
        final = states.new_empty(len(states), 2**circuit.n_wires)
        rotate(*ctx.rotations, states.contiguous().numpy(force=True), final.numpy())
        ctx.save_for_backward(states, angles, final)
        return final

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        from qgnn.sim._loops import rotate_back

        states, angles, final = ctx.saved_tensors
        if needs_plain_backward(cotangent):

            def plain(states: Tensor, angles: Tensor) -> Tensor:
                circuit = ctx.circuit.with_angles(angles)
                padded = torch.nn.functional.pad(states, (0, final.shape[1] - states.shape[1]))
                return run(circuit.inverse() if ctx.undo else circuit, padded, "fused", "backprop")

            return *plain_gradients(plain, (states, angles), cotangent), None, None
        by_states = states.new_empty(len(states), states.shape[1] * ctx.needs_input_grad[0])
        arrays = final.numpy(force=True), cotangent.contiguous().numpy(), by_states.numpy()
        by_angles = rotate_back(*ctx.rotations, *arrays) * (-1 if ctx.undo else 1)
        by_angles = torch.from_numpy(by_angles).to(angles.dtype)
        return by_states if ctx.needs_input_grad[0] else None, by_angles, None, None


@lru_cache(maxsize=16)
def _plan(gates: tuple[Gate, ...], n_wires: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return rows of two amplitudes and their angle's slot, forwards and backwards."""
    suits = all(gate.name == "ry" for gate in gates)
    if not (suits and 0 < len(gates) * 2 ** (n_wires - 1) <= _MOST_ROTATIONS):
        return None
    pairs, parts, first = {gate: _pairs(gate, n_wires) for gate in set(gates)}, [], 0
    for gate in gates:
        parts.append(pairs[gate] + np.array([0, 0, first], np.int32))
        first += gate.n_angles
    plan = np.concatenate(parts).astype(np.uint32)
    return plan, plan[::-1].copy()


def _pairs(gate: Gate, n_wires: int) -> np.ndarray:
    flip, low = 1 << n_wires - 1 - gate.targets[0], np.arange(2**n_wires)
    low = low[low & flip == 0]
    values = np.zeros_like(low)
    for control in gate.controls:
        values = values << 1 | low >> n_wires - 1 - control & 1
    slots = np.full(2 ** len(gate.controls), -1)
    slots[np.asarray(gate.patterns)] = np.arange(len(gate.patterns))
    rows = np.stack([low, low | flip, slots[values]], 1)
    return rows[rows[:, 2] >= 0].astype(np.int32)
