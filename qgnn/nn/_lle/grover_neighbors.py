"""Nearest neighbours by Grover minimum finding, on distances from the overlap test."""

import math
from bisect import insort
from random import Random

import numpy as np

from qgnn.backends import Backend
from qgnn.backends._grover import searcher

# Searches at full length succeed at least one time in four, and typically every second time.
_PATIENCE = 40
_GROWTH = 1.2


def find_smallest(
    backend: Backend, values: np.ndarray, count: int, random: Random
) -> tuple[np.ndarray, int]:
    """Return the indices of the ``count`` smallest values, and the oracle calls that it took.

    It holds ``count`` candidates, and searches for any other that beats the worst of them (Dürr and
    Høyer), with a random number of iterations below a growing limit since it does not know how many
    do. Sorting only says what the oracle marks.
    """
    size, by_rank = len(values), values.argsort(kind="stable")
    held = sorted(random.sample(range(size), count))
    search, limit, misses, calls = searcher(backend, by_rank, random), 1.0, 0, 0
    while misses < _PATIENCE:
        iterations = random.randrange(math.ceil(limit))
        calls += iterations + 1
        if (found := search(held, iterations)) is not None:
            held.pop()
            insort(held, found)
            limit, misses = 1.0, 0
        else:
            misses += limit >= math.sqrt(size)
            limit = min(_GROWTH * limit, math.sqrt(size))
    return by_rank[held], calls
