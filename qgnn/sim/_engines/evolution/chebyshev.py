"""Apply exp(-iH) by its Chebyshev series, after Tal-Ezer and Kosloff. H includes the time.

With the spectrum of H within ±r, and the Bessel functions J_k,

    exp(-iH)·u = Σ_k (2 - δ_k0)·(-i)^k·J_k(r)·T_k,   T_0 = u,  T_1 = A·u/2,  T_k+1 = A·T_k - T_k-1,

where A = 2H/r. The terms vanish soon after k = r. H is real, so for a real u every T_k is real. The
even terms then make the real part of the result, and the odd terms the imaginary part.

The recurrence runs backwards as well as forwards. So the gradient needs only the last two T_k, and
its memory does not grow with the time. For the result's cotangent λ and the coefficients c_k,

    b_k = c_k·λ + A·b_k+1 - b_k+2   is the cotangent of T_k,   and   ∂L/∂A = Σ_k b_k+1·T_kᵀ.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.special import jv
from torch import Tensor

from qgnn._support.autograd import (
    is_constant,
    is_followed,
    needs_plain_backward,
    plain_gradients,
    suits_kernels,
    unwrapped,
)
from qgnn._support.devices import finest_dtype
from qgnn._support.lanes import BYTES
from qgnn._support.memory import require_memory
from qgnn._support.threads import in_parallel
from qgnn.sim._engines.evolution.couplings import Couplings, InTorch, Operator, Vectors

# The series takes about this many products, which for the smallest state is ten seconds' work.
LARGEST_RADIUS = 1e6
# A Hamiltonian of zero still needs the terms that give its derivatives.
_SMALLEST_RADIUS = 0.25
# Rounding errors grow with the number of terms, so a longer series runs in double precision.
_LARGEST_SINGLE_RADIUS = 100
# At the very ends of the spectrum, the recurrence would amplify rounding errors.
_MARGIN = 1.02


class TooLongError(ValueError):
    """The evolution would take too many products with its Hamiltonian."""


def evolved(couplings: Couplings, diagonal: Tensor, weights: Tensor, states: Tensor) -> Tensor:
    """Return exp(-iH) times each of the real or complex ``states`` ``[rows, size]``."""
    lowest, highest = diagonal.detach().aminmax(dim=-1, keepdim=True)
    centre, half_width = (highest + lowest) / 2, float(unwrapped(highest - lowest).max()) / 2
    radius = max(_MARGIN * (half_width + couplings.norm_bound(weights)), _SMALLEST_RADIUS)
    if not radius <= LARGEST_RADIUS:
        raise TooLongError(
            f"The time of an evolution times its largest energy is about {radius:.3g}, and "
            f"simulating it would take as many steps. The limit is {LARGEST_RADIUS:g}. Check the "
            "units of the time and the coefficients, or cap the strongest couplings."
        )
    given = diagonal.dtype
    dtype = finest_dtype(diagonal.device) if radius > _LARGEST_SINGLE_RADIUS else given
    centre = centre.to(dtype)
    scaled = (diagonal.to(dtype) - centre) * (2 / radius), weights.to(dtype) * (2 / radius)
    series = partial(_series, couplings, _coefficients(radius, dtype), *scaled)
    result = series(states.real.to(dtype))
    if states.is_complex() and (not is_constant(states) or states.imag.any()):
        result = result + 1j * series(states.imag.to(dtype))
    return (result * torch.polar(torch.ones_like(centre), -centre)).to(given.to_complex())


def _coefficients(radius: float, dtype: torch.dtype) -> list[float]:
    """Return c_k, which weighs T_k in the real part for an even k, else in the imaginary part."""
    orders = np.arange(int(radius + 12 * radius ** (1 / 3) + 20))
    values = 2 * jv(orders, radius) * np.array([1, -1, -1, 1])[orders % 4]
    values[0] /= 2
    # The derivative of T_k is up to k²/r times as large as T_k.
    matters = abs(values) * (1 + orders**2 / radius) > torch.finfo(dtype).eps / 4
    return values[: np.flatnonzero(matters)[-1] + 1].tolist()


def _series(
    couplings: Couplings, coefficients: list[float], diagonal: Tensor, weights: Tensor, u: Tensor
) -> Tensor:
    if is_followed(diagonal, weights, u):
        return torch.complex(*_plain_series(couplings, coefficients, diagonal, weights, u))
    return torch.complex(*_Series.apply(couplings, coefficients, diagonal, weights, u))


def _plain_series(
    couplings: Couplings, coefficients: list[float], diagonal: Tensor, weights: Tensor, u: Tensor
) -> tuple[Tensor, Tensor]:
    """Autograd can follow this to any order, but keeps every term."""
    if torch.is_grad_enabled():
        per_term = len(u) * (couplings.kept_per_product + 3 * u.shape[1]) * u.element_size()
        require_memory(
            4 * len(coefficients) * per_term,
            f"Keeping {len(coefficients):,} terms of an evolution for second derivatives or "
            "torch.func",
            "Use backward() once, or a shorter time, or fewer or smaller graphs",
        )

    def times_a(vectors: Tensor) -> Tensor:
        return diagonal * vectors + couplings.product(weights, vectors)

    previous, current = u, times_a(u) / 2
    parts = [coefficients[0] * previous, coefficients[1] * current]
    for k in range(2, len(coefficients)):
        previous, current = current, times_a(current) - previous
        parts[k % 2] = parts[k % 2] + coefficients[k] * current
    return parts[0], parts[1]


class _Series(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, couplings: Couplings, coefficients: list[float], *given: Tensor
    ) -> tuple[Tensor, ...]:
        run = partial(_summed, coefficients)
        real, imaginary, *last = _by_rows(run, couplings, *given)
        ctx.save_for_backward(*given, *last)
        ctx.couplings, ctx.coefficients = couplings, coefficients
        return real, imaginary

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        diagonal, weights, u, *last = ctx.saved_tensors
        if any(map(needs_plain_backward, cotangents)):
            plain = partial(_plain_series, ctx.couplings, ctx.coefficients)
            return None, None, *plain_gradients(plain, (diagonal, weights, u), cotangents)
        run = partial(_gradients, ctx.coefficients, any(ctx.needs_input_grad[2:4]))
        found = _by_rows(run, ctx.couplings, diagonal, weights, *last, *cotangents)
        pairs = zip(found, (diagonal, weights, u), strict=True)
        return None, None, *(g if g is None else g.sum_to_size(given.shape) for g, given in pairs)


def _by_rows(
    run: Callable[..., list[Any]],
    couplings: Couplings,
    diagonal: Tensor,
    weights: Tensor,
    *vectors: Tensor,
) -> list[Any]:
    """Call ``run(operator, *vectors)`` for as many rows at a time as stay in the cache."""
    n_rows = len(vectors[0])
    diagonal, weights = (each.detach().expand(n_rows, -1) for each in (diagonal, weights))
    vectors = tuple(each.detach() for each in vectors)
    if not suits_kernels(diagonal):
        return run(InTorch(couplings, diagonal, weights), *vectors)
    step = couplings.rows_at_once(n_rows, BYTES // diagonal.element_size())
    chunks = [slice(first, first + step) for first in range(0, n_rows, step)]
    results: list[Any] = [None] * len(chunks)

    def work(pending: Iterator[int]) -> None:
        for number in pending:
            rows = chunks[number]
            operator = couplings.in_loops(rows, diagonal[rows], weights[rows])
            results[number] = run(operator, *(each[rows] for each in vectors))

    in_parallel(work, len(chunks))
    return [None if parts[0] is None else torch.cat(parts) for parts in zip(*results, strict=True)]


def _summed(coefficients: list[float], operator: Operator, u: Tensor) -> list[Tensor]:
    previous = operator.packed(u)
    operator.advance(previous, current := operator.packed(torch.zeros_like(u)))
    current /= 2
    parts = [coefficients[0] * previous, coefficients[1] * current]
    for k in range(2, len(coefficients)):
        operator.advance(current, previous)
        previous, current = current, previous
        _add_multiple(parts[k % 2], coefficients[k], current)
    return [operator.unpacked(each) for each in (*parts, previous, current)]


def _gradients(
    coefficients: list[float], of_hamiltonian: bool, operator: Operator, *given: Tensor
) -> list[Tensor | None]:
    """``given`` holds the last two terms, and the cotangents of the two parts of the result."""
    term, next_term, *cotangents = map(operator.packed, given)
    last = len(coefficients) - 1
    b, next_b, by_diagonal = (operator.packed(torch.zeros_like(given[0])) for _ in range(3))
    _add_multiple(b, coefficients[last], cotangents[last % 2])
    by_weights = 0
    # Each round starts with T_k and T_k+1, and with b_k+1 and b_k+2.
    for k in reversed(range(last)):
        if not k:
            b /= 2
        if of_hamiltonian:
            by_weights += operator.advance_with_gradient(term, next_term, b, by_diagonal)
            term, next_term = next_term, term
        operator.advance(b, next_b)
        b, next_b = next_b, b
        _add_multiple(b, coefficients[k], cotangents[k % 2])
    if not of_hamiltonian:
        return [None, None, operator.unpacked(b)]
    return [operator.unpacked(by_diagonal), torch.as_tensor(by_weights), operator.unpacked(b)]


def _add_multiple(total: Vectors, factor: float, vectors: Vectors) -> None:
    """NumPy's operators would write the product to memory first."""
    torch.as_tensor(total).add_(torch.as_tensor(vectors), alpha=factor)
