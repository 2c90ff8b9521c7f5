"""What is read from each row's final state, and how plain torch reads it."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from qgnn.sim._outcomes import by_number_of_ones, squared

# Each wire that a Pauli string acts on, in order, with its letter.
Pauli = tuple[tuple[int, str], ...]


@dataclass(frozen=True)
class Reading:
    """The expectation values of ``paulis``, or else the distribution of ``wires``.

    With ``counts_ones`` it is the distribution of how many of those wires are 1.
    """

    paulis: tuple[Pauli, ...] = ()
    wires: tuple[int, ...] = ()
    counts_ones: bool = False

    @property
    def size(self) -> int:
        if self.counts_ones:
            return len(self.wires) + 1
        return len(self.paulis) or 2 ** len(self.wires)

    def of(self, states: Tensor) -> Tensor:
        """Return ``[rows, size]`` for states ``[rows, 2**n]``."""
        n_wires = states.shape[-1].bit_length() - 1
        probabilities = squared(states)
        if not self.paulis:
            others = [wire for wire in range(n_wires) if wire not in self.wires]
            order = [0, *(1 + wire for wire in (*self.wires, *others))]
            by_wire = probabilities.unflatten(-1, [2] * n_wires).permute(order)
            table = by_wire.reshape(len(states), 2 ** len(self.wires), -1).sum(-1)
            return by_number_of_ones(table) if self.counts_ones else table
        indices, values = np.arange(2**n_wires), []
        for pauli in self.paulis:
            # P|i⟩ = i^(number of Ys)·(-1)^(bits of i under Y and Z)·|i, flipped under X and Y⟩.
            flips, signed = (
                sum(1 << n_wires - 1 - wire for wire, letter in pauli if letter in letters)
                for letters in ("XY", "YZ")
            )
            products = probabilities
            if flips:
                partners = states.index_select(-1, torch.tensor(indices ^ flips).to(states.device))
                products = (partners.conj() * states * 1j ** (flips & signed).bit_count()).real
            signs = 1.0 - 2 * (np.bitwise_count(indices & signed) & 1)
            values.append(products @ torch.tensor(signs).to(products.device, products.dtype))
        return torch.stack(values, -1)
