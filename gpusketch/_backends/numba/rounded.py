"""The Gram matrix of rounded rows, compiled. `_backends/rounding.py` defines it, and names the steps.

A block is read once from memory, while the tiles of the block before it are multiplied.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import float64, int32, uint64

from ..._base.memory import host_memory
from ..._base.threads import thread_count
from ..._base.types import FLOAT32, FLOAT64, HostArray, known_dense
from ..digest import GOLDEN, mixed
from ..numpy_backend import NumpyBackend, aligned_empty, is_plain
from ..protocol import Operand
from ..rounding import (
    BLOCK_ROWS,
    LANES,
    LARGEST_8,
    LARGEST_16,
    LONG_ROW,
    LONGEST_16,
    MOST_LONG_ROWS,
    NOISE_GROUPS,
    PILOT_ROWS,
    SQUARES_RANGE,
    SQUARES_ROUNDING,
    Noise,
    Rounded,
    Rounding,
    least_step,
    stretch_height,
)
from .arguments import frozen, or_empty
from .integer_panel import GROUP, measure_rows, round_rows, survey_row, survey_rows
from .integer_tile import HAS_VNNI, TILE_ROWS, TILE_STRIPS, tile_adder
from .jit import helper, kernel

_CHUNK_BYTES = 400_000  # of the panel, which stay in an L2 cache while every tile's rows pass by
_BAND_COLUMNS = 2048  # Threads that share a sum each round the same block. At this width that adds about 5%.
_THREADED_WORK = 5e7  # multiply-adds; fewer take less time than starting a thread
_LARGEST_FLOAT32 = float(np.finfo(FLOAT32).max)
_MIRROR_TILE = 32
_EXCESS, _SUMS, _TOTAL_NOISE = range(NOISE_GROUPS, NOISE_GROUPS + 3)  # the ledger's rows, after the groups' noise

_mixed = helper(mixed)
_add_wide_tile, _add_tile_of_two, _add_narrow_tile = (tile_adder(min(k, TILE_STRIPS)) for k in (3, 2, 1))


@helper
def _measure(rows: Any, roots: Any, origin: Any, units: Any, numbers: Any, scales: Any, lengths: Any) -> None:
    """The lengths of the first GROUP rows in `numbers`."""
    for r in range(GROUP):
        scales[r] = roots[numbers[r]] if len(roots) else 1.0
    measure_rows(rows, rows.shape[1], origin, numbers, scales, 0, units, lengths)


@kernel
def _limit(lengths: Any) -> float:
    """By counting, which compiles far sooner than a sort, and is needed about once a stretch."""
    median = highest = 0.0
    for k in range(len(lengths)):
        lengths[k] = lengths[k] if lengths[k] <= _LARGEST_FLOAT32 else _LARGEST_FLOAT32
    for length in lengths:
        below = 0
        for k in range(len(lengths)):
            below += lengths[k] < length
        if below <= len(lengths) // 2:
            median = max(median, length)
        if below <= len(lengths) * 99 // 100:
            highest = max(highest, length)
    return min(max(LONG_ROW * median, highest), _LARGEST_FLOAT32)


@kernel
def _pilot(rows: Any, roots: Any, first_row: int, seed: Any, least: float, origin: Any, units: Any) -> float:
    """Fill in `origin` and `units`, and return the limit on a row's squared length."""
    n, d = rows.shape
    picks = np.empty(PILOT_ROWS, np.int64)
    scales = np.empty(PILOT_ROWS, rows.dtype)
    for k in range(PILOT_ROWS):
        picks[k] = _mixed(seed + uint64(first_row + k) * GOLDEN) % uint64(n)
        scales[k] = roots[picks[k]] if len(roots) else 1.0
    sums = np.zeros(d)
    weight = 0.0
    for k in range(PILOT_ROWS):
        row, square = rows[picks[k]], float64(scales[k]) ** 2
        weight += square
        for j in range(d):
            sums[j] += row[j] * square
    for j in range(d):
        origin[j] = sums[j] / max(weight, 2.0**-1022)
        sums[j] = 0
    for k in range(PILOT_ROWS):
        row, scale = rows[picks[k]], scales[k]
        for j in range(d):
            sums[j] += abs((row[j] - origin[j]) * scale)
    for j in range(d):
        units[j] = 1 / (sums[j] / PILOT_ROWS) if sums[j] / PILOT_ROWS > least else 0.0
    lengths = np.empty(PILOT_ROWS, np.float32)
    for k in range(0, PILOT_ROWS, GROUP):
        measure_rows(rows, d, origin, picks, scales, k, units, lengths[k:])
    return _limit(lengths)


@kernel
def _survey(
    rows: Any,
    roots: Any,
    origin: Any,
    units: Any,
    limit: float,
    top: int,
    lengths: Any,
    numbers: Any,
    scales: Any,
    columns: Any,
) -> int:
    """List the block's usual rows in `numbers` and `scales`, survey them into `columns`, and return their count."""
    d, stride = rows.shape[1], columns.shape[1]
    for j in range(stride):
        columns[0, j], columns[1, j], columns[2, j], columns[3, j] = np.inf, -np.inf, 0, 0
    group, group_scales = np.empty(GROUP, np.int64), np.empty(GROUP, rows.dtype)
    found = np.empty(GROUP, np.float32)
    kept = surveyed = 0
    for first in range(0, len(lengths), GROUP):
        count = min(GROUP, len(lengths) - first)
        for r in range(GROUP):
            group[r] = top + first + min(r, count - 1)
        _measure(rows, roots, origin, units, group, group_scales, found)
        for r in range(count):
            lengths[first + r] = found[r]
            numbers[kept], scales[kept] = group[r], group_scales[r]
            kept += found[r] <= limit
        if kept - surveyed >= GROUP:  # They are still in the L1 cache.
            survey_rows(rows, d, origin, numbers, scales, surveyed, columns, stride)
            surveyed += GROUP
    for k in range(surveyed, kept):
        survey_row(rows, d, origin, numbers, scales, k, columns, stride)
    return kept


@kernel
def _set_levels(levels: Any, columns: Any, d: int, count: int, bits: int, is_weighted: bool, least: float) -> None:
    for j in range(d):
        low, high = columns[0, j], columns[1, j]
        middle = (float64(low) + high) / 2 if bits == 8 else float64(columns[2, j]) / count
        levels[0, j] = 0.0 if is_weighted else middle
        centre = levels[0, j]
        peak = float64(max(high - centre, centre - low))
        if bits == 8:
            step = peak / LARGEST_8
        else:
            squares = float64(columns[3, j]) * (1 + SQUARES_ROUNDING) - count * float64(centre) ** 2
            length = peak * math.sqrt(count)
            if peak > 1 / SQUARES_RANGE and max(high, -low) < SQUARES_RANGE and squares >= 0:
                length = min(math.sqrt(squares), length)
            step = max(length / LONGEST_16, peak / LARGEST_16)
        levels[1, j] = 1 / max(step, least)


@kernel
def _multiply(
    out: Any,
    before: Any,
    panel: Any,
    terms: Any,
    d: int,
    count: int,
    band: int,
    bands: int,
    rows: Any,
    ahead: int,
    last: int,
) -> None:
    """Add this band's tiles of the upper triangle, and meanwhile prefetch the flat rows[ahead:last]."""
    strips = len(panel)
    depth = (count * panel.itemsize + 3) // 4
    sizes = out.shape[1], panel.shape[1] * panel.itemsize // 4, depth
    chunk = max(_CHUNK_BYTES // (4 * sizes[1]) // TILE_STRIPS, 1) * TILE_STRIPS
    # Spread over all the tiles, the reads never wait for memory.
    steps = depth * (d * d // (2 * TILE_ROWS * TILE_STRIPS * LANES * bands) + 1)
    pace = (last - ahead) // steps + 1
    for start in range(0, strips, chunk):
        stop = min(start + chunk, strips)
        for i in range(0, min(stop * LANES, d), TILE_ROWS):
            strip = max(start, i // LANES) if i // LANES % bands == band else stop
            while strip < stop:
                left, j = stop - strip, strip * LANES
                now = pace if ahead < last else 0
                if TILE_STRIPS == 3 and left >= 3 and left != 4:
                    _add_wide_tile(out, before, panel, terms, sizes, i, j, rows, ahead, now)
                    strip += 3
                elif TILE_STRIPS == 3 and left >= 2:
                    _add_tile_of_two(out, before, panel, terms, sizes, i, j, rows, ahead, now)
                    strip += 2
                else:
                    _add_narrow_tile(out, before, panel, terms, sizes, i, j, rows, ahead, now)
                    strip += 1
                ahead += now * depth


@kernel
def _add_stretch(
    out: Any,
    before: Any,
    ledger: Any,
    is_long: Any,
    panel: Any,
    rows: Any,
    roots: Any,
    mean: Any,
    keys: Any,
    settings: Any,
) -> None:
    """out = before + the Gram matrix of these rows, but for those that it marks in `is_long`."""
    first_row, band, bands, following, row_seed, pilot_seed, least = settings
    n, d = rows.shape
    stride = out.shape[1]
    origin, units = np.zeros(stride, rows.dtype), np.zeros(stride, rows.dtype)
    columns, levels = np.empty((4, stride), rows.dtype), np.zeros((2, stride), rows.dtype)
    tallies, terms = np.empty((3, stride), np.float32), np.zeros((4, stride))
    numbers, draws = np.empty(BLOCK_ROWS + GROUP, np.int64), np.zeros(BLOCK_ROWS + GROUP, np.int32)
    scales, alive = np.empty(BLOCK_ROWS + GROUP, rows.dtype), np.empty(BLOCK_ROWS + GROUP, rows.dtype)
    all_lengths = np.empty(BLOCK_ROWS, np.float32)

    limit = _pilot(rows, roots, first_row, pilot_seed, least, origin, units)
    for top in range(0, n, BLOCK_ROWS):
        lengths = all_lengths[: min(BLOCK_ROWS, n - top)]
        count = _survey(rows, roots, origin, units, limit, top, lengths, numbers, scales, columns)
        if len(lengths) - count > MOST_LONG_ROWS * BLOCK_ROWS:
            limit = _limit(lengths)
            count = _survey(rows, roots, origin, units, limit, top, lengths, numbers, scales, columns)
        for i in range(len(lengths)):
            is_long[top + i] = not lengths[i] <= limit

        weight = 0.0
        for k in range(count):
            draws[k] = int32(_mixed(row_seed + uint64(first_row + numbers[k]) * GOLDEN))
            alive[k] = 1
            weight += float64(scales[k]) ** 2
        for k in range(count, count + GROUP):
            numbers[k], scales[k], alive[k] = numbers[0], 0, 0
        for j in range(stride):
            tallies[0, j] = tallies[1, j] = tallies[2, j] = 0
        _set_levels(levels, columns, d, count, 8 * panel.itemsize, len(roots) > 0, least)
        sizes = stride, panel.shape[1] * panel.itemsize // 4
        for k in range(0, count, GROUP):
            round_rows(rows, d, origin, numbers, scales, k, alive, draws, keys, levels, tallies, panel, sizes)

        group = (first_row + top) // BLOCK_ROWS % NOISE_GROUPS
        for j in range(d):
            step = 1 / float64(levels[1, j]) if count else 0.0
            level = origin[j] - mean[j] + levels[0, j] if count else 0.0
            half = step * tallies[0, j] + weight / 2 * level
            terms[0, j], terms[1, j], terms[2, j] = step, level, half
            terms[3, j] = tallies[2, j]
            variance = step * step * min(math.sqrt(tallies[1, j]), 0.25)
            ledger[group, j] = max(ledger[group, j], variance)
            ledger[_EXCESS, j] += step * step * tallies[1, j]
            ledger[_SUMS, j] += half + weight / 2 * level
            ledger[_TOTAL_NOISE, j] += count * variance
        ahead, last = (top + BLOCK_ROWS) * d, min(top + 2 * BLOCK_ROWS, n + following) * d
        _multiply(out, out if top else before, panel, terms, d, count, band, bands, rows, ahead, max(ahead, last))


@kernel
def _add_symmetric(out: Any, triangle: Any, first: int, stop: int) -> None:
    """Add those rows of the triangle to `out`, and copy them to its lower triangle."""
    d = len(out)
    for top in range(first, stop, _MIRROR_TILE):
        bottom = min(top + _MIRROR_TILE, stop)
        for i in range(top, bottom):
            target, source = out[i, i:], triangle[i, i:d]
            for j in range(d - i):
                target[j] += source[j]
        for j in range(top, d):
            for i in range(top, min(bottom, j)):
                out[uint64(j), uint64(i)] = out[uint64(i), uint64(j)]


def add_triangles(backend: NumpyBackend, out: HostArray, triangles: Sequence[HostArray]) -> None:
    def work(span: range) -> None:
        for triangle in triangles:
            _add_symmetric(out, triangle, span.start, span.stop)

    backend.run(work, range(len(out)), len(out) if len(out) <= 1024 else 4 * _MIRROR_TILE, id)


def rounded_gram(backend: NumpyBackend, operand: Operand, request: Rounding) -> Rounded:
    """Each *lane* adds consecutive stretches to a triangle of its own. Several *bands* of threads may share one."""
    n, d = operand.n, operand.d
    dither, earlier = request.dither, request.earlier
    strips = -(-d // LANES)
    # The paddings keep rows, and strips, out of each other's cache sets.
    shape = strips * LANES, strips * LANES + 8
    stretch = stretch_height(operand.data, operand.dtype)
    stretches = -(-n // stretch)
    threads = thread_count() if n * d * d > 2 * _THREADED_WORK else 1
    most_lanes = host_memory() // (128 * d * d)
    lanes = max(min(threads // max(d // _BAND_COLUMNS, 1), stretches, most_lanes), 1)
    bands = threads // lanes

    befores = [earlier[k] if k < len(earlier) else _aligned_zeros(shape) for k in range(lanes)]
    outs = [
        x if request.in_place or k >= len(earlier) else aligned_empty(shape, FLOAT64) for k, x in enumerate(befores)
    ]
    ledgers = np.zeros((lanes * bands, _TOTAL_NOISE + 1, d))
    is_long = np.empty(n, bool)
    keys = dither.column_keys(shape[1])
    seeds = dither.seed(0), dither.seed(2)
    is_in_place = is_plain(operand.data, operand.dtype)
    width = np.dtype(np.int8 if request.bits == 8 and HAS_VNNI else np.int16)

    def work(tasks: range) -> None:
        band, lane = divmod(tasks.start, lanes)
        panel = aligned_empty((strips, BLOCK_ROWS * LANES + 192 // width.itemsize), width)
        before = befores[lane]
        for top in range(stretch * (stretches * lane // lanes), stretch * (stretches * (lane + 1) // lanes), stretch):
            span = range(top, min(top + stretch, n))
            rows = frozen(known_dense(backend.block(operand.data, span, operand.dtype)))
            following = n - span.stop if is_in_place else 0
            settings = operand.offset + top, band, bands, following, *seeds, least_step(operand.dtype)
            roots = or_empty(operand.weights_in(span))
            _add_stretch(
                outs[lane],
                before,
                ledgers[tasks.start],
                is_long[top:],
                panel,
                rows,
                roots,
                request.mean,
                keys,
                settings,
            )
            before = outs[lane]

    backend.run(work, range(lanes * bands), 1, id)
    excess, sums, total = ledgers[:lanes, NOISE_GROUPS:].sum(axis=0)
    noise = Noise(ledgers[:lanes, :NOISE_GROUPS].max(axis=0), total)
    return Rounded((*outs, *earlier[lanes:]), excess, sums, noise, operand.offset + np.flatnonzero(is_long))


def _aligned_zeros(shape: tuple[int, int]) -> HostArray:
    """Only the pages that are written to cost anything."""
    raw = np.zeros(math.prod(shape) + 8)
    skip = -raw.ctypes.data % 64 // 8
    return raw[skip : skip + math.prod(shape)].reshape(shape)
