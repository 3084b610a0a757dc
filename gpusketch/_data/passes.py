"""Passes over the rows of one part, and samples of them."""

from dataclasses import replace
from typing import SupportsFloat

import numpy as np

from .._base.device import later, on_device, to_host
from .._base.errors import NotFiniteError
from .._base.random import Batch, Law, Stream, random_values
from .._base.threads import even_share
from .._base.types import FLOAT64, Array, DType, HostArray, Scalar, known_dense, known_sparse
from .inputs import Labels, describe_non_finite
from .rows import Rows, RowSet, Targets

ONE_TASK_ENTRIES = 2**18  # a product with fewer takes less time than starting a thread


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
    if rows.n * rows.width < ONE_TASK_ENTRIES:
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
    if rows.n < rows.d and rows.is_read_in_place(left.dtype):  # Each block of rows would give a result this large.
        return rows.backend.matmul(placed.T, known_dense(rows.data)).T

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

    def work(span: range) -> Scalar:
        return rows.backend.squared_length(known_dense(rows.block(span, rows.dtype)), rows.weights_in(span))

    with np.errstate(over="ignore"):
        if rows.sparse:
            return float(to_host(column_squares_of(rows).sum()))
        size = product_rows(rows, 1) * (8 if rows.is_read_in_place(rows.dtype) and not on_device(rows.data) else 1)
        return float(to_host(rows.backend.sum(work, range(rows.n), size)))


def column_peaks_of(rows: Rows[object]) -> HostArray:
    peaks: list[HostArray] = [np.zeros(rows.d)]

    def keep_larger(part: Array) -> None:
        peaks[0] = np.maximum(peaks[0], to_host(part))

    def of_dense(span: range) -> Array:
        return abs(rows.dense_block(span, FLOAT64)).max(axis=0)

    def of_sparse(span: range) -> HostArray:
        block, roots = known_sparse(to_host(rows.block(span, FLOAT64))), to_host(rows.weights_in(span))
        sizes = np.abs(block.data) * (1.0 if roots is None else np.repeat(roots, np.diff(block.indptr)))
        np.maximum.at(found := np.zeros(rows.d), block.indices, sizes)
        return found

    if rows.sparse and rows.gap is None:
        rows.backend.run(of_sparse, range(rows.n), product_rows(rows, 1), keep_larger)
    else:
        rows.backend.run(of_dense, range(rows.n), rows.block_rows(rows.d), keep_larger)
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


_SAMPLE_ROWS = 1024  # they meet a level that 1 row in 200 has, 99 times in 100
_NO_ROW = 1e-30  # a probability that stands for a row of zeros, and is still within float32's range


def stratified(n: int, count: int, key: int) -> HostArray:
    """One row number from each of `count` equal stretches, so that sorted input is covered evenly."""
    edges = np.arange(count + 1) * n // count
    places = random_values(Batch(key, 1, stream=Stream.SUBSAMPLE), Law.UNIFORM, range(1), range(count))[0]
    return edges[:-1] + (places * np.diff(edges)).astype(np.int64)


def kurtosis(rows: RowSet[object]) -> SupportsFloat:
    """Roughly the largest kurtosis that a column has when single rows are drawn by leverage.

    It is 3 for Gaussian columns, and near d for a rare dummy. It depends on no seed, so runs with different seeds
    make the same plan, and can be merged.
    """
    xp = rows.algebra.xp
    sample = abs(rows.algebra.put(rows_at(rows, stratified(rows.n, min(rows.n, _SAMPLE_ROWS), key=0))))
    peaks = sample.max(axis=0)
    with np.errstate(all="ignore"):
        shares = xp.square(sample / peaks)
        shares /= shares.sum(axis=0)
        probabilities = shares.mean(axis=1, keepdims=True)
        largest = (shares * shares / xp.where(probabilities > _NO_ROW, probabilities, 1.0)).sum(axis=0).max()
    # A column that the sample has missed altogether is as rare as can be.
    return later(xp.where(peaks.min() > 0, largest, rows.d))
