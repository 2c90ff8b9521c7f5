"""Extend a base class's class method, and keep the way in which it binds."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any


class AroundInherited:
    """Decorates ``method(cls, inherited, *args, **kwargs)``, which calls the base class's method.

    A plain ``classmethod`` would hide from Lightning that ``load_from_checkpoint`` was called on an
    instance. Lightning refuses that, because the instance would stay untrained.
    """

    def __init__(self, method: Callable[..., Any]) -> None:
        self._method = method

    def __set_name__(self, owner: type, name: str) -> None:
        self._owner: Any = owner
        self._name = name

    def __get__(self, instance: Any, cls: type) -> Any:
        inherited = getattr(super(self._owner, cls if instance is None else instance), self._name)
        return wraps(inherited)(partial(self._method, cls, inherited))
