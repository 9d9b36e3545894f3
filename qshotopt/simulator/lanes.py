"""Eight floats as one Numba value, so that a kernel advances eight parameter rows with each instruction.

Numba's loop vectorizer gives up on a butterfly whose streams all lie in one array. These few intrinsics say it
outright; LLVM lowers them to whatever SIMD width the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, models, overload, register_model

from qshotopt._types import Floats

LANES = 8
# For short kernels that allocate nothing. Counting the references to their arrays would take longer than their work.
uncounted = njit(cache=True, _nrt=False)
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


@njit(cache=True)
def aligned_zeros(rows: int) -> Floats:
    """An array shaped (rows, LANES) in which no row straddles two cache lines, which would double its traffic."""
    room = np.zeros((rows + 1) * LANES)
    skip = np.int64(room.ctypes.data) // -8 % LANES
    return room[skip : skip + rows * LANES].reshape(rows, LANES)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [args[1]])


@intrinsic
def load(_typing: Any, array: Any, row: Any) -> Any:
    """`array[row]` of a C-contiguous float64 array shaped (rows, LANES)."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _lanes(array, types.intp), generate


@intrinsic
def store(_typing: Any, array: Any, row: Any, value: Any) -> Any:
    """`array[row] = value`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=8)
        return context.get_dummy_value()

    return types.void(array, types.intp, _lanes), generate


@intrinsic
def splat(_typing: Any, value: Any) -> Any:
    """The same number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), args[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)([0] * LANES))

    return _lanes(types.float64), generate


@intrinsic
def exchanged(_typing: Any, value: Any, flips: Any) -> Any:
    """The lanes, with lane `k` taken from lane `k ^ flips`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, mask = args
        for bit in (1, 2, 4):
            order = ir.VectorType(ir.IntType(32), LANES)([lane ^ bit for lane in range(LANES)])
            is_set = builder.icmp_unsigned("!=", builder.and_(mask, mask.type(bit)), mask.type(0))
            vector = builder.select(is_set, builder.shuffle_vector(vector, vector, order), vector)
        return vector

    return _lanes(_lanes, types.int64), generate


@intrinsic
def bit_count(_typing: Any, mask: Any) -> Any:
    """How many of the mask's bits are set. Numba has no name for this instruction."""
    return types.int64(types.int64), lambda context, builder, signature, args: builder.ctpop(args[0])


@intrinsic
def parity(_typing: Any, mask: Any) -> Any:
    """1 if an odd number of the mask's bits are set, and else 0."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.and_(builder.ctpop(args[0]), ir.IntType(64)(1))

    return types.int64(types.int64), generate


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args, flags=("contract",))

        return _lanes(_lanes, _lanes), generate

    @overload(python_operator, strict=False)
    def _(left: Any, right: Any) -> Any:
        return (lambda left, right: apply(left, right)) if left == right == _lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
