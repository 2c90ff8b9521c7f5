"""Prepare sparse states, by the cheapest of three constructions.

- Level by level, a multiplexed rotation, thinned out to as many terms as it has angles that matter.
- Level by level, one multi-controlled rotation for each of those angles.
- With work qubits, a trie under each selector's flag, whose cost grows with the entries alone.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from qgnn._support.memory import require_memory
from qgnn._support.messages import Message
from qgnn.circuits._amplitudes import prepare
from qgnn.circuits._qiskit_gates import plain_cost
from qgnn.circuits._work.blocks import Lookup, States, block
from qgnn.circuits._work.lowering import cheaper_of
from qgnn.circuits._work.tape import X
from qgnn.sim._description.circuit import Circuit, from_operations
from qgnn.sim._description.gates import Gate, gate
from qgnn.sim._description.unroll import walsh_hadamard

# Thinning takes about this many operations at most, which is a fraction of a second.
_MOST_THINNING_WORK = 4e8
_REMEDY = Message("Use `work_qubits=True`")


def prepare_sparse(
    amplitudes: np.ndarray, wires: Sequence[int], n_wires: int, work: bool
) -> Circuit:
    """As ``prepare``, but with ``work`` qubits a real state with few entries is cheaper."""
    present = np.flatnonzero(amplitudes)
    if work and not np.iscomplexobj(amplitudes) and 3 * len(present) < 2 ** len(wires):
        table = States(0 * present, present, amplitudes[present], 0, len(wires))
        if (trie := block(table, (), wires)).two_qubit_gates < 2 ** len(wires) - 2:
            return Circuit(n_wires, (trie,))
    return prepare(amplitudes, wires, n_wires)


def prepare_neighbors(
    rows: np.ndarray, columns: np.ndarray, amplitudes: np.ndarray, size: int, width: int, work: bool
) -> Circuit:
    """On 2·width wires, send |0⟩|j⟩ to Σ amplitude·|column⟩|j⟩ over the entries of row j.

    A row without entries, or from ``size`` on, goes to a column that has no entry back to it.
    """
    targets, nodes = tuple(range(width)), tuple(range(width, 2 * width))

    def filled(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        idle = np.setdiff1d(np.arange(count), rows)
        extra = idle, np.full(len(idle), rows.min()), np.ones(len(idle))
        return tuple(map(np.append, (rows, columns, amplitudes), extra))  # type: ignore[return-value]

    def by_levels() -> Circuit:
        keys, values, weights = filled(2**width)
        levels = _levels(keys.astype(np.int64) << width | values, weights**2, nodes, targets)
        return from_operations(2 * width, reversed(list(levels)))

    if not work:
        return by_levels()
    # Starting from a copy of the node makes its self-loop free, and near neighbours cheap.
    gates: list[Gate] = [
        gate("x", t, controls=(node,)) for t, node in zip(targets, nodes, strict=True)
    ]
    gates.append(block(States(*filled(size), width, width, from_key=True), nodes, targets))
    if size < 2**width:
        # Padding steps to the real node that differs from it in the first bit.
        gates.append(block(_padding_lookup(size, width), nodes, targets[:1]))
    if 4**width <= 256 * len(rows):
        plain = by_levels()
        kept = list(plain.gates)
        if cheaper_of(kept, gates) is kept:
            return plain
    return Circuit(2 * width, tuple(gates))


def _padding_lookup(size: int, width: int) -> Lookup:
    """Return the lookup that flips one wire for all keys from ``size`` on, range by range."""
    keys, lengths = [], []
    while size < 2**width:
        span = size & -size
        keys.append(size)
        lengths.append(width + 1 - span.bit_length())
        size += span
    return Lookup(np.array(keys), width, 1, X, x_masks=1, lengths=np.array(lengths))


def _levels(
    keys: np.ndarray, masses: np.ndarray, selector_wires: tuple[int, ...], wires: tuple[int, ...]
) -> Iterator[tuple[Gate, np.ndarray]]:
    for level in reversed(range(len(wires))):
        upper = keys & 1
        keys, parent = np.unique(keys >> 1, return_inverse=True)
        low, high = (np.bincount(parent, masses * (upper == bit)) for bit in (0, 1))
        masses, angles = low + high, 2 * np.arctan2(np.sqrt(high), np.sqrt(low))
        target, controls, rotated = (wires[level],), selector_wires + wires[:level], high > 0
        if not rotated.any():
            continue
        # A multiplexer costs 2^k CNOTs, and each separate k-controlled rotation over 16k.
        options = [(Gate("ry", target, controls, keys[rotated]), angles[rotated])]
        if 2 ** len(controls) <= 16 * len(controls) * rotated.sum():
            # The other levels and the inverse circuit hold several times as much.
            what = f"A walk step with {2 ** len(controls):,} angles in one gate"
            require_memory(48 * 2 ** len(controls), what, _REMEDY)
            table = np.zeros(2 ** len(controls))
            table[keys] = angles
            options = [(Gate("ry", target, controls, range(len(table))), table)]
        if 2 ** len(controls) * len(keys) ** 2 <= _MOST_THINNING_WORK and len(controls) <= 14:
            table, path = _thinned(keys, angles, len(controls))
            options.append((Gate("ry", target, controls, range(len(table)), path), table))
        yield min(options, key=lambda option: plain_cost(option[0]))


def _thinned(keys: np.ndarray, angles: np.ndarray, k: int) -> tuple[np.ndarray, tuple[int, ...]]:
    """Return a multiplexer's table that has ``angles`` at ``keys``, and the few terms that make it.

    Term c rotates the target by plus or minus its angle, according to the parity of key AND c.
    Going from one term to the next takes a CNOT for each bit in which they differ. Other keys never
    occur, so m angles need only m independent terms. The search moves to the nearest term that is
    largely independent of those chosen so far.
    """
    codes = np.arange(2**k)
    signs = 1.0 - 2 * (np.bitwise_count(codes[:, None] & keys) & 1)
    novelty, basis = np.full(2**k, float(len(keys))), np.zeros((len(keys), len(keys)))
    path, left = list[int](), angles.copy()
    while len(path) < len(keys) and np.abs(left).max() > 1e-13:
        distance = np.bitwise_count(codes ^ (path[-1] if path else 0)).clip(min=1).astype(float)
        # Rounding keeps ties the same on every machine.
        code = int(np.argmax(np.round(novelty / distance**5, 7)))
        direction, done = signs[code], basis[: len(path)]
        for _ in range(2):
            direction = direction - done @ direction @ done
        basis[len(path)] = direction = direction / np.linalg.norm(direction)
        novelty -= (signs @ direction) ** 2
        left -= (left @ direction) * direction
        path.append(code)
    spectrum = np.zeros(2**k)
    spectrum[path] = np.linalg.lstsq(signs[path].T, angles)[0]
    return walsh_hadamard(torch.from_numpy(spectrum)).numpy(), tuple(path)
