"""The reads of a block of rows that fill a panel of integers: their lengths, the columns' ranges, and the rounding.

Each takes the rows numbers[k:], with the root weights scales[k:], eight at a time. What decides an integer is worked
out without fused multiply-adds, exactly as `_backends/rounding.py` has it.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic

from ..rounding import DITHER_SCALE, LANES
from .vectors import FLOATS, INT32, INTS, VectorCode

GROUP = 8  # rows that share the loads of a column's values
_MAGIC = 1.5 * 2**23  # Adding it to a float32 leaves the nearest integer in the low bits.


class _Reader:
    """Some rows less the origin, times their root weights."""

    def __init__(self, code: VectorCode, count: int) -> None:
        rows, self.d, self._origin, numbers, scales, self.k = code.arguments[:6]
        self._code = code
        self._starts = [code.at(rows, (code.builder.load(code.at(numbers, self.k, r)), self.d)) for r in range(count)]
        self.scales = [code.splat(code.at(scales, self.k, r)) for r in range(count)]

    def at(self, column: Any) -> list[Any]:
        code, builder = self._code, self._code.builder
        origin = code.load(code.at(self._origin, column))
        entries = code.load_rows(self._starts, column, self.d)
        return [builder.fmul(builder.fsub(x, origin), scale) for x, scale in zip(entries, self.scales, strict=True)]


@intrinsic
def measure_rows(
    typing: Any, rows: Any, d: Any, origin: Any, numbers: Any, scales: Any, k: Any, units: Any, out: Any
) -> Any:
    """out[r] = the squared length of row r, with each column in its own units."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        code = VectorCode(context, builder, signature, values)
        reader = _Reader(code, GROUP)
        units, out = code.arguments[6:]
        totals = [code.variable(FLOATS(None)) for _ in range(GROUP)]
        with code.loop(reader.d, LANES) as (j, _):
            unit = code.load(code.at(units, j))
            for x, total in zip(reader.at(j), totals, strict=True):
                standardised = code.as_float32(builder.fmul(x, unit))
                builder.store(builder.fadd(builder.load(total), builder.fmul(standardised, standardised)), total)
        for r, total in enumerate(totals):
            lanes = builder.load(total)
            for gap in (8, 4, 2, 1):
                lanes = builder.fadd(lanes, code.lanes(lanes, lanes, (lane ^ gap for lane in range(LANES))))
            builder.store(builder.extract_element(lanes, INT32(0)), code.at(out, r))

    return types.void(rows, types.intp, origin, numbers, scales, types.intp, units, out), generate


def _surveyor(count: int) -> Any:
    @intrinsic
    def survey(
        typing: Any, rows: Any, d: Any, origin: Any, numbers: Any, scales: Any, k: Any, columns: Any, stride: Any
    ) -> Any:
        """Bring up to date the four rows of `columns`: the least and largest entry, the sum and the sum of squares."""

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            code = VectorCode(context, builder, signature, values)
            reader = _Reader(code, count)
            columns, stride = code.arguments[6:]
            with code.loop(reader.d, LANES) as (j, _):
                places = [code.at(columns, (t, stride), j) for t in range(4)]
                entries = reader.at(j)
                low, high, total, squares = map(code.load, places)
                for x in entries:
                    low = builder.select(builder.fcmp_ordered("<", low, x), low, x)
                    high = builder.select(builder.fcmp_ordered(">", high, x), high, x)
                    total = builder.fadd(total, x)
                    squares = builder.fadd(squares, builder.fmul(x, x))
                for value, place in zip((low, high, total, squares), places, strict=True):
                    code.store(value, place)

        return types.void(rows, types.intp, origin, numbers, scales, types.intp, columns, types.intp), generate

    return survey


survey_rows, survey_row = _surveyor(GROUP), _surveyor(1)


@intrinsic
def round_rows(
    typing: Any,
    rows: Any,
    d: Any,
    origin: Any,
    numbers: Any,
    scales: Any,
    k: Any,
    alive: Any,
    draws: Any,
    keys: Any,
    levels: Any,
    tallies: Any,
    panel: Any,
    sizes: Any,
) -> Any:
    """Into the panel. A row that is not `alive` only fills up a group, and becomes zeros.

    `levels` holds the centres and the gains, and `tallies` takes the sums of root weight·q, of the squared errors,
    and with 8 bits of q. `sizes` are the entries in a row of those two, and the words in a strip.
    """
    bits = panel.dtype.bitwidth
    depth = 32 // bits  # rows in a word

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        code = VectorCode(context, builder, signature, values)
        reader = _Reader(code, GROUP)
        alive, draws, keys, levels, tallies, panel, sizes = code.arguments[6:]
        stride, pitch = (builder.extract_value(sizes, t) for t in range(2))
        words = code.at(builder.bitcast(panel, INT32.as_pointer()), (reader.k, LANES // depth))
        magic = FLOATS([_MAGIC] * LANES)
        with code.loop(reader.d, LANES) as (j, strip):
            entries = reader.at(j)
            centre, gain = (code.load(code.at(levels, (t, stride), j)) for t in range(2))
            total, errors, plain = (code.load(code.at(tallies, (t, stride), j)) for t in range(3))
            key = code.load(code.at(keys, j))
            word = INTS(None)
            for r, x in enumerate(entries):
                x = code.fma(builder.fneg(centre), code.splat(code.at(alive, reader.k, r)), x)
                exact = code.as_float32(builder.fmul(x, gain))
                dither = builder.sitofp(builder.mul(code.splat(code.at(draws, reader.k, r)), key), FLOATS)
                shifted = builder.fadd(builder.fadd(exact, builder.fmul(dither, FLOATS([DITHER_SCALE] * LANES))), magic)
                q = builder.fsub(shifted, magic)
                error = builder.fsub(q, exact)
                errors = code.fma(error, error, errors)
                total = code.fma(q, code.as_float32(reader.scales[r]), total)
                plain = builder.fadd(plain, q) if bits == 8 else plain

                part = builder.and_(builder.bitcast(shifted, INTS), INTS([2**bits - 1] * LANES))
                word = builder.or_(word, builder.shl(part, INTS([bits * (r % depth)] * LANES)))
                if r % depth == depth - 1:
                    code.store(word, code.at(words, (strip, pitch), r // depth * LANES))
                    word = INTS(None)
            for t, tally in enumerate((total, errors, plain)):
                code.store(tally, code.at(tallies, (t, stride), j))

    number = types.intp
    kinds = rows, number, origin, numbers, scales, number, alive, draws, keys, levels, tallies, panel, sizes
    return types.void(*kinds), generate
