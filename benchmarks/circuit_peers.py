"""A family's circuit in each library, as a step of forward plus backward.

The loss is the sum of all expectation values. A step returns each row's sum and the gradient with
respect to the inputs. It also computes that of the weights. All rows go in as one batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from families import Family
from measure import chosen_device

Step = Callable[[], tuple[np.ndarray, np.ndarray]]


class Device:
    """Hands each of TorchQuantum's gate calls to ``apply(name, wires, angles)``."""

    def __init__(self, n_wires: int, apply: Callable[[str, list[int], list[Any]], Any]) -> None:
        self.n_wires, self._apply = n_wires, apply

    def __getattr__(self, name: str) -> Callable[..., Any]:
        def gate(wires: Any, params: Any = None) -> None:
            angles = [] if params is None else list(params) if "u3" in name else [params]
            self._apply(name, np.atleast_1d(wires).tolist(), angles)

        return gate


def torch_step(outputs: Callable[[], torch.Tensor], x: torch.Tensor, *weights: Any) -> Step:
    def step() -> tuple[np.ndarray, np.ndarray]:
        values = outputs()
        gradient = torch.autograd.grad(values.sum(), [x, *weights])[0]
        return values.numpy(force=True).sum(1), gradient.numpy(force=True)

    return step


def _as_written(family: Family, weights: torch.Tensor) -> tuple[Any, tuple, list[torch.Tensor]]:
    """Return what TorchQuantum and qgnn both run, its further inputs, and what it trains."""
    if family.module is None:
        return family.circuit, (weights,), [weights]
    module = family.module(weights).to(weights.device)
    return module, (), list(module.parameters())


def qgnn(family: Family, x: torch.Tensor, weights: torch.Tensor) -> Step:
    from qgnn.nn import CircuitLayer

    x, weights = (each.detach().to(chosen_device()).requires_grad_() for each in (x, weights))
    circuit, more, trained = _as_written(family, weights)
    strings = [" ".join(f"Z{wire}" for wire in wires) for wires in family.measured(x.shape[1])]
    layer = CircuitLayer(circuit, x.shape[1], strings)
    return torch_step(lambda: layer(x, *more), x, *trained)


class _Nothing(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradients: list[torch.Tensor], *inputs: torch.Tensor) -> torch.Tensor:
        ctx.gradients = gradients
        return torch.zeros_like(inputs[0])

    @staticmethod
    def backward(ctx: Any, _: torch.Tensor) -> Any:
        return None, *ctx.gradients


def floor(family: Family, x: torch.Tensor, weights: torch.Tensor) -> Step:
    """Call the circuit on a device that drops its gates, and take one empty step of autograd."""
    from qgnn.sim._tracing.tq_hooks import RecordingDevice

    class Idle(RecordingDevice):
        def record_gate(self, *_: Any) -> None:
            pass

    (circuit, more, trained), device = _as_written(family, weights), Idle(x.shape[1])
    gradients = [torch.zeros_like(each) for each in (x, *trained)]

    def outputs() -> torch.Tensor:
        circuit(device, x, *more)
        return _Nothing.apply(gradients, x, *trained)

    return torch_step(outputs, x, *trained)


def torchquantum(family: Family, x: torch.Tensor, weights: torch.Tensor) -> Step:
    """One product gives all expectation values, which is quicker than ``MeasureAll``."""
    import torchquantum as tq

    (circuit, more, trained), n = _as_written(family, weights), x.shape[1]
    z = 1.0 - 2 * (torch.arange(2**n)[:, None] >> torch.arange(n).flip(0) & 1)
    signs = torch.stack([z[:, wires].prod(1) for wires in family.measured(n)], 1)

    def outputs() -> torch.Tensor:
        device = tq.QuantumDevice(n, bsz=len(x))
        circuit(device, x, *more)
        states = device.get_states_1d()
        return (states.real**2 + states.imag**2) @ signs

    return torch_step(outputs, x, *trained)


def pennylane(name: str, family: Family, x: torch.Tensor, weights: torch.Tensor) -> Step:
    import pennylane as qml

    n, adjoint = x.shape[1], name == "lightning.qubit"
    gates = {"ry": qml.RY, "rz": qml.RZ, "rx": qml.RX, "cnot": qml.CNOT, "h": qml.Hadamard}
    gates |= {"rzz": qml.IsingZZ, "u3": qml.U3}

    def apply(gate: str, wires: list[int], angles: list[Any]) -> None:
        if gate == "cu3":
            theta, phi, lam = angles
            qml.CRot(lam, theta, phi, wires)
            qml.PhaseShift((lam + phi) / 2, wires[0])
        else:
            gates[gate](*angles, wires=wires)

    device = qml.device(name, wires=n, **({"c_dtype": np.complex64} if adjoint else {}))
    options = {"diff_method": "adjoint", "device_vjp": True} if adjoint else {}

    @qml.qnode(device, interface="torch", **options)
    def circuit(x: torch.Tensor, weights: torch.Tensor) -> Any:
        family.circuit(Device(n, apply), x, weights)
        return [qml.expval(qml.prod(*map(qml.Z, wires))) for wires in family.measured(n)]

    return torch_step(lambda: torch.stack(circuit(x, weights), -1), x, weights)


def tensorcircuit(family: Family, x: torch.Tensor, weights: torch.Tensor) -> Step:
    import jax
    import tensorcircuit as tc

    # A step waits for its result, so handing the work to another thread would only cost time.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    tc.set_backend("jax")
    n, jnp = x.shape[1], jax.numpy
    z = 1.0 - 2 * (np.arange(2**n)[:, None] >> np.arange(n)[::-1] & 1)
    signs = jnp.asarray(np.stack([z[:, wires].prod(1) for wires in family.measured(n)], 1))

    def one_row(row: Any, weights: Any) -> Any:
        circuit = tc.Circuit(n)

        def apply(gate: str, wires: list[int], angles: list[Any]) -> None:
            named = zip(("theta", "phi", "lbd"), angles, strict=False)
            getattr(circuit, gate.replace("u3", "u"))(*wires, **{k: v.sum() for k, v in named})

        family.circuit(Device(n, apply), row[None], weights)
        state = circuit.state()
        return (state.real**2 + state.imag**2) @ signs

    def loss(x: Any, weights: Any) -> Any:
        values = jax.vmap(one_row, (0, None))(x, weights)
        return values.sum(), values

    compiled = jax.jit(jax.grad(loss, (0, 1), has_aux=True))
    arrays = [jnp.asarray(each.numpy(force=True)) for each in (x, weights)]

    def step() -> tuple[np.ndarray, np.ndarray]:
        gradients, values = jax.block_until_ready(compiled(*arrays))
        return np.asarray(values).sum(1), np.asarray(gradients[0])

    return step


def qiskit_connector(family: Family, x: torch.Tensor, weights: torch.Tensor) -> Step:
    """``EstimatorQNN`` with its default estimator, which is quickest on one summed observable."""
    from qiskit import QuantumCircuit
    from qiskit.circuit import ParameterVector
    from qiskit.quantum_info import SparsePauliOp
    from qiskit_machine_learning.connectors import TorchConnector
    from qiskit_machine_learning.neural_networks import EstimatorQNN

    n, circuit = x.shape[1], QuantumCircuit(x.shape[1])
    inputs, trained = ParameterVector("x", n), ParameterVector("w", weights.numel())

    def apply(gate: str, wires: list[int], angles: list[Any]) -> None:
        values = [np.ravel(angle)[0] for angle in angles]
        if "u3" not in gate:
            getattr(circuit, gate.replace("cnot", "cx"))(*values, *wires)
            return
        # As plain rotations, since it takes minutes to differentiate a controlled U.
        (theta, phi, lam), target = values, wires[-1]
        if gate == "cu3":
            circuit.rz((lam + phi) / 2, wires[0])
            circuit.rz((lam - phi) / 2, target)
            circuit.cx(*wires)
            circuit.rz(-(lam + phi) / 2, target)
            circuit.ry(-theta / 2, target)
            circuit.cx(*wires)
        else:
            circuit.rz(lam, target)
        circuit.ry(theta / len(wires), target)
        circuit.rz(phi, target)

    symbols = np.array([list(inputs)]), np.reshape(list(trained), weights.shape)
    family.circuit(Device(n, apply), *symbols)
    strings = [("Z" * len(wires), wires, 1) for wires in family.measured(n)]
    network = EstimatorQNN(
        circuit=circuit,
        observables=SparsePauliOp.from_sparse_list(strings, n),
        input_params=list(inputs),
        weight_params=list(trained),
        input_gradients=True,
        default_precision=0,
    )
    layer = TorchConnector(network, weights.detach().flatten())
    return torch_step(lambda: layer(x), x, layer.weight)


# Each with the most rows that it is given. Those with a limit run their rows one after another.
PEERS: dict[str, tuple[Callable[..., Step], int | None]] = {
    "TorchQuantum": (torchquantum, None),
    "default.qubit": (partial(pennylane, "default.qubit"), None),
    "lightning.qubit": (partial(pennylane, "lightning.qubit"), 32),
    "TensorCircuit-NG": (tensorcircuit, None),
    "TorchConnector": (qiskit_connector, 1),
}
