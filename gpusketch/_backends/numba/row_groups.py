"""Products of a few float64 rows with a few vectors at once, while the rows after them are fetched at an even pace.

A pass that uses each row several times would otherwise leave the memory idle during all uses but the first.
"""

import itertools
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .simd import address_of, emit_prefetch, lane_sum, multiply_add, splat_of

PACE_BITS = 4  # a pace counts sixteenths of an entry fetched, for each entry of a row that is used
_LANES = 8  # float64 values in a cache line
_VECTOR = ir.VectorType(ir.DoubleType(), _LANES)
_SECOND_LEVEL = 2  # the cache to fetch into: the first is too small for long rows


def _at(builder: Any, base: Any, index: Any, kind: Any) -> Any:
    return builder.bitcast(builder.gep(base, [index]), kind.as_pointer())


def _loaded(builder: Any, bases: list[Any], index: Any, kind: Any) -> list[Any]:
    return [builder.load(_at(builder, base, index, kind), align=8) for base in bases]


def _over_columns(builder: Any, length: Any, ahead: Any, pace: Any, step: Callable[[Any, Any], None]) -> None:
    """Call `step` with each column and the type to load there: whole cache lines, and then single entries."""
    number = length.type
    whole = builder.and_(length, number(-_LANES))
    with cgutils.for_range_slice(builder, number(0), whole, number(_LANES)) as (index, _):
        for half in (0, _LANES // 2):
            passed = builder.lshr(builder.mul(builder.add(index, number(half)), pace), number(PACE_BITS))
            emit_prefetch(builder, builder.gep(ahead, [passed]), _SECOND_LEVEL)
        step(index, _VECTOR)
    with cgutils.for_range_slice(builder, whole, length, number(1)) as (index, _):
        step(index, ir.DoubleType())


def _addresses(context: Any, builder: Any, array_type: Any, array: Any, offsets: Any) -> list[Any]:
    return [address_of(context, builder, array_type, array, at) for at in cgutils.unpack_tuple(builder, offsets)]


def _offsets(like: Any) -> Any:
    return types.UniTuple(types.intp, len(like))


@intrinsic
def row_dots(
    typing: Any, out: Any, flat: Any, starts: Any, xs: Any, firsts: Any, length: Any, ahead: Any, pace: Any
) -> Any:
    """out[k, r] = flat[starts[r]:][:length] @ xs[firsts[k]:][:length], while fetching flat[ahead:]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _addresses(context, builder, flat, *args[1:3])
        vectors = _addresses(context, builder, xs, *args[3:5])
        pairs = list(itertools.product(range(len(vectors)), range(len(rows))))
        zeros = {_VECTOR: _VECTOR([0.0] * _LANES), ir.DoubleType(): ir.DoubleType()(0.0)}
        sums = {kind: [cgutils.alloca_once_value(builder, zero) for _ in pairs] for kind, zero in zeros.items()}

        def step(index: Any, kind: Any) -> None:
            entries, factors = (_loaded(builder, bases, index, kind) for bases in (rows, vectors))
            for (k, r), total in zip(pairs, sums[kind], strict=True):
                builder.store(multiply_add(builder, entries[r], factors[k], builder.load(total)), total)

        _over_columns(builder, args[5], address_of(context, builder, flat, args[1], args[6]), args[7], step)
        for place, (lines, rest) in enumerate(zip(*sums.values(), strict=True)):
            total = builder.fadd(lane_sum(builder, builder.fadd, builder.load(lines)), builder.load(rest))
            builder.store(total, address_of(context, builder, out, args[0], args[5].type(place)))

    return types.void(out, flat, _offsets(starts), xs, _offsets(firsts), types.intp, types.intp, types.intp), generate


@intrinsic
def add_rows(
    typing: Any, scales: Any, flat: Any, starts: Any, out: Any, firsts: Any, length: Any, ahead: Any, pace: Any
) -> Any:
    """out[firsts[k]:][:length] += Σ scales[k, r] * flat[starts[r]:][:length], while fetching flat[ahead:]."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _addresses(context, builder, flat, *args[1:3])
        targets = _addresses(context, builder, out, *args[3:5])
        places = map(args[5].type, range(len(rows) * len(targets)))
        singles = [builder.load(address_of(context, builder, scales, args[0], place)) for place in places]
        factors = {_VECTOR: [splat_of(builder, scale) for scale in singles], ir.DoubleType(): singles}

        def step(index: Any, kind: Any) -> None:
            entries = _loaded(builder, rows, index, kind)
            for k, total in enumerate(_loaded(builder, targets, index, kind)):
                for r, entry in enumerate(entries):
                    total = multiply_add(builder, entry, factors[kind][k * len(rows) + r], total)
                builder.store(total, _at(builder, targets[k], index, kind), align=8)

        _over_columns(builder, args[5], address_of(context, builder, flat, args[1], args[6]), args[7], step)

    sizes = types.intp, types.intp, types.intp
    return types.void(scales, flat, _offsets(starts), out, _offsets(firsts), *sizes), generate
