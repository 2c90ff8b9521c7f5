"""Cache results whose size depends on the input, within one budget of bytes for all such caches.

A hit costs what ``functools.cache`` does. A miss also weighs the new entry. Once the caches hold
too much, the heaviest is emptied. Each one's newest entry is not counted, since the program is
using it anyway, and a large graph's tables would otherwise be rebuilt in every step.

Entries that are all small and alike, such as single gates, need only ``functools.lru_cache``.
"""

import gc
import sys
from collections.abc import Callable
from functools import cache, wraps
from threading import RLock
from types import FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numpy as np
from torch import Tensor

Function = TypeVar("Function", bound=Callable[..., Any])

MOST_BYTES = 128e6
# The entries of a cache that a user's circuit reaches. Each graph of a data set may have its own.
MANY_CIRCUITS = 2**14
# What it takes to remember that an object has been weighed.
_BYTES_OF_AN_ID = 80
# These belong to the program, and not to any entry.
_SHARED = type, ModuleType, FunctionType
_LOCK = RLock()


class _Ledger:
    """What one cache holds. Its entries keep their objects alive, so no id is used twice."""

    def __init__(self, entries: Any, most_entries: int) -> None:
        self._entries, self._most_entries, self._weighed = entries, most_entries, set[int]()
        self.older = self._newest = 0

    def add(self, *entry: Any) -> None:
        self.older, self._newest = self.older + self._newest, 0
        if not 0 < self._entries.cache_info().currsize < self._most_entries:
            self.clear()
        while sum(ledger.older for ledger in _LEDGERS) > MOST_BYTES:
            max(_LEDGERS, key=lambda ledger: ledger.older).clear()
        self._newest = _new_bytes(list(entry), self._weighed)

    def clear(self) -> None:
        self._entries.cache_clear()
        self._weighed.clear()
        self.older = self._newest = 0


_LEDGERS: list[_Ledger] = []


def cached(most_entries: int) -> Callable[[Function], Function]:
    """Remember a function's results, and start afresh when there are ``most_entries`` of them."""

    def decorate(function: Function) -> Function:
        @cache
        @wraps(function, updated=())
        def remembered(*args: Any, **kwargs: Any) -> Any:
            result = function(*args, **kwargs)
            with _LOCK:
                ledger.add(result, *args, *kwargs.values())
            return result

        _LEDGERS.append(ledger := _Ledger(remembered, most_entries))
        return cast(Function, remembered)

    return decorate


def _new_bytes(waiting: list[Any], weighed: set[int]) -> int:
    """Return the size of all that ``waiting`` refers to and that has not been ``weighed`` yet."""
    total = 0
    while waiting:
        value = waiting.pop()
        if type(value) is tuple:
            # Most are small and unshared, so remembering them would double their weight.
            total += sys.getsizeof(value)
            waiting += value
            continue
        if id(value) in weighed or isinstance(value, _SHARED):
            continue
        weighed.add(id(value))
        total += _BYTES_OF_AN_ID + sys.getsizeof(value)
        if isinstance(value, Tensor):
            total += value.numel() * value.element_size()
        elif isinstance(value, np.ndarray):
            # An array's size includes its data, unless that belongs to its base.
            waiting.append(value.base)
        else:
            waiting += gc.get_referents(value)
    return total
