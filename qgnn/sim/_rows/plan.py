"""Say which amplitudes each pass visits, as tables of integers for the compiled loops.

Amplitudes never move. After any CNOTs, each wire's bit is a parity of the bits of an amplitude's
index, and flipping the wire is an XOR of the index with a mask. The index gains a bit only when a
rotation leads out of the states reached so far. So the first layer of a circuit builds a product
state at little cost, and a wire that stays at zero takes no memory.

The indices that meet a pass's conditions are a start, XORed with every combination of some masks.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import accumulate
from operator import xor
from typing import NamedTuple

import numpy as np

from qgnn.sim._row_circuit import Wiring
from qgnn.sim._rows.passes import Angle, Cnot, Pass, X, Y, passes_of, within_light_cone
from qgnn.sim._rows.readings import Reading

# The kinds of pass. A rotation about X or Y alone takes half the arithmetic of a general one.
ABOUT_X, ABOUT_Y, GENERAL, PHASE = range(4)
# Beyond this, a matrix is quicker to apply whole than as elementary gates.
WIDEST_MATRIX = 4


class Tables(NamedTuple):
    """What the loops take.

    Attributes:
        size: The amplitudes of a state.
        passes: Each one's kind, its first and last rotation, its first index, the mask that leads
            from an index to its partner, and the number of indices.
        steps: For each pass, entry k is XORed into the index when the count carries into bit k.
        rotations: Each one's axis and angle.
        terms: Each Pauli string's mask of flips, its mask of signs and its number of Ys. Flips of
            -1 say that it leads out of the state, so that its value is 0.
        outcomes: Without terms, the outcome that each index is read as.
        row_columns, row_factors: The first angles are these multiples of columns of the rows.
        shared_columns, shared_factors: The other angles, from the shared table.
    """

    size: int
    passes: np.ndarray
    steps: np.ndarray
    rotations: np.ndarray
    terms: np.ndarray
    outcomes: np.ndarray
    row_columns: np.ndarray
    row_factors: np.ndarray
    shared_columns: np.ndarray
    shared_factors: np.ndarray


class Plan(NamedTuple):
    """``work`` counts the visits of amplitudes, for each vector of rows."""

    tables: Tables
    work: int


@lru_cache(maxsize=64)
def plan_of(
    wiring: Wiring, matrices: tuple[bytes, ...], n_encoded: int, reading: Reading, most_bits: int
) -> Plan | None:
    """The last ``n_encoded`` wires start in a given state. None says that the state is too wide."""
    flat = (np.frombuffer(entries, complex) for entries in matrices)
    squares = (entries.reshape(round(len(entries) ** 0.5), -1) for entries in flat)
    frame = _Frame(wiring.n_wires, n_encoded)
    walks: list[tuple[Pass, int, int, list[int]]] = []
    for step in within_light_cone(passes_of(wiring.gates, squares), reading):
        if isinstance(step, Cnot):
            frame.cnot(*step)
        elif (walk := frame.walk(step)) is not None:
            walks.append((step, *walk))
        if frame.n_bits > most_bits:
            break
    if frame.n_bits > most_bits:
        return None
    rotations, *columns = _distinct_angles(wiring, [step for step, *_ in walks])
    passes, first = np.zeros((len(walks), 6), np.int64), 0
    steps, size = np.zeros((len(walks), frame.n_bits + 1), np.int64), 2**frame.n_bits
    for row, (step, start, flip, masks) in enumerate(walks):
        last = first + len(step.rotations)
        passes[row] = _kind(step), first, last, start, flip, 2 ** len(masks)
        steps[row, : len(masks)], first = list(accumulate(masks, xor)), last
    read_as = frame.terms(reading), frame.outcomes(reading)
    work = int(2 * passes[:, 5].sum()) + 2 * len(rotations) + 4 * size + reading.size
    return Plan(Tables(size, passes, steps, rotations, *read_as, *columns), work)


class _Frame:
    """Follows the wires through the CNOTs, and keeps the bits of the index.

    A *label* is a basis state as it would be without the CNOTs, with bit w for wire w. Wire w is
    the parity of a label under ``reads[w]``, and ``flips[w]`` flips it. Bit k of an index says
    whether its label includes ``basis[k]``.
    """

    def __init__(self, n_wires: int, n_encoded: int) -> None:
        self.reads = [1 << wire for wire in range(n_wires)]
        self.flips = self.reads.copy()
        self.basis: list[int] = []
        # By its highest bit, a label that the basis reaches, with its index.
        self._reached: dict[int, tuple[int, int]] = {}
        for wire in range(n_wires - 1, n_wires - 1 - n_encoded, -1):
            self._extend(1 << wire)

    @property
    def n_bits(self) -> int:
        return len(self.basis)

    def cnot(self, control: int, target: int) -> None:
        self.reads[target] ^= self.reads[control]
        self.flips[control] ^= self.flips[target]

    def walk(self, step: Pass) -> tuple[int, int, list[int]] | None:
        """Return the pass's start, partner mask and masks, or None if it changes nothing."""
        if step.target is None:
            solved = self._solve(step.conditions)
            return solved and (solved[0], 0, solved[1])
        label = self.flips[step.target]
        if self._index(label) is None:
            if self._solve(step.conditions) is None:
                return None
            self._extend(label)
        solved = self._solve((*step.conditions, ((step.target,), 0)))
        return solved and (solved[0], self._index(label) or 0, solved[1])

    def terms(self, reading: Reading) -> np.ndarray:
        rows = []
        for pauli in reading.paulis:
            flips = self._index(_joined(self.flips[w] for w, letter in pauli if letter != "Z"))
            signs = self._parity(wire for wire, letter in pauli if letter != "X")
            rows.append((-1 if flips is None else flips, signs, sum(p == "Y" for _, p in pauli)))
        return np.array(rows, np.int64).reshape(-1, 3)

    def outcomes(self, reading: Reading) -> np.ndarray:
        masks = [self._parity([wire]) for wire in reversed(reading.wires)]
        table = np.zeros(1 if masks else 0, np.int64)
        for bit in range(self.n_bits):
            change = sum((mask >> bit & 1) << place for place, mask in enumerate(masks))
            table = np.concatenate([table, table ^ change])
        return table

    def _extend(self, label: int) -> None:
        rest, index = self._reduced(label)
        self._reached[rest.bit_length()] = rest, index | 1 << self.n_bits
        self.basis.append(label)

    def _index(self, label: int) -> int | None:
        rest, index = self._reduced(label)
        return None if rest else index

    def _reduced(self, label: int) -> tuple[int, int]:
        index = 0
        while label.bit_length() in self._reached:
            other, its_index = self._reached[label.bit_length()]
            label, index = label ^ other, index ^ its_index
        return label, index

    def _parity(self, wires: Iterable[int]) -> int:
        """Return the mask of an index under which its parity is that of ``wires``."""
        mask = _joined(self.reads[wire] for wire in wires)
        return sum(((mask & label).bit_count() & 1) << k for k, label in enumerate(self.basis))

    def _solve(
        self, conditions: Iterable[tuple[Sequence[int], int]]
    ) -> tuple[int, list[int]] | None:
        """Eliminate over GF(2). The lowest pivot keeps the indices rising, which caches like."""
        start, masks = 0, [1 << bit for bit in range(self.n_bits)]
        for wires, value in conditions:
            parity = self._parity(wires)
            odd = [(mask & parity).bit_count() & 1 for mask in masks]
            is_met = (start & parity).bit_count() & 1 == value
            if 1 not in odd:
                if is_met:
                    continue
                return None
            pivot = masks[odd.index(1)]
            start ^= 0 if is_met else pivot
            masks = [m ^ pivot * o for m, o in zip(masks, odd, strict=True) if m != pivot]
        return start, masks


def _distinct_angles(wiring: Wiring, steps: list[Pass]) -> list[np.ndarray]:
    """Return the rotations, and the columns and factors of their angles.

    Equal angles are listed once, so an input that is uploaded in every layer takes one sine.
    """

    def origin(angle: Angle) -> tuple[bool, int, float]:
        if (slot := angle.slot) is None:
            return True, -1, angle.factor
        factor = float(wiring.factors[slot]) * angle.factor
        return not wiring.is_by_row[slot], int(wiring.columns[slot]), factor

    used = [(axis, origin(angle)) for step in steps for axis, angle in step.rotations]
    distinct = sorted({key for _, key in used})
    numbers = {key: number for number, key in enumerate(distinct)}
    columns = [
        np.array([key[place] for key in distinct if key[0] == is_shared], kind)
        for is_shared in (False, True)
        for place, kind in ((1, np.int64), (2, np.float64))
    ]
    rotations = np.array([(axis, numbers[key]) for axis, key in used], np.int64).reshape(-1, 2)
    return [rotations, *columns]


def _kind(step: Pass) -> int:
    if step.target is None:
        return PHASE
    axes = {axis for axis, _ in step.rotations}
    return ABOUT_X if axes == {X} else ABOUT_Y if axes == {Y} else GENERAL


def _joined(masks: Iterable[int]) -> int:
    total = 0
    for mask in masks:
        total ^= mask
    return total
