"""Readout errors, which flip each measured bit independently."""

from collections.abc import Sequence
from math import prod

import torch
from torch import Tensor

from qgnn.sim._description.gate_errors import Errors, Rate, is_zero
from qgnn.sim._engines.rows.readings import Reading


def with_readout_error(probabilities: Tensor, rates: Rate | Sequence[Rate]) -> Tensor:
    """Flip the bits of the last dimension's index, with one rate or one for each from the first."""
    n_bits = probabilities.shape[-1].bit_length() - 1
    for bit, rate in enumerate(rates[::-1] if isinstance(rates, Sequence) else [rates] * n_bits):
        if not is_zero(rate):
            pairs = probabilities.unflatten(-1, (-1, 2, 2**bit))
            weight = rate.to(pairs) if isinstance(rate, Tensor) else rate
            probabilities = torch.lerp(pairs, pairs.flip(-2), weight).flatten(-3)
    return probabilities


def readout_factor(rate: Rate, n_bits: int = 1) -> Rate:
    """Return (1 - 2p)^k, by which a Pauli string on k bits shrinks. Each misread bit negates it."""
    return (1 - 2 * rate) ** n_bits


def misreadings(errors: Errors, wires: Sequence[int]) -> list[Rate]:
    return [errors.misreading(wire) for wire in wires]


def as_read(values: Tensor, reading: Reading, errors: Errors) -> Tensor:
    """Return the ``values`` ``[rows, reading.size]`` as a device with these errors reports them."""
    if not reading.paulis:
        return with_readout_error(values, misreadings(errors, reading.wires))
    factors = [
        prod(readout_factor(errors.misreading(wire)) for wire, _ in pauli)
        for pauli in reading.paulis
    ]
    if any(isinstance(factor, Tensor) for factor in factors):
        return values * torch.stack([torch.as_tensor(factor).to(values) for factor in factors])
    return values if set(factors) == {1} else values * values.new_tensor(factors)
