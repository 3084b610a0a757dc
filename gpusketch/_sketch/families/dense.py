"""Dense sketches, generated a tile at a time."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from ..._backends.costs import DRAW_WORK
from ..._backends.numpy_backend import NumpyBackend
from ..._backends.protocol import Backend
from ..._base.device import is_sparse
from ..._base.memory import host_memory, require_memory
from ..._base.random import Batch, Law, Stream
from ..._base.types import FLOAT64, Array, DType, HostArray, Operator, known_dense, public
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet
from ..leverage.preparation import PreparedMatrix
from .base import Family, SignBased, Streamed

_TILES_PER_TASK = 16  # so that adding up the tasks' results costs little beside making them


def _products(rows: Rows[object], batch: Batch, law: Law, dtype: DType, with_gram: bool = False) -> Array:
    """G·A for each sketch's matrix G of independent values; `with_gram` appends the columns of G·Gᵀ."""
    backend, m, d = rows.backend, batch.m, rows.d
    entries = backend.block_bytes // 8
    width = min(rows.n, max(256, entries // max(batch.n_rows, d)))
    group = max(1, entries // (width * m))

    def work(task: range) -> Array:
        out = backend.xp.zeros((batch.count, m, d + m * with_gram), dtype)
        for at in range(0, len(task), width):
            span = task[at : at + width]
            block = rows.block(span, dtype)
            weights = rows.weights_in(span)
            columns = range(rows.offset + span.start, rows.offset + span.stop)
            for k in range(0, batch.count, group):
                sketch_rows = range(k * m, min(k + group, batch.count) * m)
                tile = backend.fill(batch.on(Stream.ENTRIES), law, sketch_rows, columns, dtype)
                if with_gram:
                    stack = tile.reshape(-1, m, len(span))
                    out[k : k + group, :, d:] += backend.matmul(stack, stack.transpose(0, 2, 1))
                if weights is not None:
                    tile *= weights
                product = (block.T @ tile.T).T if is_sparse(block) else backend.matmul(tile, block)
                if rows.gap is not None:
                    product = product - tile.sum(axis=1)[:, None] * rows.gap
                out[k : k + group, :, :d] += product.reshape(-1, m, d)
        return out

    return backend.sum(work, range(rows.n), _TILES_PER_TASK * width)


class _Dense(Streamed):
    _law: ClassVar[Law]

    def _apply(self, rows: Rows[object], batch: Batch) -> Array:
        return _products(rows, batch, self._law, rows.dtype) / math.sqrt(batch.m)

    def _operator(self, matrix: CheckedMatrix, rows: Rows[object], batch: Batch) -> Operator:
        require_memory("the dense operator", 16 * batch.m * rows.n, host_memory(), "use sketch(), which never holds it")
        values = NumpyBackend().fill(batch.on(Stream.ENTRIES), self._law, range(batch.m), range(rows.n), FLOAT64)
        return values / math.sqrt(batch.m)

    def _work(self, rows: RowSet[object], m: int) -> float:
        return m * rows.n * (DRAW_WORK / 2 + rows.width)


@public
@dataclass(frozen=True, eq=False, repr=False)
class Gaussian(_Dense):
    """Independent normal entries. The correction m / (m - d - 1) is exact. S·A costs m·n·d.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.spectral_error(gs.inverse_covariance(A, 48, 200, method=gs.Gaussian(), rng=0), A) < 0.1
    True
    """

    _name: ClassVar[str] = "gaussian"
    _law: ClassVar[Law] = Law.NORMAL


@public
@dataclass(frozen=True, eq=False, repr=False)
class Rademacher(_Dense, SignBased):
    """Independent entries ±1/√m. S·A costs m·n·d.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.spectral_error(gs.inverse_covariance(A, 48, 200, method=gs.Rademacher(), rng=0), A) < 0.1
    True
    """

    _name: ClassVar[str] = "rademacher"
    _law: ClassVar[Law] = Law.SIGN


@public
@dataclass(frozen=True, eq=False, repr=False)
class Haar(_Dense):
    """sqrt(n / m) times uniformly random orthonormal rows, for m ≤ n. Its correction is exact.

    It is a Gaussian matrix G made orthonormal by the Cholesky factor of G·Gᵀ, in float64.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.spectral_error(gs.inverse_covariance(A, 48, 200, method=gs.Haar(), rng=0), A) < 0.1
    True
    """

    _name: ClassVar[str] = "haar"
    _law: ClassVar[Law] = Law.NORMAL

    def _apply(self, rows: Rows[object], batch: Batch) -> Array:
        return _products(rows, batch, self._law, FLOAT64, with_gram=True)

    def _sketch(self, rows: RowSet[object], batch: Batch) -> Array:
        xp, m, d = rows.backend.xp, batch.m, rows.d
        require_memory(f"a Haar sketch of m={m} rows", 64 * m * m, rows.backend.memory(), "lower m")
        out = xp.empty((batch.count, m, d), rows.dtype)
        group = max(1, rows.backend.block_bytes // (8 * m * m))
        for k in range(0, batch.count, group):
            both = rows.sum(self._apply, replace(batch, start=batch.start + k, count=min(group, batch.count - k)))
            lower = xp.linalg.cholesky(both[:, :, d:])
            out[k : k + group] = xp.linalg.solve(lower, both[:, :, :d]) * math.sqrt(rows.n / m)
        return out

    def _operator(self, matrix: CheckedMatrix, rows: Rows[object], batch: Batch) -> HostArray:
        basis, triangle = np.linalg.qr(known_dense(super()._operator(matrix, rows, batch)).T)
        return (basis * np.sign(triangle.diagonal())).T * math.sqrt(rows.n / batch.m)

    def _work(self, rows: RowSet[object], m: int) -> float:
        return super()._work(rows, m) + rows.n * m * m

    def _size_range(self, n: int) -> tuple[int, int]:
        return 1, n

    def _correction(self, prepared: PreparedMatrix, m: int) -> float:
        return super()._correction(prepared, m) * (1 - (prepared.dimension + 1) / prepared.rows.n)


def dense_columns(family: Family, backend: Backend, batch: Batch, columns: range, dtype: DType) -> Array:
    """Of the first S, for a Gaussian or Rademacher family."""
    law = cast(_Dense, family)._law
    return backend.fill(batch.on(Stream.ENTRIES), law, range(batch.m), columns, dtype) / math.sqrt(batch.m)
