"""Sparse sketches with independent entries, at a cost that follows the non-zeros.

Lay the rows of A end to end, row i with length -log(1 - π_i). A unit Poisson process then hits each
row independently with chance π_i, so a row of S needs only the process's few points. Rows with
π_i > 1/2 would be hit many times, and get a coin each instead.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from ..._backends.costs import DRAW_WORK
from ..._backends.draws import padded_to_csr
from ..._backends.protocol import Backend
from ..._base.device import to_host
from ..._base.random import Batch, Law, Stream
from ..._base.types import FLOAT64, Array, HostArray, Operator, public
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet, require_one_part
from ..leverage.preparation import PreparedMatrix
from ..leverage.scores import Scores, score_total_of
from .base import Scored, ScoreDependent
from .hashed import PerColumn
from .sampled import PerRow


@dataclass(frozen=True)
class _Chances:
    probabilities: Array
    likely: Array  # the rows that get a coin
    ends: Array  # of each row's stretch, in integer multiples of 1 / unit
    unit: float
    points: int  # enough to pass the last row, but for a chance of 1e-12


def _lay_out(xp: Any, probabilities: Array) -> _Chances:
    lengths = -xp.log1p(-xp.where(probabilities > 0.5, 0.0, probabilities))
    total = float(lengths.sum())
    points = math.ceil(total + 7 * math.sqrt(total)) + 12
    unit = 2.0 ** (62 - (40 * points).bit_length())  # no gap exceeds 37, so positions cannot overflow
    ends = xp.ceil(lengths * unit).astype(np.int64).cumsum()
    return _Chances(probabilities, likely=xp.flatnonzero(probabilities > 0.5), ends=ends, unit=unit, points=points)


def _entries(backend: Backend, layout: _Chances, batch: Batch, rows: range, law: Law) -> tuple[Array, Array]:
    """Columns and values for rows of S, padded with zero values."""
    xp = backend.xp
    n = len(layout.probabilities)
    gaps = -xp.log(backend.fill(batch.on(Stream.GAPS), Law.UNIFORM, rows, range(layout.points), FLOAT64))
    columns = xp.searchsorted(layout.ends, (gaps.cumsum(axis=1) * layout.unit).astype(np.int64), side="right")
    # A point beyond the last row is dropped, and so is a second one in the same row.
    kept = columns < n
    kept[:, 1:] = kept[:, 1:] & (columns[:, 1:] != columns[:, :-1])
    if len(layout.likely):
        coins = backend.fill(batch.on(Stream.COINS), Law.UNIFORM, rows, range(len(layout.likely)), FLOAT64)
        kept = xp.concatenate([kept, coins < layout.probabilities[layout.likely]], axis=1)
        columns = xp.concatenate([columns, xp.zeros((len(rows), 1), np.int64) + layout.likely], axis=1)
    columns = xp.where(kept, columns, 0)
    values = backend.fill(batch.on(Stream.ENTRIES), law, rows, range(columns.shape[1]), FLOAT64)
    values *= kept / xp.sqrt(xp.where(kept, layout.probabilities[columns], 1.0) * batch.m)
    return columns.astype(np.int32), values


class _Independent(ScoreDependent):
    @property
    def _law(self) -> Law:
        return Law.SIGN

    @abstractmethod
    def _layout(self, rows: Rows[Any], m: int) -> _Chances: ...

    def _apply(self, rows: Rows[Any], batch: Batch) -> Array:
        backend = rows.backend
        layout = self._layout(rows, batch.m)
        out = backend.xp.empty((batch.n_rows, rows.d), rows.dtype)

        def work(piece: range) -> None:
            out[piece.start : piece.stop] = rows.mixed(
                backend.combine, *_entries(backend, layout, batch, piece, self._law)
            )

        backend.run(
            work, range(batch.n_rows), max(1, backend.block_bytes // 32 // (layout.points + len(layout.likely)))
        )
        return out.reshape(batch.count, batch.m, rows.d)

    def _operator(self, matrix: CheckedMatrix, rows: Rows[Any], batch: Batch) -> Operator:
        columns, values = _entries(rows.backend, self._layout(rows, batch.m), batch, range(batch.m), self._law)
        return padded_to_csr(to_host(columns), to_host(values), rows.n)


@public
@dataclass(frozen=True, eq=False, repr=False)
class LESSBernoulli(PerRow, Scored, _Independent):
    """LESS with independent entries: entry i is kept with chance min(1, nnz_per_row·p_i), and rescaled.

    The parameters are those of `LESS`.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.spectral_error(gs.inverse_covariance(A, 48, 200, method=gs.LESSBernoulli(), rng=0), A) < 0.1
    True
    """

    _name: ClassVar[str] = "less_bernoulli"
    leverage: Any = "auto"

    def _prepare(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> RowSet[_Chances]:
        require_one_part(matrix.rows, f"method={self._name!r}")
        return self._scored_rows(prepared()).map(self._with_layout)

    def _with_layout(self, rows: Rows[Scores]) -> Rows[_Chances]:
        scores = rows.facts.values
        total = score_total_of(rows)
        probabilities = (scores / total * self._nnz(rows.d)).clip(0, 1) if total else scores
        return rows.knowing(_lay_out(rows.backend.xp, probabilities))

    def _layout(self, rows: Rows[_Chances], m: int) -> _Chances:
        return rows.facts

    def _work(self, rows: RowSet[object], m: int) -> float:
        return m * (self._nnz(rows.d) + 12) * (3 * DRAW_WORK + rows.width)

    def _excess(self, prepared: PreparedMatrix, m: int, leverage: HostArray) -> HostArray:
        spacing = prepared.dimension / self._nnz(prepared.rows.d)  # leverage / chance, until the chance is 1
        return self._law.fourth_moment * np.maximum(spacing, leverage) - 3 * leverage

    def _tuned(self, prepared: PreparedMatrix, m: int, allowed_bias: float) -> Self:
        return self  # the layout is prepared for one nnz_per_row

    def _with_nonzeros(self, nnz: int) -> Self:
        return self


@public
@dataclass(frozen=True, eq=False, repr=False)
class SparseIID(PerColumn, _Independent):
    """Each entry is ±1/√s with chance s / m, and otherwise zero.

    Parameters
    ----------
    nnz_per_column : int, optional
        s, the expected non-zeros in a column, at most m. The default is 8, or m if that is less.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.spectral_error(gs.inverse_covariance(A, 48, 200, method=gs.SparseIID(), rng=0), A) < 0.1
    True
    """

    _name: ClassVar[str] = "sparse_iid"

    def _prepare(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> RowSet[object]:
        require_one_part(matrix.rows, f"method={self._name!r}")
        return matrix.require_finite()

    def _layout(self, rows: Rows[object], m: int) -> _Chances:
        return _lay_out(rows.backend.xp, rows.backend.xp.ones(rows.n) * (self._nnz(m) / m))

    def _work(self, rows: RowSet[object], m: int) -> float:
        return rows.n * self._nnz(m) * (DRAW_WORK + rows.width)

    def _excess(self, prepared: PreparedMatrix, m: int, leverage: HostArray) -> HostArray:
        return leverage * (m / self._nnz(m) - 3)
