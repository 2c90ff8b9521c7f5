"""Workers of a Dask cluster. Each of their threads hands its works to a process of its own."""

import os
import pickle
import socket
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from typing import Any

from qgnn import __version__
from qgnn._support.messages import Message
from qgnn.cli._runner.processes import Processes, Setup, killed_each_time

# A command that is killed cannot stop the processes that wait for its next work.
_IDLE_SECONDS = 120
_CONNECT_SECONDS = 15
_PATIENCE_SECONDS = 5
# In a Dask worker: the processes of each command.
_PROCESSES: dict[str, Processes] = {}


class ClusterWorkers:
    def __init__(self, setup: Setup, address: str, say: Callable[[str], None]) -> None:
        self._address, self._say, self._name = address, say, uuid.uuid4().hex
        # As bytes, it passes through a scheduler that has no qgnn.
        self._setup = pickle.dumps(replace(setup, idle_seconds=_IDLE_SECONDS))
        self._client = _connected(address)
        self._executor = self._client.get_executor(pure=False)
        self._empty_since: float | None = None
        self._next_notice: float = _PATIENCE_SECONDS

    def count(self, n_wanted: int) -> int:
        try:
            count = sum(self._client.nthreads().values())
        except Exception as error:
            raise self._lost() from error
        if count:
            self._empty_since, self._next_notice = None, _PATIENCE_SECONDS
            return count
        self._empty_since = self._empty_since or time.monotonic()
        if (waited := time.monotonic() - self._empty_since) >= self._next_notice:
            self._next_notice = max(2 * waited, 60)
            self._say(
                f"The cluster at {self._address} has had no workers for {waited:.0f} s. Waiting "
                "for one, since a queue can be slow. Ctrl-C stops, and keeps the finished runs.\n"
            )
        return 0

    def submit(self, task: bytes, kind: str) -> Future[bytes]:
        # Defined here, it travels as code, and so also runs where qgnn is missing or older.
        def qgnn_run(wanted: str, *arguments: Any) -> bytes:
            try:
                from qgnn import __version__ as version
            except ImportError:
                version = "no"
            if version != wanted:
                raise ValueError(
                    f"The worker on {socket.gethostname()} has {version} qgnn, and this command is "
                    f"qgnn {wanted}. Start the workers from the same Python environment."
                )
            from qgnn.cli._runner.cluster import run_on_worker

            return run_on_worker(*arguments)

        outcome = Future[bytes]()

        def pass_on(done: Future[bytes]) -> None:
            if error := self._error_of(done, kind):
                outcome.set_exception(error)
            else:
                outcome.set_result(done.result())

        arguments = __version__, self._name, self._setup, task, kind
        self._executor.submit(qgnn_run, *arguments).add_done_callback(pass_on)
        return outcome

    def close(self) -> None:
        """Leave the cluster running, since it is the user's."""
        # If the scheduler has gone, the processes end by themselves.
        with suppress(Exception):
            self._client.run(stop_on_worker, self._name, on_error="ignore")
        with suppress(Exception):
            self._executor.shutdown(wait=False)
        self._client.close()

    def _error_of(self, done: Future[bytes], kind: str) -> BaseException | None:
        from distributed import KilledWorker

        if done.cancelled():
            return self._lost()
        if isinstance(error := done.exception(), KilledWorker):
            return killed_each_time(kind, "Dask lost the worker")
        return error

    def _lost(self) -> ConnectionError:
        return ConnectionError(
            f"The Dask scheduler at {self._address} no longer answers. Start it again and repeat "
            "the command, which keeps the finished runs."
        )


def require_dask() -> Any:
    try:
        import distributed
    except ImportError as error:
        raise ValueError(
            Message("`cluster` needs Dask. Install it with pip install 'qgnn[cluster]'.")
        ) from error
    return distributed


def _connected(address: str) -> Any:
    dask = require_dask()
    try:
        return dask.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False, name="qgnn")
    except (OSError, ValueError) as error:
        raise ConnectionError(
            Message(
                "No Dask scheduler answers at {}. Give `cluster` the address that it printed as it "
                "started, which has the form tcp://HOST:PORT.",
                address,
            )
        ) from error


def run_on_worker(name: str, pickled_setup: bytes, task: bytes, kind: str) -> bytes:
    setup: Setup = pickle.loads(pickled_setup)
    if not os.path.isdir(setup.folder):
        raise FileNotFoundError(
            f"The worker on {socket.gethostname()} cannot see {setup.folder}. Run the command in a "
            "folder that all machines share."
        )
    worker = require_dask().get_worker()
    state = worker.state.tasks[worker.get_current_task()]
    processes = _PROCESSES.setdefault(name, Processes(setup))
    # Dask cannot stop a thread, and only marks its task once the command has gone.
    return processes.run(task, kind, lambda: state.state != "cancelled")


def stop_on_worker(name: str) -> None:
    if processes := _PROCESSES.get(name):
        processes.close()
