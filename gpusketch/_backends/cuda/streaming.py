"""A host matrix that is larger than the device. Passes stream it through, and sketches take only the drawn rows."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._base.device import is_sparse, on_device, to_host
from ..._base.memory import require_memory
from ..._base.random import Batch, Law
from ..._base.types import Array, DType, Matrix
from ..numpy_backend import NumpyBackend
from ..protocol import Backend, Balance, Digest, Operand, Sampler, ignore
from .backend import CudaBackend, working_memory
from .operands import stored_dtype
from .sources import Variant

_LINK_SLOWNESS = 50  # device memory against PCIe, by their data sheets


class StreamingBackend(CudaBackend):
    """What is known about each row lives on the device, and so may an operand that was made there."""

    def __init__(self, verify: Callable[[Variant], None] = ignore) -> None:
        super().__init__(verify)
        self._fit_blocks_into(self.memory())

    def adopt(self, data: Matrix, dtype: DType) -> Matrix:
        if on_device(data):
            return super().adopt(data, dtype)
        n, d = data.shape
        fix = "use a dask.array over several GPUs, or backend='numba'"
        require_memory(f"the scores and sums of A, {n}×{d}, on the GPU,", working_memory(n, d), self.memory(), fix)
        return NumpyBackend().adopt(data, stored_dtype(data, dtype)) if is_sparse(data) else data

    def _rows_as_stored(self, data: Matrix, rows: range, dtype: DType) -> Matrix:
        if on_device(data):
            return super()._rows_as_stored(data, rows, dtype)
        block = NumpyBackend().block(data, rows, data.dtype) if is_sparse(data) else data[rows.start : rows.stop]
        return self._placed(block, dtype)

    def gram_rows_in_place(self) -> int:
        return 1

    def balance(self, dtype: DType) -> Balance:
        resident = super().balance(dtype)
        return replace(resident, read=_LINK_SLOWNESS * resident.read)

    def survey_rows(self, operand: Operand) -> int:
        return max(1, int(self.block_bytes / (8 * max(operand.width, 1))))

    _scatter_rows = survey_rows

    def residual_rows(self, operand: Operand, columns: int) -> int:
        return Backend.residual_rows(self, operand, columns)

    def survey(self, operand: Operand, span: range, keys: Array, probes: Array | None = None) -> tuple[Digest, Array]:
        return super().survey(self._part(operand, span), range(len(span)), keys, probes)

    def residual_gradient(self, operand: Operand, span: range, x: Array, target: Array | None) -> Array:
        return super().residual_gradient(self._part(operand, span), range(len(span)), x, target)

    def gather(self, operand: Operand, table: Sampler, batch: Batch, nnz: int, law: Law) -> Array:
        if on_device(operand.data):
            return super().gather(operand, table, batch, nnz, law)
        out = self.xp.empty((batch.n_rows, operand.d), operand.dtype)

        def work(rows: range) -> None:
            out[rows.start : rows.stop] = self.combine(
                operand, *self.draws(table, batch, rows, nnz, law, operand.dtype)
            )

        self.run(work, range(batch.n_rows), max(1, self.block_bytes // (12 * nnz)))
        return out.reshape(batch.count, batch.m, operand.d)

    def combine(self, operand: Operand, columns: Array, values: Array) -> Array:
        if on_device(operand.data):
            return super().combine(operand, columns, values)
        used, places = np.unique(to_host(columns), return_inverse=True)
        places = self.asarray(places.reshape(columns.shape), np.int32)
        values = self.asarray(values)
        if operand.root_weights is not None:
            values = values * operand.root_weights[self.asarray(columns)]

        def work(piece: range) -> Array:
            rows = self._placed(operand.data[used[piece.start : piece.stop]], operand.dtype)
            here = (places >= piece.start) & (places < piece.stop)
            return self.combine(Operand(rows, operand.dtype, shift=operand.shift), places - piece.start, values * here)

        return self.sum(work, range(len(used)), self.survey_rows(operand))
