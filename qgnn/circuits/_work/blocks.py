"""Gates that stand for a whole table, and write their tapes piece by piece when asked."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qgnn.circuits._work.kernels import write_lookup, write_states
from qgnn.circuits._work.tape import AND, AND_CNOTS, AND_GATES, CX, CZ, RY, RZ, P, Tape
from qgnn.sim._description.gates import Macro

# About how many rows a tape holds at once, which bounds the memory of counting.
_CHUNK_ROWS = 8_000_000


class Table(ABC):
    """What to do under each of the sorted ``keys`` of ``k`` control wires, to ``n`` target wires.

    A key counts only its first ``lengths`` bits, so it can stand for a whole range of values.
    """

    def __init__(
        self, keys: np.ndarray, lengths: np.ndarray, k: int, n: int, rows: np.ndarray
    ) -> None:
        """``rows`` is the most tape rows that the gates of one key can take."""
        self.keys, self.lengths = keys.astype(np.int64), lengths.astype(np.int64)
        self.k, self.n = k, n
        # Between two keys, the flags after their common bits are undone and made anew.
        common = k - np.frexp(self.keys[1:] ^ self.keys[:-1])[1]
        undone, made = np.append(0, self.lengths[:-1] - common), self.lengths - np.append(0, common)
        self._ends = np.append(0, np.cumsum(rows + 3 * (undone + made) + 2))
        marks = np.searchsorted(self._ends, np.arange(0, self._ends[-1], _CHUNK_ROWS))
        self._chunks = list(pairwise(np.unique([*marks, len(keys)]).tolist()))

    def tapes(self, undo: bool) -> Iterator[Tape]:
        for chunk in self._chunks[:: -1 if undo else 1]:
            tape = self._whole if len(self._chunks) == 1 else self._tape(*chunk)
            yield tape.inverse() if undo else tape

    @cached_property
    def census(self) -> tuple[np.ndarray, int]:
        """How many rows there are of each kind, and how many work qubits they use."""
        kinds, highest = np.zeros(AND + 1, dtype=np.int64), 0
        for tape in self.tapes(False):
            kinds += np.bincount(tape.rows[:, 0], minlength=AND + 1)
            highest = max(highest, int(tape.rows[:, 1:].max(initial=0)))
        return kinds, max(0, highest + 1 - self.k - self.n)

    @cached_property
    def _whole(self) -> Tape:
        tape = self._tape(0, len(self.keys))
        return Tape(tape.rows.copy(), tape.angles.copy())

    def _tape(self, first: int, stop: int) -> Tape:
        room = int(self._ends[stop] - self._ends[first]) + 3 * self.k + 2
        rows, angles = np.empty((room, 4), np.int16), np.empty(room)
        length = self._write((rows, angles), first, stop)
        return Tape(rows[:length], angles[:length])

    @abstractmethod
    def _write(self, tape: tuple[np.ndarray, np.ndarray], first: int, stop: int) -> int: ...


class Lookup(Table):
    """Z and X gates by bit masks, and one gate of the kind ``rotation`` with each key's angle."""

    def __init__(
        self,
        keys: np.ndarray,
        k: int,
        n: int,
        rotation: int,
        z_masks: np.ndarray | int = 0,
        x_masks: np.ndarray | int = 0,
        angles: np.ndarray | float = 0.0,
        lengths: np.ndarray | None = None,
    ) -> None:
        order = np.argsort(keys)
        lengths, z, x = (
            np.broadcast_to(values, len(keys))[order].astype(np.int64)
            for values in (k if lengths is None else lengths, z_masks, x_masks)
        )
        rows = 4 + np.bitwise_count(z) + np.bitwise_count(x).astype(int)
        super().__init__(keys[order], lengths, k, n, rows)
        angles = np.broadcast_to(angles, len(keys))[order].astype(float)
        self._rotation, self._table = rotation, (self.keys, self.lengths, z, x, angles)

    def _write(self, tape: tuple[np.ndarray, np.ndarray], first: int, stop: int) -> int:
        return write_lookup(tape, self._table, self._rotation, first, stop, self.k, self.n)


class States(Table):
    """A sparse, real state for each key: entry e puts ``amplitudes[e]`` on ``values[e]``.

    With ``from_key``, the targets start as a copy of the controls, and otherwise at zero.
    """

    def __init__(
        self,
        keys: np.ndarray,
        values: np.ndarray,
        amplitudes: np.ndarray,
        k: int,
        n: int,
        from_key: bool = False,
    ) -> None:
        order = np.argsort(keys, kind="stable")
        distinct, sizes = np.unique(keys, return_counts=True)
        super().__init__(distinct, np.full(len(distinct), k), k, n, sizes * (3 * n + 12))
        entries = values[order].astype(np.int64), amplitudes[order].astype(float)
        origins, starts = self.keys * from_key, np.append(0, sizes.cumsum())
        self._table = self.keys, self.lengths, origins, starts, *entries

    def _write(self, tape: tuple[np.ndarray, np.ndarray], first: int, stop: int) -> int:
        return write_states(tape, self._table, first, stop, self.k, self.n)


@dataclass(frozen=True, eq=False)
class Block(Macro):
    """A ``table`` on its ``controls`` and ``targets``, or with ``undo`` its inverse."""

    table: Table = field(kw_only=True)
    undo: bool = field(default=False, kw_only=True)

    @cached_property
    def inverse(self) -> "Block":
        return replace(self, undo=not self.undo)

    @property
    def size(self) -> int:
        kinds = self.table.census[0]
        return int(kinds.sum() + (AND_GATES - 1) * kinds[AND])

    @property
    def two_qubit_gates(self) -> int:
        kinds = self.table.census[0]
        return int(kinds[CX] + kinds[CZ] + AND_CNOTS * kinds[AND])

    @property
    def rotations(self) -> int:
        return int(self.table.census[0][[RY, RZ, P]].sum())

    def placement(self, n_wires: int) -> np.ndarray:
        """Return where each of the tapes' wires is, with the work qubits after ``n_wires``."""
        return np.array([*self.wires, *range(n_wires, n_wires + self.table.census[1])])


def block(table: Table, controls: Sequence[int], targets: Sequence[int]) -> Block:
    return Block("block", tuple(targets), tuple(controls), table=table)
