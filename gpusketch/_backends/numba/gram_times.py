"""Aᵀ·(A·X) for a few float32 columns X, from one read of A. BLAS would pack A twice, and that is most of its time.

Both products multiply entries of A, where they lie, into rows of 16 numbers. So one register tile serves both.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..._base.types import FLOAT32, FLOAT64, HostArray
from ..numpy_backend import aligned_empty
from .arguments import frozen, or_empty
from .jit import kernel
from .simd import address_of, emit_prefetch, multiply_add, splat_of, vector_bytes

_LANES = 16  # float32 numbers in a cache line
_HEIGHT = 8 if vector_bytes() == 64 else 6  # rows of a tile: enough to hide a multiply-add's latency, within registers
_RUN = 96  # rows of A that stay in cache between the two products, and that are added up in float32


def _tile_adder(height: int) -> Any:
    @intrinsic
    def add_tile(typing: Any, out: Any, left: Any, start: Any, steps: Any, right: Any, ahead: Any) -> Any:
        """out[r] += Σ_k left[start + r·steps[0] + k·steps[1]] · right[k], for each r below the height.

        `out` and `right` are C-ordered, with rows of 16. Meanwhile it prefetches as much of left[ahead:] as it reads.
        """

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            vector = ir.VectorType(ir.FloatType(), _LANES)
            row_step, step = cgutils.unpack_tuple(builder, args[3])
            first = address_of(context, builder, left, args[1], args[2])
            starts = [builder.gep(first, [builder.mul(row_step, row_step.type(r))]) for r in range(height)]
            later = address_of(context, builder, left, args[1], args[5])
            lines = context.make_array(right)(context, builder, args[4])

            sums = [cgutils.alloca_once_value(builder, vector([0.0] * _LANES)) for _ in starts]
            with cgutils.for_range(builder, builder.extract_value(lines.shape, 0)) as loop:
                k = loop.index
                emit_prefetch(builder, builder.gep(later, [builder.mul(k, k.type(height))]), locality=2)
                line = builder.load(builder.gep(builder.bitcast(lines.data, vector.as_pointer()), [k]), align=4)
                for entries, total in zip(starts, sums, strict=True):
                    entry = builder.load(builder.gep(entries, [builder.mul(k, step)]))
                    factor = splat_of(builder, entry, _LANES)
                    builder.store(multiply_add(builder, factor, line, builder.load(total)), total)

            stored = ir.VectorType(context.get_value_type(out.dtype), _LANES)
            target = builder.bitcast(context.make_array(out)(context, builder, args[0]).data, stored.as_pointer())
            for r, total in enumerate(sums):
                place = builder.gep(target, [step.type(r)])
                addend = builder.load(total) if stored == vector else builder.fpext(builder.load(total), stored)
                builder.store(builder.fadd(builder.load(place, align=4), addend), place, align=4)

        return types.void(out, left, types.intp, types.UniTuple(types.intp, 2), right, types.intp), generate

    return add_tile


_add_tile = _tile_adder(_HEIGHT)
_add_row = _tile_adder(1)


@kernel
def _add_gram_times(out: Any, flat: Any, root_weights: Any, right: Any, images: Any) -> None:
    """out[g] += Aᵀ·diag(root_weights)²·A·right[g], for each group g of 16 columns. `out` is float64.

    `images` is room for a run of rows times one group.
    """
    d = right.shape[1]
    n = len(flat) // d
    for top in range(0, n, _RUN):
        count = min(_RUN, n - top)
        start = top * d
        for group in range(len(right)):
            images[:] = 0
            tiled = count - count % _HEIGHT
            for i in range(0, tiled, _HEIGHT):
                _add_tile(images[i:], flat, start + i * d, (d, 1), right[group], start + (i + _HEIGHT) * d)
            for i in range(tiled, count):
                _add_row(images[i:], flat, start + i * d, (d, 1), right[group], start)

            if len(root_weights):
                for i in range(count):
                    images[i] *= np.float32(root_weights[top + i] ** 2)

            tiled = d - d % _HEIGHT
            for j in range(0, tiled, _HEIGHT):
                _add_tile(out[group, j:], flat, start + j, (1, d), images[:count], start + _RUN * (d + j))
            for j in range(tiled, d):
                _add_row(out[group, j:], flat, start + j, (1, d), images[:count], start)


def gram_times(block: HostArray, root_weights: HostArray | None, right: HostArray) -> HostArray:
    """blockᵀ·diag(root_weights)²·block·right in float64, for a float32 block in C order."""
    d, columns = right.shape
    groups = aligned_empty((math.ceil(columns / _LANES), d, _LANES), FLOAT32)
    groups[-1] = 0
    for group, first in zip(groups, range(0, columns, _LANES), strict=True):
        group[:, : columns - first] = right[:, first : first + _LANES]
    out = aligned_empty(groups.shape, FLOAT64)
    out[:] = 0
    images = aligned_empty((_RUN, _LANES), FLOAT32)
    _add_gram_times(out, frozen(block.reshape(-1)), or_empty(root_weights), groups, images)
    return np.hstack(list(out))[:, :columns]
