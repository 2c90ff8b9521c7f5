"""Gradients of a request's answer f from more circuits of the same kind.

By an angle θ:       ∂f/∂θ = Σ weight·f(θ + shift), with the shifts of that gate's rule.
By an input's ψ_k:   ∂f/∂ψ_k = (F(ψ + e_k) - F(ψ - e_k))/2, where F(v) = ‖v‖²·f(v/‖v‖).

The second is exact because probabilities are quadratic in the state. Unlike a shift of the angles
that encode the state, it also holds where amplitudes are zero.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from qgnn._support.autograd import refuse_transforms, with_measured_gradient
from qgnn._support.memory import memory_limit
from qgnn.backends._request import Request
from qgnn.sim._circuit import Circuit, concatenate
from qgnn.sim._outcomes import squared, unit_rows
from qgnn.sim._shift import check_shiftable, shift_table
from qgnn.sim._unroll import unroll

Measure = Callable[[Request], Tensor]


def with_angle_shifts(
    answer: Tensor,
    request: Request,
    measure: Measure,
    elementary: bool = False,
    amplitudes: bool = False,
) -> Tensor:
    """Give ``answer`` its gradient by the program's angles.

    Noise falls between the gates of a multiplexer, so on a device those ``elementary`` ones shift.
    With ``amplitudes``, ``measure`` gives those in place of probabilities.
    """
    if not torch.is_grad_enabled():
        return answer
    # Within a transform the angles seem to need no gradient, and would silently get none.
    refuse_transforms()
    parts = [part for _, part in request.program.stages()]
    for part in parts:
        check_shiftable(part)
    if not any(part.angles.requires_grad for part in parts):
        return answer
    parts = [unroll(part) for part in parts] if elementary else parts
    circuit = concatenate([Circuit(request.n_wires), *parts])
    trained = torch.cat([torch.full(p.angles.shape[-1:], p.angles.requires_grad) for p in parts])

    def gradient(cotangent: Tensor) -> Tensor:
        slots, shifts, weights = shift_table(circuit.gates, amplitudes)
        rule = [column[trained[slots]].to(cotangent.device) for column in (slots, shifts, weights)]
        return _by_angles(request, circuit.detach(), rule, cotangent, measure)

    return with_measured_gradient(answer, circuit.angles, gradient)


def with_input_shifts(answer: Tensor, request: Request, measure: Measure) -> Tensor:
    """Give ``answer`` its gradient by the inputs."""
    inputs = request.inputs
    if inputs is None or not (inputs.requires_grad and torch.is_grad_enabled()):
        return answer
    # The backward pass must see the angles of this moment.
    circuit = request.program.circuit().detach()
    fixed = request.with_circuit(circuit.with_angles(circuit.angles.clone()))
    return with_measured_gradient(
        answer, inputs, lambda cotangent: _by_inputs(fixed, inputs.detach(), cotangent, measure)
    )


def _by_angles(
    request: Request, circuit: Circuit, rule: list[Tensor], cotangent: Tensor, measure: Measure
) -> Tensor:
    """Run every shift of every row of angles, as few batches as the memory limit allows."""
    slots, shifts, weights = rule
    angles = torch.atleast_2d(circuit.angles).to(cotangent.device, torch.float64)
    gradient = torch.zeros_like(angles)
    # Only the rows that the loss reads are run again.
    rows = cotangent.any(-1).nonzero()[:, 0]
    if not len(rows):
        return gradient.view(circuit.angles.shape)
    if request.inputs is None or request.rows is not None:
        factors = cotangent.conj()[:, None]
    else:
        # All inputs share one row of angles.
        request, factors = request.with_inputs_of(rows), cotangent.conj()[None, rows]
        rows = rows.new_zeros(1)
    cases = torch.cartesian_prod(rows, torch.arange(len(slots), device=rows.device))
    for chunk in cases.split(_batch_size(request, circuit, factors.shape[1])):
        row, case = chunk.T
        shifted = angles[row]
        shifted[torch.arange(len(row)), slots[case]] += shifts[case]
        moved = request.with_circuit(circuit.with_angles(shifted))
        if request.rows is not None and request.inputs is not None:
            moved = replace(moved, inputs=request.inputs.detach()[row])
        answers = measure(moved)
        answers = answers.reshape(len(row), *factors.shape[1:])
        terms = answers * (factors if len(factors) == 1 else factors[row])
        changes = terms.real.sum((1, 2), dtype=torch.float64)
        gradient.index_put_((row, slots[case]), weights[case] * changes, accumulate=True)
    return gradient.view(circuit.angles.shape)


def _by_inputs(request: Request, inputs: Tensor, cotangent: Tensor, measure: Measure) -> Tensor:
    states = inputs.flatten(1)
    steps = states.new_tensor([1, -1, 1j, -1j] if states.is_complex() else [1, -1])
    rows = cotangent.any(-1).nonzero()[:, 0]
    places = (torch.arange(size, device=rows.device) for size in (states.shape[1], len(steps)))
    gradient, cases = torch.zeros_like(states), torch.cartesian_prod(rows, *places)
    size = _batch_size(request, request.program.circuit(), 1)
    for chunk in cases.split(size) if len(cases) else ():
        row, amplitude, step = chunk.T
        moved = states[row]
        moved[torch.arange(len(row)), amplitude] += steps[step]
        picked = request if request.rows is None else request.take(row)
        answers = measure(replace(picked, inputs=unit_rows(moved).view(-1, *inputs.shape[1:])))
        changes = (answers * cotangent[row]).sum(-1) * squared(moved).sum(-1) * steps[step] / 2
        gradient.index_put_((row, amplitude), changes.to(gradient), accumulate=True)
    return gradient.view(inputs.shape)


def _batch_size(request: Request, circuit: Circuit, n_inputs: int) -> int:
    """Return how many rows of angles fit in a quarter of the memory limit."""
    size, n_angles = 2**circuit.n_wires, circuit.angles.shape[-1]
    n_outcomes = len(request.bases.outcomes)
    if request.rows is not None:
        # Its simulation takes a few rows at a time by itself.
        width = 0 if request.inputs is None else request.inputs.shape[1]
        return max(1, int(memory_limit() / 4 / (64 * (n_angles + n_outcomes + width))))
    # Whole circuits repeat the angles for each input, and branches do not.
    per_input = size + n_outcomes + n_angles * (request.branches is None)
    per_row = n_inputs * per_input + n_angles + len(circuit.gates) * min(size, 64) ** 2
    if request.noisy_gates:
        per_row += min(n_inputs, n_outcomes) * size**2
    return max(1, int(memory_limit() / 4 / (64 * per_row)))
