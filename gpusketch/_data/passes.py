"""Passes over the rows of one part."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from operator import iadd

import numpy as np

from .._backends.digest import digest_keys
from .._backends.protocol import GramAndDigest
from .._base.device import later, on_device, to_host
from .._base.threads import even_share
from .._base.types import FLOAT64, Array, DType, HostArray, T, known_dense, known_sparse
from .inputs import Labels, describe_non_finite
from .rows import Rows, RowSet
from .zeros import part_without_zeros

_ONE_TASK_ENTRIES = 2**16  # a product with fewer takes less time than starting a thread
_LARGE_GRAM = 1024  # columns
_SINGLE_PRECISION_ROWS = 2**15  # the most that are added up in float32, which keeps a long sum's rounding small


def gram_rows(rows: Rows[object], columns: int) -> int:
    if rows.algebra.on_device and not rows.sparse:  # there, memory is what limits a block
        return rows.block_rows(columns)
    # A block's d×d result has to be mirrored and added, which a taller block does less often.
    dense = max(
        rows.block_rows(columns),
        min(32 * columns, 2**23 // columns, max(rows.n // 16, min(rows.n + 1, 16 * columns) // 2)),
    )
    entries = max(rows.width, 1)
    most = max(dense, int(min(32 * (columns / entries) ** 2, max(2**19, columns**2) / entries, rows.n / 2)))
    return most if rows.n <= most else even_share(rows.n, rows.n / most)


def gram_block_sum(rows: Rows[object], work: Callable[[range], T], dtype: DType) -> T:
    """The sum of work on Gram matrices in `dtype`, over blocks of rows."""
    backend = rows.backend
    if backend.gram_rows_in_place() > 1 and rows.is_read_in_place(dtype):
        return backend.sum(work, range(rows.n), backend.gram_rows_in_place())
    if dtype == FLOAT64 or rows.d <= _LARGE_GRAM or backend.algebra.on_device:
        return backend.sum(work, range(rows.n), gram_rows(rows, rows.d))
    # Here BLAS shares out one tall block well, and a d×d partial sum for each thread would be most of the memory.
    size = _SINGLE_PRECISION_ROWS if rows.is_read_in_place(dtype) else max(2**25 // rows.d, rows.d)
    spans = [range(at, min(at + size, rows.n)) for at in range(0, rows.n, size)]
    with np.errstate(over="ignore", invalid="ignore"):  # the caller finds a NaN, and says where it came from
        return reduce(iadd, (backend.sum(work, span, size) for span in spans))


def gram_of(rows: Rows[object], basis: Array | None = None, *, fastest: bool = False) -> Array:
    """(A·basis)ᵀ(A·basis), in float64, on the rows' algebra."""
    right = None if basis is None else rows.backend.asarray(basis, FLOAT64)

    def work(span: range) -> Array:
        return rows.gram(span, fastest=fastest) if right is None else rows.backend.gram(rows.times(span, right), None)

    size = gram_rows(rows, rows.d) if basis is None else rows.block_rows(basis.shape[1])
    return rows.algebra.put(rows.backend.sum(work, range(rows.n), size))


def rounded_gram_of(rows: Rows[object], dtype: DType) -> Array:
    """AᵀA from products in `dtype`, on the rows' algebra."""
    return rows.algebra.put(gram_block_sum(rows, partial(_block_gram, rows, dtype), dtype))


def _block_gram(rows: Rows[object], dtype: DType, span: range) -> Array:
    gram = rows.gram(span, fastest=True, dtype=dtype)
    return gram if rows.n <= _SINGLE_PRECISION_ROWS else gram.astype(FLOAT64, copy=False)


def gram_and_digest_of(rows: Rows[object], dtype: DType = FLOAT64) -> GramAndDigest:
    """Both from one read, with the products in `dtype`."""
    rows = part_without_zeros(rows)
    backend = rows.backend
    dtype = FLOAT64 if rows.sparse else dtype
    keys = backend.asarray(digest_keys(rows.stored.d))

    def work(span: range) -> GramAndDigest:
        # The digest takes the rows as they are: on a GPU, widening would flush subnormal values.
        part = rows.part(span)
        gram = part.gram(range(len(span)), fastest=True, dtype=dtype)
        digest = backend.survey(part.stored, range(len(span)), keys)[0]
        return GramAndDigest(gram.astype(FLOAT64, copy=False), digest, backend.longest_sum(len(span)))

    total = backend.fused_gram_and_digest(rows, dtype) if rows.is_plain and rows.root_weights is None else None
    if total is None:
        total = gram_block_sum(rows, work, dtype)
    digest = later(total.digest)
    return replace(total, gram=rows.algebra.put(total.gram), digest=digest)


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
        raise ValueError(
            f"{labels.name} holds {describe_non_finite(values[column])} in row {rows.offset + row}, "
            f"column {labels.column(column)!r}; replace it or drop the row"
        )

    rows.backend.run(work, range(rows.n), rows.block_rows() * 4)
