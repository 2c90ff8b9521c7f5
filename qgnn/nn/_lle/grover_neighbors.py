"""Nearest neighbours by Grover minimum finding, on distances from the overlap test."""

import math
from bisect import insort
from random import Random

import numpy as np

# Searches at full length succeed at least one time in four, and typically every second time.
_PATIENCE = 40
_GROWTH = 1.2


def squared_distances(
    points: np.ndarray, index: int, shots: int | None, random: np.random.Generator
) -> np.ndarray:
    """Return |a|² + |b|² - (4P - 2)|a||b|, where P is the overlap test's chance (eqs. 8 to 12)."""
    lengths = np.linalg.norm(points, axis=1)
    products = lengths * lengths[index]
    chances = (1 + points @ points[index] / np.where(products > 0, products, 1)) / 2
    if shots is not None:
        chances = random.binomial(shots, chances.clip(0, 1)) / shots
    return lengths**2 + lengths[index] ** 2 - (4 * chances - 2) * products


def marked_chance(marked: int, size: int, iterations: int) -> float:
    return math.sin((2 * iterations + 1) * math.asin(math.sqrt(marked / size))) ** 2


def find_smallest(values: np.ndarray, count: int, random: Random) -> tuple[np.ndarray, int]:
    """Return the indices of the ``count`` smallest values, and the oracle calls that it took.

    It holds ``count`` candidates, and searches for any other that beats the worst of them (Dürr and
    Høyer), with a random number of iterations below a growing limit since it does not know how many
    do. Each measurement is drawn with its exact chance. Sorting only tells the simulator what the
    oracle marks.
    """
    size, by_rank = len(values), values.argsort(kind="stable")
    held = sorted(random.sample(range(size), count))
    limit, misses, calls = 1.0, 0, 0
    while misses < _PATIENCE:
        iterations, marked = random.randrange(math.ceil(limit)), held[-1] - (count - 1)
        calls += iterations + 1
        if random.random() < marked_chance(marked, size, iterations):
            while (found := random.randrange(held[-1])) in held:
                pass
            held.pop()
            insort(held, found)
            limit, misses = 1.0, 0
        else:
            misses += limit >= math.sqrt(size)
            limit = min(_GROWTH * limit, math.sqrt(size))
    return by_rank[held], calls
