"""Write a circuit's walks and angles as the tables that the compiled loops take."""

from itertools import accumulate
from operator import xor
from typing import NamedTuple

import numpy as np

from qgnn.sim._description.row_circuit import Wiring
from qgnn.sim._engines.rows.indices import Frame
from qgnn.sim._engines.rows.passes import Angle, passes_of, within_light_cone
from qgnn.sim._engines.rows.readings import Reading
from qgnn.sim._engines.rows.walks import Walk, walks_of

# Beyond this, a matrix is quicker to apply whole than as elementary gates.
WIDEST_MATRIX = 4
# An outcome is held as one signed 64-bit integer.
_MOST_READ_WIRES = 62


class Tables(NamedTuple):
    """What the loops take.

    Attributes:
        size: The amplitudes of a state.
        n_passes: How many of the ``passes`` act on the state. The others fill tables of phases.
        passes: Each walk's kind, its first and last rotation or part, its start, its flip, and the
            number of its indices.
        steps: For each pass, entry k is XORed into the index when the count carries into bit k.
        rotations: Each one's axis and angle.
        terms: Each Pauli string's mask of flips, its mask of signs and its number of Ys. Flips of
            -1 say that it leads out of the state, so that its value is 0.
        outcomes: Without terms, the outcome that each index is measured as.
        sources: If the state itself is read, the index of each basis state, or -1 if it has none.
        row_columns, row_factors: The first angles are these multiples of columns of the rows.
        shared_columns, shared_factors: The other angles, from the shared table.
    """

    size: int
    n_passes: int
    passes: np.ndarray
    steps: np.ndarray
    rotations: np.ndarray
    terms: np.ndarray
    outcomes: np.ndarray
    sources: np.ndarray
    row_columns: np.ndarray
    row_factors: np.ndarray
    shared_columns: np.ndarray
    shared_factors: np.ndarray


class Plan(NamedTuple):
    """``work`` counts the visits of amplitudes, for each vector of rows."""

    tables: Tables
    work: int


def new_plan(
    wiring: Wiring, matrices: tuple[bytes, ...], n_encoded: int, reading: Reading, most_bits: int
) -> Plan | None:
    """Return the plan, or None if the state needs an index of more than ``most_bits`` bits.

    The last ``n_encoded`` wires start in a given state, and the others at zero.
    """
    if len(reading.wires) > _MOST_READ_WIRES:
        return None
    flat = (np.frombuffer(entries, complex) for entries in matrices)
    squares = (entries.reshape(round(len(entries) ** 0.5), -1) for entries in flat)
    frame, walks = Frame(wiring.n_wires, n_encoded), []
    for walk in walks_of(within_light_cone(passes_of(wiring.gates, squares), reading), frame):
        walks.append(walk)
        if frame.n_bits > most_bits:
            break
    if frame.n_bits > most_bits:
        return None
    # The parts of the tables of phases follow the circuit's own walks.
    every = [*walks, *(part for walk in walks for part in walk.parts)]
    rotations, *columns = _distinct_angles(wiring, every)
    passes, size = np.zeros((len(every), 6), np.int64), 2**frame.n_bits
    steps = np.zeros((len(every), frame.n_bits + 1), np.int64)
    n_rotations, n_passes = 0, len(walks)
    for row, walk in enumerate(every):
        first = n_passes if walk.parts else n_rotations
        n_rotations, n_passes = n_rotations + len(walk.rotations), n_passes + len(walk.parts)
        last = n_passes if walk.parts else n_rotations
        passes[row] = walk.kind, first, last, walk.start, walk.flip, 2 ** len(walk.masks)
        steps[row, : len(walk.masks)] = list(accumulate(walk.masks, xor))
    outcomes = _outcomes(frame, reading)
    read_as = _terms(frame, reading), outcomes, _sources(outcomes, reading)
    work = int(2 * passes[:, 5].sum()) + 2 * len(rotations) + 4 * size + reading.size
    return Plan(Tables(size, len(walks), passes, steps, rotations, *read_as, *columns), work)


def _terms(frame: Frame, reading: Reading) -> np.ndarray:
    rows = []
    for pauli in reading.paulis:
        flips = frame.flipping(wire for wire, letter in pauli if letter != "Z")
        signs = frame.reading(wire for wire, letter in pauli if letter != "X")
        rows.append((-1 if flips is None else flips, signs, sum(p == "Y" for _, p in pauli)))
    return np.array(rows, np.int64).reshape(-1, 3)


def _outcomes(frame: Frame, reading: Reading) -> np.ndarray:
    masks = [frame.reading([wire]) for wire in reversed(reading.wires)]
    table = np.zeros(1 if masks else 0, np.int64)
    for bit in range(frame.n_bits):
        change = sum((mask >> bit & 1) << place for place, mask in enumerate(masks))
        table = np.concatenate([table, table ^ change])
    return table


def _sources(outcomes: np.ndarray, reading: Reading) -> np.ndarray:
    table = np.full(reading.size if reading.is_state else 0, -1, np.int64)
    if reading.is_state:
        table[outcomes] = np.arange(len(outcomes))
    return table


def _distinct_angles(wiring: Wiring, walks: list[Walk]) -> list[np.ndarray]:
    """Return the rotations, and the columns and factors of their angles.

    Equal angles are listed once, so an input that is uploaded in every layer takes one sine.
    """

    def origin(angle: Angle) -> tuple[bool, int, float]:
        if (slot := angle.slot) is None:
            return True, -1, angle.factor
        factor = float(wiring.factors[slot]) * angle.factor
        return not wiring.is_by_row[slot], int(wiring.columns[slot]), factor

    used = [(axis, origin(angle)) for walk in walks for axis, angle in walk.rotations]
    distinct = sorted({key for _, key in used})
    numbers = {key: number for number, key in enumerate(distinct)}
    columns = [
        np.array([key[place] for key in distinct if key[0] == is_shared], kind)
        for is_shared in (False, True)
        for place, kind in ((1, np.int64), (2, np.float64))
    ]
    rotations = np.array([(axis, numbers[key]) for axis, key in used], np.int64).reshape(-1, 2)
    return [rotations, *columns]
