"""Single runs of Grover's search for the items that an oracle marks."""

import math
from collections.abc import Callable
from functools import cache
from random import Random

import numpy as np

from qgnn.backends._backend import Backend, Sampler
from qgnn.backends._bases import Standard
from qgnn.backends._request import Request
from qgnn.circuits._search import table_search

# Given the sorted ranks that are held, and a number of iterations, runs the search for a rank that
# is below the last of them and not held. Returns it, or None if the run found no such item.
Search = Callable[[list[int], int], int | None]


def marked_chance(marked: int, size: int, iterations: int) -> float:
    return math.sin((2 * iterations + 1) * math.asin(math.sqrt(marked / size))) ** 2


def searcher(backend: Backend, by_rank: np.ndarray, random: Random) -> Search:
    """``by_rank`` lists the items from the smallest, which is all that the oracle needs."""
    size = len(by_rank)

    def in_the_plane(held: list[int], iterations: int) -> int | None:
        """The state stays between the marked items and the rest, and treats each alike."""
        backend._spend(1, backend.shots and 1)
        if random.random() >= marked_chance(held[-1] - (len(held) - 1), size, iterations):
            return None
        while (found := random.randrange(held[-1])) in held:
            pass
        return found

    @cache
    def sampler(held: tuple[int, ...], iterations: int) -> Sampler:
        program = table_search(size, np.delete(by_rank[: held[-1]], held[:-1]), iterations)
        bases = Standard(program.n_wires, size)
        request = Request("the neighbour search", program, range(program.n_wires), bases)
        return backend._sampler(request, np.random.default_rng(random.getrandbits(62)))

    def by_gates(held: list[int], iterations: int) -> int | None:
        (item,) = sampler(tuple(held), iterations)(1)
        rank = int(np.flatnonzero(by_rank == item)[0]) if item >= 0 else size
        return rank if rank < held[-1] and rank not in held else None

    return by_gates if backend._runs_every_gate or backend._is_noisy else in_the_plane
