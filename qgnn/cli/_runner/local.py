"""Workers on this machine."""

from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import loky
import psutil

from qgnn.cli._runner.processes import Processes, Setup

# The imports take about half of this, which leaves the rest for a fit.
_BYTES_PER_WORKER = 2e9
# The limit of this process's container, in each version of cgroups.
_MEMORY_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class LocalWorkers:
    def __init__(self, setup: Setup, count: int) -> None:
        self._processes, self._count = Processes(setup), count
        self._threads = ThreadPoolExecutor(count, "qgnn worker")

    def count(self, n_wanted: int) -> int:
        self._processes.start(min(self._count, n_wanted))
        return self._count

    def submit(self, task: bytes, kind: str) -> Future[bytes]:
        return self._threads.submit(self._processes.run, task, kind)

    def close(self) -> None:
        self._processes.close()
        self._threads.shutdown(cancel_futures=True)


def default_jobs() -> int:
    """Return the number of cores that this process may use, or fewer if memory is short."""
    free = psutil.virtual_memory().available
    for path in _MEMORY_LIMITS:
        with suppress(OSError, ValueError):
            free = min(free, int(Path(path).read_bytes()) - psutil.Process().memory_info().rss)
    return max(min(loky.cpu_count(), int(free / _BYTES_PER_WORKER)), 1)
