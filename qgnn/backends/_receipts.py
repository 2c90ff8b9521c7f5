"""Learn which built-in backend answered a request, even behind a backend that passed it on.

``execute`` returns a bare tensor, and a backend in between may change it or ask from another
thread. So whoever wants to know opens a scope for the request, and the answering backend files a
receipt there.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from qgnn.backends._contract import Contract
from qgnn.backends._request import Request


class Receipt(NamedTuple):
    """``variance`` is that of mitigated counts, as in ``Estimates.variance``."""

    backend: Contract
    variance: Callable[..., np.ndarray] | None = None


_SCOPES: dict[int, dict[tuple[int, int], list[Receipt]]] = {}


@contextmanager
def collecting_receipts(requests: Sequence[Request]) -> Iterator[list[list[Receipt]]]:
    """Yield a list for each request, which gets the receipts that are filed within the block."""
    scope: dict[tuple[int, int], list[Receipt]] = {_identity(each): [] for each in requests}
    _SCOPES[id(scope)] = scope
    try:
        yield [scope[_identity(request)] for request in requests]
    finally:
        del _SCOPES[id(scope)]


def file_receipt(request: Request, receipt: Receipt) -> None:
    for scope in list(_SCOPES.values()):
        if (receipts := scope.get(_identity(request))) is not None:
            receipts.append(receipt)


def _identity(request: Request) -> tuple[int, int]:
    """A request keeps its circuits and its measurement while backends add their settings."""
    return id(request.program), id(request.bases)
