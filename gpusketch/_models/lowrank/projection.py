"""X·Sᵀ, as the sketch S·Xᵀ of one tile of X after another. Column j of S is drawn when column j of X is read."""

from typing import Any, cast

from ..._base.device import is_sparse, to_host
from ..._base.random import Batch
from ..._base.types import Array, known_sparse
from ..._data.inputs import Labels
from ..._data.passes import require_finite
from ..._data.rows import Rows
from ..._sketch.families.base import Family, Source
from ..._sketch.families.dense import dense_columns
from ..._sketch.families.hashed import CountSketch, SparseSign, hashed_columns

_LEAST_TILE_WIDTH, _MOST_TILE_WIDTH = 2**15, 2**20  # columns: enough to hide Python's overhead, and some MB
_WIDTH_PER_OUTPUT = 32  # a tile this many times wider than its result repays adding that to the sum
# Every tile draws its part of S again. These many rows repay the draws.
_ROWS_FOR_SPARSE_DRAWS, _ROWS_FOR_DENSE_DRAWS = 64, 1024
_SPARSE_RESULT_ENTRIES = 2**21  # sparse rows are little work each, so a tile takes as many as this allows

_DENSE_TILE_ENTRIES = 2**23  # of S, which then takes 64 MB at most

_SHORT_RESULT, _SMALL_SKETCH_ENTRIES = 128, 2**18  # A sparse S within both is quicker as a dense one, in cache.


def projection_of(rows: Rows[object], family: Family, k: int, key: int, labels: Labels, first_column: int = 0) -> Array:
    """`first_column` is where these columns start among all that S has."""
    is_small = k <= _SHORT_RESULT and k * rows.d <= _SMALL_SKETCH_ENTRIES
    if rows.sparse and (is_small or not isinstance(family, CountSketch | SparseSign)):
        return _finite(_by_dense_tiles(rows, family, k, key, first_column), rows, labels)
    backend = rows.backend
    out = backend.xp.empty((rows.n, k), rows.dtype)
    # The width does not depend on the number of rows, so a row's sums are added in one order in every batch.
    width = _MOST_TILE_WIDTH if rows.sparse else min(max(_WIDTH_PER_OUTPUT * k, _LEAST_TILE_WIDTH), _MOST_TILE_WIDTH)

    def project_rows(span: range) -> None:
        def sketch_tile(columns: range) -> Array:
            data = backend.transposed(rows.data, span, columns, rows.dtype)
            if is_sparse(data) and not data.nnz:
                return backend.xp.zeros((k, len(span)), rows.dtype)
            tile = Rows(data, rows.dtype, offset=first_column + columns.start, backend=backend, facts=None)
            return Source(family, tile, key).sketches(k, range(1))[0]

        out[span.start : span.stop] = _finite(backend.sum(sketch_tile, range(rows.d), width), rows, labels).T

    backend.run(project_rows, range(rows.n), _tile_height(rows, family, k, min(width, rows.d)))
    return out


def _finite(projected: Array, rows: Rows[object], labels: Labels) -> Array:
    if not bool(rows.backend.xp.isfinite(projected).all()):
        require_finite(rows, labels)
        raise ValueError(f"the projection overflows {rows.dtype}; rescale {labels.name}, or convert it to float64")
    return projected


def _by_dense_tiles(rows: Rows[object], family: Family, k: int, key: int, first_column: int) -> Array:
    """Sparse rows are less work than the draws of a dense S, so all of them meet each tile of it."""
    backend, dtype = rows.backend, rows.dtype
    out = backend.xp.zeros((rows.n, k), dtype)
    columns_of = hashed_columns if isinstance(family, CountSketch | SparseSign) else dense_columns
    width = max(_DENSE_TILE_ENTRIES // k, 1)
    by_columns = cast(Any, to_host(rows.data)).tocsc() if width < rows.d else None

    def add_tile(columns: range) -> None:
        data = rows.data if by_columns is None else by_columns[:, columns.start : columns.stop].tocsr()
        if not known_sparse(data).nnz:
            return
        data = backend.adopt(data, dtype)
        tile = backend.xp.empty((len(columns), k), dtype)

        def draw(some: range) -> None:
            own = range(first_column + columns.start + some.start, first_column + columns.start + some.stop)
            tile[some.start : some.stop] = columns_of(family, backend, Batch(key, k), own, dtype).T

        def multiply(span: range) -> None:
            out[span.start : span.stop] += backend.matmul(backend.block(data, span, dtype), tile)

        step = max(backend.block_bytes // (8 * k), 1)
        backend.run(draw, range(len(columns)), step)
        backend.run(multiply, range(rows.n), step)

    for start in range(0, rows.d, width):
        add_tile(range(start, min(start + width, rows.d)))
    return out


def _tile_height(rows: Rows[object], family: Family, k: int, width: int) -> int:
    least = _ROWS_FOR_SPARSE_DRAWS if isinstance(family, CountSketch | SparseSign) else _ROWS_FOR_DENSE_DRAWS
    if rows.sparse:
        return max(least, _SPARSE_RESULT_ENTRIES // k)
    return max(least, rows.backend.block_bytes // (rows.dtype.itemsize * (k + width)))
