"""Instructions that Numba has no name for. Offsets count elements from the start of a C-ordered array."""

from functools import cache
from typing import Any

import llvmlite.binding
from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic

LINE_BYTES = 64  # of a cache line, on x86-64 and most Arm processors
_INT32 = ir.IntType(32)


@cache
def has_feature(name: str) -> bool:
    """Of the processor that Numba compiles for, by LLVM's name."""
    features = config.CPU_FEATURES
    if features is None:
        try:
            features = llvmlite.binding.get_host_cpu_features().flatten() if config.ENABLE_AVX else ""
        except RuntimeError:  # LLVM cannot tell on every platform
            features = ""
    return f"+{name}" in features.split(",")


def vector_bytes() -> int:
    """With wider vectors than the processor's, a tile's sums would not fit its registers."""
    return 64 if has_feature("avx512f") else 32


def address_of(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [offset])


def emit_prefetch(builder: Any, address: Any, locality: int = 3) -> None:
    byte_pointer = ir.IntType(8).as_pointer()
    signature = ir.FunctionType(ir.VoidType(), [byte_pointer, _INT32, _INT32, _INT32])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [builder.bitcast(address, byte_pointer), _INT32(0), _INT32(locality), _INT32(1)])


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Start loading a cache line. An offset outside the array is harmless."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_prefetch(builder, address_of(context, builder, array, *args))

    return types.void(array, types.intp), generate


@intrinsic
def add_scaled(typing: Any, out: Any, at: Any, source: Any, starts: Any, scales: Any, length: Any, ahead: Any) -> Any:
    """out[at:][:length] += scale * source[start:][:length] for each start and scale, while prefetching source[ahead:].

    It works a cache line at a time, without the overlap checks of an auto-vectorised loop. Terms are
    added in order and each product is rounded first, as in SciPy's sparse products.
    """
    width = out.dtype.bitwidth // 8
    lanes = LINE_BYTES // width

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = address_of(context, builder, out, *args[:2])
        next_row = address_of(context, builder, source, args[2], args[6])
        rows = [address_of(context, builder, source, args[2], x) for x in cgutils.unpack_tuple(builder, args[3])]
        factors = cgutils.unpack_tuple(builder, args[4])
        count = args[5]
        vector = ir.VectorType(factors[0].type, lanes)
        firsts = (builder.insert_element(vector(ir.Undefined), factor, _INT32(0)) for factor in factors)
        splats = [builder.shuffle_vector(x, x, ir.VectorType(_INT32, lanes)([0] * lanes)) for x in firsts]

        def update(index: Any, multipliers: Any) -> None:
            pointer = multipliers[0].type.as_pointer()
            y, *xs = (builder.bitcast(builder.gep(base, [index]), pointer) for base in (target, *rows))
            total = builder.load(y, align=width)
            for x, multiplier in zip(xs, multipliers, strict=True):
                total = builder.fadd(total, builder.fmul(multiplier, builder.load(x, align=width)))
            builder.store(total, y, align=width)

        whole = builder.and_(count, count.type(-lanes))
        with cgutils.for_range_slice(builder, count.type(0), whole, count.type(lanes)) as (index, _):
            emit_prefetch(builder, builder.gep(next_row, [index]))
            update(index, splats)
        last = builder.sub(count, count.type(1))
        for index in (builder.and_(last, count.type(-lanes)), last):  # a partial line, and a row that straddles
            emit_prefetch(builder, builder.gep(next_row, [index]))
        with cgutils.for_range_slice(builder, whole, count, count.type(1)) as (index, _):
            update(index, factors)

    offsets = types.UniTuple(types.intp, len(starts))
    multipliers = types.UniTuple(out.dtype, len(starts))
    return types.void(out, types.intp, source, offsets, multipliers, types.intp, types.intp), generate


def multiply_add(builder: Any, x: Any, y: Any, total: Any) -> Any:
    """total + x·y, in one instruction where the processor has one."""
    fused = ("contract",)
    return builder.fadd(total, builder.fmul(x, y, flags=fused), flags=fused)


def lane_sum(builder: Any, add: Any, x: Any) -> Any:
    for gap in (4, 2, 1):
        x = add(x, builder.shuffle_vector(x, x, ir.VectorType(_INT32, 8)([k ^ gap for k in range(8)])))
    return builder.extract_element(x, _INT32(0))


def splat_of(builder: Any, value: Any, lanes: int = 8) -> Any:
    x = builder.insert_element(ir.VectorType(value.type, lanes)(ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(x, x, ir.VectorType(_INT32, lanes)([0] * lanes))


@intrinsic
def projected_norms(
    typing: Any, source: Any, starts: Any, length: Any, probes: Any, first: Any, stride: Any, ahead: Any
) -> Any:
    """‖source[start:][:length] @ probes[:, first:first + 8]‖² for each start.

    It prefetches half as much from source[ahead:].
    The vector runs across the probes, so each sum is taken in order, whatever the machine's vector width.
    """
    result = types.UniTuple(types.float64, len(starts))

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = [address_of(context, builder, source, args[0], x) for x in cgutils.unpack_tuple(builder, args[1])]
        table = address_of(context, builder, probes, *args[3:5])
        later = address_of(context, builder, source, args[0], args[6])
        vector = ir.VectorType(ir.DoubleType(), 8)
        sums = [cgutils.alloca_once_value(builder, vector([0.0] * 8)) for _ in rows]

        def update(j: Any) -> None:
            place = builder.gep(table, [builder.mul(j, args[5])])
            line = builder.load(builder.bitcast(place, vector.as_pointer()), align=8)
            for row, total in zip(rows, sums, strict=True):
                x = splat_of(builder, builder.load(builder.gep(row, [j])))
                builder.store(multiply_add(builder, x, line, builder.load(total)), total)

        count = args[2]
        whole = builder.and_(count, count.type(-8))
        with cgutils.for_range_slice(builder, count.type(0), whole, count.type(8)) as (j, _):
            share = builder.gep(later, [builder.mul(j, j.type(len(rows) // 2))])
            for k in range(8):
                if k < len(rows) // 2:
                    emit_prefetch(builder, builder.gep(share, [j.type(8 * k)]), locality=2)
                update(builder.add(j, j.type(k)))
        with cgutils.for_range_slice(builder, whole, count, count.type(1)) as (j, _):
            update(j)

        squares = (builder.fmul(x, x) for x in map(builder.load, sums))
        return context.make_tuple(builder, result, [lane_sum(builder, builder.fadd, x) for x in squares])

    offsets = types.UniTuple(types.intp, len(starts))
    return result(source, offsets, types.intp, probes, types.intp, types.intp, types.intp), generate


def _load_eight(builder: Any, array: Any, index: Any) -> Any:
    address = builder.gep(array, [index])
    return builder.load(builder.bitcast(address, ir.VectorType(array.type.pointee, 8).as_pointer()), align=1)


def _emit_fold(builder: Any, total: Any, x: Any, keys: Any) -> None:
    """total += keys·(bits ^ (bits >> 32)), for the bits of eight values as float64."""
    floats = ir.VectorType(ir.DoubleType(), 8)
    words = keys.type
    x = x if x.type == floats else builder.fpext(x, floats)
    bits = builder.bitcast(builder.fadd(x, x.type([0.0] * 8)), words)  # -0.0 becomes 0.0
    term = builder.mul(builder.xor(bits, builder.lshr(bits, words([32] * 8))), keys)
    builder.store(builder.add(builder.load(total), term), total)


def _zero_words(builder: Any) -> Any:
    return cgutils.alloca_once_value(builder, ir.VectorType(ir.IntType(64), 8)([0] * 8))


@intrinsic
def folded_sum(typing: Any, source: Any, start: Any, keys: Any, length: Any, ahead: Any, halved: Any) -> Any:
    """Σ_j keys[j]·(x ^ (x >> 32)) over the float64 bits x of source[start:][:length], for a multiple of 8 values.

    It prefetches as much, or if `halved` is 1 half as much, from source[ahead:].
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = args[3]
        total = _zero_words(builder)
        row, later = (address_of(context, builder, source, args[0], args[k]) for k in (1, 4))
        table = address_of(context, builder, keys, args[2], count.type(0))
        with cgutils.for_range_slice(builder, count.type(0), count, count.type(8)) as (j, _):
            emit_prefetch(builder, builder.gep(later, [builder.lshr(j, args[5])]), locality=2)
            _emit_fold(builder, total, _load_eight(builder, row, j), _load_eight(builder, table, j))
        return lane_sum(builder, builder.add, builder.load(total))

    return types.uint64(source, types.intp, keys, types.intp, types.intp, types.intp), generate


@intrinsic
def add_and_fold(
    typing: Any,
    out: Any,
    at: Any,
    source: Any,
    starts: Any,
    scales: Any,
    aheads: Any,
    shift: Any,
    keys: Any,
    length: Any,
) -> Any:
    """out[at:][:length] += scale·(source[start:][:length] - shift) for each start and scale, and each `folded_sum`.

    `length` is a multiple of 16. `shift` may be None, and so may `keys`, for sums of 0. One loop does it all, and
    prefetches from source[ahead:] for each of `aheads`, so memory is never idle.
    """
    result = types.UniTuple(types.uint64, len(starts))
    line = 8 * LINE_BYTES // out.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count = args[8]
        target = address_of(context, builder, out, args[0], args[1])
        rows, laters = (
            [address_of(context, builder, source, args[2], x) for x in cgutils.unpack_tuple(builder, args[k])]
            for k in (3, 5)
        )
        factors = [splat_of(builder, scale) for scale in cgutils.unpack_tuple(builder, args[4])]
        centre, table = (
            None if kind == types.none else address_of(context, builder, kind, array, count.type(0))
            for kind, array in ((shift, args[6]), (keys, args[7]))
        )
        totals = [_zero_words(builder) for _ in rows]

        def update(j: Any) -> None:
            added = _load_eight(builder, target, j)
            for row, factor, total in zip(rows, factors, totals, strict=True):
                x = _load_eight(builder, row, j)
                if table is not None:
                    _emit_fold(builder, total, x, _load_eight(builder, table, j))
                if centre is not None:
                    x = builder.fsub(x, _load_eight(builder, centre, j))
                added = multiply_add(builder, factor, x, added)
            builder.store(added, builder.bitcast(builder.gep(target, [j]), added.type.as_pointer()), align=1)

        with cgutils.for_range_slice(builder, count.type(0), count, count.type(line)) as (j, _):
            for later in laters:
                emit_prefetch(builder, builder.gep(later, [j]))
            for part in range(0, line, 8):
                update(builder.add(j, j.type(part)))
        for later in laters:  # the end of a row, which may straddle one more line
            emit_prefetch(builder, builder.gep(later, [count]))
            emit_prefetch(builder, builder.gep(later, [builder.add(count, count.type(15))]))
        return context.make_tuple(builder, result, [lane_sum(builder, builder.add, builder.load(x)) for x in totals])

    offsets = types.UniTuple(types.intp, len(starts))
    multipliers = types.UniTuple(out.dtype, len(starts))
    return result(out, types.intp, source, offsets, multipliers, offsets, shift, keys, types.intp), generate


@intrinsic
def transpose_tile(typing: Any, out: Any, at: Any, out_pitch: Any, source: Any, start: Any, pitch: Any) -> Any:
    """out[at + i·out_pitch + j] = source[start + j·pitch + i], for i and j below 8.

    The source may have any layout, and may be float32 where `out` is float64.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        target = address_of(context, builder, out, *args[:2])
        first = address_of(context, builder, source, *args[3:5])
        lines = [_load_eight(builder, first, builder.mul(args[5], args[5].type(j))) for j in range(8)]
        # Three perfect shuffles of the eight lines transpose them.
        masks = [ir.VectorType(_INT32, 8)([half + k // 2 + 8 * (k % 2) for k in range(8)]) for half in (0, 4)]
        for _ in range(3):
            lines = [builder.shuffle_vector(lines[k], lines[k + 4], mask) for k in range(4) for mask in masks]
        for i, line in enumerate(lines):
            if out.dtype != source.dtype:
                line = builder.fpext(line, ir.VectorType(target.type.pointee, 8))
            place = builder.gep(target, [builder.mul(args[2], args[2].type(i))])
            builder.store(line, builder.bitcast(place, line.type.as_pointer()), align=1)

    return types.void(out, types.intp, types.intp, source, types.intp, types.intp), generate


@intrinsic
def nonzero_bits(typing: Any, source: Any, start: Any) -> Any:
    """Bit k tells whether source[start + k] differs from zero, as a NaN does, for 64 values."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = address_of(context, builder, source, *args)
        vector = ir.VectorType(address.type.pointee, 64)
        x = builder.load(builder.bitcast(address, vector.as_pointer()), align=1)
        compare = builder.fcmp_unordered if isinstance(source.dtype, types.Float) else builder.icmp_unsigned
        return builder.bitcast(compare("!=", x, vector(None)), ir.IntType(64))

    return types.uint64(source, types.intp), generate


@intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.intp(types.uint64), generate


def butterflies(radix: int) -> Any:
    """Walsh-Hadamard transforms of size `radix` across that many runs of `length` entries.

    The runs start at source[start + k * gap], and the results go to out[at + k * out_gap].
    """

    def transform(typing: Any, out: Any, at: Any, out_gap: Any, source: Any, start: Any, gap: Any, length: Any) -> Any:
        width = out.dtype.bitwidth // 8
        lanes = LINE_BYTES // 2 // width  # so that eight runs fit the registers

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            count = args[6]
            scalar = context.get_value_type(out.dtype)

            def places(array_type: Any, run: Any, index: Any, item: Any) -> list[Any]:
                array, first, step = run
                base = address_of(context, builder, array_type, array, builder.add(first, index))
                runs = (builder.gep(base, [builder.mul(step, step.type(k))]) for k in range(radix))
                return [builder.bitcast(run, item.as_pointer()) for run in runs]

            def update(index: Any, item: Any) -> None:
                x = [builder.load(place, align=width) for place in places(source, args[3:6], index, item)]
                for bit in (1 << level for level in range(radix.bit_length() - 1)):
                    x = [(builder.fsub if k & bit else builder.fadd)(x[k & ~bit], x[k | bit]) for k in range(radix)]
                for value, place in zip(x, places(out, args[:3], index, item), strict=True):
                    builder.store(value, place, align=width)

            whole = builder.and_(count, count.type(-lanes))
            with cgutils.for_range_slice(builder, count.type(0), whole, count.type(lanes)) as (index, _):
                update(index, ir.VectorType(scalar, lanes))
            with cgutils.for_range_slice(builder, whole, count, count.type(1)) as (index, _):
                update(index, scalar)

        return types.void(out, types.intp, types.intp, source, types.intp, types.intp, types.intp), generate

    return intrinsic(transform)


def _bit_cast(source: Any, target: Any) -> Any:
    def cast(typing: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.bitcast(args[0], context.get_value_type(target))

        return target(source), generate

    return intrinsic(cast)


bits_of = _bit_cast(types.float64, types.uint64)
float_from = _bit_cast(types.uint64, types.float64)
