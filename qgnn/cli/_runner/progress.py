"""The progress of a command's works, and the time left: a bar on a terminal, else a few lines."""

import statistics
import sys
import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from tqdm.auto import tqdm

# A file gets a line after a silence of this many seconds, or of a tenth of the time so far.
_LONGEST_SILENCE, _PARTS = 30, 10
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {n}/{total} done, {elapsed} elapsed{postfix}"


class Durations:
    """How long the works of each kind have taken."""

    def __init__(self) -> None:
        self._seconds: dict[str, list[float]] = defaultdict(list)

    def add(self, kind: str, seconds: float) -> None:
        self._seconds[kind].append(seconds)

    def of(self, kind: str) -> float | None:
        """Return the median, since the first work in a process also pays for compiling."""
        return statistics.median(self._seconds[kind]) if kind in self._seconds else None

    def time_left(
        self, waiting: Counter[str], running: Iterable[tuple[str, float]], n_workers: int
    ) -> float | None:
        """``running`` has the kind and age of each work. A new kind counts as an average one."""
        known = {kind: statistics.median(seconds) for kind, seconds in self._seconds.items()}
        if not known:
            return None
        usual = statistics.mean(known.values())
        rests = [max(known.get(kind, usual) - age, 0) for kind, age in running]
        wholes = {kind: known.get(kind, usual) for kind in +waiting}
        total = sum(rests) + sum(waiting[kind] * seconds for kind, seconds in wholes.items())
        return max([total / max(n_workers, 1), *rests, *wholes.values()])


class Progress:
    """Counts the works that this command runs, which leaves out those that it reuses."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._bar: tqdm | None = None
        self._start = self._last_line = time.monotonic()
        self.n_done = 0

    def show(self, n_left: int, seconds_left: float | None) -> None:
        total, now = self.n_done + n_left, time.monotonic()
        left = f"about {tqdm.format_interval(seconds_left)} left" if seconds_left else ""
        if self._bar is None:
            # None hides it where the output is not a terminal.
            options = {"disable": None, "dynamic_ncols": True, "leave": False}
            self._bar = tqdm(desc=self._title, total=total, bar_format=_BAR, **options)
            self._bar.start_t = time.time() - (now - self._start)
        if not self._bar.disable:
            self._bar.n, self._bar.total = self.n_done, total
            self._bar.set_postfix_str(left)
        is_due = now - self._last_line >= max(_LONGEST_SILENCE, (now - self._start) / _PARTS)
        if is_due and n_left and sys.stdout is not None and not sys.stdout.isatty():
            self._last_line = now
            elapsed = f"{tqdm.format_interval(now - self._start)} elapsed"
            parts = f"{self._title}: {self.n_done}/{total} done", elapsed, left
            self.write(", ".join(filter(None, parts)) + "\n")

    def write(self, text: str) -> None:
        with self.hidden():
            print(text, end="", flush=True)

    @contextmanager
    def hidden(self) -> Iterator[None]:
        with tqdm.external_write_mode():
            yield

    def close(self) -> None:
        """Take the bar away, so that the command can print. The next ``show`` brings it back."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
