"""Simulate a request's whole register as state vectors."""

import torch
from torch import Tensor

from qgnn._support.devices import to_device
from qgnn._support.memory import require_memory
from qgnn.backends._request import Request
from qgnn.circuits._amplitudes import pad_to
from qgnn.sim._description.shift import MEASURED_METHODS
from qgnn.sim._engines.densities import with_readout_error
from qgnn.sim._engines.states import run


def final_states(request: Request, engine: str, readout_error: float = 0.0) -> Tensor:
    """Return what a shortcut would: ``[rows, R, D]`` on the read wires, after post-selection."""
    n_wires = request.n_wires
    what = f"Running every gate of {request.name} on {n_wires} qubits"
    require_memory(64 * request.n_rows * 2.0 ** min(n_wires, 999), what, request.remedy)
    start = torch.ones(1, 1).double() if request.inputs is None else request.flat_inputs()
    circuit = request.program.circuit()
    start = to_device(start, circuit.angles.device) if request.inputs is None else start
    method = "auto" if request.diff_method in MEASURED_METHODS else request.diff_method
    states = run(circuit, pad_to(start, 2**n_wires), engine, method)
    states = by_role(states.reshape(-1, 2**n_wires), request)
    if not (readout_error and request.selected):
        return states[:, :, request.selected_value]
    weights = acceptance(request, readout_error).to(states.device, states.dtype.to_real())
    return (states * weights.sqrt()[:, None]).flatten(1, 2)


def by_role(values: Tensor, request: Request) -> Tensor:
    """Split the last dimension into the wires that are ignored, selected and read."""
    n_wires, first = request.n_wires, values.dim() - 1
    order = [wire for wire in range(n_wires) if wire not in request.measured] + request.measured
    wires = values.unflatten(-1, [2] * n_wires).permute(*range(first), *(first + w for w in order))
    return wires.reshape(*values.shape[:-1], -1, 2 ** len(request.selected), 2 ** len(request.read))


def acceptance(request: Request, readout_error: float) -> Tensor:
    """Return the probability that post-selection accepts each value of the selected wires."""
    wanted = torch.zeros(2 ** len(request.selected), dtype=torch.float64)
    wanted[request.selected_value] = 1
    return with_readout_error(wanted, readout_error)
