"""Single reads of a dense block: its copy in C order, its column sums, and its non-zeros."""

from typing import Any

import numpy as np
from numba import float64, uint64

from .jit import kernel, reordering_kernel
from .simd import lowest_bit, nonzero_bits, prefetch, transpose_tile
from .stream import ONE

_AHEAD_BYTES = 4096  # a hardware prefetcher stops at the end of a page

_PREFETCHED_ENTRIES = 512  # at a time


@kernel
def copy_columns(out: Any, block: Any) -> None:
    """out[:] = a block whose columns are contiguous, by tiles of 8×8."""
    n, d = out.shape
    pitch = block.strides[1] // block.itemsize
    tall = n - n % 8
    wide = d - d % 8
    for left in range(0, wide, 8):
        for top in range(0, tall, 8):
            for j in range(left + 8, left + 16):
                prefetch(block, j * pitch + top)
            transpose_tile(out, top * d + left, d, block, left * pitch + top, pitch)
    for i in range(n):
        for j in range(wide if i < tall else 0, d):
            out[i, j] = block[i, j]


@kernel
def column_sums(flat: Any, shift: Any, root_weights: Any) -> Any:
    """Σ w·x and Σ w·x² down each column, where x is an entry less its column's shift."""
    d = len(shift)
    sums = np.zeros(d)
    squares = np.zeros(d)
    half = (len(flat) // d + 1) // 2
    # Two rows go at a time, from far apart, because two streams from memory keep more loads in flight than one.
    for i in range(half):
        paired = (i + half) * d < len(flat)
        other = i + half * paired
        roots = (root_weights[i], root_weights[other] * paired) if len(root_weights) else (1.0, 1.0 * paired)
        for j in range(0, d, 256 // flat.itemsize):
            prefetch(flat, i * d + j + _AHEAD_BYTES // flat.itemsize)
            prefetch(flat, other * d + j + _AHEAD_BYTES // flat.itemsize)
        for j in range(d):
            x = roots[0] * (float64(flat[uint64(i * d + j)]) - shift[j])
            y = roots[1] * (float64(flat[uint64(other * d + j)]) - shift[j])
            sums[j] += roots[0] * x + roots[1] * y
            squares[j] += x * x + y * y
    return sums, squares


@reordering_kernel
def sum_of_squares(flat: Any, d: int, root_weights: Any) -> float:
    """Σ w·x² over all entries."""
    total = 0.0
    length = d if len(root_weights) else _PREFETCHED_ENTRIES
    for i in range(-(-len(flat) // length)):
        part = flat[i * length : (i + 1) * length]
        root = root_weights[i] if len(root_weights) else 1.0
        for j in range(0, len(part), 64 // flat.itemsize):
            prefetch(part, j + _AHEAD_BYTES // flat.itemsize)
        for j in range(len(part)):
            x = root * part[j]
            total += x * x
    return total


@kernel
def find_nonzeros(values: Any, places: Any, counts: Any, flat: Any) -> int:
    """List the non-zeros of len(counts) equally long lines, and return their number. There must be room for all."""
    length = len(flat) // len(counts)
    found = 0
    for line in range(len(counts)):
        before, start = found, line * length
        for first in range(0, length, 64):
            at = start + first
            for k in range(0, 64, 64 // flat.itemsize):
                prefetch(flat, at + k + _AHEAD_BYTES // flat.itemsize)
            bits = uint64(0)
            if at + 64 <= len(flat):
                bits = nonzero_bits(flat, at)
            else:
                for k in range(len(flat) - at):
                    bits |= uint64(flat[at + k] != 0) << uint64(k)
            if length - first < 64:  # the rest belongs to the next line
                bits &= (ONE << uint64(length - first)) - ONE
            while bits:
                place = first + lowest_bit(bits)
                values[uint64(found)], places[uint64(found)] = flat[uint64(start + place)], place
                found += 1
                bits &= bits - ONE
        counts[line] = found - before
    return found
