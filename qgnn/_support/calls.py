"""Keep the results that a failed call had obtained, so that a retry need not obtain them again.

A "call" here is the outermost frame on the stack that belongs to a module, a backward pass or a
backend. Its results reach the user only if it returns, so only then do they count as used.
"""

import os
import sys
from collections import deque
from collections.abc import Hashable, Iterable
from typing import Any, Generic, TypeVar

from qgnn._support.snapshot import Restorable

Item = TypeVar("Item")
_CALLERS = (
    *("torch.nn.modules.module", "torch.autograd", "torch._tensor"),
    *("qgnn.nn", "qgnn.backends", "qgnn.estimators", "qgnn.transforms"),
)
# A long fit obtains more results than fit in memory. The oldest are the least likely to be reused.
_MOST_BYTES, _BYTES_OF_ANY_ITEM = 2e8, 2000


class _Obtained(deque):
    n_bytes = 0


class Leftovers(Restorable, Generic[Item]):
    """The results of failed calls, by key. Each result is handed out once."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, tuple[Item, ...]] = {}
        self._process = os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy, like a forked process, must not hand out the same items.
        return Leftovers, ()

    def take(self, key: Hashable) -> Item | None:
        if self._process != os.getpid():
            self._kept, self._process = {}, os.getpid()
        if key not in self._kept:
            return None
        first, *rest = self._kept.pop(key)
        if rest:
            self._kept[key] = tuple(rest)
        return first

    def obtained(self, items: Iterable[tuple[Hashable, Item]]) -> None:
        """Record these results of the current call. The newest are kept, whatever their size."""
        obtained = self._of_this_call()
        while obtained.n_bytes > _MOST_BYTES:
            obtained.n_bytes -= obtained.popleft()[2]
        for key, item in items:
            obtained.append((key, item, size := _BYTES_OF_ANY_ITEM + getattr(item, "n_bytes", 0)))
            obtained.n_bytes += size

    def keep(self) -> None:
        """Keep all results of the current call for a retry, because that call is failing."""
        obtained = self._of_this_call()
        obtained.n_bytes = 0
        while obtained:
            key, item, _ = obtained.pop()
            self._kept[key] = item, *self._kept.get(key, ())

    def _of_this_call(self) -> _Obtained:
        frame: Any = sys._getframe()
        outermost = frame
        while frame := frame.f_back:
            if frame.f_globals.get("__name__", "").startswith(_CALLERS):
                outermost = frame
        # Kept among that call's variables, the list lasts as long as the call.
        mark = f"qgnn leftovers {id(self)}"
        return outermost.f_locals.setdefault(mark, _Obtained())
