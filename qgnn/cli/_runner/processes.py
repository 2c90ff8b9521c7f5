"""Processes that run one work at a time, and that never outlive the process that started them.

A fit uses its process's seeds, folder and environment, so each gets a process to itself, on a
cluster too. loky starts them: unlike multiprocessing, it neither forks nor runs the user's script
again. Its executor is not used, since that gives up all works when one process dies. This file
imports nothing heavy, so that a new process has its environment before it loads torch.
"""

import importlib
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NoReturn

import psutil
from loky.backend import get_context

from qgnn._support.messages import Message

ATTEMPTS = 3
_POLL_SECONDS = 0.5
# The time that an interrupted work has to cancel its jobs on a device.
_GRACE_SECONDS = 10
_STARTING = threading.Lock()


@dataclass(frozen=True)
class Setup:
    """What a new process takes over from the command.

    Attributes:
        environment: A variable whose value is None is removed.
        idle_seconds: The process ends after so long without work.
    """

    folder: str
    import_path: list[str]
    environment: dict[str, str | None]
    idle_seconds: float | None = None


class Processes:
    """Any number of threads may call ``run`` at once, and each gets a process."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._lock, self._is_closed = setup, threading.Lock(), False
        self._idle: list[_Process] = []
        self._busy: list[_Process] = []

    def start(self, count: int) -> None:
        """Have this many processes, which then do their imports at the same time."""
        with self._lock:
            while len(self._idle) + len(self._busy) < count:
                self._idle.insert(0, _Process(self._setup))

    def run(self, task: bytes, kind: str, is_wanted: Callable[[], bool] = lambda: True) -> bytes:
        for _ in range(ATTEMPTS):
            process = self._take()
            outcome = process.run(task, is_wanted)
            with self._lock:
                self._busy.remove(process)
                if outcome is not None and not self._is_closed:
                    self._idle.append(process)
                    return outcome
            process.kill()
            if not is_wanted():
                break
        raise killed_each_time(kind, process.ending)

    def close(self) -> None:
        """Interrupt the works that still run, as Ctrl-C would, and then end all processes."""
        with self._lock:
            self._is_closed, idle, busy = True, self._idle, list(self._busy)
            self._idle = []
        for process in idle:
            process.kill()
        for process in busy:
            process.interrupt()
        deadline = time.monotonic() + _GRACE_SECONDS
        try:
            while self._busy and time.monotonic() < deadline:
                time.sleep(0.05)
        finally:
            for process in busy:
                process.kill()

    def _take(self) -> "_Process":
        with self._lock:
            if self._is_closed:
                raise ChildProcessError("The workers have been stopped.")
            self._idle = [process for process in self._idle if process.is_alive()]
            self._busy.append(self._idle.pop() if self._idle else _Process(self._setup))
            return self._busy[-1]


def killed_each_time(kind: str, ending: str) -> ChildProcessError:
    return ChildProcessError(
        Message(
            "A run of {} has ended its worker in every attempt ({}). If memory ran out, use fewer "
            "workers. To see a crash in this process, pass `jobs=1` alone.",
            kind,
            ending,
        )
    )


def set_variables(variables: dict[str, str | None]) -> None:
    for name, value in variables.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


class _Process:
    """Besides the pipe for works it has a lifeline, which closes however its parent ends."""

    def __init__(self, setup: Setup) -> None:
        context, this = get_context("loky"), multiprocessing.current_process()
        self._works, works = context.Pipe()
        lifeline, self._lifeline = context.Pipe(duplex=False)
        self._process = context.Process(target=_serve, args=(setup, works, lifeline), daemon=True)
        self._lock = threading.Lock()
        with _STARTING:
            # A Dask worker is a daemon. Those may have no children, lest they leave orphans.
            was_daemon, this.daemon = this.daemon, False
            try:
                self._process.start()
            finally:
                this.daemon = was_daemon
        works.close()
        lifeline.close()

    @property
    def ending(self) -> str:
        code = self._process.exitcode or 0
        return f"exit code {code}" if code >= 0 else f"signal {-code}"

    def is_alive(self) -> bool:
        return self._process.is_alive()

    def run(self, task: bytes, is_wanted: Callable[[], bool]) -> bytes | None:
        with suppress(EOFError, OSError):
            self._works.send_bytes(task)
            while self.is_alive() and is_wanted():
                if self._works.poll(_POLL_SECONDS):
                    return self._works.recv_bytes()
        return None

    def interrupt(self) -> None:
        with suppress(OSError):
            self._lifeline.send_bytes(b"")

    def kill(self) -> None:
        with self._lock:
            if self.is_alive():
                _kill_with_children(self._process.pid)
            self._process.join()


def _serve(setup: Setup, works: Any, lifeline: Any) -> NoReturn:
    _follow(lifeline)
    # A DataLoader may start workers of its own, in the usual way.
    multiprocessing.current_process().daemon = False
    multiprocessing.set_start_method(None, force=True)
    set_variables(setup.environment)
    os.chdir(setup.folder)
    sys.path[:] = dict.fromkeys([*setup.import_path, *sys.path])
    # The command has shown the warnings of these imports already.
    warnings.showwarning = lambda *_, **__: None
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        execute = importlib.import_module("qgnn.cli._runner.execution").execute
        while works.poll(setup.idle_seconds):
            works.send_bytes(execute(works.recv_bytes()))
    os._exit(0)


def _follow(lifeline: Any) -> None:
    """End with the parent. Ctrl-C reaches a terminal's every process, but the parent decides."""
    is_told = threading.Event()

    def on_signal(*_: Any) -> None:
        if is_told.is_set():
            is_told.clear()
            raise KeyboardInterrupt

    def watch() -> None:
        with suppress(EOFError, OSError):
            while True:
                lifeline.recv_bytes()
                is_told.set()
                os.kill(os.getpid(), signal.SIGINT)
        _kill_with_children(os.getpid())

    signal.signal(signal.SIGINT, on_signal)
    threading.Thread(target=watch, daemon=True).start()


def _kill_with_children(pid: int) -> None:
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in (*parent.children(recursive=True), parent):
            with suppress(psutil.Error):
                process.kill()
