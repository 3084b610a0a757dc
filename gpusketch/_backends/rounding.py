"""Rounding rows to small integers at random: the definition that the CPU backends reproduce, integer for integer.

Rows are taken a *stretch* at a time. A few random ones give it an origin, and tell how long a usual row is. Rows far
longer than that are set aside, to be multiplied as they are. The others, a *block* at a time, become

    root weight·origin + centre + step·q

with a centre and a step for each column. q is rounded up or down at random, so that its error has mean 0, and the Gram
matrix of q is exact. See "Rounding" in docs/method.md.
"""

import math
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.device import array_module, fetch
from .._base.types import FLOAT32, FLOAT64, Array, DType, HostArray, Matrix
from .digest import GOLDEN, mixed

LANES = 16  # columns in a vector. A row's length is added up lane by lane, whatever the processor's own width
BLOCK_ROWS = 1024  # Each block ends in a pass over the d×d sum, and a taller one has wider steps.
PILOT_ROWS = 128
LONG_ROW = 16.0  # times the median squared length: such a row would make its block's steps four times as wide
MOST_LONG_ROWS = 1 / 32  # of a block. With more, the pilot does not speak for it, and it is judged by its own rows
NOISE_GROUPS = 32  # of blocks, for each of which the largest noise is kept. Memory so does not grow with the rows
DITHER_SCALE = 0.9999 * 2.0**-32  # of a 32-bit word: just inside ±1/2, so that a whole number is never moved
LARGEST_8 = 127.0
LARGEST_16 = 32_700.0  # with room for the rounding of the step
LONGEST_16 = 46_200.0  # A column's q then has ‖q‖² < 2³¹, so by Cauchy and Schwarz no sum overflows.
SQUARES_ROUNDING = 3e-4  # of two float32 sums over a block, at worst
SQUARES_RANGE = 1e15  # either way; beyond it the squares of float32 entries cannot be trusted
# A tall stretch makes a pilot's share, and Python's, small. One that has to be converted first must stay in cache.
_CONVERTED_ENTRIES, _IN_PLACE_ENTRIES = 2**21, 2**23
_FEWEST_STRETCHES = 16  # if they are made taller for being read in place; threads share them out


def stretch_height(data: Matrix, dtype: DType) -> int:
    is_in_place = isinstance(data, np.ndarray) and data.dtype == dtype and data.flags.c_contiguous
    entries = max(min(is_in_place * data.size // _FEWEST_STRETCHES, _IN_PLACE_ENTRIES), _CONVERTED_ENTRIES)
    return BLOCK_ROWS * max(2, entries // (data.shape[1] * BLOCK_ROWS))


@dataclass(frozen=True)
class Noise:
    """Upper limits on the variance of a rounded entry, for each column."""

    peaks: Array  # (NOISE_GROUPS, d): of any one row in a group
    total: Array  # (d,): summed over all rows

    def __add__(self, other: "Noise") -> "Noise":
        return Noise(array_module(self.peaks).maximum(self.peaks, other.peaks), self.total + other.total)

    def times(self, factor: float) -> "Noise":
        return Noise(self.peaks * factor, self.total * factor)

    def on_host(self) -> "Noise":
        return Noise(*fetch(self.peaks, self.total))


@dataclass(frozen=True)
class Rounded:
    """What a backend has added up from some rows."""

    triangles: tuple[
        Array, ...
    ]  # Their upper triangles add up to the Gram matrix. They may have spare rows and columns.
    excess: Array  # (d,): the squared rounding errors, by which that matrix's diagonal is too large
    sums: Array  # (d,): of the rounded rows, each times its root weight again
    noise: Noise
    long_rows: HostArray  # the numbers of the rows that were set aside
    digest: Any = 0  # of the rows, if it was asked for

    def __add__(self, other: "Rounded") -> "Rounded":
        return Rounded(
            triangles=tuple(map(operator.add, self.triangles, other.triangles)),
            excess=self.excess + other.excess,
            sums=self.sums + other.sums,
            noise=self.noise + other.noise,
            long_rows=np.concatenate([self.long_rows, other.long_rows]),
        )


class Dither(NamedTuple):
    """Row i of column j is moved by the 32-bit product of the row's draw and the column's odd key."""

    key: int

    def words(self, use: int, start: int, count: int) -> HostArray:
        """SplitMix64's stream from there on. Its uses are 0 for the rows' draws, 1 for keys, and 2 for a pilot."""
        return mixed(self.seed(use) + np.arange(start, start + count, dtype=np.uint64) * GOLDEN)

    def seed(self, use: int) -> np.uint64:
        return mixed(np.array([self.key ^ (use + 1)], np.uint64) * GOLDEN)[0]

    def picks(self, first_row: int, n: int) -> HostArray:
        """A pilot's rows, among n."""
        return (self.words(2, first_row, PILOT_ROWS) % np.uint64(n)).astype(np.int64)

    def column_keys(self, d: int) -> HostArray:
        return self.words(1, 0, d).astype(np.int32) | np.int32(1)


class Rounding(NamedTuple):
    """What a backend is asked to do with some rows."""

    mean: Array  # to take from each
    bits: int  # at least
    dither: Dither
    earlier: Sequence[Array] = ()  # its own triangles, to add to
    in_place: bool = False  # whether it may overwrite those
    digest: bool = False


def rounded_stretch(
    rows: Array, roots: Array | None, mean: Array, first_row: int, bits: int, dither: Dither
) -> Rounded:
    """The reference. Sums down a column go row by row, in the rows' own dtype. `mean` is taken from every row."""
    n, d = rows.shape
    scales = np.ones((n, 1), rows.dtype) if roots is None else roots.astype(rows.dtype)[:, None]
    picks = dither.picks(first_row, n)
    origin, units = origin_and_units(np, rows[picks], scales[picks])
    centred = (rows - origin) * scales
    lengths = _lengths(centred * units)
    limit = usual_length(np, lengths[picks])
    draws = dither.words(0, first_row, n).astype(np.int32)
    keys = dither.column_keys(d)

    gram, excess, sums = np.zeros((d, d)), np.zeros(d), np.zeros(d)
    noise = Noise(np.zeros((NOISE_GROUPS, d)), np.zeros(d))
    is_kept = np.empty(n, bool)
    for top in range(0, n, BLOCK_ROWS):
        at = slice(top, top + BLOCK_ROWS)
        if (~(lengths[at] <= limit)).sum() > MOST_LONG_ROWS * BLOCK_ROWS:
            limit = usual_length(np, lengths[at])
        kept = is_kept[at] = lengths[at] <= limit
        block, weights = centred[at][kept], scales[at][kept].astype(FLOAT64)
        if not len(block):
            continue
        centre, gain = _levels(block, bits, is_weighted=roots is not None)
        exact = ((block - centre) * gain).astype(FLOAT32)
        q = np.rint(exact + (draws[at][kept, None] * keys).astype(FLOAT32) * np.float32(DITHER_SCALE)).astype(FLOAT64)

        step = 1 / gain.astype(FLOAT64)
        level = origin - mean + centre
        weight = (weights**2).sum()
        half = step * (weights * q).sum(axis=0) + weight / 2 * level
        gram += (q.T @ q) * step * step[:, None] + level[:, None] * half + half[:, None] * level
        sums += half + weight / 2 * level

        # An entry that is e from a level has a variance of at most |e|, and so a column of two values has none.
        squares = ((q - exact) ** 2).sum(axis=0)
        variance = step**2 * np.minimum(np.sqrt(squares), 0.25)
        excess += step**2 * squares
        group = (first_row + top) // BLOCK_ROWS % NOISE_GROUPS
        noise.peaks[group] = np.maximum(noise.peaks[group], variance)
        noise.total[:] += len(block) * variance
    return Rounded((gram,), excess, sums, noise, first_row + np.flatnonzero(~is_kept))


def origin_and_units(xp: Any, sample: Array, scales: Array) -> tuple[Array, Array]:
    """The columns' weighted means, and the reciprocals of their mean deviations."""
    weights = scales.astype(FLOAT64) ** 2
    origin = (_down(sample * weights) / xp.maximum(_down(weights), np.finfo(FLOAT64).tiny)).astype(sample.dtype)
    spread = _down(abs((sample - origin) * scales).astype(FLOAT64)) / PILOT_ROWS
    return origin, xp.where(spread > least_step(sample.dtype), 1 / spread, 0.0).astype(sample.dtype)


def _down(values: Array) -> Array:
    """Column sums, in the order of the rows."""
    return values.sum(axis=0) if values.shape[1] > 1 else values.cumsum(axis=0)[-1]


def _lengths(standardised: Array) -> Array:
    """Squared, in float32."""
    n, d = standardised.shape
    squares = np.pad(standardised.astype(FLOAT32) ** 2, ((0, 0), (0, -d % LANES)))
    lanes = squares.reshape(n, -1, LANES).sum(axis=1)
    while lanes.shape[1] > 1:
        lanes = lanes[:, : lanes.shape[1] // 2] + lanes[:, lanes.shape[1] // 2 :]
    return lanes[:, 0]


def usual_length(xp: Any, lengths: Array) -> Array:
    """Of a usual row. It sets aside 1 row in 100 at most, and any that is not finite."""
    ordered = xp.sort(xp.fmin(lengths, np.finfo(FLOAT32).max)).astype(FLOAT64)
    limit = xp.maximum(LONG_ROW * ordered[len(ordered) // 2], ordered[len(ordered) * 99 // 100])
    return xp.minimum(limit, float(np.finfo(FLOAT32).max))


def least_step(dtype: DType) -> float:
    """Its reciprocal is still finite."""
    return 16 * float(np.finfo(dtype).tiny)


def _levels(block: Array, bits: int, *, is_weighted: bool) -> tuple[Array, Array]:
    """Each column's centre, and the reciprocal of its step. Weighted rows have no offset in common."""
    low, high = block.min(axis=0), block.max(axis=0)
    # With 8 bits the ends of the range are levels, so zeros after a ReLU, and dummies, are exact.
    middle = (low.astype(FLOAT64) + high) / 2 if bits == 8 else _down(block).astype(FLOAT64) / len(block)
    centre = (middle * (not is_weighted)).astype(block.dtype)
    peak = np.maximum(high - centre, centre - low).astype(FLOAT64)
    if bits == 8:
        step = peak / LARGEST_8
    else:
        squares = (
            _down(block * block).astype(FLOAT64) * (1 + SQUARES_ROUNDING) - len(block) * centre.astype(FLOAT64) ** 2
        )
        longest = peak * math.sqrt(len(block))
        is_trusted = (peak > 1 / SQUARES_RANGE) & (np.maximum(high, -low) < SQUARES_RANGE)
        length = np.where(is_trusted, np.fmin(np.sqrt(squares), longest), longest)
        step = np.maximum(length / LONGEST_16, peak / LARGEST_16)
    return centre, (1 / np.maximum(step, least_step(block.dtype))).astype(block.dtype)
