"""Find the tensors that a circuit's angles are picked from.

A circuit is written as ``ry(0, x[:, 2])``. Backpropagating through each such index costs more than
simulating a small circuit. So while the circuit is traced, each index is followed back to the
tensor that it started from, and the engine reads its columns of that one tensor. Any other tensor
is a source of its own, which is slower and just as right.
"""

import math
import weakref
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from qgnn._support.autograd import lasting

# A larger tensor is no table of angles, and its whole gradient is not worth making.
_MOST_COLUMNS = 2**16
_INDEX, _WHOLE_SLICE, _ALL = Tensor.__getitem__, slice(None), (slice, None, None, None)
_NOT_FOLLOWED: Any = (lambda: None), None, None, None
# Properties and the like, which TorchQuantum's operators ask for all the time.
_READING = {"__get__", "dim"}
_BOUNDS = {int, type(None)}
# After these a result may differ from its source.
_CHANGING = {
    *(f"__i{name}__" for name in ("add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow")),
    *("__setitem__", "__set__", "register_hook", "retain_grad"),
}


@dataclass(frozen=True, eq=False)
class Pick:
    """Which entries of a flattened source a tensor holds. Equal picks are mostly one object.

    If ``by_row``, the first dimension is the rows, and ``columns`` has the shape of the others.
    """

    by_row: bool
    columns: np.ndarray

    def shape_for(self, n_rows: Any) -> tuple[int, ...]:
        return (n_rows, *self.columns.shape) if self.by_row else self.columns.shape


class Sources(TorchFunctionMode):
    """Watches torch's calls. ``tensors`` and ``wholes`` list each source with its whole pick."""

    def __init__(self, n_rows: int | None) -> None:
        self.tensors: list[Tensor] = []
        self.wholes: list[Pick] = []
        self._n_rows, self._records_gradients = n_rows, torch.is_grad_enabled()
        self._numbers: dict[tuple[int, bool], int] = {}
        self._followed: dict[int, tuple[weakref.ref, Tensor, Pick, Pick]] = {}
        self._n_copied = 0

    def find(self, angles: Tensor, count: int = 1) -> tuple[int, Pick]:
        """Return the number of the source of a gate's ``count`` angles, and their place in it."""
        result, source, whole, pick = self._followed.get(id(angles), _NOT_FOLLOWED)
        is_followed = result() is angles
        if not (is_followed and count == 1 and not pick.columns.ndim):
            shape = pick.shape_for(self._n_rows) if is_followed else angles.shape
            # The three angles of a U3 are not one for each row, even in a batch of three.
            by_row = bool(shape) and shape[0] == self._n_rows != 1 and shape != (count,)
            if not (is_followed and pick.by_row == by_row):
                source, whole = angles, _whole(shape[1:] if by_row else shape, by_row)
                pick = whole
        key = id(source), whole.by_row
        if (number := self._numbers.get(key)) is None:
            number = self._numbers[key] = len(self.tensors)
            self.tensors.append(source)
            self.wholes.append(whole)
        return number, pick

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is _INDEX:
            result = function(*args)
            self._follow(args[0], args[1], result)
            return result
        name = getattr(function, "__name__", "")
        if name in _READING:
            return function(*args)
        kwargs = kwargs or {}
        if is_in_place(name) or "out" in kwargs or kwargs.get("inplace"):
            self._copy_sources()
        result = function(*args, **kwargs)
        if name == "unsqueeze" and args[1:] == (-1,):
            self._follow(args[0], (..., None), result)
        elif name == "unbind" and args[1:] == (0,):
            for index, piece in enumerate(result):
                self._follow(args[0], index, piece)
        return result

    def _follow(self, parent: Tensor, index: Any, result: Tensor) -> None:
        key = _hashable(index)
        if key is None or torch.is_grad_enabled() != self._records_gradients:
            return
        shape = parent.shape
        by_row = type(key[0]) is not int and _keeps_rows(key, shape, self._n_rows)
        earlier, source, whole, pick = self._followed.get(id(parent), _NOT_FOLLOWED)
        if earlier() is not parent or pick.by_row != by_row:
            shape = shape[1:] if by_row else shape
            if shape.numel() > _MOST_COLUMNS:
                return
            source, whole = parent, _whole(shape, by_row)
            pick = whole
        if (picked := _picked(pick, key)) is not None:
            self._followed[id(result)] = weakref.ref(result), source, whole, picked

    def _copy_sources(self) -> None:
        """Keep the values that the gates so far were given, before one of them may change."""
        with torch.set_grad_enabled(self._records_gradients):
            uncopied = self.tensors[self._n_copied :]
            self.tensors[self._n_copied :] = [source.clone() for source in uncopied]
        self._n_copied = len(self.tensors)
        self._numbers.clear()
        self._followed.clear()


@cache
def is_in_place(name: str) -> bool:
    """Whether torch's function of this name changes a tensor, as ``add_`` and ``__iadd__`` do."""
    return name in _CHANGING or (name.endswith("_") and not name.endswith("__"))


def _hashable(index: Any) -> tuple[Any, ...] | None:
    """Return an index of numbers, slices and lists as a key, and None for any other."""
    key: list[Any] = []
    for part in index if type(index) is tuple else (index,):
        kind = type(part)
        if kind is int or part is None or part is ...:
            key.append(part)
        elif kind is slice and part == _WHOLE_SLICE:
            key.append(_ALL)
        elif kind is slice and {type(part.start), type(part.stop), type(part.step)} <= _BOUNDS:
            key.append((slice, part.start, part.stop, part.step))
        elif kind is list and type(index) is tuple and set(map(type, part)) == {int}:
            key.append((list, *part))
        else:
            return None
    return tuple(key) or None


def _keeps_rows(key: tuple[Any, ...], shape: torch.Size, n_rows: int | None) -> bool:
    is_whole = key[0] is _ALL or (key[0] is ... and len(key) - key.count(None) <= len(shape))
    return is_whole and shape[0] == n_rows != 1


@lru_cache(maxsize=1024)
def _whole(shape: tuple[int, ...], by_row: bool) -> Pick:
    return Pick(by_row, np.arange(math.prod(shape)).reshape(shape))


@lru_cache(maxsize=2**14)
def _picked(pick: Pick, key: tuple[Any, ...]) -> Pick | None:
    """Apply the index to the columns' numbers, in torch, whose rules differ from NumPy's."""
    index = list(key)
    for place, part in enumerate(key):
        if type(part) is tuple:
            index[place] = slice(*part[1:]) if part[0] is slice else list(part[1:])
    # Lists in several places can move the rows out of the first dimension.
    if sum(type(part) is list for part in index) > 1:
        return None
    with lasting():
        columns = torch.from_numpy(pick.columns[None] if pick.by_row else pick.columns)
        picked = columns[tuple(index)]
        return Pick(pick.by_row, (picked[0] if pick.by_row else picked).numpy())
