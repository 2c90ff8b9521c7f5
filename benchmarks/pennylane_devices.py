"""Forward plus backward of the same PennyLane code on PennyLane's devices and on qgnn's.

It needs the ``pennylane`` extra, and takes about four minutes. A step computes the gradients of
the inputs and of the weights. "No device" is a step on a device that returns constants: the time
that PennyLane takes to build and dispatch the tape, which no device can beat.
"""

import argparse
import gc
import statistics
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import pennylane as qml
import torch
from measure import medians, table

LAYERS, ROUNDS = 3, 3
# lightning.qubit runs a batch row by row, so it gets at most so many, and its time is scaled up.
LIGHTNING_ROWS = 32
Step = Callable[[], tuple[torch.Tensor, ...]]


class Cell(NamedTuple):
    n_wires: int
    rows: int
    is_loop: bool = False


CELLS = Cell(4, 32, is_loop=True), Cell(4, 32), Cell(8, 256), Cell(8, 2708), Cell(12, 256)


def templates(inputs: torch.Tensor, weights: torch.Tensor) -> list[Any]:
    wires = range(inputs.shape[-1])
    qml.AngleEmbedding(inputs, wires)
    qml.StronglyEntanglingLayers(weights, wires)
    return [qml.expval(qml.Z(wire)) for wire in wires]


def gate_by_gate(inputs: torch.Tensor, weights: torch.Tensor) -> list[Any]:
    wires = range(inputs.shape[-1])
    for wire in wires:
        qml.RY(inputs[..., wire], wire)
    for layer in range(LAYERS):
        for wire in wires:
            qml.RX(weights[layer, wire, 0], wire)
            qml.RY(weights[layer, wire, 1], wire)
            qml.RZ(weights[layer, wire, 2], wire)
        for wire in wires:
            qml.CNOT([wire, (wire + 1) % len(wires)])
    return [qml.expval(qml.Z(wire)) for wire in wires]


CIRCUITS = {"templates": templates, "gate by gate": gate_by_gate}


class NoDevice(qml.devices.Device):
    """Accepts any tape as it is, and returns zeros. Nothing is differentiated through them."""

    def supports_derivatives(self, execution_config: Any = None, circuit: Any = None) -> bool:
        return True

    def preprocess_transforms(self, execution_config: Any = None) -> Any:
        return qml.CompilePipeline()

    def execute(self, circuits: Any, execution_config: Any = None) -> Any:
        return [self._zeros(tape) for tape in circuits]

    def _zeros(self, tape: Any) -> tuple[torch.Tensor, ...]:
        shape = len(tape.measurements), *([tape.batch_size] if tape.batch_size else [])
        return torch.zeros(shape, dtype=torch.float64, requires_grad=True).unbind()


def qnode_on(name: str, circuit: Callable[..., Any], n_wires: int, dtype: torch.dtype) -> Any:
    if name == "no device":
        return qml.QNode(circuit, NoDevice(n_wires), diff_method="backprop")
    if name == "lightning.qubit":
        c_dtype = torch.zeros((), dtype=dtype.to_complex()).numpy().dtype.type
        device = qml.device(name, wires=n_wires, c_dtype=c_dtype)
        return qml.QNode(circuit, device, diff_method="adjoint", device_vjp=True)
    return qml.QNode(circuit, qml.device(name, wires=n_wires))


def step_on(name: str, circuit: Callable[..., Any], cell: Cell, dtype: torch.dtype) -> Step:
    """A step returns the outputs and both gradients."""
    shape = LAYERS, cell.n_wires, 3
    torch.manual_seed(0)
    layer = qml.qnn.TorchLayer(qnode_on(name, circuit, cell.n_wires, dtype), {"weights": shape})
    layer.to(dtype)
    x, cotangent = torch.randn(2, cell.rows, cell.n_wires, dtype=dtype)
    x.requires_grad_()

    def step() -> tuple[torch.Tensor, ...]:
        outputs = torch.stack([layer(row) for row in x]) if cell.is_loop else layer(x)
        x.grad = layer.weights.grad = None
        outputs.backward(cotangent)
        return outputs.detach(), x.grad, layer.weights.grad

    return step


def check(found: Step, expected: Step, tolerance: float) -> None:
    """The gradient of the weights is a sum over rows, so errors count against the largest entry."""
    for values, reference in zip(found(), expected(), strict=True):
        bound = tolerance * float(reference.abs().max())
        torch.testing.assert_close(values, reference, atol=bound, rtol=0)


def seconds_of(steps: dict[str, Step], budget: float) -> dict[str, float]:
    """Alternate the devices, and let none pay for collecting the garbage of another."""
    times: dict[str, list[float]] = {name: [] for name in steps}
    for _, (name, step) in product(range(ROUNDS), steps.items()):
        gc.collect()
        times[name].append(medians({name: step}, budget / ROUNDS / len(steps))[name])
    return {name: statistics.median(samples) for name, samples in times.items()}


def row_of(name: str, cell: Cell, dtype: torch.dtype, seconds: float) -> list[Any]:
    circuit, fewer = CIRCUITS[name], cell._replace(rows=min(cell.rows, LIGHTNING_ROWS))
    names = "qgnn.qubit", "default.qubit", "no device"
    steps = {each: step_on(each, circuit, cell, dtype) for each in names}
    steps["lightning.qubit"] = step_on("lightning.qubit", circuit, fewer, dtype)
    # The checks also warm each device up.
    check(steps["qgnn.qubit"], steps["default.qubit"], 1e-4 if dtype is torch.float32 else 1e-10)
    # Even in float64, lightning.qubit's gradients agree with default.qubit's only to about 1e-7.
    check(step_on("qgnn.qubit", circuit, fewer, dtype), steps["lightning.qubit"], 1e-4)
    times = seconds_of(steps, seconds)
    times["lightning.qubit"] *= cell.rows / fewer.rows
    ours, rows = times["qgnn.qubit"], f"{cell.rows}, one by one" if cell.is_loop else cell.rows
    ratios = times["default.qubit"] / ours, times["lightning.qubit"] / ours
    return [name, cell.n_wires, rows, 1e3 * ours, 1e3 * times["no device"], *ratios]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--qubits", nargs="+", type=int, default=[4, 8, 12])
    parser.add_argument("--float64", action="store_true", help="TorchLayer's default is float32")
    parser.add_argument("--seconds", type=float, default=6, help="the least time for each cell")
    args = parser.parse_args()
    dtype = torch.float64 if args.float64 else torch.float32
    cases = product(CIRCUITS, (cell for cell in CELLS if cell.n_wires in args.qubits))
    header = "circuit", "qubits", "rows", "qgnn.qubit, ms", "no device, ms"
    table(
        f"PennyLane's devices' time ÷ qgnn's, in {dtype}",
        (*header, "default.qubit", "lightning.qubit"),
        (row_of(*case, dtype, args.seconds) for case in cases),
    )
