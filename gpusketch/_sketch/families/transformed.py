"""Sketches that first spread the leverage evenly, with random signs and a Walsh-Hadamard transform.

H·D·A has the same Gram matrix as A, and its rows all have about the same leverage. Uniform draws from it therefore do
as well as draws by leverage from A. The price is a dense copy of A, and n·d·log n operations.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._backends.numpy_backend import NumpyBackend
from ..._backends.protocol import Backend, Sampler
from ..._base.device import is_sparse
from ..._base.memory import require_memory
from ..._base.random import Batch, Law, Stream
from ..._base.types import FLOAT64, Array, DType, HostArray, Operator, public
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet, plain_rows, require_one_part
from ..leverage.preparation import PreparedMatrix
from ..leverage.sampler import with_uniform_sampler
from .sampled import PerRow, Sampled, widened


def _signs(backend: Backend, key: int, span: range, dtype: DType) -> Array:
    return backend.fill(Batch(key, 1, stream=Stream.TRANSFORM), Law.SIGN, range(1), span, dtype).T


def transform(rows: Rows[object], key: int) -> Rows[None]:
    """H·D·A, with A padded by zero rows to a power of two. H is orthogonal and D holds the signs."""
    backend = rows.backend
    padded = 1 << (rows.n - 1).bit_length()
    needed = padded * rows.d * rows.dtype.itemsize
    require_memory("the dense transform of A", needed, backend.memory(), "use method='less', which needs no copy")
    out = backend.xp.empty((padded, rows.d), rows.dtype)
    out[rows.n :] = 0

    def work(span: range) -> None:
        signs = _signs(backend, key, span, rows.dtype) / math.sqrt(padded)
        out[span.start : span.stop] = rows.dense_block(span, rows.dtype) * signs

    backend.run(work, range(rows.n), rows.block_rows(rows.d))
    backend.hadamard(out)
    return plain_rows(backend, out, rows.dtype)


class _Transformed(Sampled):
    def _prepare(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> RowSet[Sampler]:
        require_one_part(matrix.rows, f"method={self._name!r}")
        return with_uniform_sampler(matrix.require_finite().map(transform, key))

    def _promoted(self, matrix: CheckedMatrix, key: int, rows: RowSet[Sampler]) -> RowSet[Sampler]:
        # The float32 transform has already been rounded.
        return with_uniform_sampler(matrix.rows.promoted().map(transform, key))

    def _operator(self, matrix: CheckedMatrix, rows: Rows[Sampler], batch: Batch) -> Operator:
        from scipy.sparse.linalg import LinearOperator

        sampling = super()._operator(matrix, rows, batch)
        host = NumpyBackend()
        n = matrix.rows.n
        key, padded = batch.key, rows.n

        def columns_of(x: Any, length: int) -> HostArray:
            return np.asarray(x.toarray() if is_sparse(x) else x, FLOAT64).reshape(length, -1)

        def forward(x: Any) -> HostArray:
            return sampling @ transform(plain_rows(host, columns_of(x, n), FLOAT64), key).data

        def backward(y: Any) -> HostArray:
            spread = np.ascontiguousarray(sampling.T @ columns_of(y, batch.m))
            host.hadamard(spread)
            return spread[:n] * _signs(host, key, range(n), FLOAT64) / math.sqrt(padded)

        return LinearOperator((batch.m, n), forward, backward, matmat=forward, rmatmat=backward, dtype=FLOAT64)


@public
@dataclass(frozen=True, eq=False, repr=False)
class LESSRHT(PerRow, _Transformed):
    """Uniform LESS after one randomised Hadamard transform of A, which all the sketches share.

    It needs no scores, and keeps a dense copy of A. `nnz_per_row` and `entries` are as in `LESS`.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.spectral_error(gs.inverse_covariance(A, 48, 200, method=gs.LESSRHT(), rng=0), A) < 0.1
    True
    """

    _name: ClassVar[str] = "less_rht"

    def _correction(self, prepared: PreparedMatrix, m: int) -> float:
        excess = (self._law.fourth_moment - 1) * (prepared.dimension + 2) / self._nnz(prepared.rows.d)
        return widened(super()._correction(prepared, m), excess, m)


@public
@dataclass(frozen=True, eq=False, repr=False)
class SRHT(_Transformed):
    """Uniform row sampling after one randomised Hadamard transform of A, which all the sketches share.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.spectral_error(gs.inverse_covariance(A, 48, 200, method=gs.SRHT(), rng=0), A) < 0.1
    True
    """

    _name: ClassVar[str] = "srht"
