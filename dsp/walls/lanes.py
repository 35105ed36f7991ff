"""Eight complex numbers that compiled code handles as one, in the processor's vector registers.

numba vectorises only long loops, and a pulse is eight frames long. LLVM splits these vectors to fit any processor.
Each intrinsic is given numba's types, and returns its signature and a function that emits its instructions.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

LANES = 8
VECTOR = ir.VectorType(ir.FloatType(), 2 * LANES)  # real and imaginary parts by turns, as in a complex64 array
REAL = np.arange(2 * LANES) // 2 * 2  # for each of its places, where that lane's real part is


class Lanes(types.Type):  # type: ignore[misc]
    """Its values exist only in compiled code."""


TYPE = Lanes("lanes")
extending.register_model(Lanes)(lambda manager, kind: extending.models.PrimitiveModel(manager, kind, VECTOR))
intrinsic = cast(Callable[[Callable[..., Any]], Callable[..., Any]], extending.intrinsic)


@intrinsic
def zeros(_: Any) -> Any:
    return TYPE(), lambda *call: VECTOR(None)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """From a contiguous complex64 array, beginning at a tuple of indexes. Nothing checks those."""
    return TYPE(array, index), lambda *call: call[1].load(_pointer(*call), align=4)


@intrinsic
def store(_: Any, array: Any, index: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=4)

    return types.none(array, index, values), emit


@intrinsic
def add_scaled(_: Any, total: Any, factor: Any, values: Any) -> Any:
    """total + factor · values, for one real or complex factor."""
    is_complex = isinstance(factor, types.Complex)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, factor, values = arguments
        parts = cgutils.unpack_tuple(builder, factor, 2) if is_complex else [factor]
        firsts = (builder.insert_element(VECTOR(None), part, cgutils.int32_t(0)) for part in parts)
        return _add(builder, total, [_picked(builder, first, 0 * REAL) for first in firsts], values)

    return TYPE(total, types.complex64 if is_complex else types.float32, values), emit


@intrinsic
def add_product(_: Any, total: Any, one: Any, other: Any) -> Any:
    """total + conj(one) · other, lane by lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, one, other = arguments
        return _add(builder, total, [_picked(builder, one, REAL), builder.fneg(_picked(builder, one, REAL + 1))], other)

    return TYPE(total, one, other), emit


def _add(builder: Any, total: Any, parts: list[Any], values: Any) -> Any:
    """total + (real part + i · any imaginary part) · values."""
    times_i = builder.fmul(_picked(builder, values, np.arange(2 * LANES) ^ 1), VECTOR([-1.0, 1.0] * LANES))
    for part, term in zip(parts, (values, times_i), strict=False):
        total = builder.fadd(total, builder.fmul(part, term, flags=["contract"]), flags=["contract"])
    return total


def _picked(builder: Any, vector: Any, places: Any) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(cgutils.int32_t, 2 * LANES)(places.tolist()))


def _pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    (kind, kinds), (array, index) = signature.args[:2], arguments[:2]
    if kind.layout != "C" or kind.dtype != types.complex64 or len(kinds) != kind.ndim:
        raise TypeError(f"Lanes cannot lie in {kind}, at {kinds}.")
    indexes = cgutils.unpack_tuple(builder, index)
    first = cgutils.get_item_pointer(context, builder, kind, context.make_array(kind)(context, builder, array), indexes)
    return builder.bitcast(first, VECTOR.as_pointer())
