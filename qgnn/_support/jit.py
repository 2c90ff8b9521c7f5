"""Compile loops with Numba. Its cache on disk saves time, and is never a reason to fail."""

import hashlib
import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache


def compiled(signature: Any = None, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return ``numba.njit(**options)``, which compiles on first use and caches where it can.

    Args:
        signature: The only types to compile for, in a helper that compiled functions call.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher: Any = numba.njit(**options)(function)
        if inspect.isfunction(dispatcher):  # NUMBA_DISABLE_JIT is set.
            return dispatcher
        # Without a writable folder, the dispatcher keeps its code in memory only.
        with suppress(Exception):
            dispatcher._cache = _OptionalCache(function)
        if signature is not None:
            # Given to njit, the signature would be compiled at import.
            compile_for = dispatcher.compile
            dispatcher.compile = lambda _: compile_for(signature)
        return dispatcher

    return decorate


# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
inner_loop = compiled(
    nogil=True, fastmath={"reassoc", "contract", "arcp", "nsz"}, error_model="numpy"
)


class _OptionalCache(NullCache):
    """Treats any failure as a miss, since unpickling a damaged file can raise any exception."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._disk: Any = FunctionCache(function)
        self._disk._cache_file = _CheckedEntries(self._disk._cache_file)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return self._disk.load_overload(sig, target_context)
        except Exception:
            # Saving reads the index too, so only an empty index lets the cache heal.
            self.flush()
            return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        with suppress(Exception):
            self._disk.save_overload(sig, cres)

    def flush(self) -> None:
        with suppress(Exception):
            self._disk.flush()


class _CheckedEntries:
    """Stores each entry with a checksum and with what it was compiled for.

    Numba would run damaged machine code. It also writes the index before the entry and reuses file
    names, so after a full disk the index can point at the code for other types or an older source.
    """

    def __init__(self, files: Any) -> None:
        self._files, self._versions = files, (numba.__version__, files._source_stamp)
        self.flush = files.flush

    def save(self, key: Any, entry: Any) -> None:
        payload = self._files._dump((self._versions, key, entry))
        self._files.save(key, (hashlib.sha256(payload).digest(), payload))

    def load(self, key: Any) -> Any:
        checksum, payload = self._files.load(key) or (None, b"")
        if hashlib.sha256(payload).digest() != checksum:
            return None
        versions, stored_key, entry = pickle.loads(payload)
        return entry if (versions, stored_key) == (self._versions, key) else None
