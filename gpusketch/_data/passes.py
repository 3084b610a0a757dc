"""Passes over the rows of one part."""

from dataclasses import replace

import numpy as np

from .._base.device import on_device, to_host
from .._base.errors import NotFiniteError
from .._base.threads import even_share
from .._base.types import FLOAT64, Array, DType, HostArray, known_dense, known_sparse
from .inputs import Labels, describe_non_finite
from .rows import Rows, RowSet, Targets

_ONE_TASK_ENTRIES = 2**16  # a product with fewer takes less time than starting a thread


def _own_rows(rows: Rows[object], numbers: HostArray) -> Array:
    places = numbers[(numbers >= rows.offset) & (numbers < rows.offset + rows.n), None] - rows.offset
    if not len(places):
        return np.empty((0, rows.d), rows.dtype)
    return rows.mixed(rows.backend.combine, places.astype(np.int32), rows.backend.xp.ones(places.shape))


def rows_at(rows: RowSet[object], numbers: HostArray) -> Array:
    """The weighted rows with these rising numbers, dense."""
    parts = rows.each(_own_rows, numbers)
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def squared_norms_of(rows: Rows[object], basis: Array, dtype: DType) -> Array:
    """The squared norm of each row of A·basis, with the product taken in `dtype`."""
    backend = rows.backend
    right = backend.asarray(basis, dtype)
    norms = backend.xp.empty(rows.n, FLOAT64)

    def work(span: range) -> None:
        norms[span.start : span.stop] = backend.squared_norms(rows.times(span, right))

    backend.run(work, range(rows.n), rows.block_rows(basis.shape[1]))
    return norms


def quadratic_forms_of(rows: Rows[object], form: Array) -> Array:
    """aᵀ·form·a for each weighted row of a sparse matrix. It squares the rounding that `squared_norms_of` has."""
    backend = rows.backend
    square = backend.asarray(form)
    values = backend.xp.empty(rows.n, FLOAT64)
    pull = None if rows.gap is None else backend.matmul(square, rows.gap)

    def work(span: range) -> None:
        block = known_sparse(rows.block(span, FLOAT64))
        weights = rows.weights_in(span)
        found = backend.quadratic_forms(block, square)
        if pull is not None:
            found += (pull * rows.gap).sum() - 2 * (block @ pull)
        values[span.start : span.stop] = backend.xp.maximum(
            found if weights is None else found * weights * weights, 0.0
        )

    backend.run(work, range(rows.n), rows.block_rows())
    return values


def product_rows(rows: Rows[object], columns: int) -> int:
    """How many rows to take at a time for a product with Aᵀ, whose result is as large for a few rows as for all."""
    return max(
        rows.block_rows(columns),
        min(int((64 if rows.sparse else 16 * columns) * rows.d / max(rows.width, 1)), 2**22 // columns),
    )


def _thin_product_rows(rows: Rows[object], columns: int) -> int:
    """A dense block stays in cache."""
    if rows.n * rows.width < _ONE_TASK_ENTRIES:
        return rows.n
    most = product_rows(rows, columns)
    if not rows.sparse:
        most = min(most, max(rows.block_rows(), 4 * columns))
    return even_share(rows.n, rows.n / most)


def product_of(rows: Rows[object], right: Array) -> Array:
    """A·right, in the dtype of `right`."""
    backend = rows.backend
    placed = backend.asarray(right)
    out = backend.xp.empty((rows.n, right.shape[1]), right.dtype)

    def work(span: range) -> None:
        out[span.start : span.stop] = rows.times(span, placed)

    backend.run(work, range(rows.n), _thin_product_rows(rows, right.shape[1]))
    return out


def transposed_product_of(rows: Rows[object], left: Array) -> Array:
    """Aᵀ·left."""
    placed = rows.backend.asarray(left)

    def work(span: range) -> Array:
        return rows.transposed_times(span, placed[span.start : span.stop])

    return rows.backend.sum(work, range(rows.n), _thin_product_rows(rows, left.shape[1]))


def gram_times(rows: Rows[object], right: Array) -> Array:
    """AᵀA·right in float64, from products in the dtype of `right`. It comes out on the side where `right` is."""
    placed = rows.backend.asarray(right)

    def work(span: range) -> Array:
        part = rows
        if not rows.sparse and rows.stored is rows:  # a block is converted or centred once, for both products
            block = rows.block(span, right.dtype)
            part = Rows(block, right.dtype, rows.weights_in(span), backend=rows.backend, facts=None)
            span = range(len(span))
            if (fused := rows.backend.fused_gram_times(part, placed)) is not None:
                return fused
        return part.transposed_times(span, part.times(span, placed)).astype(FLOAT64, copy=False)

    image = rows.backend.fused_gram_times(rows, placed) if rows.is_plain else None
    if image is None:
        image = rows.backend.sum(work, range(rows.n), _thin_product_rows(rows, right.shape[1]))
    return image if on_device(right) else to_host(image)


def column_squares_of(rows: Rows[object]) -> Array:
    """The diagonal of the Gram matrix, in float64, on the rows' algebra."""
    backend = rows.backend

    def work(span: range) -> Array:
        roots = rows.weights_in(span)
        if not rows.sparse:
            return backend.dense_column_sums(known_dense(rows.block(span, rows.dtype)), None, roots)[1]
        sums = backend.column_sums(known_sparse(rows.block(span, FLOAT64)), roots)
        if rows.gap is None:
            return sums[1]
        return sums[1] + rows.gap * (rows.gap * (len(span) if roots is None else (roots * roots).sum()) - 2 * sums[0])

    return rows.algebra.put(backend.sum(work, range(rows.n), product_rows(rows, 1)))


def squared_length_of(rows: Rows[object]) -> float:
    """The trace of the Gram matrix."""
    with np.errstate(over="ignore"):
        return float(to_host(column_squares_of(rows).sum()))


def column_peaks_of(rows: Rows[object]) -> HostArray:
    peaks: list[HostArray] = [np.zeros(rows.d)]

    def keep_larger(part: Array) -> None:
        peaks[0] = np.maximum(peaks[0], to_host(part))

    size = rows.block_rows(rows.d)
    rows.backend.run(lambda span: abs(rows.dense_block(span, FLOAT64)).max(axis=0), range(rows.n), size, keep_larger)
    return peaks[0]


def require_finite(rows: Rows[object], labels: Labels) -> None:
    """Raise for the first NaN or infinity."""
    xp = rows.backend.xp
    rows = replace(rows, shift=None, rest=None)
    # A product is the fastest pass there is. The small factor keeps finite rows from overflowing.
    probe = rows.backend.asarray(np.full(rows.d, 0.5 / rows.d), rows.dtype)

    def work(span: range) -> None:
        finite = xp.isfinite(rows.backend.matmul(rows.block(span, rows.dtype), probe))
        if bool(finite.all()):
            return
        row = span.start + int(finite.argmin())
        values = to_host(replace(rows, root_weights=None).dense_block(range(row, row + 1), rows.dtype))[0]
        column = int(np.isfinite(values).argmin())
        raise NotFiniteError(
            f"{labels.name} holds {describe_non_finite(values[column])} in row {rows.offset + row}, "
            f"column {labels.column(column)!r}; replace it or drop the row"
        )

    rows.backend.run(work, range(rows.n), rows.block_rows() * 4)


def weighted_targets(rows: Rows[Targets], span: range) -> Array:
    targets = rows.facts.values[span.start : span.stop]
    roots = rows.weights_in(span)
    return targets if roots is None else targets * roots[:, None]
