"""Send rows through the compiled loops, in chunks that the threads share."""

import math
from collections.abc import Iterator

import numpy as np

from qgnn._support.lanes import BYTES, chunks_of, lane_count, vectors
from qgnn._support.memory import memory_limit, report_size
from qgnn._support.threads import in_parallel
from qgnn.sim._engines.rows.loops import pick_angles, room_for, run
from qgnn.sim._engines.rows.plan import Plan

_MOST_ANGLES_IN_A_CHUNK = 2**18
# Beyond this, the backward pass runs the rows forwards again, which makes it a quarter slower.
_MOST_KEPT_BYTES = 2**25
# One thread holds two complex states, and a table of outcomes.
BYTES_PER_AMPLITUDE = 5 * BYTES


def most_bits() -> int:
    """Return the widest state that one thread can work on."""
    return int(math.log2(memory_limit() / BYTES_PER_AMPLITUDE))


class Job:
    """Takes the tables of angles, and ``starts`` ``[rows, 2·C]`` as real and imaginary parts.

    ``n_jobs`` is the number of jobs in the same call, which share the room for kept states.
    """

    def __init__(
        self, plan: Plan, by_row: np.ndarray, shared: np.ndarray, starts: np.ndarray, n_jobs: int
    ) -> None:
        self._tables, self._by_row, self._shared, self._starts = plan.tables, by_row, shared, starts
        self._n_jobs, self._limit = n_jobs, memory_limit()
        self._n_vectors, self._kept = -(-len(by_row) // lane_count(by_row.dtype)), shared[:0]
        most_rows = _MOST_ANGLES_IN_A_CHUNK // max(len(plan.tables.row_columns), 16)
        self._chunks = chunks_of(len(by_row), plan.work, by_row.dtype, most_rows)
        # A lone chunk's cosines and sines are few, so they serve both passes.
        self._kept_waves = self._waves(by_row) if len(self._chunks) == n_jobs == 1 else None
        report_size(BYTES * self._n_vectors * plan.work)

    def values(self, count: int, keeps_states: bool) -> np.ndarray:
        n_kept = 2 * self._tables.size * self._n_vectors
        if keeps_states and self._n_jobs * n_kept * BYTES <= min(_MOST_KEPT_BYTES, self._limit / 4):
            self._kept = vectors(n_kept, self._by_row.dtype)
        values = np.empty((len(self._by_row), count), self._by_row.dtype)
        self._run(values, False, values[:0], values[:0])
        return values

    def gradients(self, cotangents: np.ndarray, of_starts: bool) -> tuple[np.ndarray, ...]:
        """Return the gradients by ``by_row``, ``shared`` and ``starts``."""
        by_table = np.zeros(self._by_row.shape, self._by_row.dtype)
        by_starts = np.empty((len(by_table), self._starts.shape[1] * of_starts), by_table.dtype)
        by_shared = self._run(cotangents, True, by_table, by_starts)
        total = by_shared[0] if len(by_shared) == 1 else by_shared.sum(0)
        return by_table, total.astype(by_table.dtype), by_starts

    def _waves(self, by_row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cosines and sines of the angles that differ among these rows."""
        columns, factors = self._tables.row_columns, self._tables.row_factors
        angles = np.empty((len(by_row), len(columns)), by_row.dtype)
        pick_angles(columns, factors, by_row, angles)
        return np.cos(angles), np.sin(angles)

    def _run(
        self, values: np.ndarray, backwards: bool, by_table: np.ndarray, by_starts: np.ndarray
    ) -> np.ndarray:
        """Return each chunk's gradient by the shared table."""
        tables, dtype = self._tables, self._by_row.dtype
        by_shared = np.zeros((len(self._chunks), len(self._shared) * backwards))
        n_vectors = room_for(tables, values.shape[1])

        def work(chunks: Iterator[int]) -> None:
            room = vectors(n_vectors, dtype)
            for chunk in chunks:
                rows = self._chunks[chunk]
                waves = self._kept_waves or self._waves(self._by_row[rows])
                given = tables, *waves, self._shared, self._starts[rows]
                kept = self._kept[2 * tables.size * rows.start :]
                gradients = by_table[rows], by_shared[chunk], by_starts[rows]
                run(*given, room, kept, values[rows], backwards, *gradients)

        in_parallel(work, len(by_shared), int(self._limit // (BYTES * n_vectors)))
        return by_shared
