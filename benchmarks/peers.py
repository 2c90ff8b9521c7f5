"""The ring ansatz in other simulators, with all states as one batch.

Each function takes unit states [N, 2^n], angles [blocks, 2n] and a weight for each outcome of the
first qubits. It returns a step that gives the weighted sum of all probabilities and its gradient
with respect to the angles. All but lightning.qubit, which cannot, also compute that of the states.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch

Step = Callable[[], tuple[float, np.ndarray]]


def ring(angles: Any) -> Iterator[tuple[list[int], Any]]:
    """Yield each RY's wires, a control first if it has one, and its angle."""
    blocks, n = angles.shape[0], angles.shape[1] // 2
    for block in range(blocks):
        yield from (([wire], angles[block, wire]) for wire in range(n))
        yield from (([wire, (wire + 1) % n], angles[block, n + wire]) for wire in range(n))


def torch_step(loss: Callable[[], torch.Tensor], *inputs: torch.Tensor) -> Step:
    def step() -> tuple[float, np.ndarray]:
        value = loss()
        return value.item(), torch.autograd.grad(value, inputs)[0].numpy(force=True)

    return step


def _trainable(*arrays: np.ndarray) -> list[torch.Tensor]:
    return [torch.tensor(array, requires_grad=True) for array in arrays]


def _per_amplitude(weights: np.ndarray, states: np.ndarray) -> np.ndarray:
    return np.repeat(weights, states.shape[1] // len(weights))


def torchquantum(states: np.ndarray, angles: np.ndarray, weights: np.ndarray) -> Step:
    import torchquantum as tq

    (x, theta), w = _trainable(states, angles), torch.tensor(_per_amplitude(weights, states))
    device = tq.QuantumDevice(angles.shape[1] // 2, bsz=len(states))

    def loss() -> torch.Tensor:
        device.set_states(x.to(torch.complex64))
        for wires, angle in ring(theta):
            (device.cry if wires[1:] else device.ry)(wires, params=angle.view(1, 1))
        final = device.get_states_1d()
        return ((final.real**2 + final.imag**2) @ w).sum()

    return torch_step(loss, theta, x)


def pennylane(name: str, states: np.ndarray, angles: np.ndarray, weights: np.ndarray) -> Step:
    import pennylane as qml

    (x, theta), n = _trainable(states, angles), angles.shape[1] // 2
    adjoint = name == "lightning.qubit"
    device = qml.device(name, wires=n, **({"c_dtype": np.complex64} if adjoint else {}))
    diagonal = sp.diags(_per_amplitude(weights, states).astype(complex), format="csr")

    @qml.qnode(device, interface="torch", diff_method="adjoint" if adjoint else "backprop")
    def circuit(x: Any, theta: torch.Tensor) -> Any:
        qml.StatePrep(x, range(n), validate_norm=False)
        for wires, angle in ring(theta):
            (qml.CRY if wires[1:] else qml.RY)(angle, wires)
        if adjoint:
            return qml.expval(qml.SparseHamiltonian(diagonal, range(n)))
        return qml.probs(range(len(weights).bit_length() - 1))

    if adjoint:
        return torch_step(lambda: circuit(states, theta).sum(), theta)
    return torch_step(lambda: (circuit(x, theta).float() @ torch.tensor(weights)).sum(), theta, x)


def deepquantum(states: np.ndarray, angles: np.ndarray, weights: np.ndarray) -> Step:
    import deepquantum as dq

    (x, theta), w = _trainable(states, angles), torch.tensor(_per_amplitude(weights, states))
    circuit = dq.QubitCircuit(angles.shape[1] // 2)
    for wires, _ in ring(angles):
        if wires[1:]:
            circuit.cry(*wires, encode=True)
        else:
            circuit.ry(*wires, encode=True)

    def loss() -> torch.Tensor:
        final = circuit(theta.flatten(), state=x.to(torch.complex64)[..., None])[..., 0]
        return ((final.real**2 + final.imag**2) @ w).sum()

    return torch_step(loss, theta, x)


def tensorcircuit(
    by_unitary: bool, states: np.ndarray, angles: np.ndarray, weights: np.ndarray
) -> Step:
    """``by_unitary`` simulates only the basis states, and applies the result as a real matrix."""
    import jax
    import tensorcircuit as tc

    tc.set_backend("jax")
    x, theta, w = map(jax.numpy.asarray, (states, angles, _per_amplitude(weights, states)))

    def evolve(state: Any, theta: Any) -> Any:
        circuit = tc.Circuit(angles.shape[1] // 2, inputs=state)
        for wires, angle in ring(theta):
            (circuit.cry if wires[1:] else circuit.ry)(*wires, theta=angle)
        return circuit.state()

    def loss(theta: Any, x: Any) -> Any:
        batched = jax.vmap(evolve, (0, None))
        final = (
            x @ batched(jax.numpy.eye(x.shape[1]), theta).real if by_unitary else batched(x, theta)
        )
        return ((final.real**2 + final.imag**2) @ w).sum()

    compiled = jax.jit(jax.value_and_grad(loss, (0, 1)))

    def step() -> tuple[float, np.ndarray]:
        value, gradients = jax.block_until_ready(compiled(theta, x))
        return float(value), np.asarray(gradients[0])

    return step


PEERS: dict[str, Callable[..., Step]] = {
    "TorchQuantum": torchquantum,
    "PennyLane default.qubit": partial(pennylane, "default.qubit"),
    "PennyLane lightning.qubit": partial(pennylane, "lightning.qubit"),
    "DeepQuantum": deepquantum,
    "TensorCircuit-NG, JAX jit": partial(tensorcircuit, False),
    "TensorCircuit-NG, fused by hand": partial(tensorcircuit, True),
}
