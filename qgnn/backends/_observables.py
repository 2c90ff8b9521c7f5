"""Measure Pauli strings. Those that agree on every wire they share are read from the same shots.

After a change of basis, a string's value in one shot is the product of ±1 over its wires. So a
device's outcomes need no table, however many wires there are. Other commuting strings, such as XX
and ZZ, are measured apart, since a common basis would take two-qubit gates that nobody wrote.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from qgnn._support.autograd import lasting
from qgnn._support.memory import require_memory
from qgnn.backends._bases import Bases
from qgnn.sim._circuit import Circuit
from qgnn.sim._gates import gate
from qgnn.sim._noise import misread
from qgnn.sim._rows.readings import Pauli
from qgnn.sim._shots import sample_counts

_TO_Z = {"X": ("h",), "Y": ("sdg", "h"), "Z": ()}
_SIGNS = np.array([1.0, -1.0])
_SIGNS_AT_ONCE = 2**22


class Distributions(Bases):
    """Every outcome of the read wires, after each of the ``changes`` of basis."""

    def __init__(self, width: int, changes: Sequence[Circuit] | None = None) -> None:
        self._changes = changes or [Circuit(width)]
        count, what = len(self._changes), f"A table of the outcomes of {width} wires"
        remedy = "Measure fewer wires, or their expectation values on a device"
        require_memory(48 * count * 2.0 ** min(width, 999), what, remedy)
        with lasting():
            settings = torch.arange(count).repeat_interleave(2**width)
            super().__init__(width, settings, torch.arange(2**width).repeat(count))

    def circuits(self) -> Iterator[Circuit]:
        return iter(self._changes)

    def listed(self, distributions: Iterator[Tensor], readout_error: float = 0) -> Tensor:
        tables = [misread(whole, readout_error) for whole in distributions]
        return torch.cat(tables, -1) if len(tables) > 1 else tables[0]

    def sample(
        self, probabilities: Tensor, shots: int, generator: torch.Generator | None
    ) -> Tensor:
        tables = probabilities.detach().double().unflatten(-1, (self.n_settings, -1))
        # Nothing is post-selected, so what rounding leaves of 1 must not lose a shot.
        counts = sample_counts(tables / tables.sum(-1, keepdim=True), shots, generator)
        return (counts.flatten(-2) / shots).to(probabilities.dtype)


class Expectations(Bases):
    """Column k of an answer is the expectation value of ``paulis[k]``, and not a probability.

    Attributes:
        read: The wires that any string acts on.
        masks: ``[K, len(read)]``, which of those each string acts on.
        largest_variance: Of one shot of each setting, for any output that is made of the strings.
    """

    def __init__(self, paulis: Sequence[Pauli], weights: np.ndarray | None = None) -> None:
        """``weights`` ``[K, outputs]`` says how the strings are summed, if they are."""
        self.paulis = tuple(paulis)
        self.read = tuple(sorted({wire for pauli in paulis for wire, _ in pauli})) or (0,)
        place = {wire: index for index, wire in enumerate(self.read)}
        self.masks = np.zeros((len(paulis), len(self.read)), bool)
        for row, pauli in zip(self.masks, paulis, strict=True):
            row[[place[wire] for wire, _ in pauli]] = True
        settings, letters = _grouped(paulis)
        self._changes = [
            Circuit(len(place), tuple(gate(g, place[w]) for w in sorted(by) for g in _TO_Z[by[w]]))
            for by in letters
        ]
        self.largest_variance = 1.0
        if weights is not None:
            sizes = np.zeros((len(letters), weights.shape[1]))
            np.add.at(sizes, settings, abs(weights) * self.masks.any(1, keepdims=True))
            self.largest_variance = float(np.square(sizes).sum(0).max()) or 1.0
        with lasting():
            super().__init__(len(place), torch.tensor(settings), torch.arange(len(paulis)))

    def circuits(self) -> Iterator[Circuit]:
        return iter(self._changes)

    @cached_property
    def distributions(self) -> Distributions:
        """What a simulation draws the shots from, so that strings which share them correlate."""
        return Distributions(self.width, self._changes)

    def from_distributions(self, answer: Tensor) -> Tensor:
        """Return ``[rows, K]``, given the answer for :attr:`distributions`."""
        tables, outcomes = answer.unflatten(-1, (self.n_settings, -1)), np.arange(2**self.width)
        numbers = self.masks @ (1 << np.arange(self.width)[::-1])
        settings, columns = np.array(self.settings.tolist()), []
        for setting, table in enumerate(tables.unbind(1)):
            masks = numbers[settings == setting]
            for some in np.array_split(masks, -(-len(masks) * len(outcomes) // _SIGNS_AT_ONCE)):
                signs = 1.0 - 2 * (np.bitwise_count(outcomes[:, None] & some) & 1)
                columns.append(table @ torch.tensor(signs).to(table.device, table.dtype))
        return torch.cat(columns, -1)[:, settings.argsort(kind="stable").argsort().tolist()]

    def of_bits(
        self, members: np.ndarray, bits: np.ndarray, values: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the strings ``members`` ``[K, ...]`` in outcomes ``bits`` ``[..., len(read)]``.

        ``values`` ``[len(read), 2]`` is what each wire's 0 and 1 count as, if not as 1 and -1.
        """
        result = np.ones((len(members), *bits.shape[:-1]))
        for product, mask in zip(result, self.masks[members], strict=True):
            for wire in np.flatnonzero(mask):
                product *= (_SIGNS if values is None else values[wire])[bits[..., wire]]
        return result


def _grouped(paulis: Sequence[Pauli]) -> tuple[list[int], list[dict[int, str]]]:
    """Give each string, the longest first, the first setting whose letters it agrees with."""
    settings, letters = [0] * len(paulis), list[dict[int, str]]()
    for index in sorted(range(len(paulis)), key=lambda index: -len(paulis[index])):
        pauli = paulis[index]
        fits = (n for n, by in enumerate(letters) if all(by.get(w, p) == p for w, p in pauli))
        settings[index] = number = next(fits, len(letters))
        letters += [{}] * (number == len(letters))
        letters[number].update(pauli)
    return settings, letters
