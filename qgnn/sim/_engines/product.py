"""The matrix of many gates on a few wires: all are built at once and multiplied as a tree."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import needs_plain_backward, plain_gradients, suits_kernels
from qgnn.sim._description.gates import Gate, cast, target_terms, term_weights
from qgnn.sim._engines.kernels import apply_controlled

# For each level of the tree, its matrices and the product of all but an odd last one.
_Tape = list[tuple[Any, Any]]


class GateProduct:
    """Maps angles ``[S, n]`` to matrices ``[S, D, D]``."""

    def __init__(
        self, gates: Sequence[Gate], n_wires: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        self._size, order = 2**n_wires, _pairing_order(len(gates))
        widened = {gate: _widen(gate, n_wires) for gate in set(gates)}
        self._terms = cast(torch.stack([widened[gates[i]] for i in order]), dtype, device)
        # Maps angles to one phase ωθ per gate; a fixed gate gets zero.
        rotations = [index for index, gate in enumerate(gates) if gate.n_angles]
        phases = torch.zeros(len(gates), len(rotations))
        for slot, index in enumerate(rotations):
            phases[index, slot] = gates[index].record.frequency
        self._phases = phases[order].to(device, dtype.to_real())

    def __call__(self, angles: Tensor) -> Tensor:
        if len(angles) > 1 or not suits_kernels(angles):
            return self.in_torch(angles)
        return _InNumPy.apply(angles, self)

    def in_torch(self, angles: Tensor) -> Tensor:
        weights = term_weights(self._phases @ angles.T).to(self._terms.dtype)
        return _multiply(weights.bmm(self._terms).unflatten(-1, (self._size, self._size)), [])

    def forward(self, angles: np.ndarray, tape: _Tape) -> np.ndarray:
        phases, terms = self._phases.numpy() @ angles[0], self._terms.numpy()
        weights = np.ones((len(phases), 1, 3), terms.dtype)
        weights[:, 0, 1], weights[:, 0, 2] = np.sin(phases), np.cos(phases)
        return _multiply((weights @ terms).reshape(-1, self._size, self._size), tape)

    def backward(self, angles: np.ndarray, cotangent: np.ndarray, tape: _Tape) -> np.ndarray:
        to_phases, terms = self._phases.numpy(), self._terms.numpy()
        by_gate = _distribute(cotangent.conj(), tape).reshape(len(terms), -1, 1)
        by_sine, by_cosine = (terms[:, 1:] @ by_gate)[..., 0].real.T
        phases = to_phases @ angles[0]
        return (by_sine * np.cos(phases) - by_cosine * np.sin(phases)) @ to_phases


class _InNumPy(torch.autograd.Function):
    """Multiplies in NumPy: for one setting, torch's overhead would exceed the work itself."""

    @staticmethod
    def forward(ctx: Any, angles: Tensor, product: GateProduct) -> Tensor:
        ctx.product, ctx.tape = product, []
        ctx.save_for_backward(angles)
        return torch.from_numpy(product.forward(angles.numpy(force=True), ctx.tape)[None].copy())

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, None]:
        (angles,), product = ctx.saved_tensors, ctx.product
        if needs_plain_backward(cotangent):
            return plain_gradients(product.in_torch, [angles], cotangent)[0], None
        arrays = angles.numpy(force=True), cotangent.numpy(force=True)[0]
        return torch.from_numpy(product.backward(*arrays, ctx.tape)[None]), None


def _pairing_order(count: int) -> list[int]:
    """Order the gates so that at every level each of the first half precedes one of the rest."""
    if count == 1:
        return [0]
    pairs = _pairing_order(count // 2)
    unpaired = [count - 1] if count % 2 else []
    return [*(2 * i for i in pairs), *(2 * i + 1 for i in pairs), *unpaired]


def _multiply(matrices: Any, tape: _Tape) -> Any:
    """Multiply an array or a tensor along its first dimension, which is in pairing order."""
    half, odd = divmod(len(matrices), 2)
    if not half:
        return matrices[0]
    paired = _multiply(matrices[half : 2 * half] @ matrices[:half], tape)
    tape.append((matrices, paired))
    return matrices[-1] @ paired if odd else paired


def _distribute(gradient: np.ndarray, tape: _Tape) -> np.ndarray:
    """Backpropagate the gradient of a product from :func:`_multiply` to its factors."""
    if not tape:
        return gradient[None]
    *above, (matrices, paired) = tape
    (half, odd), result = divmod(len(matrices), 2), np.empty_like(matrices)
    if odd:
        result[-1], gradient = gradient @ paired.T, matrices[-1].T @ gradient
    gradient = _distribute(gradient, above)
    np.matmul(matrices[half : 2 * half].mT, gradient, out=result[:half])
    np.matmul(gradient, matrices[:half].mT, out=result[half : 2 * half])
    return result


def _widen(gate: Gate, n_wires: int) -> Tensor:
    """Return the gate's three terms as flattened matrices on ``n_wires`` wires."""
    size = 2**n_wires
    basis = torch.eye(size, dtype=torch.complex128).view(1, size, *[2] * n_wires)
    terms = target_terms(gate.name)[:, None]
    wide = apply_controlled(basis, terms, gate)
    # Where the controls are off the gate is the identity, which belongs in the constant term alone.
    wide[1:] -= apply_controlled(basis, 0 * terms[:1], gate)
    return wide.reshape(3, size, size).mT.flatten(1)
