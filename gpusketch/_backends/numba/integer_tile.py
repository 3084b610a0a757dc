"""One tile of the Gram matrix of rounded rows: integer products in registers, and then a float64 update.

The panel holds strips of 16 columns. Within a strip, each 32-bit word has one column's entries from 4 rows of 8 bits,
or from 2 rows of 16 bits, which is what the processors' dot-product instructions take.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ..rounding import LANES
from .simd import emit_prefetch, has_feature
from .vectors import DOUBLES, INT32, INT64, INTS, VectorCode

HAS_WIDE_VNNI = has_feature("avx512vnni")
HAS_VNNI = HAS_WIDE_VNNI or has_feature("avxvnni")
# A tile's sums take 24 of AVX-512's 32 registers, and 8 of AVX2's 16.
TILE_ROWS, TILE_STRIPS = (8, 3) if HAS_WIDE_VNNI else (4, 1)


def _dot(code: VectorCode, bits: int, total: Any, x: Any, y: Any) -> Any:
    """total plus the sum of the products within each word. With 8 bits, x is unsigned."""
    builder = code.builder
    name = "llvm.x86.avx512." + ("vpdpbusd" if bits == 8 else "vpdpwssd")
    if HAS_WIDE_VNNI:
        return code.call(f"{name}.512", INTS, total, x, y)
    if not has_feature("avx2"):
        shift = INTS([16] * LANES)
        high_x, high_y = (builder.ashr(word, shift) for word in (x, y))
        low_x, low_y = (builder.ashr(builder.shl(word, shift), shift) for word in (x, y))
        return builder.add(total, builder.add(builder.mul(low_x, low_y), builder.mul(high_x, high_y)))

    halves = []
    for lanes in (range(8), range(8, 16)):
        sums, *factors = (code.lanes(vector, vector, lanes) for vector in (total, x, y))
        if HAS_VNNI:
            halves.append(code.call(f"{name}.256", sums.type, sums, *factors))
        else:
            pairs = (builder.bitcast(factor, ir.VectorType(ir.IntType(16), 16)) for factor in factors)
            halves.append(builder.add(sums, code.call("llvm.x86.avx2.pmadd.wd", sums.type, *pairs)))
    return code.lanes(halves[0], halves[1], range(LANES))


def tile_adder(strips: int) -> Any:
    @intrinsic
    def add_tile(
        typing: Any,
        out: Any,
        before: Any,
        panel: Any,
        terms: Any,
        sizes: Any,
        i: Any,
        j: Any,
        rows: Any,
        ahead: Any,
        pace: Any,
    ) -> Any:
        """out[i:, j:] = before[i:, j:] + step·stepᵀ∘QᵀQ + level·halfᵀ + half·levelᵀ, on one tile.

        `terms` holds step, level, half and Σq. `sizes` are the words in a row of `out`, in a strip, and the depth of
        Q in words. Meanwhile it prefetches rows[ahead:], `pace` entries for each word of depth.
        """
        bits = panel.dtype.bitwidth

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            code = VectorCode(context, builder, signature, values)
            out, before, panel, terms, sizes, i, j, rows, ahead, pace = code.arguments
            stride, pitch, depth = (builder.extract_value(sizes, k) for k in range(3))
            words = builder.bitcast(panel, INT32.as_pointer())
            left = code.at(words, (builder.udiv(i, INT64(LANES)), pitch), builder.urem(i, INT64(LANES)))
            right = code.at(words, (builder.udiv(j, INT64(LANES)), pitch))
            corner = code.at(before, (i, stride), j)

            # The unsigned side gets q + 128, so the sums start at -128·Σq.
            starts = [builder.fptosi(code.splat(code.at(terms, (3, stride), i, r)), INTS) for r in range(TILE_ROWS)]
            starts = [builder.mul(start, INTS([-128 * (bits == 8)] * LANES)) for start in starts]
            totals = [[code.variable(start) for _ in range(strips)] for start in starts]
            with code.loop(depth) as (k, _):
                emit_prefetch(builder, code.at(rows, ahead, (k, pace)), locality=2)
                # The tile of `before` comes in too, a cache line at a time.
                row, line = builder.and_(k, INT64(TILE_ROWS - 1)), builder.and_(builder.lshr(k, INT64(3)), INT64(7))
                emit_prefetch(builder, code.at(corner, (row, stride), (line, 8)), locality=2)
                xs = [code.load(code.at(right, (strip, pitch), (k, LANES))) for strip in range(strips)]
                xs = [builder.xor(x, INTS([0x80808080 - 2**32] * LANES)) for x in xs] if bits == 8 else xs
                for r, sums in enumerate(totals):
                    y = code.splat(code.at(left, (k, LANES), r))
                    for x, total in zip(xs, sums, strict=True):
                        builder.store(_dot(code, bits, builder.load(total), x, y), total)

            for strip in range(strips):
                step, level, half = (code.load(code.at(terms, (t, stride), j, strip * LANES)) for t in range(3))
                for r, sums in enumerate(totals):
                    own_step, own_level, own_half = (code.splat(code.at(terms, (t, stride), i, r)) for t in range(3))
                    place = (i, stride), (r, stride), j, strip * LANES
                    total = code.fma(own_level, half, code.fma(own_half, level, code.load(code.at(before, *place))))
                    products = builder.fmul(builder.sitofp(builder.load(sums[strip]), DOUBLES), step)
                    code.store(code.fma(products, own_step, total), code.at(out, *place))

        number = types.intp
        return types.void(out, before, panel, terms, sizes, number, number, rows, number, number), generate

    return add_tile
