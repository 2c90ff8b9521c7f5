"""Vectors of 64 bytes for Numba: 16 lanes in single precision, or 8 in double.

Numba's own vectoriser gives up on loops this short. LLVM turns these vectors into whatever the
processor has. Numba's cache does not watch this file, so clear it after a change here.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.cpython.unsafe import numbers
from numba.extending import models, overload, register_model

BYTES = 64
# Compiled code calls an intrinsic without its first argument, which type checkers cannot know.
intrinsic: Any = extending.intrinsic
trailing_zeros: Any = numbers.trailing_zeros


def lane_count(dtype: np.dtype) -> int:
    return BYTES // dtype.itemsize


def vectors(count: int, dtype: np.dtype) -> np.ndarray:
    """Return flat room for ``count`` vectors, of which none straddles two cache lines."""
    room = np.empty((count + 1) * BYTES, np.uint8)
    first = -room.ctypes.data % BYTES
    return room[first : first + count * BYTES].view(dtype)


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype, self.count = dtype, 8 * BYTES // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        lane = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(lane, kind.count))


def _pointer(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    data = context.make_array(kinds[0])(context, builder, values[0]).data
    vector = context.get_value_type(_Vector(kinds[0].dtype))
    index = context.cast(builder, values[1], kinds[1], types.intp)
    return builder.gep(builder.bitcast(data, vector.as_pointer()), [index])


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return vector number ``index`` of a contiguous array. Nothing checks the bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, signature.args, values), align=4)

    return _Vector(array.dtype)(array, index), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _pointer(context, builder, signature.args, values), align=4)
        return context.get_dummy_value()

    return types.void(array, index, _Vector(array.dtype)), generate


@intrinsic
def filled(typing: Any, like: Any, number: Any) -> Any:
    """Return a vector with ``number`` in each lane, in the precision of the array ``like``."""
    kind = _Vector(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lane = context.cast(builder, values[1], signature.args[1], kind.dtype)
        empty = ir.Constant(context.get_value_type(kind), ir.Undefined)
        first = builder.insert_element(empty, lane, ir.IntType(32)(0))
        zeros = ir.Constant(ir.VectorType(ir.IntType(32), kind.count), None)
        return builder.shuffle_vector(first, empty, zeros)

    return kind(like, number), generate


def _define(operation: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            # A product and a sum may become one instruction.
            return getattr(builder, instruction)(*values, flags=["contract"])

        return left(left, right), generate

    @overload(operation)
    def on_vectors(left, right):  # type: ignore[no-untyped-def]
        if isinstance(left, _Vector) and left == right:
            return lambda left, right: apply(left, right)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
