"""Passes that take new rows into an estimate's whitened coordinates."""

from ..._base.types import FLOAT64, Array, DType
from ..._data.rows import Rows

# Where a squared distance is a smaller share than this of the squares that it is the difference of, it has lost digits.
_CANCELLED = 1e-4


def whitened_of(rows: Rows[object], root: Array, factor: float, product_dtype: DType, dtype: DType) -> Array:
    backend = rows.backend
    right = backend.asarray(root, product_dtype)
    out = backend.xp.empty((rows.n, root.shape[1]), dtype)

    def work(span: range) -> None:
        out[span.start : span.stop] = rows.times(span, right) * factor

    backend.run(work, range(rows.n), rows.block_rows(root.shape[1]))
    return out


def distances_of(rows: Rows[object], root: Array, means: Array, factor: float) -> Array:
    """factor·‖(row - mean)·root‖² for each row and mean, from one product with the root."""
    backend, xp = rows.backend, rows.backend.xp
    right = backend.asarray(root, FLOAT64)
    out = xp.empty((rows.n, len(means)))
    centres = backend.matmul(backend.asarray(means, FLOAT64), right)
    centre_squares = backend.squared_norms(centres)

    def work(span: range) -> None:
        points = rows.times(span, right)
        squares = backend.squared_norms(points)[:, None] + centre_squares
        distances = squares - 2 * backend.matmul(points, centres.T)
        near, own = xp.nonzero(distances < _CANCELLED * squares)
        for at in range(0, len(near), len(span)):
            some = near[at : at + len(span)]
            their = own[at : at + len(span)]
            distances[some, their] = backend.squared_norms(points[some] - centres[their])
        out[span.start : span.stop] = factor * distances

    backend.run(work, range(rows.n), rows.block_rows(max(root.shape[1], len(means))))
    return out
