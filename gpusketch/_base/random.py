"""The random stream, in NumPy: the definition that every backend reproduces.

A block of four 32-bit words is Philox4x32-10 of the counter (block, row, sketch, stream) under a
64-bit key. Any change to what a seed draws must raise STREAM_VERSION.
"""

import numbers
import secrets
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .checks import as_scalar
from .types import HostArray, Seed

STREAM_VERSION = 2
SPREAD_BLOCK_BITS = 22  # number a column's own blocks; the bits above hold the top of a 64-bit column number

_LOW = np.uint64(0xFFFFFFFF)
_HALF = np.uint64(32)


class Stream(IntEnum):
    """Independent uses of one key."""

    INDICES = 0
    ENTRIES = 1
    BUCKETS = 2
    PILOT = 3
    PROJECTION = 4
    TRANSFORM = 5
    GAPS = 6
    COINS = 7
    SUBSAMPLE = 8
    SPREAD = 9


class Law(IntEnum):
    """The distribution of a random value. The kernels use these numbers."""

    SIGN = 0
    NORMAL = 1
    UNIFORM = 2
    ONE = 3

    @property
    def per_block(self) -> int:
        return 2 if self is Law.UNIFORM else 4

    @property
    def fourth_moment(self) -> int:
        """Of the laws with variance 1."""
        return 3 if self is Law.NORMAL else 1


@dataclass(frozen=True)
class Batch:
    """Sketches start, ..., start + count - 1 of m rows each. Their rows are numbered end to end."""

    key: int
    m: int
    start: int = 0
    count: int = 1
    stream: Stream = Stream.INDICES
    narrow: bool = False  # they will be rounded to float32, which a backend may as well do at once

    @property
    def n_rows(self) -> int:
        return self.m * self.count

    def on(self, stream: Stream) -> "Batch":
        return replace(self, stream=stream)


class Seeding(NamedTuple):
    key: int
    seed: int | None  # an rng= that gives this key again, where there is one
    chosen: bool  # by the caller


UNSEEDED = Seeding(0, None, chosen=False)  # for a call that will draw nothing


def seeding_from(rng: Seed) -> Seeding:
    seed = secrets.randbits(63) if rng is None else as_scalar(rng)
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        hint = "; for torch's, pass rng.initial_seed()" if hasattr(rng, "initial_seed") else ""
        raise type(error)(
            f"rng must be None, a non-negative integer, or NumPy's SeedSequence or Generator, got rng={rng!r}{hint}"
        ) from error
    key = int(generator.integers(2**64, dtype=np.uint64))
    return Seeding(key, int(seed) if isinstance(seed, numbers.Integral) else None, rng is not None)


def philox(counter: tuple[Any, Any, Any, Any], key: int) -> tuple[HostArray, ...]:
    """Four words, held in uint64 arrays, for each counter. The counter's words broadcast."""
    a, b, c, d = (np.asarray(word, np.uint64) for word in counter)
    low, high = key & 0xFFFFFFFF, key >> 32
    for _ in range(10):
        p = a * np.uint64(0xD2511F53)
        q = c * np.uint64(0xCD9E8D57)
        a = (q >> _HALF) ^ b ^ np.uint64(low)
        b = q & _LOW
        c = (p >> _HALF) ^ d ^ np.uint64(high)
        d = p & _LOW
        low = (low + 0x9E3779B9) & 0xFFFFFFFF
        high = (high + 0xBB67AE85) & 0xFFFFFFFF
    return a, b, c, d


def _blocks(batch: Batch, sketch: Any, row: Any, block: Any) -> tuple[HostArray, ...]:
    sketch = np.asarray(sketch, np.uint64)
    return philox((block, row, sketch & _LOW, (sketch >> _HALF) | np.uint64(batch.stream << 24)), batch.key)


def _row_blocks(batch: Batch, rows: range, blocks: range) -> tuple[HostArray, ...]:
    sketch, row = np.divmod(np.arange(rows.start, rows.stop)[:, None], batch.m)
    return _blocks(batch, batch.start + sketch, row, np.arange(blocks.start, blocks.stop))


def _interleave(*parts: HostArray) -> HostArray:
    return np.stack(parts, axis=-1).reshape(len(parts[0]), -1)


def _pairs(words: tuple[HostArray, ...]) -> HostArray:
    a, b, c, d = words
    return _interleave((a << _HALF) | b, (c << _HALF) | d)


def signs_of(bits: HostArray) -> HostArray:
    return 1.0 - 2.0 * (bits & np.uint64(1))


def random_bits(batch: Batch, rows: range, width: int) -> HostArray:
    """64 bits for each of the first `width` draws of the given rows."""
    return _pairs(_row_blocks(batch, rows, range((width + 1) // 2)))[:, :width]


def random_values(batch: Batch, law: Law, rows: range, columns: range) -> HostArray:
    """A window, in float64, of the batch's matrix of independent values."""
    first, skip = divmod(columns.start, law.per_block)
    words = _row_blocks(batch, rows, range(first, -(-columns.stop // law.per_block)))
    if law is Law.SIGN:
        values = signs_of(_interleave(*words))
    elif law is Law.UNIFORM:
        values = ((_pairs(words) >> np.uint64(12)) + 0.5) * 2.0**-52
    else:
        values = _interleave(*_box_muller(*words[:2]), *_box_muller(*words[2:]))
    return values[:, skip : skip + len(columns)]


def _box_muller(a: HostArray, b: HostArray) -> tuple[HostArray, HostArray]:
    radius = np.sqrt(-2.0 * np.log((a + 0.5) * 2.0**-32))
    angle = (b + 0.5) * (2.0 * np.pi * 2.0**-32)
    return radius * np.cos(angle), radius * np.sin(angle)


def random_buckets(batch: Batch, sketch: int, columns: range, nnz: int) -> tuple[HostArray, HostArray]:
    """The rows and signs of the nnz entries in each given column of a sparse sign sketch.

    Entry t falls in the t-th of nnz bands of rows, so that a column's entries never collide.
    """
    first, skip = divmod(columns.start * nnz, 4)
    block = np.arange(first, -(-columns.stop * nnz // 4), dtype=np.uint64)[None]
    words = _interleave(*_blocks(batch, sketch, block >> _HALF, block & _LOW))
    words = words[0, skip : skip + len(columns) * nnz].reshape(-1, nnz)
    bands = np.arange(nnz + 1) * batch.m // nnz
    return bands[:-1] + (((words >> np.uint64(1)).view(np.int64) * np.diff(bands)) >> 31), signs_of(words)


def random_spread(batch: Batch, sketch: int, first_column: int, counts: HostArray) -> tuple[HostArray, HostArray]:
    """The rows and signs, column after column, of a sketch whose consecutive columns have `counts` entries.

    A column's entry t falls in the t-th of as many bands of rows as it has entries. It takes word t of the column's
    own blocks, so a change in one count leaves the other columns as they are.
    """
    sizes = np.repeat(counts, counts).astype(np.int64)
    columns = np.repeat(np.arange(first_column, first_column + len(counts), dtype=np.uint64), counts)
    ranks = np.arange(len(sizes)) - np.repeat(np.cumsum(counts) - counts, counts)
    block = (ranks // 4).astype(np.uint64) | (columns >> _HALF << np.uint64(SPREAD_BLOCK_BITS))
    words = np.choose(ranks % 4, _blocks(batch.on(Stream.SPREAD), sketch, columns & _LOW, block))
    low = ranks * batch.m // sizes
    high = (ranks + 1) * batch.m // sizes
    return low + (((words >> np.uint64(1)).view(np.int64) * (high - low)) >> 31), signs_of(words)
