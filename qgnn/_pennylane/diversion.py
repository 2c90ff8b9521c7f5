"""Let a control answer the calls of QNodes, wherever a model keeps or builds them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial, wraps
from typing import Any

import pennylane as qml

# It gets the QNode, the function that would have answered, and the call's arguments.
Handler = Callable[[Any, Callable[..., Any], tuple, dict[str, Any]], Any]
_HANDLERS: ContextVar[tuple[Handler, ...]] = ContextVar("qnode_handlers", default=())


@contextmanager
def diverted(handler: Handler) -> Iterator[None]:
    _install()
    token = _HANDLERS.set((*_HANDLERS.get(), handler))
    try:
        yield
    finally:
        _HANDLERS.reset(token)


@cache
def _install() -> None:
    """Wrap ``QNode.__call__``. Without a handler it works as before."""
    original = qml.QNode.__call__

    def answer(handlers: tuple[Handler, ...], qnode: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not handlers:
            return original(qnode, *args, **kwargs)
        return handlers[-1](qnode, partial(answer, handlers[:-1], qnode), args, kwargs)

    @wraps(original)
    def call(qnode: Any, /, *args: Any, **kwargs: Any) -> Any:
        return answer(_HANDLERS.get(), qnode, *args, **kwargs)

    qml.QNode.__call__ = call
