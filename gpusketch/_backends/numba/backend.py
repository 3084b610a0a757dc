"""The tuned CPU backend: the NumPy backend with its inner loops compiled."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from ..._base.device import is_sparse
from ..._base.random import Batch, Law, random_spread
from ..._base.threads import even_share, thread_count
from ..._base.types import (
    FLOAT32,
    FLOAT64,
    Array,
    DType,
    HostArray,
    Matrix,
    SparseMatrix,
    is_half,
    known_dense,
    known_sparse,
)
from ..digest import digest_keys
from ..numpy_backend import Nonzeros, NumpyBackend, aligned_empty, is_plain, tuned_balance
from ..protocol import SUM_RUN, Balance, Digest, Gram, Operand, Precision, Sampler
from ..rounding import Rounded, Rounding
from .arguments import (
    frozen,
    is_by_columns,
    is_readable,
    kernel_matrix,
    lookahead_for,
    or_empty,
    row_bytes,
    shifted_matrix,
    weights_of,
)
from .cholesky import inverse_roots, invert_factors
from .combine import combine
from .dense import column_sums, copy_columns, find_nonzeros, sum_of_squares
from .gather import gather
from .gram_times import gram_times
from .guide import fill_guide
from .hadamard import transform_panels
from .halves import widen
from .integer_tile import HAS_VNNI, HAS_WIDE_VNNI
from .narrow import LONGEST_SUM, empty_panel, narrow_gram, narrow_grams, tiny_grams
from .pairs import add_half_gram, quadratic_forms, split_rows
from .products import LINE, add_product, add_transposed_product
from .residual import residual_gradient, residual_gradients, thin_product
from .rounded import add_triangles, rounded_gram
from .scatter import QUEUE, add_rows_at, scatter, scatter_queued, scatter_widening
from .simd import has_feature, vector_bytes
from .spread import spread_rows
from .stream import fill_values
from .survey import digest_columns, digest_dense, survey_dense, survey_sparse

_TILE_BYTES = 2**22  # output rows that one call fills
_TILE_DRAWS = 2**19  # that one call sorts into bins; it sets each thread's scratch memory
_SLICE_BYTES = 2**20  # the part of A that one bin should cover
_PANEL_BYTES = 2**18  # half of a typical L2 cache
_SMALL_MATRIX = 128  # columns; up to here the kernel is as quick as LAPACK, and does not hold the GIL

_TINY_MATRIX = 24  # columns; up to here, plain loops beat the steps that prepare for whole vectors
_TINY_PRODUCT = 2**10  # multiply-adds; the same for a Gram matrix
_NARROW_MATRIX = 128  # columns; up to here, the panel of `narrow_gram` fits an L2 cache
_SHORT_ROW = 64  # entries; up to here, BLAS does a thin product as quickly as the kernel
_TASK_BYTES = 2**23  # read in one call, which makes Python's share small
_SMALLEST_TASK_BYTES = 2**21  # less is read in about the time that starting the threads takes
_THIN_PRODUCT = 3  # columns; fewer than any probes
_GRAM_TIMES_COLUMNS = 48  # with more, BLAS repays its packing
_FEW_VECTORS = 12  # with more, BLAS does better
_FEWEST_FULL_COLUMNS = 12  # below, their pairs cost less than taking them out

_spare_memory: list[HostArray] = []  # one a thread; faulting in fresh pages would take a fifth of the time


def _bin_bit_limit(operand: Operand) -> int:
    """With more bins, each one's walk through the output is too sparse to be prefetched, unless rows are long."""
    return 4 if row_bytes(operand) < 1024 else 6


def _stream(batch: Batch) -> tuple[np.uint64, int, int]:
    return np.uint64(batch.key), int(batch.stream), batch.start


def _take_memory() -> HostArray:
    try:
        return _spare_memory.pop()
    except IndexError:
        return np.empty((3, 2 * _TILE_DRAWS), np.uint64)


def _bins(memory: HostArray, count: int, capacity: int) -> list[HostArray]:
    """Room for each draw's bits, output row and Gaussian entry."""
    parts = zip(memory, (np.uint64, np.int32, np.float64), strict=True)
    return [part.view(dtype)[: count * capacity].reshape(count, capacity) for part, dtype in parts]


def _suits_product(block: Matrix, right: Array) -> bool:
    return bool(is_sparse(block) and right.ndim == 2 and block.dtype == right.dtype == FLOAT64)


def _is_thin_product(block: Matrix, right: Array) -> bool:
    if is_sparse(block) or block.ndim != 2 or right.ndim != 2 or right.dtype != FLOAT64:
        return False
    return 0 < right.shape[1] <= _THIN_PRODUCT and block.shape[1] > _SHORT_ROW and is_plain(block, FLOAT64)


def _suits_narrow_gram(block: Matrix) -> bool:
    if is_sparse(block) or block.shape[1] > _NARROW_MATRIX or block.dtype not in (FLOAT32, FLOAT64):
        return False
    return is_plain(block, block.dtype) or is_by_columns(block)


def _task_rows(matrix: HostArray) -> int:
    if matrix.nbytes <= _SMALLEST_TASK_BYTES:
        return len(matrix)
    return even_share(len(matrix), matrix.nbytes / _TASK_BYTES)


def _product(kernel: Callable[..., None], height: int, block: Matrix, right: Array) -> Array:
    (out := aligned_empty((height, right.shape[1]), FLOAT64))[:] = 0
    if right.shape[1] == LINE and right.ctypes.data % 64 and known_sparse(block).nnz > right.size:
        # Otherwise every row of it would take two cache lines.
        given = right
        right = aligned_empty(right.shape, FLOAT64)
        right[:] = given
    kernel(out, kernel_matrix(block, FLOAT64), frozen(np.ascontiguousarray(right)))
    return out


def _pair_gram(matrix: Any, d: int, root_weights: Array | None) -> Array:
    half = np.zeros((d, d))
    add_half_gram(half, matrix, or_empty(root_weights))
    return half + half.T


def _split(block: SparseMatrix, full_columns: HostArray, root_weights: Array | None) -> tuple[Array, tuple[Any, ...]]:
    """`split_columns`, with the other columns as the arrays of a CSR matrix. The full ones are left to BLAS."""
    n, d = block.shape
    width = len(full_columns)
    slots = np.full(d, -1, np.int32)
    slots[full_columns] = np.arange(width)
    full = np.zeros((n, width))
    cross = np.zeros((d, width))
    rest: tuple[HostArray, ...] = np.empty(block.nnz), np.empty(block.nnz, np.int32), np.zeros(n + 1, np.int32)
    split_rows(full, cross, rest, kernel_matrix(block, block.dtype), slots, or_empty(root_weights))
    cross[full_columns] = np.dot(full.T, full)
    return cross, rest


def _split_gram(block: SparseMatrix, full_columns: HostArray, root_weights: Array | None) -> Array:
    """The Gram matrix of sparse rows beside nearly full columns."""
    cross, rest = _split(block, full_columns, root_weights)
    gram = _pair_gram(tuple(map(frozen, rest)), block.shape[1], None)
    gram[:, full_columns], gram[full_columns] = cross, cross.T
    return gram


class NumbaBackend(NumpyBackend):
    name: ClassVar[str] = "numba"
    _densest_for_pairs: ClassVar[float] = 0.25

    def block(self, data: Matrix, rows: range, dtype: DType) -> Matrix:
        if is_half(data.dtype):
            out = np.empty((len(rows), data.shape[1]), dtype)
            widen(out, kernel_matrix(data[rows.start : rows.stop], dtype))
            return out
        if not is_by_columns(data):
            return super().block(data, rows, dtype)
        out = np.empty((len(rows), data.shape[1]), data.dtype)
        copy_columns(out, frozen(known_dense(data)[rows.start : rows.stop]))
        return out.astype(dtype, copy=False)

    def block_in_any_order(self, data: Matrix, rows: range, dtype: DType) -> Matrix:
        if is_by_columns(data) and data.dtype == dtype:
            return data[rows.start : rows.stop]
        return self.block(data, rows, dtype)

    def gather(self, operand: Operand, table: Sampler, batch: Batch, nnz: int, law: Law) -> Array:
        matrix = shifted_matrix(operand)
        if matrix is None:
            return super().gather(operand, table, batch, nnz, law)
        out = aligned_empty((batch.n_rows, operand.d), FLOAT32 if batch.narrow else operand.dtype)
        low, high = table.edges[[0, -1]].tolist()
        lookup = frozen(table.edges), frozen(table.guide), low, high, table.shift
        bin_bits = min(int(operand.n * row_bytes(operand) // _SLICE_BYTES).bit_length(), _bin_bit_limit(operand))
        bin_shift = max(0, (high - low).bit_length() - bin_bits)

        def work(rows: range) -> None:
            # An odd number of cache lines a bin keeps the bins out of each other's cache sets.
            capacity = (min(len(rows) * nnz, _TILE_DRAWS) >> bin_bits) * 9 // 8 // 32 * 32 + 48
            memory = _take_memory()
            tile = target = out[rows.start : rows.stop]
            if out.dtype != operand.dtype:
                tile = aligned_empty(target.shape, operand.dtype)
            tile[:] = 0
            gather(
                tile,
                matrix,
                weights_of(operand),
                lookup,
                *_stream(batch),
                batch.m,
                rows.start,
                nnz,
                int(law),
                bin_shift,
                lookahead_for(operand),
                *_bins(memory, 1 << bin_bits, capacity),
            )
            _spare_memory.append(memory)
            if tile is not target:
                target[:] = tile

        share = max(-(-batch.n_rows // thread_count()), 2**14 // nnz)
        self.run(work, range(batch.n_rows), max(1, min(_TILE_BYTES // (operand.d * operand.dtype.itemsize), share)))
        return out.reshape(batch.count, batch.m, operand.d)

    def combine(self, operand: Operand, columns: Array, values: Array) -> Array:
        matrix = shifted_matrix(operand)
        if matrix is None:
            return super().combine(operand, columns, values)
        out = np.zeros((len(values), operand.d), operand.dtype)
        columns = self.asarray(columns)
        values = self.asarray(values)

        def work(rows: range) -> None:
            at = slice(rows.start, rows.stop)
            combine(out[at], matrix, weights_of(operand), columns[at], values[at], lookahead_for(operand))

        self.run(work, range(len(out)), max(1, _TILE_BYTES // (8 * operand.d)))
        return out

    def _scatter_rows(self, out: Array, operand: Operand, rows: range, batch: Batch, nnz: int) -> None:
        matrix = kernel_matrix(self._centred(self.block(operand.data, rows, operand.dtype), operand), operand.dtype)
        weights = weights_of(operand)[rows.start : rows.stop]
        first_column = operand.offset + rows.start
        # Queues pay while the rows that wait in them are still in cache.
        queued = (
            nnz > 1 and isinstance(matrix, np.ndarray) and QUEUE * batch.m * row_bytes(operand) < nnz * _PANEL_BYTES
        )
        (scatter_queued if queued else scatter)(
            out, matrix, len(rows), weights, first_column, *_stream(batch), nnz, lookahead_for(operand)
        )

    def scatter_into(self, out: Array, operand: Operand, batch: Batch, nnz: int) -> None:
        roots = np.ones(operand.n) if operand.root_weights is None else operand.root_weights
        block = frozen(self.asarray(known_dense(operand.data)))
        scatter_widening(out, block, roots * nnz**-0.5, operand.offset, *_stream(batch), nnz)

    def spread(self, operand: Operand, counts: Array | None, batch: Batch) -> Array:
        return spread_rows(self, operand, counts, batch, None).sketches

    def spread_and_digest(self, operand: Operand, batch: Batch) -> tuple[Array, int]:
        if operand.sparse or batch.count > 1:
            return super().spread_and_digest(operand, batch)
        return spread_rows(self, operand, None, batch, digest_keys(operand.d))

    def spread_into(self, out: Array, operand: Operand, batch: Batch) -> None:
        if operand.sparse or operand.n > batch.m:
            return super().spread_into(out, operand, batch)
        places, signs = random_spread(batch, batch.start, operand.offset, np.ones(operand.n, np.int32))
        factors = (signs if operand.root_weights is None else signs * operand.root_weights).astype(out.dtype)
        block = self._centred(self.block(operand.data, range(operand.n), operand.dtype), operand)
        add_rows_at(out, frozen(known_dense(block)), places.astype(np.int64), factors)

    def nonzeros(self, lines: HostArray, dtype: DType) -> Nonzeros:
        if not is_readable(lines):
            return super().nonzeros(lines, dtype)
        # Only the pages that are written to cost anything.
        values = np.empty(lines.size, dtype)
        places = np.empty(lines.size, np.int32)
        counts = np.empty(len(lines), np.int64)
        found = find_nonzeros(values, places, counts, frozen(lines.reshape(-1)))
        return Nonzeros(values[:found], places[:found], counts)

    def dense_column_sums(self, block: Array, shift: Array | None, root_weights: Array | None) -> Array:
        centre = np.zeros(block.shape[1]) if shift is None else shift.astype(FLOAT64)
        return np.array(column_sums(kernel_matrix(block, block.dtype), centre, or_empty(root_weights)))

    def squared_length(self, block: Array, root_weights: Array | None) -> float:
        return float(sum_of_squares(kernel_matrix(block, block.dtype), block.shape[1], or_empty(root_weights)))

    def fill(self, batch: Batch, law: Law, rows: range, columns: range, dtype: DType) -> Array:
        first_block, skip = divmod(columns.start, law.per_block)
        out = np.empty((len(rows), -(-(skip + len(columns)) // law.per_block) * law.per_block))
        fill_values(out, int(law), *_stream(batch), batch.m, rows.start, first_block)
        return np.ascontiguousarray(out[:, skip : skip + len(columns)], dtype)

    def _hadamard_length(self, array: Array) -> int:
        return 256

    def _transform_middle_axis(self, slabs: Array) -> None:
        outer, length, inner = slabs.shape
        width = min(inner, _PANEL_BYTES // (length * slabs.itemsize))

        def work(panels: range) -> None:
            transform_panels(slabs, aligned_empty((length * width,), slabs.dtype), width, panels.start, panels.stop)

        self.run(work, range(outer * -(-inner // width)), max(1, 2**21 // (length * width)))

    def inverse_factors(self, grams: Array) -> tuple[Array, Array]:
        if grams.shape[1] > _SMALL_MATRIX:
            return super().inverse_factors(grams)
        succeeded = np.empty(len(grams), bool)
        invert_factors(grams, succeeded)
        return grams, succeeded

    def inverse_roots(self, grams: Array, ridges: Array) -> tuple[Array, Array, Array]:
        if grams.shape[1] > _TINY_MATRIX:
            return super().inverse_roots(grams, ridges)
        lower, variances, succeeded = np.empty(grams.shape), np.empty(grams.shape[:2]), np.empty(len(grams), bool)
        inverse_roots(lower, variances, succeeded, frozen(self.asarray(grams)), ridges)
        return lower, variances, succeeded

    def fastest_grams(self, stack: Array, dtype: DType) -> Array:
        count, n, d = stack.shape
        if n * d * d <= _TINY_PRODUCT:
            tiny_grams(out := np.empty((count, d, d)), frozen(stack))
            return out
        if not _suits_narrow_gram(stack[0]) or stack.itemsize > dtype.itemsize:
            return super().fastest_grams(stack, dtype)
        narrow_grams(out := np.empty((count, d, d)), empty_panel(d, dtype), frozen(stack))
        return out

    def _gram_of_pairs(self, block: SparseMatrix, root_weights: Array | None) -> Array:
        n, d = block.shape
        # Any choice of columns gives the same sums, so a few entries may speak for all.
        sample = block.indices[: block.indptr[min(n, 64)]]
        full_columns = np.flatnonzero(2 * np.bincount(sample, minlength=d) > min(n, 64))
        if len(full_columns) >= _FEWEST_FULL_COLUMNS and n * len(full_columns) <= 4 * block.nnz:
            return _split_gram(block, full_columns, root_weights)
        return _pair_gram(kernel_matrix(block, block.dtype), d, root_weights)

    def fastest_gram(self, block: Matrix, root_weights: Array | None) -> Array:
        if not _suits_narrow_gram(block):
            return self.gram(block, root_weights)
        weighted = known_dense(block if root_weights is None else block * root_weights[:, None])
        panel = empty_panel(weighted.shape[1], weighted.dtype)
        no_keys = np.empty(0, np.uint64)
        return narrow_gram(panel, frozen(weighted), no_keys, 0)[0]

    def fused_gram_and_digest(self, operand: Operand, dtype: DType) -> Gram | None:
        if not operand.n or not _suits_narrow_gram(operand.data) or dtype.itemsize < operand.data.dtype.itemsize:
            return None
        matrix = frozen(known_dense(operand.data))
        keys = digest_keys(operand.d)

        def work(span: range) -> Gram:
            block = matrix[span.start : span.stop]
            gram, digest = narrow_gram(empty_panel(operand.d, dtype), block, keys, operand.offset + span.start)
            return Gram(gram, Precision.of(dtype), LONGEST_SUM, digest=int(digest))

        total: Gram = self.sum(work, range(operand.n), _task_rows(matrix))
        return total

    def fused_gram_times(self, operand: Operand, right: Array) -> Array | None:
        suits_kernel = right.dtype == FLOAT32 and right.shape[1] <= _GRAM_TIMES_COLUMNS
        if not suits_kernel or not operand.n or operand.sparse or not is_plain(operand.data, FLOAT32):
            return None
        matrix = known_dense(operand.data)

        def work(span: range) -> HostArray:
            return gram_times(matrix[span.start : span.stop], operand.weights_in(span), right)

        total: Array = self.sum(work, range(operand.n), _task_rows(matrix))
        return total

    def _rounded(self, operand: Operand, request: Rounding) -> Rounded:
        return rounded_gram(self, operand, request)

    def add_triangles(self, out: Array, triangles: Sequence[Array]) -> None:
        add_triangles(self, out, triangles)

    def matmul(self, left: Matrix, right: Array) -> Array:
        if _suits_product(left, right):
            return _product(add_product, left.shape[0], left, right)
        if not _is_thin_product(left, right):
            return left @ right
        out = np.empty((left.shape[0], right.shape[1]))
        thin_product(out, kernel_matrix(left, FLOAT64), frozen(np.ascontiguousarray(right.T)))
        return out

    def transposed_matmul(self, block: Matrix, right: Array) -> Array:
        if not _suits_product(block, right):
            return super().transposed_matmul(block, right)
        return _product(add_transposed_product, block.shape[1], block, right)

    def split_columns(
        self, block: SparseMatrix, full: HostArray, root_weights: Array | None
    ) -> tuple[HostArray, SparseMatrix]:
        cross, (values, columns, pointers) = _split(block, full, root_weights)
        return cross, scipy.sparse.csr_array((values[: pointers[-1]], columns[: pointers[-1]], pointers), block.shape)

    def quadratic_forms(self, block: SparseMatrix, form: Array) -> Array:
        quadratic_forms(out := np.empty(block.shape[0]), kernel_matrix(block, block.dtype), frozen(form))
        return out

    def balance(self, dtype: DType) -> Balance:
        """VNNI does four or two products where float32 does one. AVX2 takes two instructions for its two."""
        balance = replace(tuned_balance(dtype), rounding=2.5 * dtype.itemsize)
        if HAS_VNNI and (HAS_WIDE_VNNI or vector_bytes() == 32):
            return replace(balance, eight_bits=0.125, sixteen_bits=0.25)
        return replace(balance, sixteen_bits=0.33) if has_feature("avx2") and vector_bytes() == 32 else balance

    def survey_rows(self, operand: Operand) -> int:
        # Only a converted block has to stay in cache, and longer calls spend less time in Python.
        return super().survey_rows(operand) * (4 if is_plain(operand.data, FLOAT64) else 1)

    def digest(self, operand: Operand) -> Digest:
        if operand.sparse or known_dense(operand.data).nbytes > _TASK_BYTES:
            return super().digest(operand)
        return self.survey(operand, range(operand.n), digest_keys(operand.d))[0]  # Threads would cost more.

    def survey(self, operand: Operand, span: range, keys: Array, probes: Array | None = None) -> tuple[int, Array]:
        if probes is None and is_by_columns(operand.data) and operand.data.dtype == operand.dtype:
            block = frozen(known_dense(operand.data)[span.start : span.stop])
            return int(digest_columns(block, keys, operand.offset + span.start)), np.empty(0)
        if probes is None and not operand.sparse:
            flat = kernel_matrix(self.block(operand.data, span, operand.dtype), operand.dtype)
            return int(digest_dense(flat, keys, operand.offset + span.start)), np.empty(0)
        norms = np.zeros(0 if probes is None else len(span))
        weights = operand.weights_in(span)
        lines = aligned_empty((operand.d, 0 if probes is None else probes.shape[1]), FLOAT64)
        lines[:] = 0 if probes is None else probes
        matrix = kernel_matrix(self.block(operand.data, span, FLOAT64), FLOAT64)
        kernel = survey_sparse if is_sparse(operand.data) else survey_dense
        digest = kernel(norms, matrix, keys, lines, operand.offset + span.start)
        if weights is not None and probes is not None:
            norms *= weights * weights
        return int(digest), norms

    def guide(self, edges: Array, shift: int, size: int) -> Array:
        guide = np.zeros(size, np.int32)
        fill_guide(guide, edges, shift)
        return guide

    def residual_rows(self, operand: Operand, columns: int) -> int:
        rows = super().residual_rows(operand, columns)
        fused = columns == 1 or (columns <= _FEW_VECTORS and not operand.sparse)
        if not fused:
            return rows
        # The kernel needs no block in cache, and longer calls spend less time in Python.
        in_place = not operand.sparse and is_plain(operand.data, FLOAT64)
        return rows * (32 if in_place else 8)

    def residual_gradient(self, operand: Operand, span: range, x: Array, target: Array | None) -> Array:
        count = x.shape[1]
        if count > _FEW_VECTORS or (count > 1 and operand.sparse):
            return super().residual_gradient(operand, span, x, target)
        if not operand.sparse:
            out = np.zeros((count, operand.d + 2))
            flat = kernel_matrix(self.block(operand.data, span, FLOAT64), FLOAT64)
            targets = frozen(np.empty((0, count)) if target is None else np.ascontiguousarray(target))
            vectors = frozen(np.ascontiguousarray(x.T))
            weights = or_empty(operand.weights_in(span))
            residual_gradients(out, flat, weights, vectors, targets, 4 * SUM_RUN)
            return out.T
        values, columns, pointers = kernel_matrix(operand.data, operand.dtype)
        matrix = values, columns, pointers[span.start : span.stop + 1]
        sums = np.zeros(operand.d + 2)
        weights = weights_of(operand)[span.start : span.stop]
        right = frozen(np.empty(0) if target is None else np.ascontiguousarray(target[:, 0]))
        run = int(SUM_RUN * operand.d / max(operand.width, 1))
        residual_gradient(sums, matrix, len(span), weights, frozen(x.reshape(-1)), right, run, lookahead_for(operand))
        return sums[:, None]
