"""Depolarising and readout noise, simulated exactly on density matrices."""

import torch
from torch import Tensor

from qgnn._support.devices import to_device
from qgnn._support.memory import require_memory
from qgnn.sim._description.circuit import Circuit, move_gate
from qgnn.sim._description.gates import target_matrices
from qgnn.sim._description.noise import Noise
from qgnn.sim._description.unroll import unroll
from qgnn.sim._engines.kernels import apply_gate


def evolve(operators: Tensor, circuit: Circuit, noise: Noise, backwards: bool = False) -> Tensor:
    """Send density matrices ``[B, D, D]`` through the noisy circuit, giving ``[S, B, D, D]``.

    ``backwards`` evolves observables from the end to the start instead (the Heisenberg picture),
    so that one pass serves every input state.
    """
    circuit = unroll(circuit).inverse() if backwards else unroll(circuit)
    angles = torch.atleast_2d(circuit.angles).to(operators.device, operators.dtype.to_real())
    if not circuit.is_real:
        operators = operators.to(operators.dtype.to_complex())
    n_wires, shape = circuit.n_wires, (len(angles), *operators.shape)
    stores = torch.is_grad_enabled() and (angles.requires_grad or operators.requires_grad)
    copies = 4 + 2 * len(circuit.gates) if stores else 4
    with_gradients = " with gradients" if stores else ""
    require_memory(
        copies * len(angles) * operators.numel() * operators.element_size(),
        f"Simulating noise on {n_wires} qubits{with_gradients}",
        "Use fewer qubits or gates, or readout noise alone",
    )
    # Rows take the first n wires of a doubled register, and columns the rest.
    state = operators.reshape(1, len(operators), *[2] * (2 * n_wires))
    for gate, values in circuit.with_angles(angles).operations():
        mirror = move_gate(gate, range(n_wires, 2 * n_wires))
        matrices = target_matrices(gate, to_device(values, state.device), state.dtype)
        rate = 0 if gate.is_part else noise._rate(len(gate.wires))
        if backwards:
            state = _depolarize(state, gate.wires + mirror.wires, rate)
        state = apply_gate(apply_gate(state, matrices, gate), matrices.conj(), mirror)
        if not backwards:
            state = _depolarize(state, gate.wires + mirror.wires, rate)
    return state.reshape(-1, *shape[1:]).expand(shape)


def with_readout_error(probabilities: Tensor, rate: float) -> Tensor:
    """Flip each bit of the last dimension's index with the probability ``rate``."""
    for bit in range(probabilities.shape[-1].bit_length() - 1 if rate else 0):
        pairs = probabilities.unflatten(-1, (-1, 2, 2**bit))
        probabilities = torch.lerp(pairs, pairs.flip(-2), rate).flatten(-3)
    return probabilities


def _depolarize(state: Tensor, wires: tuple[int, ...], rate: float) -> Tensor:
    if not rate:
        return state
    axes, last = [wire + 2 for wire in wires], list(range(-len(wires), 0))
    moved, size = state.movedim(axes, last), 2 ** (len(wires) // 2)
    blocks = moved.reshape(-1, size**2)
    identity = torch.eye(size, dtype=state.dtype, device=state.device).flatten()
    mixed = torch.addr(blocks, blocks @ identity, identity, beta=1 - rate, alpha=rate / size)
    return mixed.view(moved.shape).movedim(last, axes)
