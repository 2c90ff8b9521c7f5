"""Run circuits and modules on a ``tq.QuantumDevice``, one TorchQuantum gate at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torchquantum as tq
from qiskit.circuit.library import UnitaryGate
from torch import Tensor
from torchquantum.plugin.qiskit import qiskit_unitary_gate

from qgnn._support.memory import require_memory
from qgnn.sim._circuit import Circuit
from qgnn.sim._gates import Gate
from qgnn.sim._kernels import target_matrices
from qgnn.sim._named_gates import TQ_NAMES
from qgnn.sim._recorder import Recorder
from qgnn.sim._steps import GateStep, Step, step_values
from qgnn.sim._unroll import unroll

# TorchQuantum makes QuantumCircuit.unitary add a gate of its own, which breaks Qiskit's
# StatePreparation and Isometry for the whole process.
qiskit_unitary_gate.UnitaryGate = UnitaryGate

_MOST_CONTROLS = 3


class CircuitModule(tq.QuantumModule):
    """A TorchQuantum module that states its circuit, so that the fused engine need not trace it."""

    def circuit(self) -> Circuit:
        raise NotImplementedError

    @tq.static_support
    def forward(self, qdev: tq.QuantumDevice) -> None:
        graph = self.graph if self.static_mode else None
        if graph is None and isinstance(qdev, Recorder):
            qdev.record_circuit(self.circuit())
            return
        if graph is not None:
            # TorchQuantum's static mode looks for it there. It must not become a submodule.
            object.__setattr__(self, "q_device", qdev)
        for gate, values in unroll(self.circuit()).operations():
            _apply(qdev, gate, values if gate.name == "unitary" else values[None], graph=graph)

    def static_off(self) -> None:
        """Static mode keeps the device, whose states would end up in the ``state_dict``."""
        self._modules.pop("q_device", None)
        vars(self).pop("q_device", None)  # type: ignore[attr-defined]
        super().static_off()


class _TorchQuantumStep(GateStep):
    def operator(self, values: Tensor, dtype: torch.dtype) -> Tensor:
        return values

    def apply(self, states: Tensor, operator: Tensor, undo: bool = False) -> Tensor:
        if self.n_angles and len(operator) > 1:
            states = states.expand(len(operator), *states.shape[1:])
            operator = operator.repeat_interleave(states.shape[1], dim=0)
        qdev = _device_holding(states.flatten(0, 1))
        _apply(qdev, self.gate, operator, undo)
        result = qdev.states.unflatten(0, states.shape[:2])
        return (result if states.is_complex() else result.real).to(states.dtype)


def gate_steps(circuit: Circuit, states: Tensor) -> tuple[list[Step], list[Tensor]]:
    """Return one step per TorchQuantum gate, and the angles or matrix that each takes."""
    circuit = unroll(circuit)
    steps: list[Step] = [_TorchQuantumStep(gate) for gate in circuit.gates]
    return steps, step_values(steps, circuit, circuit.angles, range(len(circuit.matrices)))


def run_module(module: tq.QuantumModule, states: Tensor) -> Tensor:
    """Call ``module`` on a device that holds ``states`` ``[B, 2**n]``; the result is complex64."""
    n_wires = states.shape[-1].bit_length() - 1
    qdev = _device_holding(states.reshape(len(states), *[2] * n_wires))
    with left_as_found(module):
        module(qdev)
    return qdev.states.reshape(states.shape)


@contextmanager
def left_as_found(module: torch.nn.Module) -> Iterator[None]:
    """Drop the device and the angles that TorchQuantum modules keep from a call.

    They would put batch state in the ``state_dict`` and break ``deepcopy``. A device that the
    module had before stays.
    """
    # This runs in every forward pass, and modules() would take longer than the trace.
    parts, seen, earlier_devices = [module], {module}, {}
    for part in parts:
        for name, child in part._modules.items():
            if isinstance(child, tq.QuantumDevice):
                earlier_devices[part, name] = child
            elif child is not None and child not in seen:
                parts.append(child)
                seen.add(child)
    without_angles = [p for p in parts if vars(p).get("params", 0) is None]
    without_angles = [p for p in without_angles if isinstance(p, tq.Operator)]
    try:
        yield
    finally:
        for operator in without_angles:
            operator._parameters.pop("params", None)
            vars(operator)["params"] = None
        for part in parts:
            for name, child in list(part._modules.items()):
                if isinstance(child, tq.QuantumDevice):
                    delattr(part, name)
                    setattr(part, name, earlier_devices.get((part, name)))


def _device_holding(states: Tensor) -> tq.QuantumDevice:
    qdev = tq.QuantumDevice(states.dim() - 1, device=states.device)
    qdev.bsz = len(states)
    qdev.states = states.to(torch.complex64)
    return qdev


def _apply(
    qdev: tq.QuantumDevice, gate: Gate, values: Tensor, undo: bool = False, graph: Any = None
) -> None:
    """With the ``graph`` of TorchQuantum's static mode, the gate is only added to that."""
    params: Tensor | None
    name = TQ_NAMES.get((gate.name, len(gate.controls)))
    if name == "cnot" and graph is not None:
        # TorchQuantum's exporter writes a CNOT by a name that Qiskit no longer has.
        hadamard = Gate("h", gate.targets)
        for each in (hadamard, Gate("z", gate.targets, gate.controls), hadamard):
            _apply(qdev, each, values, graph=graph)
        return
    if name is None and len(gate.controls) > _MOST_CONTROLS:
        _apply_where_controls_are_one(qdev, gate, values, undo)
        return
    if name is None:
        name, params = "qubitunitaryfast", _dense_matrix(gate, values)
    else:
        params = values if gate.n_angles else None
    static = {"static": graph is not None, "parent_graph": graph}
    getattr(qdev, name)(wires=list(gate.wires), params=params, inverse=undo, **static)


def _apply_where_controls_are_one(
    qdev: tq.QuantumDevice, gate: Gate, values: Tensor, undo: bool
) -> None:
    """Give TorchQuantum only that part of the state, since the gate's matrix would be huge."""
    wires = range(qdev.states.dim() - 1)
    part = (slice(None), *(1 if wire in gate.controls else slice(None) for wire in wires))
    others = [wire for wire in wires if wire not in gate.controls]
    inner = _device_holding(qdev.states[part])
    _apply(inner, Gate(gate.name, tuple(map(others.index, gate.targets))), values, undo)
    qdev.states = qdev.states.clone()
    qdev.states[part] = inner.states


def _dense_matrix(gate: Gate, values: Tensor) -> Tensor:
    size = 2 ** len(gate.wires)
    require_memory(
        32 * size**2, f"A TorchQuantum gate on {len(gate.wires)} wires", "Use engine='fused'"
    )
    block = target_matrices(gate, values, torch.complex64)[:, 0]
    matrix = torch.eye(size, dtype=block.dtype, device=block.device).repeat(len(block), 1, 1)
    matrix[:, -block.shape[-1] :, -block.shape[-1] :] = block
    return matrix
