"""How often each outcome came up in each of some circuits."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Counts:
    """Entry i says that circuit ``rows[i]`` gave ``outcomes[i]``, ``times[i]`` times.

    An outcome is a row of bytes, the most significant first, so it may have any number of bits.
    """

    rows: np.ndarray
    outcomes: np.ndarray
    times: np.ndarray

    @classmethod
    def of_shots(cls, shots: np.ndarray) -> Self:
        """Count the outcomes ``[circuits, shots, bytes]``."""
        n_rows, n_shots, n_bytes = shots.shape
        rows, flat = np.arange(n_rows).repeat(n_shots), shots.reshape(-1, n_bytes)
        if n_bytes > 4:
            return cls(rows, flat, np.ones(len(rows), np.int64))
        pairs, times = np.unique(rows << 32 | integers(flat), return_counts=True)
        outcomes = pairs.astype(">u4").view(np.uint8).reshape(-1, 4)[:, -n_bytes:]
        return cls(pairs >> 32, outcomes, times)

    @classmethod
    def of_tables(cls, tables: Sequence[Mapping[int, int]], n_bits: int) -> Self:
        """Take each circuit's counts, by the number of the outcome."""
        n_bytes = -(-n_bits // 8)
        data = b"".join(outcome.to_bytes(n_bytes) for table in tables for outcome in table)
        times = np.array([count for table in tables for count in table.values()])
        if (times != times.round()).any():
            raise ValueError("some counts are not whole numbers")
        return cls(
            np.arange(len(tables)).repeat([len(table) for table in tables]),
            np.frombuffer(data, np.uint8).reshape(-1, n_bytes),
            times.astype(np.int64),
        )

    @classmethod
    def joined(cls, parts: Sequence[tuple[int, "Counts"]]) -> Self:
        """Concatenate ``parts``, each of which is paired with the number of its first row."""
        return cls(
            np.concatenate([first + part.rows for first, part in parts]),
            np.concatenate([part.outcomes for _, part in parts]),
            np.concatenate([part.times for _, part in parts]),
        )

    def check(self, n_rows: int, n_bits: int) -> None:
        """Raise ``ValueError`` unless ``n_rows`` circuits of ``n_bits`` can give these."""
        if (self.times < 0).any():
            raise ValueError("some counts are negative")
        if not np.array_equal(found := np.unique(self.rows[self.times > 0]), np.arange(n_rows)):
            raise ValueError(f"it has shots of {len(found):,} circuit(s), and not of {n_rows:,}")
        n_bytes = -(-n_bits // 8)
        largest_first_byte = 0xFF >> (8 * n_bytes - n_bits)
        if self.outcomes.shape[1] != n_bytes or self.outcomes[:, 0].max() > largest_first_byte:
            raise ValueError(f"some outcomes are not of the {n_bits} bit(s) that were measured")

    def table(self) -> tuple[np.ndarray, sp.csc_array]:
        """Return the distinct outcomes, and their counts ``[circuits, outcomes]``."""
        whole = np.ascontiguousarray(self.outcomes).view(f"V{self.outcomes.shape[1]}")[:, 0]
        keys = integers(self.outcomes) if self.outcomes.shape[1] < 8 else whole
        _, firsts, columns = np.unique(keys, return_index=True, return_inverse=True)
        return self.outcomes[firsts], sp.csc_array((self.times.astype(float), (self.rows, columns)))


def integers(outcomes: np.ndarray) -> np.ndarray:
    """Return outcomes of at most 63 bits as numbers."""
    return outcomes.astype(np.int64) @ 256 ** np.arange(outcomes.shape[1])[::-1]


def bits_of(outcomes: np.ndarray, width: int) -> np.ndarray:
    """Return ``[outcomes, width]``, with the most significant bit first."""
    return np.unpackbits(outcomes, 1)[:, -width:]


def compressed(parts: Sequence[Counts]) -> bytes:
    file = io.BytesIO()
    np.savez_compressed(file, *(array for p in parts for array in (p.rows, p.outcomes, p.times)))
    return file.getvalue()


def decompressed(data: bytes) -> list[Counts]:
    with np.load(io.BytesIO(data)) as file:
        arrays = [file[f"arr_{number}"] for number in range(len(file.files))]
    return [Counts(*arrays[first : first + 3]) for first in range(0, len(arrays), 3)]
