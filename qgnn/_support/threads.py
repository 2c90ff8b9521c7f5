"""Share compiled work among as many threads as torch is set to use."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import torch


def in_parallel(
    work: Callable[[Iterator[int]], None], count: int, most_threads: int = 2**16
) -> None:
    """Call ``work`` on each thread with one iterator, which deals out the numbers below ``count``.

    So if another thread is slow to start, this one does its share.
    """
    pending = iter(range(count))
    n_threads = min(torch.get_num_threads(), count, most_threads)
    helpers = [_pool(os.getpid()).submit(work, pending) for _ in range(n_threads - 1)]
    try:
        work(pending)
    finally:
        deque(pending, maxlen=0)
        for helper in helpers:
            if not helper.cancel():
                helper.result()


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, and so gets a pool of its own."""
    return ThreadPoolExecutor(os.cpu_count(), "qgnn")
