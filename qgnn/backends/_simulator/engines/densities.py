"""Simulate a request under gate noise, on density matrices.

With the program as a noisy channel Λ, outcome k of the input ρ has the probability

    Tr(E_k·Λ(ρ)) = Tr(Λ†(E_k)·ρ).

So either every input goes forwards through the gates, or every outcome's observable E_k goes
backwards. The simulation takes whichever are fewer.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from qgnn._support.devices import finest_dtype
from qgnn._support.memory import memory_limit, require_memory
from qgnn._support.messages import Message
from qgnn.backends._bases import ListedOutcomes
from qgnn.backends._request import Request
from qgnn.backends._simulation import Simulation
from qgnn.backends._simulator.engine import Engine, amplitudes
from qgnn.backends._simulator.measuring import acceptance, by_role, in_noisy_bases
from qgnn.circuits._amplitudes import pad_to
from qgnn.sim._description.circuit import Circuit
from qgnn.sim._description.noise import Noise
from qgnn.sim._engines.densities import evolve, with_readout_error

# This many entries of density matrices at a time stay in the processor's cache.
_ENTRIES_AT_ONCE = 2**18


class DensityMatrices(Engine):
    """Noise reaches every gate, also those of the amplitude encoding and the changes of basis."""

    name = "density matrices"
    settings = "fused", "torchquantum"

    def supports(self, request: Request, simulation: Simulation) -> bool:
        return bool(request.noisy_gates)

    def cost(self, request: Request, simulation: Simulation) -> float:
        return request.n_rows * self.entries_per_row(request)

    def entries_per_row(self, request: Request) -> float:
        return amplitudes(request.n_wires) ** 2

    def run(self, request: Request, simulation: Simulation) -> Tensor:
        if request.rows is None:
            return _noisy_probabilities(request, simulation.noise)
        # Without any angles, all rows are one circuit.
        found = _noisy_probabilities(request.with_encoding_as_gates(), simulation.noise)
        return found.expand(request.n_rows, -1)

    def check_diff_method(self, diff_method: str, simulation: Simulation) -> None:
        if diff_method == "adjoint" and simulation.noise._affects_gates:
            raise ValueError(
                Message(
                    "`diff_method='adjoint'` runs the circuit backwards, but depolarising noise "
                    "cannot be undone. Use 'backprop' or 'parameter-shift'."
                )
            )


def _noisy_probabilities(request: Request, noise: Noise) -> Tensor:
    n_wires, n_outcomes = request.n_wires, len(request.bases.outcomes)
    n_bytes = 64 * 4.0 ** min(n_wires, 499)
    what = f"Simulating noise in {request.name} on {n_wires} qubits"
    require_memory(n_bytes, what, "Use fewer qubits, or readout noise alone")
    n_inputs = 1 if request.inputs is None else len(request.inputs)
    fits = n_outcomes * n_bytes <= memory_limit()
    is_backwards = isinstance(request.bases, ListedOutcomes) and n_outcomes < n_inputs and fits
    return (_backwards if is_backwards else _forwards)(request, request.program.circuit(), noise)


def _forwards(request: Request, circuit: Circuit, noise: Noise) -> Tensor:
    weights = acceptance(request, noise.readout)

    def of_read_wires(final: Tensor) -> Tensor:
        """Trace out the ignored wires, and weigh the selected ones, of ``[S, B, D, D]``."""
        split = by_role(by_role(final, request).movedim(2, -1), request)
        return torch.einsum("srujbuja,j->srab", split, weights.to(final))

    by_input = [
        torch.cat([of_read_wires(final) for final in _evolved(initial, circuit, noise)])
        for initial in _initial_densities(request, circuit, noise)
    ]
    return in_noisy_bases(torch.cat(by_input, 1).flatten(0, 1), request.bases, noise)


def _backwards(request: Request, circuit: Circuit, noise: Noise) -> Tensor:
    assert request.inputs is not None
    device = request.inputs.device
    dtype = finest_dtype(device) if request.branches is None else request.inputs.dtype.to_real()
    # E_k is diagonal, and holds the probability that each basis state is reported as outcome k.
    basis = by_role(torch.eye(2**request.n_wires, dtype=dtype, device=device), request)
    accepted = torch.einsum("bujk,j->bk", basis, acceptance(request, noise.readout).to(basis))
    diagonals = with_readout_error(accepted, noise.readout)[:, request.bases.outcomes].T
    evolved = _evolved(torch.diag_embed(diagonals), circuit, noise, backwards=True)
    what = f"Depolarising noise on {request.n_wires} qubits for {request.n_rows:,} circuit(s)"
    n_bytes = 4 * request.n_angle_rows * len(diagonals) * 4**request.n_wires * dtype.itemsize
    require_memory(n_bytes, what, "Use fewer channels, or readout noise alone")
    observables, by_input = torch.cat(list(evolved)).flatten(2).mH, []
    for initial in _initial_densities(request, circuit, noise):
        common = torch.promote_types(initial.dtype, observables.dtype)
        by_input.append((initial.flatten(1).to(common) @ observables.to(common)).real)
    return torch.cat(by_input, 1).flatten(0, 1)


def _initial_densities(request: Request, circuit: Circuit, noise: Noise) -> Iterator[Tensor]:
    """Yield the density matrices ``[B, D, D]`` that enter the program, a few inputs at a time."""
    size, inputs = 2**request.n_wires, request.inputs
    if inputs is not None and request.branches is not None:
        if inputs.requires_grad and torch.is_grad_enabled():
            what = f"Depolarising noise on {request.n_wires} qubits for {len(inputs):,} nodes"
            n_bytes = 3 * len(inputs) * size**2 * inputs.element_size()
            require_memory(n_bytes, what, "Use fewer channels, or readout noise alone")
        # Products of matrices use the cache well by themselves, so these parts can be larger.
        for part in inputs.split(max(1, 16 * _ENTRIES_AT_ONCE // size**2)):
            padded = pad_to(part, size)
            yield part if request.branches.is_mixed else padded[..., None] * padded.conj()[:, None]
        return
    device = (circuit.angles if inputs is None else inputs).device
    zero = torch.zeros(1, size, size, dtype=finest_dtype(device), device=device)
    zero[0, 0, 0] = 1
    if inputs is None:
        yield zero
    else:
        yield from (encoded[:, 0] for encoded in _evolved(zero, request.encoding(), noise))


def _evolved(
    operators: Tensor, circuit: Circuit, noise: Noise, backwards: bool = False
) -> Iterator[Tensor]:
    """Yield ``[S, B, D, D]``, for a few rows of the circuit's angles at a time."""
    step = max(1, _ENTRIES_AT_ONCE // operators.numel())
    for angles in torch.atleast_2d(circuit.angles).split(step):
        yield evolve(operators, circuit.with_angles(angles), noise, backwards)
