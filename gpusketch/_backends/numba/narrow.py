"""The Gram matrix of a narrow matrix, and its digest, from one read. BLAS is far from its full speed on few columns.

A run of rows is packed, column by column, into a panel that stays in cache. The digest and the inner products then
both run along the columns, in whole vectors, whatever d is and however A is laid out.
"""

from typing import Any

import numpy as np
from numba import uint64

from ..._base.types import DType, HostArray
from ..numpy_backend import aligned_empty
from .column_tile import TILE_HEIGHT, TILE_WIDTH, add_tile
from .jit import helper, kernel
from .simd import LINE_BYTES, transpose_tile
from .survey import digest_term, row_digest

_RUN_BYTES = 2048  # of each column: adding up a tile's lanes then takes about a twentieth of the time
LONGEST_SUM = _RUN_BYTES // 32 + 4  # terms: those of one lane of a 32-byte vector, and the levels that add up the lanes


def empty_panel(d: int, dtype: DType) -> HostArray:
    """Tiles may overhang the last column. One more cache line keeps the columns out of each other's cache sets."""
    panel = aligned_empty((d + 8, (_RUN_BYTES + LINE_BYTES) // dtype.itemsize), dtype)
    panel[:] = 0
    return panel


@helper
def _pack_columns(panel: Any, block: Any, top: int, count: int) -> None:
    for j in range(block.shape[1]):
        column = np.ascontiguousarray(block[top : top + count, j])
        for i in range(count):
            panel[j, i] = column[i]


@helper
def _pack_rows(panel: Any, block: Any, top: int, count: int) -> None:
    n, d = block.shape
    pitch = panel.shape[1]
    # A tile of 8×8 reads past the end of a row, so the block's last rows go by themselves.
    tiled = max(min(count, n - top - 8), 0) // 8 * 8
    for i in range(0, tiled, 8):
        for j in range(0, d, 8):
            transpose_tile(panel, j * pitch + i, pitch, block, (top + i) * d + j, d)
    for i in range(tiled, count):
        for j in range(d):
            panel[j, i] = block[top + i, j]


@helper
def _panel_digest(panel: Any, count: int, keys: Any, first_row: int, terms: Any) -> Any:
    terms[:] = 0
    for j in range(len(keys)):
        key = keys[j]
        for i in range(count):
            terms[i] += digest_term(panel[j, i], key)
    digest = uint64(0)
    for i in range(count):
        digest += row_digest(terms[i], first_row + i)
    return digest


@kernel
def narrow_gram(panel: Any, block: Any, keys: Any, first_row: int) -> Any:
    """For a block in C order, or with contiguous columns. Without keys, the digest is 0.

    The products are in the panel's dtype, and the sums of the runs are added in float64.
    """
    n, d = block.shape
    by_columns = block.strides[0] == block.itemsize < block.strides[1]
    line = LINE_BYTES // panel.itemsize
    run = _RUN_BYTES // panel.itemsize
    upper = np.zeros((d + TILE_HEIGHT, d + TILE_WIDTH))
    terms = np.empty(run, np.uint64)
    digest = uint64(0)
    for top in range(0, n, run):
        count = min(run, n - top)
        if by_columns:
            _pack_columns(panel, block, top, count)
        else:
            _pack_rows(panel, block, top, count)
        if len(keys):
            digest += _panel_digest(panel, count, keys, first_row + top, terms)
        length = (count + line - 1) // line * line
        panel[:, count:length] = 0

        # The next run lies in d pieces, of which each tile prefetches one.
        ahead = top + run if by_columns else (top + run) * d
        stride = block.strides[1] // block.itemsize if by_columns else run
        piece = 0
        for i in range(0, d, TILE_HEIGHT):
            for j in range(i, d, TILE_WIDTH):
                add_tile(upper, panel, i, j, length, block, ahead + min(piece, d - 1) * stride)
                piece += 1

    gram = np.empty((d, d))
    for i in range(d):
        for j in range(i, d):
            gram[i, j] = gram[j, i] = upper[i, j]
    return gram, digest


@kernel
def narrow_grams(out: Any, panel: Any, stack: Any) -> None:
    no_keys = np.empty(0, np.uint64)
    for k in range(len(stack)):
        gram = narrow_gram(panel, stack[k], no_keys, 0)[0]
        for i in range(len(gram)):
            for j in range(len(gram)):
                out[k, i, j] = gram[i, j]


@kernel
def tiny_grams(out: Any, stack: Any) -> None:
    count, n, d = stack.shape
    for k in range(uint64(count)):
        for i in range(uint64(d)):
            for j in range(i, uint64(d)):
                total = 0.0
                for row in range(uint64(n)):
                    total += np.float64(stack[k, row, i]) * stack[k, row, j]
                out[k, i, j] = out[k, j, i] = total
