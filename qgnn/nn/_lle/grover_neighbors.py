"""Nearest neighbours by Grover minimum finding (Dürr and Høyer)."""

from bisect import insort
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from random import Random

import numpy as np

from qgnn.backends import Backend
from qgnn.nn._lle.grover import attempts, searcher


def nearest(
    backend: Backend, distances: Iterable[np.ndarray], count: int, random: Random, failure: float
) -> tuple[np.ndarray, int]:
    """Return each point's ``count`` nearest neighbours, and the total number of oracle calls.

    ``distances`` yields each point's distances to the others. A point's first candidates are the
    earlier points that chose it as a neighbour, and their neighbours.
    """
    rows: list[np.ndarray] = []
    votes: dict[int, Counter[int]] = {}
    calls = 0
    for index, others in enumerate(distances):
        candidates = votes.pop(index, Counter()).most_common()
        # ``others`` leaves out the point itself, so later points are one place earlier there.
        likely = [j - (j > index) for j, _ in candidates if j != index]
        found, point_calls = find_smallest(backend, others, count, random, failure, likely)
        rows.append(found + (found >= index))
        calls += point_calls
        group = [index, *rows[-1].tolist()]
        for later in (j for j in group if j > index):
            votes.setdefault(later, Counter()).update(group)
    return np.array(rows), calls


def find_smallest(
    backend: Backend,
    values: np.ndarray,
    count: int,
    random: Random,
    failure: float = 1e-6,
    likely: Sequence[int] = (),
) -> tuple[np.ndarray, int]:
    """Return the indices of the ``count`` smallest values, and the oracle calls that it took.

    The search holds ``count`` candidates, at first the best of the ``likely`` ones, and looks for
    any item that beats the worst of them. It misses such an item with a probability of at most
    ``failure``. Checking one item counts as a call. The sort only defines what the oracle marks.
    """
    size, by_rank = len(values), values.argsort(kind="stable")
    ranks = by_rank.argsort()
    first = dict.fromkeys(chain(likely[: 3 * count], random.sample(range(size), count)))
    looked_at = list(islice(first, max(count, min(len(likely), 3 * count))))
    held, calls = sorted(ranks[looked_at].tolist())[:count], len(looked_at)
    if calls == size:
        return by_rank[held], calls
    search, plan = searcher(backend, by_rank, random), attempts(backend, size, failure)
    step = 0
    while step < len(plan):
        calls += plan[step] + 1
        if (found := search(held, plan[step])) is None:
            step += 1
            continue
        held.pop()
        insort(held, found)
        step = 0
    return by_rank[held], calls
