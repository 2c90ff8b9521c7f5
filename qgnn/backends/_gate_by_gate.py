"""Simulate a request's whole register, as states or under noise as density matrices."""

import torch
from torch import Tensor

from qgnn._support.memory import require_memory
from qgnn.backends._bases import Bases
from qgnn.backends._request import Request
from qgnn.circuits._amplitudes import pad_to
from qgnn.sim._engine import run
from qgnn.sim._noise import Noise, evolve, misread


def final_states(request: Request, engine: str, readout_error: float = 0.0) -> Tensor:
    """Return what a shortcut would: ``[rows, R, D]`` on the read wires, after post-selection."""
    n_wires = request.program.n_wires
    what = f"Running every gate of {request.name} on {n_wires} qubits"
    require_memory(64 * request.n_rows * 2.0**n_wires, what, request.remedy)
    start = torch.ones(1, 1).double() if request.inputs is None else request.flat_inputs()
    circuit = request.program.circuit()
    start = start.to(circuit.angles.device) if request.inputs is None else start
    method = "auto" if request.diff_method == "parameter-shift" else request.diff_method
    states = run(circuit, pad_to(start, 2**n_wires), engine, method)
    states = _by_role(states.reshape(-1, 2**n_wires), request)
    if not (readout_error and request.selected):
        return states[:, :, request.selected_value]
    passing = _passing(request, readout_error).to(states.device, states.dtype.to_real())
    return (states * passing.sqrt()[:, None]).flatten(1, 2)


def final_densities(request: Request, noise: Noise) -> Tensor:
    """Return the read wires' density matrices ``[rows, D, D]``; noise reaches the loading too."""
    circuit = request.circuit()
    size = 2**circuit.n_wires
    what = f"Simulating noise in {request.name} on {circuit.n_wires} qubits"
    require_memory(64.0 * size**2, what, "Use fewer qubits, or readout noise alone")
    zero = circuit.angles.new_zeros(1, size, size, dtype=torch.float64)
    zero[0, 0, 0] = 1
    passing, blocks = _passing(request, noise.readout).to(zero.device), []
    # A few rows at a time stay in the processor's cache.
    for angles in torch.atleast_2d(circuit.angles).split(max(1, 2**18 // size**2)):
        final = evolve(zero, circuit.with_angles(angles), noise)[:, 0]
        final = _by_role(_by_role(final, request).movedim(1, -1), request)
        blocks.append(torch.einsum("sujbuja,j->sab", final, passing.to(final.dtype)))
    return torch.cat(blocks)


def noisy_probabilities(densities: Tensor, bases: Bases, noise: Noise) -> Tensor:
    """Return the listed outcomes' chances, with noise on the gates that change the basis too."""
    turned = (evolve(densities, circuit, noise)[0] for circuit in bases.circuits())
    return bases.listed((own.diagonal(0, 1, 2).real for own in turned), noise.readout)


def _by_role(values: Tensor, request: Request) -> Tensor:
    """Split the last dimension into the wires that are ignored, selected and read."""
    n_wires, first = request.program.n_wires, values.dim() - 1
    order = [wire for wire in range(n_wires) if wire not in request.measured] + request.measured
    wires = values.unflatten(-1, [2] * n_wires).permute(*range(first), *(first + w for w in order))
    return wires.reshape(*values.shape[:-1], -1, 2 ** len(request.selected), 2 ** len(request.read))


def _passing(request: Request, readout_error: float) -> Tensor:
    """Return, for each value of the selected wires, the chance that it is read as the right one."""
    wanted = torch.zeros(2 ** len(request.selected), dtype=torch.float64)
    wanted[request.selected_value] = 1
    return misread(wanted, readout_error)
