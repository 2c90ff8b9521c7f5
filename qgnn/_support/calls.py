"""Keep what a failed call had obtained, for when that call is made again.

A call is the outermost of those on the stack that belong to a module, to a backward pass or to a
backend. What it obtains reaches the user only if it returns, so only then is that used up.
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
_MOST_ITEMS = 20_000


class Leftovers(Restorable, Generic[Item]):
    """Items by key, of which each is handed out once."""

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
        """Note that the present call has these."""
        self._of_this_call().extend(items)

    def keep(self) -> None:
        """The present call fails, so keep all that it has obtained."""
        obtained = self._of_this_call()
        while obtained:
            key, item = obtained.pop()
            self._kept[key] = item, *self._kept.pop(key, ())
        while len(self._kept) > 2 * _MOST_ITEMS:
            del self._kept[next(iter(self._kept))]

    def _of_this_call(self) -> deque[tuple[Hashable, Item]]:
        frame: Any = sys._getframe()
        outermost = frame
        while frame := frame.f_back:
            if frame.f_globals.get("__name__", "").startswith(_CALLERS):
                outermost = frame
        # Kept among that call's variables, the list lasts as long as the call.
        mark = f"qgnn leftovers {id(self)}"
        return outermost.f_locals.setdefault(mark, deque(maxlen=_MOST_ITEMS))
