"""Keep the results that a failed call had obtained, so that a retry need not obtain them again.

A call is one pass through the user's outermost module, or one backward pass. Its results reach the
user only if it returns, so only then do they count as used.

That module may be any of torch's, and so opens no scope of ours. Torch's global hooks would slow
every module down, and do not report a ``KeyboardInterrupt``. So ``_current_call`` finds the call on
the stack, and leaves an empty marker among its variables. Nothing else depends on how that is done.
"""

import os
import sys
from collections import deque
from collections.abc import Hashable, Iterable
from typing import Any, Generic, TypeVar
from weakref import WeakKeyDictionary

from qgnn._support.snapshot import Restorable

Item = TypeVar("Item")
_CALLERS = (
    *("torch.nn.modules.module", "torch.autograd", "torch._tensor"),
    *("qgnn.nn", "qgnn.backends", "qgnn.estimators", "qgnn.transforms"),
)
# A long fit obtains more results than fit in memory. The oldest are the least likely to be reused.
_MOST_BYTES, _BYTES_OF_ANY_ITEM = 2e8, 2000


class _Call:
    """Exists for as long as one call does."""


class _Results(deque):
    n_bytes = 0


class RetryCache(Restorable, Generic[Item]):
    """The results of failed calls, by key. Each result is handed out once."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Item, ...]] = {}
        self._by_call = WeakKeyDictionary[_Call, _Results]()
        self._process = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy, like a forked process, must not hand out the same items.
        return RetryCache, ()

    def take(self, key: Hashable) -> Item | None:
        if self._process != os.getpid():
            self._kept, self._process = {}, os.getpid()
        if key not in self._kept:
            return None
        first, *rest = self._kept.pop(key)
        if rest:
            self._kept[key] = tuple(rest)
        return first

    def add(self, items: Iterable[tuple[Hashable, Item]]) -> None:
        """Record these results of the current call. The newest are kept, whatever their size."""
        results = self._by_call.setdefault(_current_call(), _Results())
        while results.n_bytes > _MOST_BYTES:
            results.n_bytes -= results.popleft()[2]
        for key, item in items:
            results.append((key, item, size := _BYTES_OF_ANY_ITEM + getattr(item, "n_bytes", 0)))
            results.n_bytes += size

    def keep(self) -> None:
        """Keep all results of the current call for a retry, because that call is failing."""
        for key, item, _ in reversed(self._by_call.pop(_current_call(), _Results())):
            self._kept[key] = item, *self._kept.get(key, ())


def _current_call() -> _Call:
    frame: Any = sys._getframe()
    outermost = frame
    while frame := frame.f_back:
        if frame.f_globals.get("__name__", "").startswith(_CALLERS):
            outermost = frame
    return outermost.f_locals.setdefault("qgnn call", _Call())
