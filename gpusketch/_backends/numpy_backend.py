"""The reference backend: NumPy and SciPy under a thread pool."""

import math
import mmap
from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from .._base.device import is_sparse, to_host
from .._base.memory import host_memory
from .._base.random import Batch, Law, random_values
from .._base.threads import run_in_threads, thread_count
from .._base.types import (
    FLOAT64,
    Array,
    DType,
    HostArray,
    Matrix,
    Scalar,
    SparseMatrix,
    T,
    is_half,
    known_dense,
    known_sparse,
)
from .algebra import HOST
from .digest import block_digest
from .draws import draw_entries, padded_to_csr, sign_columns, spread_columns
from .protocol import LEAST_TOTAL, TOTAL_MASS, Backend, Balance, Operand, Sampler, ignore
from .rounding import Rounded, Rounding, rounded_stretch, stretch_height

_COPY_LIMIT = 2**26  # a matrix in another layout is copied up to this size, and read in place above it
_PIECE_BYTES = 2**23  # of a temporary; it hides Python's overhead, and still fits a last-level cache
_PIECE_DRAWS = 2**18  # at a time; their temporaries take a few times 2 MB
_GUIDE_PIECE = 2**18  # entries at a time, for the same reason
_SLAB_ROWS = 2**19  # at a time; their part of S takes a few MB
_FEWEST_TASKS = 64  # fixed, so that sums are added in one order for any number of threads
_BATCH_BYTES = 2**22  # of sketches, which then stay in cache from drawing to sums
_BATCH_WORK = 2e9  # multiply-adds; keeps Ctrl-C, progress and checkpoints prompt

_SIDE_BY_SIDE = 12  # columns; up to here, a LAPACK call for each matrix costs more than NumPy's arithmetic


class Nonzeros(NamedTuple):
    values: HostArray
    places: HostArray  # int32: where each one stands in its line
    counts: HostArray  # for each line


def tuned_balance(dtype: DType) -> Balance:
    """Of compiled kernels beside OpenBLAS, on server processors with AVX2 or AVX-512."""
    read = 1.5 * dtype.itemsize
    return Balance(read=read, draw=800, pair=30, host=1, single=0.5, scan=read)


def is_plain(data: Matrix, dtype: DType) -> bool:
    """Whether the matrix can be multiplied as it is."""
    if is_sparse(data):
        return bool(data.dtype == dtype)
    return bool(data.dtype == dtype and data.flags.c_contiguous and data.flags.aligned)


def aligned_empty(shape: tuple[int, ...], dtype: DType) -> Array:
    """An empty array that starts on a cache line, so that vector stores do not straddle two."""
    size = math.prod(shape)
    raw = np.empty(size + 64 // dtype.itemsize, dtype)
    skip = -raw.ctypes.data % 64 // dtype.itemsize
    return raw[skip : skip + size].reshape(shape)


def is_mapped(array: Any) -> bool:
    while array is not None and not isinstance(array, mmap.mmap):
        array = getattr(array, "base", None)
    return array is not None


def _task_size(whole: range, size: int) -> int:
    """Pieces are sized for the cache, and handed to threads in groups to save on handovers."""
    return size * min(max(len(whole) // size // _FEWEST_TASKS, 1), 16)


def _dense(matrix: Matrix) -> Array:
    return matrix.toarray() if is_sparse(matrix) else matrix


@np.errstate(all="ignore")
def _inverse_factors_side_by_side(grams: HostArray) -> tuple[HostArray, HostArray]:
    """Row operations eliminate below the diagonal, and the columns that they free collect the inverse."""
    work = np.ascontiguousarray(grams.transpose(1, 2, 0))
    succeeded = np.ones(len(grams), bool)
    for k, row in enumerate(work):
        pivots = row[k].copy()
        succeeded &= pivots > 0
        factors = -work[k + 1 :, k] / pivots
        work[k + 1 :] += factors[:, None] * row
        work[k + 1 :, k] = factors
        row[k], row[k + 1 :] = 1, 0
        row /= np.sqrt(pivots)
    work[:, :, ~succeeded] = 0
    return np.ascontiguousarray(work.transpose(2, 0, 1)), succeeded


class NumpyBackend(Backend):
    name: ClassVar[str] = "numpy"
    xp = np
    block_bytes = 2**21
    algebra = HOST
    _densest_for_pairs: ClassVar[float] = 0.1  # A row with a larger share of non-zeros is quicker through BLAS.

    def adopt(self, data: Matrix, dtype: DType) -> Matrix:
        data = to_host(data)
        if is_sparse(data):
            return scipy.sparse.csr_array(data, dtype=dtype)
        if data.size * dtype.itemsize > _COPY_LIMIT or is_mapped(data) or is_half(data.dtype):
            return data
        return np.require(data, dtype, ["C", "A"])

    def asarray(self, array: Array, dtype: Any = None) -> Array:
        plain = np.ascontiguousarray(to_host(array), dtype)
        return plain if plain.flags.aligned else plain.copy()

    def block(self, data: Matrix, rows: range, dtype: DType) -> Matrix:
        if not is_sparse(data):
            return np.require(data[rows.start : rows.stop], dtype, ["C", "A"])
        pointers = data.indptr[rows.start : rows.stop + 1]
        stored = slice(pointers[0], pointers[-1])
        block = scipy.sparse.csr_array((len(rows), data.shape[1]))  # given the slices, it would copy them
        block.data, block.indices = data.data[stored].astype(dtype, copy=False), data.indices[stored]
        block.indptr = pointers - pointers[0]
        return block

    def picked(self, data: Matrix, rows: Array, dtype: DType) -> Matrix:
        return data[rows].astype(dtype, copy=False)

    def transposed(self, data: Matrix, rows: range, columns: range, dtype: DType) -> Matrix:
        tile = data[rows.start : rows.stop, columns.start : columns.stop]
        if is_sparse(tile):
            return tile.T.tocsr()
        return self.block(tile, range(len(rows)), dtype).T if is_half(tile.dtype) else tile.T

    def shifted(self, block: Matrix, shift: Array) -> Matrix:
        if not is_sparse(block):
            return block - shift
        return scipy.sparse.csr_array(
            (block.data - shift[block.indices], block.indices, block.indptr), shape=block.shape
        )

    def _centred(self, block: Matrix, operand: Operand) -> Matrix:
        return block if operand.shift is None else self.shifted(block, operand.shift)

    def memory(self) -> int:
        return host_memory()

    def batch_size(self, item_bytes: int, item_work: float, total: int) -> int:
        largest = max(1, int(min(_BATCH_BYTES / item_bytes, _BATCH_WORK / item_work)))
        threads = thread_count()
        rounds = -(-total // (largest * threads))
        return -(-total // (rounds * threads))

    def sum(self, work: Callable[[range], Any], whole: range, size: int) -> Any:
        if len(whole) <= size:
            with np.errstate(all="ignore"):
                return work(whole)
        add_up = super().sum
        return add_up(lambda group: add_up(work, group, size), whole, _task_size(whole, size))

    def rounded_gram(self, operand: Operand, request: Rounding) -> Rounded:
        found = self._rounded(operand, request)
        return replace(found, digest=self.digest(operand)) if request.digest else found

    def _rounded(self, operand: Operand, request: Rounding) -> Rounded:
        height = stretch_height(operand.data, operand.dtype)

        def stretch(top: int) -> Rounded:
            span = range(top, min(top + height, operand.n))
            rows = known_dense(self.block(operand.data, span, operand.dtype))
            first_row = operand.offset + top
            return rounded_stretch(
                rows, operand.weights_in(span), request.mean, first_row, request.bits, request.dither
            )

        with np.errstate(all="ignore"):
            total = reduce(add, map(stretch, range(0, operand.n, height)))
            return replace(total, triangles=(sum(request.earlier, total.triangles[0]),))

    def run(self, work: Callable[[range], T], whole: range, size: int, consume: Callable[[T], object] = ignore) -> None:
        if 0 < len(whole) <= size:
            consume(self.sum(work, whole, size))
            return
        if consume is ignore and _task_size(whole, size) > size:
            return self.run(lambda group: self.run(work, group, size), whole, _task_size(whole, size), id)

        def quiet_work(piece: range) -> T:
            # Callers find non-finite values in the results and say where they came from.
            with np.errstate(all="ignore"):
                return work(piece)

        with np.errstate(over="ignore", invalid="ignore"):
            run_in_threads(quiet_work, whole, size, consume)

    def gram(self, block: Matrix, root_weights: Array | None) -> Array:
        if is_sparse(block):
            return self._sparse_gram(block, root_weights)
        if root_weights is not None:
            block = block * root_weights[:, None]
        # `@` holds the GIL when its result is small, and `dot` copies a strided view.
        return np.dot(block.T, block) if block.flags.forc else block.T @ block

    def _sparse_gram(self, block: SparseMatrix, root_weights: Array | None) -> Array:
        """A row's pairs of entries cost the square of their number, so each row goes the way that suits it."""
        is_full = np.diff(block.indptr) > self._densest_for_pairs * block.shape[1]
        if not is_full.any():
            return self._gram_of_pairs(block, root_weights)

        def some(chosen: HostArray) -> tuple[SparseMatrix, Array | None]:
            return block if chosen.all() else block[chosen], None if root_weights is None else root_weights[chosen]

        full, roots = some(is_full)
        gram = NumpyBackend.gram(self, full.toarray(), roots)
        return gram if full.nnz == block.nnz else gram + self._gram_of_pairs(*some(~is_full))

    def _gram_of_pairs(self, block: SparseMatrix, root_weights: Array | None) -> Array:
        block = block if root_weights is None else block * root_weights[:, None]
        return np.asarray((block.T @ block).toarray())

    def split_columns(
        self, block: SparseMatrix, full: HostArray, root_weights: Array | None
    ) -> tuple[HostArray, SparseMatrix]:
        """For weighted float64 rows: the columns `full` of their Gram matrix, and the rows without those columns."""
        d = block.shape[1]
        values = block.data if root_weights is None else block.data * np.repeat(root_weights, np.diff(block.indptr))
        weighted = scipy.sparse.csr_array((values, block.indices, block.indptr), block.shape)
        selector = np.zeros((d, len(full)))
        selector[full, np.arange(len(full))] = 1
        stays = np.isin(block.indices, full, invert=True)
        pointers = np.zeros(len(stays) + 1, block.indptr.dtype)
        np.cumsum(stays, out=pointers[1:])
        rest = scipy.sparse.csr_array((values[stays], block.indices[stays], pointers[block.indptr]), block.shape)
        return weighted.T @ (weighted @ selector), rest

    def transposed_matmul(self, block: Matrix, right: Array) -> Array:
        # BLAS takes about half the time with the thin factor on the left.
        return block.T @ right if is_sparse(block) else np.ascontiguousarray((right.T @ block).T)

    def quadratic_forms(self, block: SparseMatrix, form: Array) -> Array:
        counts = np.diff(block.indptr)
        out = np.zeros(block.shape[0])
        for k in (np.flatnonzero(np.bincount(counts)[1:]) + 1).tolist():  # rows of one length at a time
            rows = np.flatnonzero(counts == k)
            step = max(1, _PIECE_DRAWS // (k * k))
            for some in (rows[at : at + step] for at in range(0, len(rows), step)):
                places = block.indptr[some, None] + np.arange(k)
                columns, values = block.indices[places], block.data[places]
                out[some] = np.einsum("ijk,ij,ik->i", form[columns[:, :, None], columns[:, None]], values, values)
        return out

    def column_sums(self, block: SparseMatrix, root_weights: Array | None) -> Array:
        roots = np.ones(block.nnz) if root_weights is None else np.repeat(root_weights, np.diff(block.indptr))
        values = roots * block.data
        return np.array(
            [np.bincount(block.indices, x, block.shape[1]) for x in (roots * values, values**2, roots > 0)], FLOAT64
        )

    def group_sums(self, block: Matrix, factors: Array, groups: Array) -> tuple[Array, Array]:
        lowest = int(groups.min())
        is_present = np.bincount(groups - lowest) > 0
        places = (is_present.cumsum() - 1)[groups - lowest]
        members = scipy.sparse.csc_array(
            (factors, places, np.arange(len(groups) + 1)), (int(is_present.sum()), len(groups))
        )
        return lowest + np.flatnonzero(is_present), _dense((members.tocsr() if is_sparse(block) else members) @ block)

    def add_at(self, out: Array, groups: Array, sums: Array) -> None:
        out[groups] += sums

    def above(self, values: Array, threshold: float) -> Array:
        return np.flatnonzero(values > threshold)

    def edges(self, scores: Array, total: Scalar, rows: int, low: int) -> Array:
        out = np.empty(len(scores) + 1, np.int64)
        mass = TOTAL_MASS - rows
        out[0], out[1:] = low, np.ceil(scores * (mass / total) if total > LEAST_TOTAL else mass / rows)
        return np.cumsum(out, out=out)

    def guide(self, edges: Array, shift: int, size: int) -> Array:
        guide = np.empty(size, np.int32)
        for at in range(0, size, _GUIDE_PIECE):
            points = np.arange(at, min(at + _GUIDE_PIECE, size), dtype=np.int64) << shift
            guide[at : at + _GUIDE_PIECE] = np.searchsorted(edges, edges[0] + points, side="right") - 1
        return guide

    def balance(self, dtype: DType) -> Balance:
        return replace(tuned_balance(dtype), draw=2500, pair=600, scan=60)

    def survey(self, operand: Operand, span: range, keys: Array, probes: Array | None = None) -> tuple[int, Array]:
        block = self.block(operand.data, span, FLOAT64)
        weights = operand.weights_in(span)
        digest = block_digest(block, keys, operand.offset + span.start)
        if probes is None:
            return digest, np.empty(0)
        return digest, self.squared_norms(block @ probes if weights is None else block @ probes * weights[:, None])

    def gather(self, operand: Operand, table: Sampler, batch: Batch, nnz: int, law: Law) -> Array:
        out = np.empty((batch.n_rows, operand.d), operand.dtype)

        def work(rows: range) -> None:
            out[rows.start : rows.stop] = self.combine(operand, *draw_entries(table, batch, rows, nnz, law))

        self.run(work, range(batch.n_rows), max(1, _PIECE_DRAWS // nnz))
        return out.reshape(batch.count, batch.m, operand.d)

    def draws(self, table: Sampler, batch: Batch, rows: range, nnz: int, law: Law, dtype: DType) -> tuple[Array, Array]:
        return draw_entries(table, batch, rows, nnz, law)

    def combine(self, operand: Operand, columns: Array, values: Array) -> Array:
        if operand.root_weights is not None:
            values = values * operand.root_weights[columns]
        mixing = padded_to_csr(columns, values.astype(operand.dtype, copy=False), operand.n)
        if is_plain(operand.data, operand.dtype) and operand.shift is None:
            return _dense(mixing @ operand.data)
        # SciPy would convert all of A, so convert just the rows in use, a piece at a time.
        used, compact = np.unique(mixing.indices, return_inverse=True)
        mixing = scipy.sparse.csr_array((mixing.data, compact, mixing.indptr), shape=(len(values), len(used))).tocsc()
        out = np.zeros((len(values), operand.d), operand.dtype)
        step = max(1, _PIECE_BYTES // (8 * operand.d))
        for at in range(0, len(used), step):
            rows = self._centred(self.picked(operand.data, used[at : at + step], operand.dtype), operand)
            out += _dense(mixing[:, at : at + step] @ rows)
        return out

    def scatter(self, operand: Operand, batch: Batch, nnz: int) -> Array:
        # The parts depend on the shape alone, so that both CPU backends and every thread count add in
        # one order: scores made from this sketch, and with them the draws, then agree to the last bit.
        most = operand.n // max(8 * batch.m, 2**15)
        if operand.sparse:  # each part has an output of its own, which its entries must repay
            most = min(most, 8 * nnz * known_sparse(operand.data).nnz // (batch.m * operand.d))
        parts = 1 << max(0, most.bit_length() - 1)

        def work(rows: range) -> Array:
            out = aligned_empty((batch.count, batch.m, operand.d), operand.dtype)
            out[:] = 0
            in_place = is_plain(operand.data, operand.dtype) and operand.shift is None
            step = len(rows) if in_place else max(1, int(_PIECE_BYTES / (8 * max(operand.width, 1))))
            for at in range(0, len(rows), step):
                self._scatter_rows(out, operand, rows[at : at + step], batch, nnz)
            return out

        total = self.sum(work, range(operand.n), -(-operand.n // parts))
        total *= nnz**-0.5
        return total

    def _scatter_rows(self, out: Array, operand: Operand, rows: range, batch: Batch, nnz: int) -> None:
        block = self._centred(self.block(operand.data, rows, operand.dtype), operand)
        columns = range(operand.offset + rows.start, operand.offset + rows.stop)
        for k in range(batch.count):
            signs = sign_columns(batch, batch.start + k, columns, nnz)
            if operand.root_weights is not None:
                signs.data *= np.repeat(operand.root_weights[rows.start : rows.stop], nnz)
            signs = signs.astype(operand.dtype, copy=False)
            out[k] += _dense((signs.tocsr() if is_sparse(block) else signs) @ block)

    def scatter_into(self, out: Array, operand: Operand, batch: Batch, nnz: int) -> None:
        block = known_dense(operand.data).astype(FLOAT64) * nnz**-0.5
        block *= 1.0 if operand.root_weights is None else operand.root_weights[:, None]
        for k in range(batch.count):
            signs = sign_columns(batch, batch.start + k, range(operand.offset, operand.offset + operand.n), nnz).tocsr()
            reached = np.flatnonzero(np.diff(signs.indptr))
            out[k, reached] += signs[reached] @ block

    def spread(self, operand: Operand, counts: Array | None, batch: Batch) -> Array:
        out = np.zeros((batch.count, batch.m, operand.d), operand.dtype)
        counts = np.ones(operand.n, np.int32) if counts is None else counts
        in_place = is_plain(operand.data, operand.dtype) and operand.shift is None
        # Each slab of rows rewrites the whole output, so a converted one is at least as large as that.
        slab = _SLAB_ROWS if in_place else max(batch.m, int(_PIECE_BYTES / (8 * max(operand.width, 1))))
        for at in range(0, operand.n, slab):
            rows = range(at, min(at + slab, operand.n))
            block = self._centred(self.block(operand.data, rows, operand.dtype), operand)
            weights = operand.weights_in(rows)
            for k in range(batch.count):
                mixing = spread_columns(batch, batch.start + k, operand.offset + at, counts[at : rows.stop]).tocsr()
                if weights is not None:
                    mixing.data *= weights[mixing.indices]
                self._add_product(out[k], mixing.astype(operand.dtype, copy=False), block)
        return out

    def _add_product(self, out: Array, mixing: Matrix, block: Matrix) -> None:
        def work(rows: range) -> None:
            out[rows.start : rows.stop] += _dense(self.block(mixing, rows, mixing.dtype) @ block)

        self.run(work, range(len(out)), max(1, _PIECE_BYTES // (8 * out.shape[1])))

    def nonzeros(self, lines: HostArray, dtype: DType) -> Nonzeros:
        """Of a C-ordered block, line after line. A NaN is one of them."""
        found = np.flatnonzero(lines != 0)
        line, place = np.divmod(found, lines.shape[1])
        counts = np.bincount(line, minlength=len(lines))
        return Nonzeros(lines.reshape(-1)[found].astype(dtype, copy=False), place.astype(np.int32), counts)

    def fill(self, batch: Batch, law: Law, rows: range, columns: range, dtype: DType) -> Array:
        out = np.empty((len(rows), len(columns)), dtype)
        step = max(1, 2**15 // len(columns))
        for at in range(0, len(rows), step):
            out[at : at + step] = random_values(batch, law, rows[at : at + step], columns)
        return out

    def hadamard(self, array: Array) -> None:
        done = 1
        while done < len(array):
            length = min(len(array) // done, self._hadamard_length(array))
            slabs = array.reshape(-1, length, done * array.shape[1])
            self._transform_middle_axis(slabs)
            done *= length

    def _hadamard_length(self, array: Array) -> int:
        """The size of the transform that one pass applies."""
        return 32

    def _transform_middle_axis(self, slabs: Array) -> None:
        outer, length, inner = slabs.shape
        matrix = scipy.linalg.hadamard(length, slabs.dtype)
        width = min(inner, 2**11)
        group = max(1, 2**11 // width)
        panels = -(-inner // width)

        def work(tasks: range) -> None:
            for slab, panel in (divmod(task, panels) for task in tasks):
                part = slabs[slab * group : (slab + 1) * group, :, panel * width : (panel + 1) * width]
                part[...] = matrix @ part

        self.run(work, range(-(-outer // group) * panels), 16)

    def invert(self, grams: Array) -> tuple[Array, Array]:
        factors, succeeded = self.inverse_factors(grams)
        return factors.transpose(0, 2, 1) @ factors, succeeded

    def inverse_factors(self, grams: Array) -> tuple[Array, Array]:
        if grams.shape[1] <= min(_SIDE_BY_SIDE, len(grams) / 8):
            return _inverse_factors_side_by_side(grams)
        potrf, trtri = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (grams,))
        succeeded = np.zeros(len(grams), bool)
        for k, gram in enumerate(grams):
            upper, status = potrf(gram.T, overwrite_a=True)
            succeeded[k] = status == 0
            grams[k] = trtri(upper, overwrite_c=True)[0].T if succeeded[k] else 0
        return grams, succeeded
