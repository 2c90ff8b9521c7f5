"""Write and schedule tapes. Numba compiles these loops, which run over every entry of a graph.

Wires are numbered as the k controls, the n targets and then the work qubits, and a register's first
wire is its most significant bit. Writers return the new length of the tape.

Unary iteration (Babbush et al.) visits sorted keys one by one, and while it is at a key, one flag
wire is 1 exactly if the controls hold it. Flag l says that the first l + 1 bits agree:

    flag[l] = flag[l - 1] AND (control l == bit l of the key).

To go on to the next key, the flags below the first bit that differs are undone, that one is
flipped by a CNOT, and those below are made anew.
"""

import math

import numpy as np
from numba import float64, int16, int64, types

from qgnn._support.jit import compiled
from qgnn.circuits._work.tape import AND, CX, CZ, RY, P, X, Z

_TRIE = -1
_TAPE = types.Tuple([int16[:, ::1], float64[::1]])
# Without a signature, a helper would be compiled again for each constant that it is passed.
_WRITES = int64(_TAPE, *[int64] * 5)


@compiled(int64(int64))
def _ones(mask: int) -> int:
    count = 0
    while mask:
        mask, count = mask & (mask - 1), count + 1
    return count


@compiled(int64(_TAPE, *[int64] * 5, float64))
def _put(tape: tuple, at: int, kind: int, a: int, b: int, c: int, angle: float) -> int:
    rows, angles = tape
    rows[at, 0], rows[at, 1], rows[at, 2], rows[at, 3], angles[at] = kind, a, b, c, angle
    return at + 1


@compiled(_WRITES)
def _fan_out(tape: tuple, at: int, kind: int, control: int, mask: int, last: int) -> int:
    """A CX or CZ on each target whose bit is in ``mask``; ``last`` is the wire of bit 0."""
    while mask:
        if mask & 1:
            at = _put(tape, at, kind, control, last, 0, 0.0)
        mask, last = mask >> 1, last - 1
    return at


@compiled(_WRITES)
def _conjoin(tape: tuple, at: int, flag: int, wire: int, bit: int, result: int) -> int:
    """Make or undo result = flag AND (wire == bit)."""
    if not bit:
        at = _put(tape, at, X, wire, 0, 0, 0.0)
    at = _put(tape, at, AND, flag, wire, result, 0.0)
    return at if bit else _put(tape, at, X, wire, 0, 0, 0.0)


@compiled(int64(int64, int64))
def _flag(level: int, work: int) -> int:
    """The first control is its own flag. With no controls, a work qubit is set to 1."""
    return 0 if level == 0 else work + max(level - 1, 0)


@compiled(_WRITES)
def _toggle(tape: tuple, at: int, level: int, key: int, k: int, work: int) -> int:
    bit = key >> (k - 1 - level) & 1
    if level:
        return _conjoin(tape, at, _flag(level - 1, work), level, bit, _flag(level, work))
    return at if bit else _put(tape, at, X, 0, 0, 0, 0.0)


@compiled()
def _move(
    tape: tuple, at: int, keys: np.ndarray, lengths: np.ndarray, item: int, k: int, work: int
) -> int:
    """Go from the key before ``item`` to its own; before the first and after the last is none."""
    if not k:
        return _put(tape, at, X, work, 0, 0, 0.0)
    parting = -1
    if 0 < item < len(keys):
        parting = 0
        while not (keys[item - 1] ^ keys[item]) >> (k - 1 - parting) & 1:
            parting += 1
    if item:
        for level in range(lengths[item - 1] - 1, parting, -1):
            at = _toggle(tape, at, level, keys[item - 1], k, work)
    if parting == 0:
        at = _put(tape, at, X, 0, 0, 0, 0.0)
    elif parting > 0:
        at = _put(tape, at, CX, _flag(parting - 1, work), _flag(parting, work), 0, 0.0)
    if item < len(keys):
        for level in range(parting + 1, lengths[item]):
            at = _toggle(tape, at, level, keys[item], k, work)
    return at


@compiled()
def write_lookup(
    tape: tuple, table: tuple, rotation: int, first: int, stop: int, k: int, n: int
) -> int:
    """Under each key: Z and X gates on the targets, and its angle as a ``rotation`` or a phase."""
    keys, lengths, z_masks, x_masks, angles = table
    at = 0
    for item in range(first, stop):
        at = _move(tape, at, keys, lengths, item, k, k + n)
        flag, angle = _flag(lengths[item] - 1, k + n), angles[item]
        at = _fan_out(tape, at, CZ, flag, z_masks[item], k + n - 1)
        at = _fan_out(tape, at, CX, flag, x_masks[item], k + n - 1)
        if rotation in (P, Z):
            at = _put(tape, at, rotation, flag, 0, 0, angle)
        elif rotation != X:
            for half in (angle / 2, -angle / 2):
                at = _put(tape, _put(tape, at, rotation, k, 0, 0, half), CX, flag, k, 0, 0.0)
    return _move(tape, at, keys, lengths, stop, k, k + n) if stop == len(keys) else at


@compiled(int64(_TAPE, *[int64] * 4, float64, float64))
def _split(tape: tuple, at: int, flag: int, wire: int, bit: int, stay: float, move: float) -> int:
    """RY(a), CNOT, RY(-a) is idle without the flag, and with it sends |0⟩ to sin|0⟩ + cos|1⟩."""
    angle = math.atan2(-stay if bit else stay, move)
    at = _put(tape, _put(tape, at, RY, wire, 0, 0, angle), CX, flag, wire, 0, 0.0)
    return _put(tape, at, RY, wire, 0, 0, -angle)


@compiled()
def _length(amplitudes: np.ndarray) -> float:
    """A lone amplitude keeps its sign."""
    total = 0.0
    for amplitude in amplitudes:
        total += amplitude * amplitude
    return amplitudes[0] if len(amplitudes) == 1 else math.sqrt(total)


@compiled()
def _best_split(values: np.ndarray) -> tuple[int, int]:
    """Return the bit that leaves the most others agreeing in each half, and all that vary."""
    varying = 0
    for value in values:
        varying |= value ^ values[0]
    best, most, place = 0, -1, 0
    while varying >> place:
        if varying >> place & 1:
            any_off = any_on = n_on = 0
            all_off = all_on = ~0
            for value in values:
                if value >> place & 1:
                    any_on, all_on, n_on = any_on | value, all_on & value, n_on + 1
                else:
                    any_off, all_off = any_off | value, all_off & value
            n_off = len(values) - n_on
            # Each agreeing bit is written once for a whole half, and not once for each value.
            shared = (n_on - 1) * _ones(varying & ~(any_on ^ all_on))
            shared += (n_off - 1) * _ones(varying & ~(any_off ^ all_off))
            score = shared * len(values) + min(n_on, n_off)
            if score > most:
                best, most = place, score
        place += 1
    return best, varying


@compiled()
def _partition(values: np.ndarray, amplitudes: np.ndarray, place: int, held: int) -> int:
    """Put first the half that the register stays with, and return its size."""
    n_on = 0
    for value in values:
        n_on += value >> place & 1
    bit = held >> place & 1
    if len(values) == 2:
        bit = values[int(_ones(values[1] ^ held) < _ones(values[0] ^ held))] >> place & 1
    elif n_on == 1 or n_on == len(values) - 1:
        bit = int(n_on == 1)
    stay = 0
    for index in range(len(values)):
        if values[index] >> place & 1 == bit:
            values[index], values[stay] = values[stay], values[index]
            amplitudes[index], amplitudes[stay] = amplitudes[stay], amplitudes[index]
            stay += 1
    return stay


@compiled()
def _write_trie(
    tape: tuple,
    at: int,
    tasks: np.ndarray,
    values: np.ndarray,
    amplitudes: np.ndarray,
    origin: int,
    flag: int,
    spare: int,
    last: int,
) -> int:
    """Split the values by one bit after another. For a set of them, whose branch holds ``held``:

    1. CNOTs from its flag write the bits on which they all agree.
    2. A rotation under the flag splits the amplitude between the two values of one more bit.
    3. Each half that needs more gates gets a flag of its own, which is undone afterwards.

    No flag depends on the targets' starting value, so the work qubits always return to zero.
    """
    tasks[0], count = (_TRIE, 0, len(values), origin, flag, spare), 1
    while count:
        count -= 1
        kind, low, high, held, flag, spare = tasks[count]
        if kind != _TRIE:
            # A gate that was waiting for a half to finish: its wires stand in these places.
            wire, bit, result = low, high, spare
            at = (
                _conjoin(tape, at, flag, wire, bit, result)
                if kind == AND
                else _put(tape, at, CX, flag, result, 0, 0.0)
            )
            continue
        branch, weights = values[low:high], amplitudes[low:high]
        if len(branch) == 1:
            at = _fan_out(tape, at, CX, flag, held ^ branch[0], last)
            continue
        place, varying = _best_split(branch)
        stay = _partition(branch, weights, place, held)
        # A lone value is written at once, and then needs no flag.
        settled = ~0 if stay == 1 else ~varying
        change = (held ^ branch[0]) & settled
        at, held = _fan_out(tape, at, CX, flag, change, last), held ^ change
        wire, bit = last - place, held >> place & 1
        rest = (branch[0] ^ branch[1]) & ~(1 << place)
        # Around the rotation, CNOTs from its bit write a second value for less than a flag costs.
        is_pair = len(branch) == 2 and _ones(rest) < 6
        at = _fan_out(tape, at, CX, wire, rest * is_pair, last)
        at = _split(tape, at, flag, wire, bit, _length(weights[:stay]), _length(weights[stay:]))
        at = _fan_out(tape, at, CX, wire, rest * is_pair, last)
        if is_pair:
            continue
        at = _conjoin(tape, at, flag, wire, 1 - bit, spare)
        tasks[count] = (AND, wire, 1 - bit if stay == 1 else bit, 0, flag, spare)
        count += 1
        if stay > 1:
            tasks[count] = (_TRIE, low, low + stay, held, spare, spare + 1)
            tasks[count + 1] = (CX, 0, 0, 0, flag, spare)
            count += 2
        tasks[count] = (_TRIE, low + stay, high, held ^ 1 << place, spare, spare + 1)
        count += 1
    return at


@compiled()
def write_states(tape: tuple, table: tuple, first: int, stop: int, k: int, n: int) -> int:
    """Under each key, take the targets from its ``origin`` to its sparse state."""
    keys, lengths, origins, starts, values, amplitudes = table
    at, tasks = 0, np.empty((8 * n + 8, 6), np.int64)
    for item in range(first, stop):
        at = _move(tape, at, keys, lengths, item, k, k + n)
        support = values[starts[item] : starts[item + 1]].copy()
        weights = amplitudes[starts[item] : starts[item + 1]].copy()
        flag, spare = _flag(lengths[item] - 1, k + n), k + n + max(k - 1, 1)
        if len(support) == 1 and weights[0] < 0:
            at = _put(tape, at, Z, flag, 0, 0, 0.0)
        at = _write_trie(tape, at, tasks, support, weights, origins[item], flag, spare, k + n - 1)
    return _move(tape, at, keys, lengths, stop, k, k + n) if stop == len(keys) else at


@compiled()
def schedule(rows: np.ndarray, busy_until: np.ndarray) -> None:
    """Start each gate as early as its wires allow."""
    for index in range(len(rows)):
        kind, a, b, c = rows[index, 0], rows[index, 1], rows[index, 2], rows[index, 3]
        if kind < CX:
            busy_until[a] += 1
        elif kind < AND:
            busy_until[a] = busy_until[b] = max(busy_until[a], busy_until[b]) + 1
        else:
            first = max(busy_until[c] + 1, busy_until[b]) + 1
            busy_until[a] = max(first + 1, busy_until[a]) + 1
            busy_until[b] = busy_until[a] + 2
            busy_until[c] = busy_until[a] + 3
