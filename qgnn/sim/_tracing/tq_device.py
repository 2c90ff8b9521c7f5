"""Apply our gates to a ``tq.QuantumDevice``."""

from typing import Any

import torch
import torchquantum as tq
from qiskit.circuit.library import UnitaryGate
from torch import Tensor
from torchquantum.plugin.qiskit import qiskit_unitary_gate

from qgnn._support.memory import require_memory
from qgnn.sim._description.gate_filter import FILTER, filtering
from qgnn.sim._description.gate_set import RECORDS
from qgnn.sim._description.gates import Gate, target_matrices

# TorchQuantum makes QuantumCircuit.unitary add a gate of its own, which breaks Qiskit's
# StatePreparation and Isometry for the whole process.
qiskit_unitary_gate.UnitaryGate = UnitaryGate

_MOST_CONTROLS = 3
# The functions that TorchQuantum runs, by the elementary gate and its number of controls.
_FUNCTION_NAMES = {
    (record.base or record.name, record.n_controls): record.torchquantum[0]
    for record in RECORDS.values()
    if record.runs_in_torchquantum
}


def device_holding(states: Tensor) -> tq.QuantumDevice:
    qdev = tq.QuantumDevice(states.dim() - 1, device=states.device)
    qdev.bsz = len(states)
    qdev.states = states.to(torch.complex64)
    return qdev


def apply_on_device(
    qdev: tq.QuantumDevice, gate: Gate, values: Tensor, undo: bool = False, graph: Any = None
) -> None:
    """With the ``graph`` of TorchQuantum's static mode, the gate is only added to that."""
    if FILTER.get() is not None:
        # The gate has passed the filter already, or belongs to an encoding.
        with filtering(None):
            return apply_on_device(qdev, gate, values, undo, graph)
    params: Tensor | None
    name = _FUNCTION_NAMES.get((gate.name, len(gate.controls)))
    if name == "cnot" and graph is not None:
        # TorchQuantum's exporter writes a CNOT by a name that Qiskit no longer has.
        hadamard = Gate("h", gate.targets)
        for each in (hadamard, Gate("z", gate.targets, gate.controls), hadamard):
            apply_on_device(qdev, each, values, graph=graph)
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
    inner = device_holding(qdev.states[part])
    apply_on_device(inner, Gate(gate.name, tuple(map(others.index, gate.targets))), values, undo)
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
