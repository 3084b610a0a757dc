"""The primitives on a GPU. All work goes to the caller's current device and stream."""

import importlib
import math
from collections.abc import Callable
from dataclasses import fields
from typing import Any, ClassVar

import numpy as np

from ..._base.device import as_cupy, import_cupy, is_sparse, on_device
from ..._base.errors import TooLargeError
from ..._base.memory import require_memory
from ..._base.random import Batch, Law
from ..._base.types import FLOAT64, Array, DType, Matrix, T
from ..protocol import MASS_BITS, Backend, Balance, Operand, Table, ignore
from .launch import THREADS, WARP, device_attribute, launch, require_current_device, shared_memory_limit
from .sources import CSR_TILE, HADAMARD_LENGTHS, LOAD_BYTES, WIDE_SLOTS, Variant

_UPLOAD_BYTES = 2**26
_BYTES_PER_ROW = 64  # scores, the sampler and their temporaries
_COPIES_PER_SKETCH = 8  # arrays of a sketch's size alive at once, with room to spare
_BATCH_BYTES = 2**30  # larger batches gain nothing
_BATCH_WORK = 2e12  # multiply-adds; keeps Ctrl-C, progress and checkpoints prompt


def _lanes_for(items: float) -> int:
    """The smallest power of two, up to a warp, that covers `items`."""
    return min(WARP, 1 << max(0, math.ceil(items) - 1).bit_length())


def _matrix_arguments(operand: Operand) -> dict[str, Any]:
    data = operand.data
    values, columns, pointers = (data.data, data.indices, data.indptr) if is_sparse(data) else (data, None, None)
    return {
        "values": values,
        "columns": columns,
        "pointers": pointers,
        "d": operand.d,
        "root_weights": operand.root_weights,
    }


def _stream_arguments(batch: Batch) -> dict[str, int]:
    return {"key": batch.key, "stream": batch.stream, "start": batch.start, "m": batch.m}


class CudaBackend(Backend):
    name: ClassVar[str] = "cuda"
    block_bytes = 2**27

    def __init__(self) -> None:
        self.xp = import_cupy()

    def __reduce__(self) -> tuple[Any, ...]:
        return CudaBackend, ()

    def adopt(self, data: Matrix, dtype: DType) -> Matrix:
        n, d = data.shape
        if is_sparse(data) and data.nnz >= 2**31:
            raise TooLargeError(f"A has {data.nnz} stored entries, and the GPU takes 2**31 - 1; use backend='numba'")
        if on_device(data):
            require_current_device(data.data if is_sparse(data) else data, "A")
        else:
            stored = data.nnz * (dtype.itemsize + 4) if is_sparse(data) else n * d * dtype.itemsize
            fix = "use float32, a larger GPU, a dask.array over several, or backend='numba'"
            require_memory(f"A, {n}×{d}, with its scores on the GPU,", stored + _BYTES_PER_ROW * n, self.memory(), fix)
        if is_sparse(data):
            parts = self.asarray(data.data, dtype), *(self.asarray(x, np.int32) for x in (data.indices, data.indptr))
            csr = importlib.import_module("cupyx.scipy.sparse").csr_matrix(parts, shape=(n, d))
            csr.has_canonical_format = True
            return csr
        if on_device(data):
            return self.asarray(data, dtype)
        # In blocks, so that a memory map or another layout is never converted whole on the host.
        device, step = self.xp.empty((n, d), dtype), max(1, _UPLOAD_BYTES // (8 * d))
        for at in range(0, n, step):
            device[at : at + step].set(np.ascontiguousarray(data[at : at + step], dtype))
        return device

    def asarray(self, array: Array, dtype: Any = None) -> Array:
        if on_device(array):
            return self.xp.ascontiguousarray(as_cupy(array), dtype)
        return self.xp.asarray(np.ascontiguousarray(array, dtype))

    def block(self, data: Matrix, rows: range, dtype: DType) -> Matrix:
        block = data[rows.start : rows.stop]
        return block if block.dtype == dtype else block.astype(dtype)

    def memory(self) -> int:
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return int(min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free)

    def batch_size(self, item_bytes: int, item_work: float, total: int) -> int:
        room = min(self.memory() // _COPIES_PER_SKETCH, _BATCH_BYTES)
        return max(1, int(min(room / item_bytes, _BATCH_WORK / item_work, total)))

    def run(self, work: Callable[[range], T], whole: range, size: int, consume: Callable[[T], object] = ignore) -> None:
        while whole:
            piece = whole[:size]
            try:
                result = work(piece)
            except MemoryError:  # CuPy's OutOfMemoryError is one
                if len(piece) == 1:
                    raise
                size = len(piece) // 2
                continue
            consume(result)
            whole = whole[size:]

    def gram(self, block: Matrix, root_weights: Array | None) -> Array:
        block = block.toarray() if is_sparse(block) else block
        if root_weights is not None:
            block = block * root_weights[:, None]
        return block.T @ block

    def balance(self, dtype: DType) -> Balance:
        # By their data sheets, cards made for float64 do about 10 multiply-adds for a byte read, and others 0.6.
        if device_attribute("SingleToDoublePrecisionPerfRatio") <= 4:
            return Balance(read=10 * dtype.itemsize, draw=2000, host=100)
        return Balance(read=0.6 * dtype.itemsize, draw=100, host=3)

    def survey_rows(self, operand: Operand) -> int:
        return self.block_bytes // 16  # its temporaries are two numbers a row

    def survey(self, operand: Operand, span: range, keys: Array, probes: Array | None = None) -> tuple[int, Array]:
        width, lanes = 0 if probes is None else probes.shape[1], _lanes_for(operand.width / 4)
        digests, norms = self.xp.empty(len(span), np.uint64), self.xp.empty(len(span) if width else 0, FLOAT64)
        launch(
            Variant("survey", operand.dtype, is_sparse(operand.data)), len(span) * lanes, digests=digests, norms=norms,
            **_matrix_arguments(operand), lanes=lanes, first=span.start, count=len(span), offset=operand.offset,
            keys=keys, probes=None if probes is None else self.asarray(probes.T), width=width,
        )  # fmt: skip
        return int(digests.sum()), norms

    def _mix(self, name: str, operand: Operand, n_rows: int, **source: Any) -> Array:
        data, dtype, d = operand.data, operand.dtype, operand.d
        if is_sparse(data):
            variant, lanes = Variant(name, dtype, sparse=True), _lanes_for(data.nnz / operand.n)
            threads_per_row, shared = WARP * -(-d // CSR_TILE), THREADS // WARP * min(d, CSR_TILE) * dtype.itemsize
        else:
            aligned = data.data.ptr % LOAD_BYTES == 0 and d * dtype.itemsize % LOAD_BYTES == 0
            vector = LOAD_BYTES // dtype.itemsize if aligned else 1
            slots = 1 if d // vector <= WARP else WIDE_SLOTS
            variant, lanes = Variant(name, dtype, vector=vector, slots=slots), _lanes_for(d / vector / slots)
            threads_per_row, shared = lanes * -(-d // (vector * slots * lanes)), 0
        out = self.xp.empty((n_rows, d), dtype)
        arguments = {"out": out, "n_rows": n_rows, "lanes": lanes, **_matrix_arguments(operand), **source}
        launch(variant, n_rows * threads_per_row, shared_bytes=shared, **arguments)
        return out

    def gather(self, operand: Operand, table: Table, batch: Batch, nnz: int, law: Law) -> Array:
        scale = math.sqrt(2.0**MASS_BITS / (nnz * batch.m))
        lookup = {field.name: getattr(table, field.name) for field in fields(table)}
        source = {**lookup, **_stream_arguments(batch), "nnz": nnz, "law": law, "scale": scale}
        return self._mix("gather", operand, batch.n_rows, **source).reshape(batch.count, batch.m, operand.d)

    def combine(self, operand: Operand, columns: Array, values: Array) -> Array:
        listed = {"indices": self.asarray(columns), "weights": self.asarray(values), "nnz": values.shape[1]}
        return self._mix("combine", operand, len(values), **listed)

    def scatter(self, operand: Operand, batch: Batch, nnz: int) -> Array:
        sparse = is_sparse(operand.data)
        lanes = _lanes_for(operand.data.nnz / operand.n if sparse else operand.d)
        out = self.xp.zeros((batch.count, batch.m, operand.d), FLOAT64)
        sizes = {"n": operand.n, "offset": operand.offset, "count": batch.count, "nnz": nnz, "lanes": lanes}
        arguments = {"out": out, **sizes, **_matrix_arguments(operand), **_stream_arguments(batch)}
        launch(Variant("scatter", operand.dtype, sparse), batch.count * operand.n * lanes, **arguments)
        out *= nnz**-0.5
        return out.astype(operand.dtype, copy=False)

    def fill(self, batch: Batch, law: Law, rows: range, columns: range, dtype: DType) -> Array:
        out = self.xp.empty((len(rows), len(columns)), dtype)
        window = {"n_rows": len(rows), "width": len(columns), "first_row": rows.start, "first_column": columns.start}
        threads = len(rows) * (len(columns) // law.per_block + 1)
        launch(Variant("fill", dtype), threads, out=out, law=law, **window, **_stream_arguments(batch))
        return out

    def hadamard(self, array: Array) -> None:
        done = 1
        while done < len(array):
            length = min(len(array) // done, max(HADAMARD_LENGTHS))
            variant = Variant("hadamard", array.dtype, slots=length)
            launch(variant, array.size // length, values=array, size=array.size, stride=done * array.shape[1])
            done *= length

    def invert(self, grams: Array) -> tuple[Array, Array]:
        grams = self.xp.ascontiguousarray(grams)
        count, d, _ = grams.shape
        shared = d * (d + 1) * grams.dtype.itemsize
        if shared > shared_memory_limit():
            return self._invert_large(grams)
        succeeded, threads = self.xp.empty(count, bool), WARP * min(max(d // 8, 1), 16)
        arguments = {"matrices": grams, "succeeded": succeeded, "count": count, "d": d}
        launch(Variant("invert", grams.dtype), count * threads, threads=threads, shared_bytes=shared, **arguments)
        return grams, succeeded

    def _invert_large(self, grams: Array) -> tuple[Array, Array]:
        xp, d = self.xp, grams.shape[1]
        with importlib.import_module("cupyx").errstate(linalg="ignore"):
            lower = xp.linalg.cholesky(grams)
        # CuPy drops each matrix's status, and a failed factor may be finite, so multiply it back.
        residual = abs(lower @ lower.transpose(0, 2, 1) - grams).max(axis=(1, 2))
        tolerance = 4 * d * float(np.finfo(grams.dtype).eps) * grams.diagonal(0, 1, 2).max(axis=1)
        succeeded = (residual <= tolerance) & (lower.diagonal(0, 1, 2).min(axis=1) > 0)
        identities = xp.zeros(grams.shape, grams.dtype) + xp.eye(d, dtype=grams.dtype)
        lower = xp.where(succeeded[:, None, None], lower, identities)
        inverse = importlib.import_module("cupyx.scipy.linalg").solve_triangular(lower, identities, lower=True)
        return inverse.transpose(0, 2, 1) @ inverse, succeeded
