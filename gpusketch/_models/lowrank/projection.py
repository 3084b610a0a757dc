"""X·Sᵀ, as the sketch S·Xᵀ of one tile of X after another. Column j of S is drawn when column j of X is read."""

from ..._base.device import is_sparse
from ..._base.types import Array
from ..._data.inputs import Labels
from ..._data.passes import require_finite
from ..._data.rows import Rows
from ..._sketch.families.base import Family, Source
from ..._sketch.families.hashed import CountSketch, SparseSign

_LEAST_TILE_WIDTH, _MOST_TILE_WIDTH = 2**15, 2**20  # columns: enough to hide Python's overhead, and some MB
_WIDTH_PER_OUTPUT = 32  # a tile this many times wider than its result repays adding that to the sum
# Every tile draws its part of S again. These many rows repay the draws.
_ROWS_FOR_SPARSE_DRAWS, _ROWS_FOR_DENSE_DRAWS = 64, 1024
_SPARSE_RESULT_ENTRIES = 2**21  # sparse rows are little work each, so a tile takes as many as this allows


def projection_of(rows: Rows[object], family: Family, k: int, key: int, labels: Labels) -> Array:
    backend = rows.backend
    out = backend.xp.empty((rows.n, k), rows.dtype)
    # The width does not depend on the number of rows, so a row's sums are added in one order in every batch.
    width = _MOST_TILE_WIDTH if rows.sparse else min(max(_WIDTH_PER_OUTPUT * k, _LEAST_TILE_WIDTH), _MOST_TILE_WIDTH)

    def project_rows(span: range) -> None:
        def sketch_tile(columns: range) -> Array:
            data = backend.transposed(rows.data, span, columns, rows.dtype)
            if is_sparse(data) and not data.nnz:
                return backend.xp.zeros((k, len(span)), rows.dtype)
            tile = Rows(data, rows.dtype, offset=columns.start, backend=backend, facts=None)
            return Source(family, tile, key).sketches(k, range(1))[0]

        total = backend.sum(sketch_tile, range(rows.d), width)
        if not bool(backend.xp.isfinite(total).all()):
            require_finite(rows, labels)
            raise ValueError(f"the projection overflows {rows.dtype}; rescale {labels.name}, or convert it to float64")
        out[span.start : span.stop] = total.T

    backend.run(project_rows, range(rows.n), _tile_height(rows, family, k, min(width, rows.d)))
    return out


def _tile_height(rows: Rows[object], family: Family, k: int, width: int) -> int:
    least = _ROWS_FOR_SPARSE_DRAWS if isinstance(family, CountSketch | SparseSign) else _ROWS_FOR_DENSE_DRAWS
    if rows.sparse:
        return max(least, _SPARSE_RESULT_ENTRIES // k)
    return max(least, rows.backend.block_bytes // (rows.dtype.itemsize * (k + width)))
