"""Gradients of a request's answer f from more circuits of the same kind.

For an angle θ:       ∂f/∂θ = Σ weight·f(θ + shift), with the shifts of that gate's rule.
For an input's ψ_k:   ∂f/∂ψ_k = (F(ψ + e_k) - F(ψ - e_k))/2, where F(v) = ‖v‖²·f(v/‖v‖).

The second is exact because probabilities are quadratic in the state. Unlike a shift of the angles
that encode the state, it also holds where amplitudes are zero.

SPSA moves all angles, or all amplitudes, at once along a random direction Δ of signs:

    ∇f ≈ Δ·(f(θ + cΔ) - f(θ - cΔ))/2c.

The average over Δ is the gradient: exactly for the inputs, and up to terms in c² for the angles.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import tee
from typing import NamedTuple

import torch
from torch import Tensor

from qgnn._support.autograd import refuse_transforms, with_measured_gradients
from qgnn._support.devices import finest_dtype, to_device
from qgnn._support.memory import memory_limit
from qgnn.backends._rehearsal import quoting_upper_bound
from qgnn.backends._request import Request
from qgnn.sim._description.circuit import Circuit, concatenate
from qgnn.sim._description.shift import check_shiftable, shift_table
from qgnn.sim._description.unroll import unroll
from qgnn.sim._engines.outcomes import squared, unit_rows

Measure = Callable[[Iterable[Request]], Iterator[Tensor]]
# Given a request and the values that are to move, returns signs [directions, *values.shape].
Directions = Callable[[Request, Tensor], Tensor]

# The length of SPSA's step cΔ. Averaging over it shrinks a gradient by at most about length²/2,
# and a shorter step magnifies the shot noise.
_STEP_WITH_SHOTS, _EXACT_STEP = 0.5, 0.05


class Term(NamedTuple):
    """Circuits to measure, and the function that adds their answer to a gradient."""

    request: Request
    add: Callable[[Tensor], None]


class Rule(NamedTuple):
    """``terms(cotangent, gradient)`` yields the terms that fill the gradient of ``source``."""

    source: Tensor
    terms: Callable[[Tensor, Tensor], Iterator[Term]]


def with_rules(
    answers: Sequence[Tensor], rules: Sequence[Sequence[Rule | None]], measure: Measure
) -> list[Tensor]:
    """Give each answer the gradients of its rules. A backward pass measures them all together."""
    indexed = [
        (place, rule) for place, some in enumerate(rules) for rule in some if rule is not None
    ]
    if not indexed:
        return list(answers)

    def gradients(cotangents: Sequence[Tensor], wanted: Sequence[bool]) -> list[Tensor]:
        found, parts = [], []
        for (place, rule), is_wanted in zip(indexed, wanted, strict=True):
            dtype = finest_dtype(cotangents[place].device, rule.source.is_complex())
            found.append(cotangents[place].new_zeros(rule.source.shape, dtype=dtype))
            if is_wanted:
                parts.append(rule.terms(cotangents[place], found[-1]))
        terms, ahead = tee(term for part in parts for term in part)
        for answer, term in zip(measure(term.request for term in ahead), terms, strict=True):
            term.add(answer)
        return found

    return with_measured_gradients(answers, [rule.source for _, rule in indexed], gradients)


def angle_rule(
    request: Request, directions: Directions, elementary: bool = False, amplitudes: bool = False
) -> Rule | None:
    """Return the rule for the program's angles, if any is trained.

    On a device, noise is applied between the gates that make up a multiplexer, so ``elementary``
    shifts those gates. With ``amplitudes``, the answers are amplitudes, not probabilities.
    """
    if not torch.is_grad_enabled():
        return None
    # Within a transform the angles seem to need no gradient, and would silently get none.
    refuse_transforms()
    parts = [part for _, part in request.program.stages()]
    for part in parts:
        check_shiftable(part)
    if not any(part.angles.requires_grad for part in parts):
        return None
    is_spsa = request.diff_method == "spsa"
    parts = [unroll(part) for part in parts] if elementary and not is_spsa else parts
    circuit = concatenate([Circuit(request.n_wires), *parts])
    trained = torch.cat([torch.full(p.angles.shape[-1:], p.angles.requires_grad) for p in parts])
    common = request, circuit.detach(), trained, amplitudes
    if is_spsa:
        return Rule(circuit.angles, partial(_perturbed_angles, *common, directions))
    return Rule(circuit.angles, partial(_shifted_angles, *common))


def input_rule(request: Request, directions: Directions) -> Rule | None:
    """Return the rule for the inputs, if they need a gradient."""
    inputs = request.inputs
    if inputs is None or not (inputs.requires_grad and torch.is_grad_enabled()):
        return None
    # The backward pass must see the angles of this moment.
    circuit = request.program.circuit().detach()
    fixed = request.with_circuit(circuit.with_angles(circuit.angles.clone()))
    return Rule(inputs, partial(_moved_inputs, fixed, inputs.detach(), directions))


def _rows_in_loss(cotangent: Tensor) -> Tensor:
    """Return the rows that the loss depends on. A quote of an upper bound takes all rows."""
    return (cotangent.any(-1) | quoting_upper_bound()).nonzero()[:, 0]


def _shifted_angles(
    request: Request,
    circuit: Circuit,
    trained: Tensor,
    amplitudes: bool,
    cotangent: Tensor,
    gradient: Tensor,
) -> Iterator[Term]:
    """Run every shift of every row of angles, in as few batches as the memory limit allows."""
    table = shift_table(circuit.gates, amplitudes)
    columns = (column[trained[table[0]]] for column in table)
    slots, shifts, weights = (to_device(column, cotangent.device) for column in columns)
    if not len(rows := _rows_in_loss(cotangent)):
        return
    angles = torch.atleast_2d(circuit.angles).to(gradient)
    request, rows, factors = _by_row_of_angles(request, rows, cotangent)

    def add(row: Tensor, case: Tensor, answers: Tensor) -> None:
        changes = weights[case] * _loss_changes(answers, factors, row)
        gradient.view(angles.shape).index_put_((row, slots[case]), changes, accumulate=True)

    cases = torch.cartesian_prod(rows, torch.arange(len(slots), device=rows.device))
    for chunk in cases.split(_batch_size(request, circuit, factors.shape[1])):
        row, case = chunk.T
        shifted = angles[row]
        shifted[torch.arange(len(row)), slots[case]] += shifts[case]
        yield Term(_with_angles(request, circuit, shifted, row), partial(add, row, case))


def _perturbed_angles(
    request: Request,
    circuit: Circuit,
    trained: Tensor,
    amplitudes: bool,
    directions: Directions,
    cotangent: Tensor,
    gradient: Tensor,
) -> Iterator[Term]:
    """Run each circuit twice for each of its directions."""
    if not len(rows := _rows_in_loss(cotangent)):
        return
    n_angles, total = len(trained), gradient.view(-1, len(trained))
    is_one_state = amplitudes or request.branches is not None
    if request.inputs is not None and request.rows is None and not is_one_state:
        # Inputs that share angles are still separate circuits. Giving each its own direction makes
        # the errors of their estimates average out.
        whole = request.with_circuit(circuit).with_encoding_as_gates()
        request, circuit = replace(whole, shortcut=None), whole.program.circuit()
    angles = torch.atleast_2d(circuit.angles).to(gradient)
    request, rows, factors = _by_row_of_angles(request, rows, cotangent)
    signs = directions(request, angles[rows, -n_angles:]) * trained.to(angles)
    step = (_STEP_WITH_SHOTS if request.shots else _EXACT_STEP) / float(trained.sum()) ** 0.5

    def add(row: Tensor, moves: Tensor, answers: Tensor) -> None:
        changes = _loss_changes(answers, factors, row) / (2 * step * len(signs))
        total.index_add_(0, row % len(total), changes[:, None] * moves)

    size = _batch_size(request, circuit, factors.shape[1])
    every_move = torch.cat([signs, -signs]).flatten(0, 1)
    every_row = rows.repeat(2 * len(signs))
    for row, moves in zip(every_row.split(size), every_move.split(size), strict=True):
        moved = angles[row]
        moved[:, -n_angles:] += step * moves
        yield Term(_with_angles(request, circuit, moved, row), partial(add, row, moves))


def _by_row_of_angles(
    request: Request, rows: Tensor, cotangent: Tensor
) -> tuple[Request, Tensor, Tensor]:
    """Return the request, its rows of angles to move, and the cotangent ``[angles, inputs, K]``."""
    if request.inputs is None or request.rows is not None:
        return request, rows, cotangent.conj()[:, None]
    # All inputs share one row of angles.
    return request.with_inputs_of(rows), rows.new_zeros(1), cotangent.conj()[None, rows]


def _with_angles(request: Request, circuit: Circuit, angles: Tensor, row: Tensor) -> Request:
    moved = request.with_circuit(circuit.with_angles(angles))
    if request.rows is not None and request.inputs is not None:
        return replace(moved, inputs=request.inputs.detach()[row])
    return moved


def _loss_changes(answers: Tensor, factors: Tensor, row: Tensor) -> Tensor:
    """Return each row of angles' contribution to the loss, to first order."""
    answers = answers.reshape(len(row), *factors.shape[1:]).to(factors.device)
    terms = answers * (factors if len(factors) == 1 else factors[row])
    return terms.real.sum((1, 2), dtype=finest_dtype(terms.device))


def _moved_inputs(
    request: Request, inputs: Tensor, directions: Directions, cotangent: Tensor, gradient: Tensor
) -> Iterator[Term]:
    """Move each input along its amplitudes one by one, or for SPSA along a few directions."""
    states = inputs.flatten(1)
    if not len(rows := _rows_in_loss(cotangent)):
        return
    width, phases = states.shape[1], [1, -1, 1j, -1j] if states.is_complex() else [1, -1]
    steps, signs = states.new_tensor(phases), None
    if request.diff_method == "spsa":
        signs = directions(request, states[rows].real).to(states) / width**0.5
    n_moves = width if signs is None else len(signs)

    def add(row: Tensor, moves: Tensor, lengths: Tensor, answers: Tensor) -> None:
        changes = (answers * cotangent[row]).sum(-1) * lengths / 2 * width / n_moves
        gradient.view(states.shape).index_add_(0, row, (changes[:, None] * moves).to(gradient))

    places = (torch.arange(size, device=rows.device) for size in (len(rows), n_moves, len(steps)))
    size = _batch_size(request, request.program.circuit(), 1)
    for chunk in torch.cartesian_prod(*places).split(size):
        place, move, step = chunk.T
        row = rows[place]
        moves = torch.nn.functional.one_hot(move, width) if signs is None else signs[move, place]
        moves = moves * steps[step, None]
        moved = states[row] + moves
        picked = request if request.rows is None else request.take(row)
        picked = replace(picked, inputs=unit_rows(moved).view(-1, *inputs.shape[1:]))
        yield Term(picked, partial(add, row, moves, squared(moved).sum(-1)))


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
