"""Run works in any number of processes, and keep each result from the moment that it exists."""

import copy
import math
import pickle
import tempfile
import time
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

from qgnn._support.checks import check_optional_count
from qgnn._support.files import naming_a_full_disk
from qgnn.cli._runner.cluster import ClusterWorkers, require_dask
from qgnn.cli._runner.conditions import fresh_start, setup_of_workers
from qgnn.cli._runner.execution import Outcome, packed
from qgnn.cli._runner.local import LocalWorkers, default_jobs
from qgnn.cli._runner.progress import Durations, Progress
from qgnn.cli._runner.results import Finished, Results
from qgnn.cli._runner.work import Result, Work
from qgnn.cli._spending import sharing_account

__all__ = ["Runner", "Work", "default_jobs"]

_REFRESH_SECONDS = 1


class Runner:
    """A context manager. Its workers start with the first work, and stop on leaving.

    Args:
        title: The label of the progress bar.
        folder: Where results are kept until ``clear``.
        jobs: The number of local processes, or on a cluster the most works at once. With 1, or
            with neither this nor a cluster, works run in this process.
        cluster: The address of a Dask scheduler.
    """

    def __init__(
        self, title: str, folder: Path, jobs: int | None = None, cluster: str | None = None
    ) -> None:
        check_optional_count("jobs", jobs)
        if cluster is not None:
            require_dask()
        self._folder, self._jobs, self._cluster = Path(folder).expanduser().resolve(), jobs, cluster
        self._results, self._durations = Results(Path(folder).expanduser()), Durations()
        self._progress, self._on_exit = Progress(title), ExitStack()
        self._workers: LocalWorkers | ClusterWorkers | None = None
        self._expected = Counter[str]()
        self._has_announced_reuse = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        self._stop_workers()
        if error is None:
            self._announce_reuse()
        elif kind is KeyboardInterrupt and self._progress.n_done:
            print("Interrupted. Run the same command again to continue from here.", flush=True)

    def finished(self, work: Work) -> bool:
        return self._results.find(work.key) is not None

    def expect(self, kind: str, count: int) -> None:
        """Announce works that later calls of ``run`` will bring, for the time left."""
        self._expected[kind] += count

    def run(self, works: Sequence[Work]) -> list[Result]:
        """Return the results in order, without their weights."""
        self._expected -= Counter(work.kind for work in works)
        waiting = []
        for work in {work.key: work for work in works}.values():
            if found := self._results.find(work.key):
                self._durations.add(work.kind, found.seconds)
            else:
                waiting.append(work)
        # Until then, more works may turn out to be finished.
        if waiting or not self._expected:
            self._announce_reuse()
        self._run_all(waiting)
        return [copy.deepcopy(self._finished(work).result) for work in works]

    def weights(self, work: Work) -> bytes:
        if self._finished(work).weights is None:
            raise KeyError(f"This run of {work.kind} has returned no weights.")
        while (weights := self._results.weights(self._finished(work))) is None:
            # Another command has finished with the same work, and has cleared it.
            self._run_all([work])
        return weights

    def clear(self) -> None:
        """Remove the stored results of the works that this runner has seen."""
        self._results.clear()

    def _finished(self, work: Work) -> Finished:
        if (found := self._results.find(work.key)) is None:
            raise KeyError(f"This run of {work.kind} has not finished.")
        return found

    def _announce_reuse(self) -> None:
        if self._results.n_reused and not self._has_announced_reuse:
            self._has_announced_reuse = True
            print(f"Resuming after {self._results.n_reused} finished training run(s).", flush=True)

    def _run_all(self, waiting: list[Work]) -> None:
        try:
            if self._cluster is None and self._jobs in (None, 1):
                self._run_here(waiting)
            elif waiting:
                self._run_on_workers(waiting)
        except BaseException as error:
            self._stop_workers()
            # Lightning turns Ctrl-C into exit status 1, but only if the fit runs in this process.
            if isinstance(error, SystemExit) and isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise
        finally:
            self._progress.close()

    def _run_here(self, waiting: list[Work]) -> None:
        while waiting:
            self._show_progress(waiting, [], 1)
            work, start = waiting.pop(0), time.monotonic()
            with fresh_start(as_worker=self._jobs is not None):
                result = work()
            self._keep(work, result, time.monotonic() - start)

    def _run_on_workers(self, waiting: list[Work]) -> None:
        workers = self._workers or self._start_workers()
        running: dict[Future[bytes], tuple[Work, float]] = {}
        while waiting or running:
            count = workers.count(len(waiting) + len(running) + self._expected.total())
            count = min(count, self._jobs or count)
            # A cluster that grows on demand starts no worker until it has a task.
            while waiting and len(running) < max(count, 1):
                work = self._take_next(waiting, [work for work, _ in running.values()])
                task = packed(work, self._shared_folder, self._share_account(max(count, 1)))
                running[workers.submit(task, work.kind)] = work, time.monotonic()
            self._show_progress(waiting, list(running.values()), count)
            done, _ = wait(running, _REFRESH_SECONDS, FIRST_COMPLETED)
            errors = [self._receive(future, running.pop(future)[0]) for future in done]
            for error in errors:
                if error is not None:
                    raise error

    def _start_workers(self) -> LocalWorkers | ClusterWorkers:
        # Other machines see only the results' disk.
        parent = None if self._cluster is None else self._folder.parent
        with naming_a_full_disk(self._folder):
            self._folder.parent.mkdir(parents=True, exist_ok=True)
            folder = tempfile.TemporaryDirectory("", ".qgnn-", parent, ignore_cleanup_errors=True)
        self._shared_folder = Path(self._on_exit.enter_context(folder))
        self._share_account = self._on_exit.enter_context(sharing_account(self._shared_folder))
        setup = setup_of_workers(is_local=self._cluster is None)
        if self._cluster is None:
            self._workers = LocalWorkers(setup, self._jobs or 1)
        else:
            self._workers = ClusterWorkers(setup, self._cluster, self._progress.write)
        self._on_exit.callback(self._workers.close)
        return self._workers

    def _stop_workers(self) -> None:
        self._workers = None
        self._on_exit.close()

    def _take_next(self, waiting: list[Work], running: list[Work]) -> Work:
        """Take a kind that is yet to be timed, or else the longest, so that none is left last."""
        being_timed = {work.kind for work in running}

        def urgency(kind: str) -> tuple[float, bool]:
            seconds = self._durations.of(kind)
            return math.inf if seconds is None else seconds, kind not in being_timed

        kinds = [work.kind for work in waiting]
        return waiting.pop(kinds.index(max(dict.fromkeys(kinds), key=urgency)))

    def _receive(self, future: Future[bytes], work: Work) -> BaseException | None:
        """Keep the work's result, or return its error."""
        if error := future.exception():
            return error
        outcome: Outcome = pickle.loads(future.result())
        if outcome.error is None:
            self._keep(work, outcome.result, outcome.seconds)
        with self._progress.hidden():
            outcome.relay()
        return outcome.error

    def _keep(self, work: Work, result: Result, seconds: float) -> None:
        self._results.store(work.key, result, seconds)
        self._durations.add(work.kind, seconds)
        self._progress.n_done += 1

    def _show_progress(
        self, waiting: list[Work], running: list[tuple[Work, float]], n_workers: int
    ) -> None:
        kinds = self._expected + Counter(work.kind for work in waiting)
        ages = [(work.kind, time.monotonic() - start) for work, start in running]
        seconds = self._durations.time_left(kinds, ages, n_workers) if n_workers else None
        self._progress.show(kinds.total() + len(running), seconds)
