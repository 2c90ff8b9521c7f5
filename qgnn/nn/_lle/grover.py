"""Single shots of Grover's search for the items that an oracle marks."""

import math
from collections.abc import Callable
from functools import cache, lru_cache
from random import Random

import numpy as np

from qgnn.backends import Backend, Request
from qgnn.backends._accounting import count_shortcut
from qgnn.backends._bases import ComputationalBasis
from qgnn.backends._single_shots import Sampler, single_shot_source
from qgnn.circuits._search import probability_after_iterations, table_search

# Takes the sorted ranks of the best items so far, and a number of Grover iterations. One shot then
# searches for a new item that ranks below the last of them, and returns its rank or None.
Search = Callable[[list[int], int], int | None]


def attempts(backend: Backend, size: int, failure: float) -> tuple[int, ...]:
    """Return the Grover iterations of each attempt, for an unknown number of marked items.

    Without noise, all attempts miss with a probability of at most ``failure``. With noise, each
    attempt is made three times.
    """
    repetitions = 1 if backend.capabilities.is_noiseless else 3
    return _cheapest_cover(size, failure) * repetitions


@lru_cache(maxsize=16)
def _cheapest_cover(size: int, failure: float) -> tuple[int, ...]:
    """Greedily add the attempt that, for its calls, most lowers the probability of missing."""
    angles = np.arcsin(np.sqrt(np.arange(1, size + 1) / size))
    options = np.arange(math.ceil(math.pi / 4 / angles[0]) + 1)
    lacking, chosen = np.full(size, -math.log(failure)), []
    while len(angles):
        gains = -np.log(np.cos(np.outer(2 * options + 1, angles)) ** 2 + 1e-300)
        # Few marked items are the costly cases, so they weigh more.
        best = int(np.argmax(np.minimum(gains, lacking) @ angles**-2.0 / (options + 1)))
        chosen.append(best)
        left = lacking - gains[best]
        angles, lacking = angles[left > 0], left[left > 0]
    # Short attempts come first, since they succeed when many items are marked.
    return tuple(sorted(chosen))


def searcher(backend: Backend, by_rank: np.ndarray, random: Random) -> Search:
    """``by_rank`` lists the items from the smallest, which is all that the oracle needs."""
    size = len(by_rank)

    def in_the_plane(held: list[int], iterations: int) -> int | None:
        """Sample in closed form: the state only rotates between the marked items and the rest."""
        count_shortcut(backend, 1, shots=1)
        n_marked = held[-1] - len(held) + 1
        if random.random() >= probability_after_iterations(n_marked / size, iterations):
            return None
        while (found := random.randrange(held[-1])) in held:
            pass
        return found

    @cache
    def sampler(held: tuple[int, ...], iterations: int) -> Sampler:
        program = table_search(size, np.delete(by_rank[: held[-1]], held[:-1]), iterations)
        bases = ComputationalBasis(program.n_wires, size)
        request = Request("the neighbour search", program, range(program.n_wires), bases)
        return single_shot_source(backend, request, np.random.default_rng(random.getrandbits(62)))

    def by_gates(held: list[int], iterations: int) -> int | None:
        (item,) = sampler(tuple(held), iterations)(1)
        rank = int(np.flatnonzero(by_rank == item)[0]) if item >= 0 else size
        return rank if rank < held[-1] and rank not in held else None

    capabilities = backend.capabilities
    return in_the_plane if capabilities.skips_gates and capabilities.is_noiseless else by_gates
