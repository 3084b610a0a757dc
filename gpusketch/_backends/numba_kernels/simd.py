"""Instructions that Numba has no name for. Offsets count elements from the start of a C-ordered array."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LINE_BYTES = 64
_INT32 = ir.IntType(32)


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def _emit_prefetch(builder: Any, address: Any) -> None:
    byte_pointer = ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [byte_pointer, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, byte_pointer), _INT32(0), _INT32(3), _INT32(1)])


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start loading a cache line. An offset outside the array is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _emit_prefetch(builder, _address(context, builder, array, *args))

    return types.void(array, types.intp), generate


@intrinsic
def add_scaled(typing: Any, out: Any, at: Any, source: Any, start: Any, scale: Any, length: Any, ahead: Any) -> Any:
    """out[at:at + length] += scale * source[start:start + length], while prefetching source[ahead:].

    It works a cache line at a time, without the overlap checks of an auto-vectorised loop. The
    product is rounded before the sum, as in SciPy's sparse products.
    """
    width = out.dtype.bitwidth // 8
    lanes = _LINE_BYTES // width

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = _address(context, builder, out, args[0], args[1])
        row, next_row = (_address(context, builder, source, args[2], offset) for offset in (args[3], args[6]))
        factor, count = args[4], args[5]
        vector = ir.VectorType(factor.type, lanes)
        first = builder.insert_element(vector(ir.Undefined), factor, _INT32(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(_INT32, lanes)([0] * lanes))

        def update(index: Any, by: Any) -> None:
            y, x = (builder.bitcast(builder.gep(base, [index]), by.type.as_pointer()) for base in (target, row))
            product = builder.fmul(by, builder.load(x, align=width))
            builder.store(builder.fadd(builder.load(y, align=width), product), y, align=width)

        whole = builder.and_(count, count.type(-lanes))
        with cgutils.for_range_slice(builder, count.type(0), whole, count.type(lanes)) as (index, _):
            _emit_prefetch(builder, builder.gep(next_row, [index]))
            update(index, factors)
        last = builder.sub(count, count.type(1))
        for index in (builder.and_(last, count.type(-lanes)), last):  # a partial line, and a row that straddles
            _emit_prefetch(builder, builder.gep(next_row, [index]))
        with cgutils.for_range_slice(builder, whole, count, count.type(1)) as (index, _):
            update(index, factor)

    return types.void(out, types.intp, source, types.intp, out.dtype, types.intp, types.intp), generate


def _bit_cast(source: Any, target: Any) -> Any:
    def cast(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(cast)


bits_of = _bit_cast(types.float64, types.uint64)
float_from = _bit_cast(types.uint64, types.float64)
