"""The Gram matrix of rounded rows, on tensor cores.

It is the method of `_backends/rounding.py`, with steps that a whole slab shares: after a block as short as the CPU's,
the pass over the d×d sum would take longer than the products. For each slab,

1. `ranges` reads it, and marks its long rows;
2. `levels` turns the ranges into centres and gains;
3. `pack` reads it again, and writes its integers, as bytes or in float16;
4. cuBLAS multiplies the blocks of one triangle, without any rounding;
5. `unpack` scales those products, and adds them to the sum.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._base.device import import_cupy
from ..._base.types import FLOAT32, Array
from ..protocol import Digest, Operand
from ..rounding import (
    NOISE_GROUPS,
    Dither,
    Noise,
    Rounded,
    least_step,
    origin_and_units,
    usual_length,
)
from .grams import TENSOR_SUM_ROWS, triangle_parts
from .launch import THREADS, WARP
from .libraries import Slabs
from .operands import matrix_arguments, reader_for
from .sources import Variant

_RUN, _STRIP = 128, 128  # RUN and STRIP in kernels/rounding.cuh
_TALLEST_SLAB = 2**14  # rows. `unpack` then moves fewer bytes than `pack`, up to 4,096 columns
_ALIGNMENT = 16  # columns, to which cuBLAS wants integer matrices padded


class _Pilot(NamedTuple):
    origin: Array
    units: Array
    limit: Array  # on a usual row's mean square within any strip


def pilot_of(sample: Array, scales: Array) -> _Pilot:
    xp = import_cupy()
    origin, units = origin_and_units(xp, sample, scales)
    d = len(origin)
    squares = xp.zeros((len(sample), -(-d // _STRIP) * _STRIP), FLOAT32)
    squares[:, :d] = ((sample - origin) * scales * units) ** 2
    widths = xp.asarray(np.minimum(d - np.arange(0, d, _STRIP), _STRIP), FLOAT32)
    lengths = (squares.reshape(len(sample), -1, _STRIP).sum(axis=2) / widths).max(axis=1)
    # The margin keeps the pilot's own longest rows, whose lengths the kernel adds up in another order.
    return _Pilot(origin, units, 1.001 * usual_length(xp, lengths))


def slab_rows(d: int, block_bytes: int) -> int:
    return TENSOR_SUM_ROWS * min(max(block_bytes // (2 * d * TENSOR_SUM_ROWS), 1), _TALLEST_SLAB // TENSOR_SUM_ROWS)


class SlabRounder:
    """Adds one slab after another to `triangle`, and keeps what `Rounded` has to tell of them."""

    def __init__(
        self, launch: Callable[..., None], pilot: _Pilot, mean: Array, bits: int, dither: Dither, triangle: Array
    ) -> None:
        xp, d = import_cupy(), len(mean)
        self._launch, self._pilot, self._mean, self._bits, self._dither = launch, pilot, mean, bits, dither
        self._keys = xp.asarray(dither.column_keys(d))
        self._triangle = triangle
        self._ledger = xp.zeros((3, d))
        self._peaks = xp.zeros((NOISE_GROUPS, d))

    def add(self, slab: Operand, is_long: Array, digest_keys: Array | None, row_sums: Array | None) -> None:
        """It marks the long rows, and with `digest_keys` adds the rows' terms of the digest to `row_sums`."""
        xp, pilot, (n, d), dtype = import_cupy(), self._pilot, slab.data.shape, slab.dtype
        sizes = {"n": n, "d": d}
        rows = {"root_weights": slab.root_weights, "is_long": is_long, **sizes}
        entries = {"values": matrix_arguments(slab)["values"], "origin": pilot.origin, **rows}
        runs, strips = -(-n // _RUN), -(-d // _STRIP)

        ranges = xp.empty((runs, 3, d), dtype)
        limits = {"units": pilot.units, "limit": pilot.limit, "keys": digest_keys, "row_sums": row_sums}
        self._launch(reader_for("ranges", slab.data, dtype), runs * strips * WARP, out=ranges, **limits, **entries)

        levels, draws, tallies = xp.empty((2, d), dtype), xp.empty(n, np.int32), xp.zeros(2 * d + 1)
        self._launch(
            Variant("levels", dtype),
            max(n, d),
            out=levels,
            draws=draws,
            weight=tallies[2 * d :],
            ranges=ranges,
            units=pilot.units,
            bits=self._bits,
            least_step=least_step(dtype),
            seed=self._dither.seed(0),
            offset=slab.offset,
            **rows,
        )

        height = runs * _RUN if n <= TENSOR_SUM_ROWS else -(-n // TENSOR_SUM_ROWS) * TENSOR_SUM_ROWS
        packed = xp.empty((-(-d // _ALIGNMENT) * _ALIGNMENT, height), np.int8 if self._bits == 8 else np.float16)
        if len(packed) > d:
            packed[d:] = 0
        self._launch(
            replace(reader_for("pack", slab.data, dtype), slots=32 // self._bits),
            height // _RUN * strips * WARP,
            out=packed.view(np.int32),
            tallies=tallies,
            height=height,
            levels=levels,
            draws=draws,
            keys=self._keys,
            **entries,
        )

        products = triangle_parts(Slabs(packed.T, height if self._bits == 8 else TENSOR_SUM_ROWS), upper=True)
        self._launch(
            Variant("unpack", dtype),
            d * THREADS,
            out=self._triangle,
            ledger=self._ledger,
            peaks=self._peaks[slab.offset // height % NOISE_GROUPS],
            products=products.view(np.int32),
            pieces=len(products),
            pitch=len(packed),
            bits=self._bits,
            origin=pilot.origin,
            mean=self._mean,
            levels=levels,
            tallies=tallies,
            **sizes,
        )

    def result(self, long_rows: Array, digest: Digest) -> Rounded:
        excess, sums, total = self._ledger
        return Rounded((self._triangle,), excess, sums, Noise(self._peaks, total), long_rows, digest)
