"""A small vocabulary for writing intrinsics on vectors of 16 numbers. LLVM splits them for narrower registers."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ..rounding import LANES
from .simd import multiply_add, splat_of

INT32, INT64 = ir.IntType(32), ir.IntType(64)
INTS, FLOATS, DOUBLES = (ir.VectorType(kind, LANES) for kind in (INT32, ir.FloatType(), ir.DoubleType()))


class VectorCode:
    """Wraps an intrinsic's builder. `arguments` has each array as a pointer to its first entry."""

    def __init__(self, context: Any, builder: Any, signature: Any, values: Any) -> None:
        self.builder = builder
        self.arguments = [
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
            for kind, value in zip(signature.args, values, strict=True)
        ]

    def at(self, pointer: Any, *offsets: Any) -> Any:
        """Each offset is a value, a constant, or a pair of them to multiply."""
        for offset in offsets:
            factors = offset if isinstance(offset, tuple) else (offset,)
            terms = [INT64(x) if isinstance(x, int) else x for x in factors]
            pointer = self.builder.gep(pointer, [reduce(self.builder.mul, terms)])
        return pointer

    def load(self, pointer: Any) -> Any:
        vector = ir.VectorType(pointer.type.pointee, LANES)
        return self.builder.load(self.builder.bitcast(pointer, vector.as_pointer()), align=1)

    def store(self, vector: Any, pointer: Any) -> None:
        self.builder.store(vector, self.builder.bitcast(pointer, vector.type.as_pointer()), align=1)

    def splat(self, pointer: Any) -> Any:
        """The number there, in every lane."""
        return splat_of(self.builder, self.builder.load(pointer), LANES)

    def variable(self, value: Any) -> Any:
        return cgutils.alloca_once_value(self.builder, value)

    def fma(self, x: Any, y: Any, total: Any) -> Any:
        return multiply_add(self.builder, x, y, total)

    def lanes(self, first: Any, second: Any, chosen: Iterable[int]) -> Any:
        numbers = list(chosen)
        return self.builder.shuffle_vector(first, second, ir.VectorType(INT32, len(numbers))(numbers))

    def as_float32(self, vector: Any) -> Any:
        return vector if vector.type == FLOATS else self.builder.fptrunc(vector, FLOATS)

    def call(self, name: str, result: Any, *values: Any) -> Any:
        kind = ir.FunctionType(result, [value.type for value in values])
        return self.builder.call(cgutils.get_or_insert_function(self.builder.module, kind, name), values)

    def loop(self, stop: Any, step: int = 1) -> Any:
        return cgutils.for_range_slice(self.builder, INT64(0), stop, INT64(step))

    def load_rows(self, rows: list[Any], column: Any, d: Any) -> list[Any]:
        """From that column of each. Lanes beyond a row's end are 0, and are not read."""
        builder = self.builder
        vector = ir.VectorType(rows[0].type.pointee, LANES)
        found = [self.variable(vector(None)) for _ in rows]
        left = builder.sub(d, column)
        with builder.if_else(builder.icmp_signed(">=", left, INT64(LANES)), likely=True) as (whole, partial):
            with whole:
                for row, place in zip(rows, found, strict=True):
                    builder.store(self.load(self.at(row, column)), place)
            with partial, self.loop(left) as (lane, _):
                for row, place in zip(rows, found, strict=True):
                    entry = builder.load(self.at(row, column, lane))
                    chosen = builder.icmp_signed(
                        "==", INTS(list(range(LANES))), splat_of(builder, builder.trunc(lane, INT32), LANES)
                    )
                    builder.store(builder.select(chosen, splat_of(builder, entry, LANES), builder.load(place)), place)
        return [builder.load(place) for place in found]
