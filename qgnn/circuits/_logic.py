"""Reversible logic: truth tables and permutations as multi-controlled X and Z gates."""

from collections.abc import Iterator

import numpy as np

from qgnn.sim._description.gates import Gate
from qgnn.sim._description.unroll import masked_wires


def merged_gates(
    name: str, targets: tuple[int, ...], controls: tuple[int, ...], patterns: np.ndarray
) -> list[Gate]:
    """Return gates that act on exactly ``patterns``, with fewer controls where they allow it.

    Two patterns that differ in one bit become one without that control, bit after bit.
    """
    if not len(patterns):
        return []
    width = len(controls)
    values = patterns.astype(np.int64)
    cared = np.full(len(values), 2**width - 1)
    for bit in (1 << position for position in range(width)):
        order = np.lexsort((values & ~bit, cared))
        values, cared = values[order], cared[order]
        first = np.flatnonzero((values[1:] ^ values[:-1] == bit) & (cared[1:] == cared[:-1]))
        values[first] &= ~bit
        cared[first] &= ~bit
        values, cared = np.delete(values, first + 1), np.delete(cared, first + 1)

    compressed = np.zeros_like(values)
    for position in reversed(range(width)):
        kept = cared >> position & 1
        compressed = compressed << kept | values >> position & 1
    order = np.lexsort((compressed, cared))
    masks, starts = np.unique(cared[order], return_index=True)
    groups = np.split(compressed[order], starts[1:])
    return [
        Gate(name, targets, tuple(masked_wires(controls, mask)[::-1]), group)
        for mask, group in zip(masks.tolist(), groups, strict=True)
    ]


def single_bit_steps(images: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Write each row of ``images``, a permutation of n-bit numbers, as 2n - 1 steps.

    This is a Beneš network. A step is a bit, and for each row a truth table over the other bits
    that says where to flip it.
    """
    count, size = images.shape
    index = np.arange(count * size)
    image = (images + size * np.arange(count)[:, None]).ravel()
    closing = []
    for bit in reversed(range(1, size.bit_length() - 1)):
        mask = 1 << bit
        middle = _middle_bit(index, image, mask)
        flips_after = np.empty(len(index), dtype=bool)
        flips_after[image] = (image & mask) != middle
        yield bit, _truth_tables((index & mask) != middle, count, mask)
        closing.append((bit, _truth_tables(flips_after, count, mask)))
        inner = np.empty_like(image)
        inner[index & ~mask | middle] = image & ~mask | middle
        image = inner
    yield 0, _truth_tables(image != index, count, 1)
    yield from reversed(closing)


def _middle_bit(index: np.ndarray, image: np.ndarray, mask: int) -> np.ndarray:
    """Choose the bit that each value has in the middle, flipping as few as possible.

    Two inputs that differ only in this bit must take different values, and so must two outputs.
    Following those constraints twice leads round cycles that each share one value.
    """
    source = np.empty_like(image)
    source[image] = index
    follower, cycle = source[image[index ^ mask] ^ mask], index
    while not np.array_equal(smaller := np.minimum(cycle, cycle[follower]), cycle):
        cycle, follower = smaller, follower[follower]
    flips_if_zero = np.bincount(cycle, (index & mask) + (image & mask))
    flips, other = flips_if_zero[cycle], flips_if_zero[cycle[index ^ mask]]
    return mask * ((flips > other) | (flips == other) & (cycle > cycle[index ^ mask]))


def _truth_tables(flips: np.ndarray, count: int, mask: int) -> np.ndarray:
    return flips.reshape(count, -1, 2, mask)[:, :, 0].reshape(count, -1)
