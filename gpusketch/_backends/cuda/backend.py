"""The primitives on a GPU. All work goes to the caller's current device and stream."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any, ClassVar

import numpy as np

from ..._base.device import as_cupy, entries_of, import_cupy, is_sparse, on_device, to_host, wait_for_device
from ..._base.errors import TooLargeError
from ..._base.memory import require_memory
from ..._base.random import Batch, Law, Stream
from ..._base.types import (
    BFLOAT16,
    FLOAT16,
    FLOAT32,
    FLOAT64,
    Array,
    DType,
    Matrix,
    Scalar,
    SparseMatrix,
    T,
    bits_of,
    from_bits,
    is_half,
    known_dense,
)
from ..digest import digest_keys
from ..numpy_backend import NumpyBackend
from ..protocol import LEAST_TOTAL, MASS_BITS, SUM_RUN, TOTAL_MASS, Backend, Balance, Digest, Operand, Sampler, ignore
from ..rounding import Rounded, Rounding
from .algebra import DeviceAlgebra
from .cards import balance_for
from .csr import DeviceCsr, device_csr
from .grams import gram, grams, longest_sum
from .launch import (
    DEFAULT_SHARED_BYTES,
    THREADS,
    WARP,
    compute_capability,
    device_attribute,
    has_ampere_tensor_cores,
    lanes_for,
    launch,
    require_current_device,
)
from .libraries import factor_in_place, matmul, triangular_inverses
from .memory import free_memory, raising_memory_errors, upload
from .operands import matrix_arguments, reader_for, stored_dtype
from .rounded import SlabRounder, pilot_of, slab_rows
from .sources import CSR_TILE, HADAMARD_LENGTHS, INVERT_TILE, LARGEST_INVERT, Variant, inverter

_BYTES_PER_ROW = 128  # scores, the sampler and their temporaries, with room to spare
_LARGEST_BLOCK = 2**27  # bytes
_BLOCKS_IN_MEMORY = 16  # room for a block's temporaries
_COPIES_PER_SKETCH = 8  # arrays of a sketch's size alive at once, with room to spare
_BATCH_BYTES = 2**30  # larger batches gain nothing
_BATCH_WORK = 2e12  # multiply-adds; keeps Ctrl-C, progress and checkpoints prompt
_LARGE_MATRIX = 256  # columns; below, the host factors a d×d matrix in about a millisecond
_CHAIN_LENGTH = 256  # rows of A that `scatter` adds up for each atomic add
_RESIDUAL_RUN = 2 * SUM_RUN  # rows that a group of lanes adds up in a row; it keeps the sum's rounding small


def working_memory(n: int, d: int) -> int:
    """The bytes that a call needs on the device beside A: what is known about each row, and a few sketches."""
    return _BYTES_PER_ROW * n + 32 * max(1024, 16 * d) * d


def _stream_arguments(batch: Batch) -> dict[str, int]:
    return {"key": batch.key, "stream": batch.stream, "start": batch.start, "m": batch.m}


def _sampler_arguments(table: Sampler, batch: Batch, nnz: int, law: Law) -> dict[str, Any]:
    lookup = {"edges": table.edges, "n": len(table.edges) - 1, "guide": table.guide, "bits": table.shift}
    return (
        lookup
        | _stream_arguments(batch)
        | {"nnz": nnz, "law": law, "scale": math.sqrt(2.0**MASS_BITS / (nnz * batch.m))}
    )


@cache
def _blend_kernel(cupy: Any) -> Any:
    step = "double old = values[place]; values[place] = old + fmin(old / threshold - 1, 1.0) * (better - old)"
    return cupy.ElementwiseKernel("I place, T better, float64 threshold", "raw float64 values", step, "blend_at")


def _piece_rows(part: Operand, m: int, nnz: float) -> int:
    """The rows of A whose entries share chains. A chain is long enough to repay the atomic adds of its sum."""
    return min(part.n, math.ceil(max(_CHAIN_LENGTH, 4 * part.d / max(part.width, 1)) * m / nnz))


class CudaBackend(Backend):
    name: ClassVar[str] = "cuda"
    block_bytes = _LARGEST_BLOCK

    def __init__(self, verify: Callable[[Variant], None] = ignore) -> None:
        """`verify` sees each kernel before it is used, and raises if it cannot be trusted."""
        self.xp = import_cupy()
        self._verify = verify
        self._tf32 = False

    @property
    def algebra(self) -> DeviceAlgebra:  # type: ignore[override]
        return DeviceAlgebra(self._launch)

    def _fit_blocks_into(self, free: int) -> None:
        self.block_bytes = max(min(self.block_bytes, free // _BLOCKS_IN_MEMORY), 2**10)

    def wait(self) -> None:
        wait_for_device()

    def with_tf32(self) -> Backend | None:
        if not has_ampere_tensor_cores():
            return None
        coarse = copy.copy(self)
        coarse.block_bytes, coarse._tf32 = self.block_bytes, True
        return coarse

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._verify,)

    def _launch(self, variant: Variant, thread_count: int, **arguments: Any) -> None:
        self._verify(variant)
        launch(variant, thread_count, **arguments)

    def for_size(self, d: int) -> Backend:
        return self if d >= _LARGE_MATRIX else NumpyBackend()

    def adopt(self, data: Matrix, dtype: DType) -> Matrix:
        n, d = data.shape
        if is_sparse(data) and data.nnz >= 2**31:
            raise TooLargeError(f"A has {data.nnz} stored entries, and the GPU takes 2**31 - 1; use backend='numba'")
        free = self.memory()
        if not on_device(data):
            itemsize = stored_dtype(data, dtype).itemsize
            stored = data.nnz * (itemsize + 4) if is_sparse(data) else n * d * itemsize
            fix = "use float32, a larger GPU, a dask.array over several, or backend='numba'"
            # Where even streaming would leave too little for d×d matrices, only calls without any can succeed.
            reserve = working_memory(n, d) if working_memory(n, d) <= free else _BYTES_PER_ROW * n
            require_memory(f"A, {n}×{d}, and the work on it on the GPU,", stored + reserve, free, fix)
            free -= stored
        self._fit_blocks_into(free)
        placed = self._placed(data, dtype)
        # Every sketched call needs these. Their failure shows now, while "auto" can still take the CPU.
        for name in ("gather", "survey"):
            self._verify(reader_for(name, placed, dtype))
        return placed

    def _placed(self, data: Matrix, dtype: DType) -> Matrix:
        stored = stored_dtype(data, dtype)
        values = entries_of(data)
        if on_device(values):
            require_current_device(values, "A")
        if not is_sparse(data):
            return from_bits(self.asarray(values), stored) if is_half(stored) else self.asarray(values, stored)
        indices, pointers = (self.asarray(part, np.int32) for part in (data.indices, data.indptr))
        csr = DeviceCsr(
            data=self.asarray(values, stored),
            indices=indices,
            indptr=pointers,
            shape=data.shape,
            nnz=data.nnz,
            dtype=dtype,
            launch=self._launch,
        )
        return csr.as_matrix()

    def asarray(self, array: Array | float, dtype: Any = None) -> Array:
        return (
            self.xp.ascontiguousarray(as_cupy(array), dtype)
            if on_device(array)
            else upload(np.atleast_1d(array), dtype)
        )

    def block(self, data: Matrix, rows: range, dtype: DType) -> Matrix:
        block = self._rows_as_stored(data, rows, dtype)
        return block if is_sparse(block) else block.astype(dtype, copy=False)

    def multiplies_halves(self, data: Matrix) -> bool:
        return on_device(data) and (data.dtype == FLOAT16 or (data.dtype == BFLOAT16 and has_ampere_tensor_cores()))

    def block_in_any_order(self, data: Matrix, rows: range, dtype: DType) -> Matrix:
        in_place = dtype == FLOAT32 and self.multiplies_halves(data)
        return data[rows.start : rows.stop] if in_place else self.block(data, rows, dtype)

    def picked(self, data: Matrix, rows: Array, dtype: DType) -> Matrix:
        return self.combine(Operand(data, dtype), rows[:, None].astype(np.int32), self.xp.ones((len(rows), 1)))

    def transposed(self, data: Matrix, rows: range, columns: range, dtype: DType) -> Matrix:
        if is_sparse(data):
            # Transposing it takes a sort, which is left to SciPy.
            block = device_csr(data).rows(rows, dtype).get() if on_device(data) else data[rows.start : rows.stop]
            return self._placed(block[:, columns.start : columns.stop].T.tocsr(), dtype)
        tile = data[rows.start : rows.stop, columns.start : columns.stop]
        return self._placed(from_bits(bits_of(tile).T, BFLOAT16) if tile.dtype == BFLOAT16 else tile.T, dtype)

    def shifted(self, block: Matrix, shift: Array) -> Matrix:
        if is_sparse(block):
            return replace(device_csr(block), shift=self.asarray(shift, block.data.dtype)).as_matrix()
        return block - shift

    def memory(self) -> int:
        return free_memory()

    def batch_size(self, item_bytes: int, item_work: float, total: int) -> int:
        room = min(self.memory() // _COPIES_PER_SKETCH, _BATCH_BYTES)
        return max(1, int(min(room / item_bytes, _BATCH_WORK / item_work, total)))

    def run(self, work: Callable[[range], T], whole: range, size: int, consume: Callable[[T], object] = ignore) -> None:
        while whole:
            piece = whole[:size]
            try:
                with raising_memory_errors():
                    result = work(piece)
            except MemoryError:
                if len(piece) == 1:
                    raise
                size = len(piece) // 2
                continue
            consume(result)
            whole = whole[size:]

    def matmul(self, left: Matrix, right: Array) -> Array:
        return left @ right if is_sparse(left) else matmul(left, right)

    def gram(self, block: Matrix, root_weights: Array | None) -> Array:
        if is_sparse(block) and 64 * block.nnz < block.shape[0] * block.shape[1]:  # an atomic add costs many multiplies
            return device_csr(block).gram(root_weights)
        block = block.toarray() if is_sparse(block) else block
        if root_weights is not None:
            block = block * root_weights[:, None]
        return gram(block, self._launch, tf32=self._tf32)

    def grams(self, stack: Array) -> Array:
        return grams(stack, self._launch, tf32=self._tf32)

    def longest_sum(self, n: int, *, halves: bool = False) -> int:
        return longest_sum(n, on_tensor_cores=halves or self._tf32)

    def rounded_gram(self, operand: Operand, request: Rounding) -> Rounded:
        xp, n, d = self.xp, operand.n, operand.d
        picks = self.asarray(request.dither.picks(operand.offset, n))
        scales = xp.ones(len(picks)) if operand.root_weights is None else operand.root_weights[picks]
        pilot = pilot_of(
            known_dense(self.picked(operand.data, picks, operand.dtype)), scales.astype(operand.dtype)[:, None]
        )
        triangle = xp.zeros((d, d)) if not request.earlier else request.earlier[0]
        triangle = triangle.copy() if request.earlier and not request.in_place else triangle
        rounder = SlabRounder(self._launch, pilot, request.mean, request.bits, request.dither, triangle)

        is_long = xp.zeros(n, np.int32)
        keys, row_sums = (self.asarray(digest_keys(d)), xp.zeros(n, np.uint64)) if request.digest else (None, None)
        height = slab_rows(d, self.block_bytes)
        for top in range(0, n, height):
            at = slice(top, top + height)
            rounder.add(
                self._part(operand, range(n)[at]), is_long[at], keys, None if row_sums is None else row_sums[at]
            )
        long_rows = np.sort(to_host(self.above(is_long.astype(FLOAT64), 0.5))).astype(np.int64)
        digest = 0 if row_sums is None else self._digest_from(row_sums, operand.offset)
        return rounder.result(operand.offset + long_rows, digest)

    def gram_rows_in_place(self) -> int:
        return 2**21  # fewer blocks take fewer launches, and these still keep the sums short

    def quadratic_forms(self, block: SparseMatrix, form: Array) -> Array:
        return device_csr(block).quadratic_forms(form)

    def column_sums(self, block: SparseMatrix, root_weights: Array | None) -> Array:
        return device_csr(block).column_sums(root_weights)

    def balance(self, dtype: DType) -> Balance:
        return balance_for(compute_capability(), device_attribute("SingleToDoublePrecisionPerfRatio"), dtype)

    def survey_rows(self, operand: Operand) -> int:
        return self.block_bytes // 8  # its temporary is one number a row

    def survey(self, operand: Operand, span: range, keys: Array, probes: Array | None = None) -> tuple[Digest, Array]:
        width = 0 if probes is None else probes.shape[1]
        lanes = lanes_for(operand.width / 4)
        digest = self.xp.zeros((), np.uint64)
        norms = self.xp.empty(len(span) if width else 0, FLOAT64)
        variant = reader_for("survey", operand.data, operand.dtype)
        self._launch(
            variant,
            -(-len(span) // variant.slots) * lanes,
            digest=digest,
            norms=norms,
            **matrix_arguments(operand, span),
            lanes=lanes,
            count=len(span),
            offset=operand.offset + span.start,
            keys=keys,
            probes=None if probes is None else self.asarray(probes.T, operand.dtype),
            width=width,
        )
        return digest, norms

    def above(self, values: Array, threshold: float) -> Array:
        places = self.xp.empty(len(values), np.int32)
        count = self.xp.zeros((), np.int32)
        arguments = {"places": places, "count": count, "values": values, "n": len(values), "threshold": threshold}
        self._launch(Variant("select_above", FLOAT64), len(values), **arguments)
        return places[: int(to_host(count))]

    def blend_at(self, values: Array, places: Array, better: Array, threshold: float) -> None:
        _blend_kernel(self.xp)(places, better, threshold, values)

    def edges(self, scores: Array, total: Scalar, rows: int, low: int) -> Array:
        out = self.xp.empty(len(scores) + 1, np.int64)
        self._launch(
            Variant("masses", FLOAT64),
            len(out),
            out=out,
            scores=scores,
            n=len(scores),
            low=low,
            total=self.asarray(total, FLOAT64),
            least_total=LEAST_TOTAL,
            mass=TOTAL_MASS - rows,
            rows=rows,
        )
        return out.cumsum()

    def guide(self, edges: Array, shift: int, size: int) -> Array:
        out = self.xp.empty(size, np.int32)
        self._launch(Variant("guide", FLOAT64), size, out=out, size=size, edges=edges, n=len(edges) - 1, bits=shift)
        return out

    def _mix(self, name: str, operand: Operand, n_rows: int, **source: Any) -> Array:
        dtype = operand.dtype
        d = operand.d
        variant = reader_for(name, operand.data, dtype)
        if variant.sparse:
            lanes = lanes_for(operand.width)
            threads_per_row = WARP * -(-d // CSR_TILE)
            shared = THREADS // WARP * min(d, CSR_TILE) * dtype.itemsize
        else:
            lanes = lanes_for(d / variant.vector / variant.slots)
            threads_per_row = lanes * -(-d // (variant.vector * variant.slots * lanes))
            shared = 0
        out = self.xp.empty((n_rows, d), dtype)
        arguments = {"out": out, "n_rows": n_rows, "lanes": lanes, "shift": operand.shift, **matrix_arguments(operand)}
        self._launch(variant, n_rows * threads_per_row, shared_bytes=shared, **arguments, **source)
        return out

    def gather(self, operand: Operand, table: Sampler, batch: Batch, nnz: int, law: Law) -> Array:
        source = _sampler_arguments(table, batch, nnz, law)
        return self._mix("gather", operand, batch.n_rows, **source).reshape(batch.count, batch.m, operand.d)

    def draws(self, table: Sampler, batch: Batch, rows: range, nnz: int, law: Law, dtype: DType) -> tuple[Array, Array]:
        indices = self.xp.empty((len(rows), nnz), np.int32)
        weights = self.xp.empty((len(rows), nnz))
        window = {"indices": indices, "weights": weights, "first_row": rows.start, "n_rows": len(rows)}
        threads = len(rows) * -(-nnz // 2)
        self._launch(Variant("draw", dtype), threads, **window, **_sampler_arguments(table, batch, nnz, law))
        return indices, weights

    def combine(self, operand: Operand, columns: Array, values: Array) -> Array:
        listed = {"indices": self.asarray(columns), "weights": self.asarray(values), "nnz": values.shape[1]}
        return self._mix("combine", operand, len(values), **listed)

    def scatter(self, operand: Operand, batch: Batch, nnz: int) -> Array:
        out = self.xp.zeros((batch.count, batch.m, operand.d), FLOAT64)
        links = self.block_bytes // 8
        step = min(self._scatter_rows(operand), max(1, links // nnz))
        group = max(1, links // (step * nnz))
        for at in range(0, operand.n, step):
            part = self._part(operand, range(operand.n)[at : at + step])
            for k in range(0, batch.count, group):
                some = replace(batch, start=batch.start + k, count=min(group, batch.count - k))
                self.scatter_into(out[k : k + group], part, some, nnz)
        return out.astype(operand.dtype, copy=False)

    def _scatter_rows(self, operand: Operand) -> int:
        return operand.n

    def _rows_as_stored(self, data: Matrix, rows: range, dtype: DType) -> Matrix:
        """On the device, for the kernels that read A."""
        return device_csr(data).rows(rows, dtype).as_matrix() if is_sparse(data) else data[rows.start : rows.stop]

    def _part(self, operand: Operand, span: range) -> Operand:
        data = self._rows_as_stored(operand.data, span, operand.dtype)
        return Operand(data, operand.dtype, operand.weights_in(span), operand.offset + span.start, operand.shift)

    def scatter_into(self, out: Array, operand: Operand, batch: Batch, nnz: int) -> None:
        n = operand.n
        piece_rows = _piece_rows(operand, batch.m, nnz)
        pieces = -(-n // piece_rows)
        heads = self.xp.zeros(batch.n_rows * pieces, np.int32)
        links = self.xp.empty(batch.count * n * nnz, np.uint64)
        self._launch(
            Variant("chain", FLOAT64),
            batch.count * n,
            heads=heads,
            links=links,
            pieces=pieces,
            n=n,
            piece_rows=piece_rows,
            offset=operand.offset,
            **_stream_arguments(batch),
            count=batch.count,
            nnz=nnz,
        )
        self._add_chains(out, operand, heads, links, nnz**-0.5)

    def _add_chains(
        self, out: Array, part: Operand, heads: Array, links: Array, scale: float, row_sums: Array | None = None
    ) -> None:
        """`row_sums` takes the rows' terms of the digest."""
        (count, m, d), sparse = out.shape, part.sparse
        variant = replace(reader_for("scatter", part.data, part.dtype), digests=row_sums is not None)
        lanes = WARP if sparse else lanes_for(d / variant.slots / variant.vector)
        self._launch(
            variant,
            len(heads) * lanes,
            shared_bytes=sparse * THREADS // WARP * min(d, CSR_TILE) * 2 * part.dtype.itemsize,
            out=out,
            heads=heads,
            links=links,
            pieces=len(heads) // (count * m),
            **matrix_arguments(part),
            shift=part.shift,
            lanes=lanes,
            chains=len(heads),
            m=m,
            scale=scale,
            keys=None if row_sums is None else self.asarray(digest_keys(d)),
            row_sums=row_sums,
        )

    def spread(self, operand: Operand, counts: Array | None, batch: Batch) -> Array:
        return self._spread(operand, counts, batch, None)

    def spread_and_digest(self, operand: Operand, batch: Batch) -> tuple[Array, Digest]:
        if operand.sparse or batch.count > 1:
            return super().spread_and_digest(operand, batch)
        row_sums = self.xp.zeros(operand.n, np.uint64)
        return self._spread(operand, None, batch, row_sums), self._digest_from(row_sums, operand.offset)

    def _digest_from(self, row_sums: Array, offset: int) -> Digest:
        out = self.xp.zeros((), np.uint64)
        self._launch(
            Variant("digest", FLOAT64), len(row_sums), out=out, row_sums=row_sums, n=len(row_sums), offset=offset
        )
        return out

    def _spread(self, operand: Operand, counts: Array | None, batch: Batch, row_sums: Array | None) -> Array:
        out = self.xp.zeros((batch.count, batch.m, operand.d), FLOAT64)
        step = min(self._scatter_rows(operand), self.block_bytes // 8)
        for at in range(0, operand.n, step):
            own_counts, own_sums = (None if values is None else values[at : at + step] for values in (counts, row_sums))
            self._spread_into(out, self._part(operand, range(operand.n)[at : at + step]), own_counts, batch, own_sums)
        return out.astype(operand.dtype, copy=False)

    def _spread_into(
        self, out: Array, part: Operand, counts: Array | None, batch: Batch, row_sums: Array | None
    ) -> None:
        ends, entries = None, part.n
        if counts is not None:
            ends = counts.cumsum(dtype=np.int64)
            roots = 1.0 if part.root_weights is None else part.root_weights
            entries = int(to_host(ends[-1]))
            part = replace(part, root_weights=roots / self.xp.sqrt(counts))
        if entries >= 2**31:
            raise TooLargeError(f"S has {entries} entries, and the GPU takes 2**31 - 1; lower nnz_per_column")
        piece_rows = _piece_rows(part, batch.m, entries / part.n)
        links = self.xp.empty(entries, np.uint64)
        for k in range(batch.count):
            heads = self.xp.zeros(batch.m * -(-part.n // piece_rows), np.int32)
            self._launch(
                Variant("spread", FLOAT64),
                part.n,
                heads=heads,
                links=links,
                counts=counts,
                ends=ends,
                n=part.n,
                piece_rows=piece_rows,
                offset=part.offset,
                **_stream_arguments(replace(batch, start=batch.start + k, stream=Stream.SPREAD)),
            )
            self._add_chains(out[k : k + 1], part, heads, links, 1.0, row_sums)

    def _fuses_residual(self, operand: Operand, columns: int) -> bool:
        return columns == 1 and 8 * (operand.d + 2) <= DEFAULT_SHARED_BYTES

    def residual_rows(self, operand: Operand, columns: int) -> int:
        return super().residual_rows(operand, columns) * (SUM_RUN if self._fuses_residual(operand, columns) else 1)

    def residual_gradient(self, operand: Operand, span: range, x: Array, target: Array | None) -> Array:
        if not self._fuses_residual(operand, x.shape[1]):
            return super().residual_gradient(operand, span, x, target)
        d = operand.d
        sparse = is_sparse(operand.data)
        lanes = lanes_for(operand.width / 4)
        threads = THREADS if sparse or 8 * (d + 2) * THREADS // lanes <= DEFAULT_SHARED_BYTES else WARP
        groups = threads // lanes
        run = max(_RESIDUAL_RUN, int(_RESIDUAL_RUN * d / max(operand.width, 1) / groups) * sparse)
        parts = self.xp.empty((-(-len(span) // (groups * run)), d + 2))
        self._launch(
            reader_for("residual", operand.data, operand.dtype),
            len(parts) * threads,
            threads=threads,
            shared_bytes=8 * (d + 2) * (1 if sparse else groups),
            out=parts,
            **matrix_arguments(operand, span),
            n=len(span),
            lanes=lanes,
            x=x,
            target=target,
            run=run,
        )
        return parts.sum(axis=0)[:, None]

    def fill(self, batch: Batch, law: Law, rows: range, columns: range, dtype: DType) -> Array:
        out = self.xp.empty((len(rows), len(columns)), dtype)
        window = {"n_rows": len(rows), "width": len(columns), "first_row": rows.start, "first_column": columns.start}
        threads = len(rows) * (len(columns) // law.per_block + 1)
        self._launch(Variant("fill", dtype), threads, out=out, law=law, **window, **_stream_arguments(batch))
        return out

    def hadamard(self, array: Array) -> None:
        done = 1
        while done < len(array):
            length = min(len(array) // done, max(HADAMARD_LENGTHS))
            variant = Variant("hadamard", array.dtype, slots=length)
            self._launch(variant, array.size // length, values=array, size=array.size, stride=done * array.shape[1])
            done *= length

    def invert(self, grams: Array) -> tuple[Array, Array]:
        grams = self.xp.ascontiguousarray(grams)
        count, d, _ = grams.shape
        if d > LARGEST_INVERT[grams.dtype]:
            factors, succeeded = self.inverse_factors(grams)
            inverses = CudaBackend(self._verify).grams(factors)  # never in TF32
            return inverses, succeeded & self.xp.isfinite(inverses[:, 0, 0])
        succeeded = self.xp.empty(count, bool)
        variant = inverter(grams.dtype, d)
        arguments = {"matrices": grams, "succeeded": succeeded, "count": count, "d": d}
        if d <= WARP:
            self._launch(variant, count * variant.slots, **arguments)
            return grams, succeeded
        tiles = -(-d // INVERT_TILE)
        threads = WARP * math.ceil(tiles * (tiles + 1) / 2 / WARP)
        shared = 2 * tiles * INVERT_TILE**2 * grams.dtype.itemsize
        self._launch(variant, count * threads, threads=threads, shared_bytes=shared, **arguments)
        return grams, succeeded

    def inverse_factors(self, grams: Array) -> tuple[Array, Array]:
        statuses = factor_in_place(grams)
        factors = triangular_inverses(grams).transpose(0, 2, 1)
        return factors, (statuses == 0) & self.xp.isfinite(factors[:, -1, -1])  # A NaN may not set the status.
