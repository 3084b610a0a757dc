"""The register tile of `narrow_gram`: the inner products of a few columns with a few others."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import address_of, emit_prefetch, multiply_add, vector_bytes

TILE_HEIGHT, TILE_WIDTH = 3, 4  # twelve sums and four operands fill AVX2's sixteen registers


def _picked(builder: Any, first: Any, second: Any, places: range) -> Any:
    """Some entries of two vectors that are laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(places))(list(places)))


def _folded_to_four(builder: Any, x: Any) -> Any:
    while x.type.count > 4:
        half = x.type.count // 2
        x = builder.fadd(_picked(builder, x, x, range(half)), _picked(builder, x, x, range(half, 2 * half)))
    return x


def _neighbour_sums(builder: Any, first: Any, second: Any) -> Any:
    evens = _picked(builder, first, second, range(0, 8, 2))
    odds = _picked(builder, first, second, range(1, 8, 2))
    return builder.fadd(evens, odds)


def _lane_sums(builder: Any, vectors: list[Any]) -> Any:
    """The totals of four vectors, as one vector of float64."""
    a, b, c, d = (_folded_to_four(builder, x) for x in vectors)
    totals = _neighbour_sums(builder, _neighbour_sums(builder, a, b), _neighbour_sums(builder, c, d))
    wide = ir.VectorType(ir.DoubleType(), 4)
    return totals if totals.type == wide else builder.fpext(totals, wide)


@intrinsic
def add_tile(typing: Any, out: Any, columns: Any, i: Any, j: Any, length: Any, source: Any, ahead: Any) -> Any:
    """out[i + r, j + c] += columns[i + r, :length] @ columns[j + c, :length], for each r and c of the tile.

    `out` is float64, and `length` fills whole cache lines. Meanwhile it prefetches source[ahead:][:length].
    """
    lanes = vector_bytes() * 8 // columns.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        top, left, count = args[2:5]
        vector = ir.VectorType(context.get_value_type(columns.dtype), lanes)
        later = address_of(context, builder, source, *args[5:7])

        def row_starts(kind: Any, array: Any, first: Any, number: int) -> list[Any]:
            pitch = builder.extract_value(context.make_array(kind)(context, builder, array).shape, 1)
            offsets = (builder.mul(builder.add(first, first.type(k)), pitch) for k in range(number))
            return [address_of(context, builder, kind, array, offset) for offset in offsets]

        def load(start: Any, at: Any) -> Any:
            return builder.load(builder.bitcast(builder.gep(start, [at]), vector.as_pointer()), align=1)

        lefts = row_starts(columns, args[1], top, TILE_HEIGHT)
        rights = row_starts(columns, args[1], left, TILE_WIDTH)
        sums = [[cgutils.alloca_once_value(builder, vector([0.0] * lanes)) for _ in rights] for _ in lefts]
        with cgutils.for_range_slice(builder, count.type(0), count, count.type(lanes)) as (at, _):
            emit_prefetch(builder, builder.gep(later, [at]), locality=2)
            xs = [load(start, at) for start in lefts]
            for c, start in enumerate(rights):
                y = load(start, at)
                for x, row in zip(xs, sums, strict=True):
                    builder.store(multiply_add(builder, x, y, builder.load(row[c])), row[c])

        for start, row in zip(row_starts(out, args[0], top, TILE_HEIGHT), sums, strict=True):
            totals = _lane_sums(builder, [builder.load(total) for total in row])
            place = builder.bitcast(builder.gep(start, [left]), totals.type.as_pointer())
            builder.store(builder.fadd(builder.load(place, align=8), totals), place, align=8)

    return types.void(out, columns, types.intp, types.intp, types.intp, source, types.intp), generate
