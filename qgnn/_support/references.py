"""What an object refers to: its attributes, its items, or the names that a function uses."""

from collections.abc import Iterator
from functools import partial
from types import BuiltinMethodType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from torch import Tensor

# A longer container holds data, and is not looked into.
_MOST_ITEMS = 10_000


def referents(item: Any) -> list[Any]:
    if isinstance(item, dict | list | tuple | set):
        parts = item.values() if isinstance(item, dict) else item
        return list(parts) if len(item) <= _MOST_ITEMS else []
    if isinstance(item, FunctionType):
        named = (item.__globals__.get(name) for name in names_in(item.__code__))
        return [*named, *_enclosed(item), item.__defaults__, item.__kwdefaults__]
    if isinstance(item, MethodType):
        return [item.__self__, item.__func__]
    if isinstance(item, BuiltinMethodType):
        return [item.__self__]
    if isinstance(item, partial):
        return [item.func, item.args, item.keywords]
    if isinstance(item, type | ModuleType | Tensor):
        return []
    return list(getattr(item, "__dict__", {}).values())


def names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from names_in(inner)


def _enclosed(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            # The variable has no value yet.
            continue
