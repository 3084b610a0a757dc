"""Sketches that send each row of A to a few rows of S·A."""

from dataclasses import dataclass
from typing import ClassVar, cast

from ..._backends.costs import DRAW_WORK
from ..._backends.draws import sign_columns
from ..._backends.protocol import Backend
from ..._base.checks import check_integer
from ..._base.random import Batch, Stream
from ..._base.tails import SCORE_DOUBT
from ..._base.types import Array, DType, Operator, public
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet
from ..leverage.preparation import PreparedMatrix
from .base import Family, SignBased, Streamed

_DEFAULT_NONZEROS = 8  # with these, rows of leverage 1 no longer make a sketch singular: see docs/sketches.md


@dataclass(frozen=True, eq=False, repr=False)
class PerColumn(Family):
    """The parameter of the oblivious sparse sketches."""

    nnz_per_column: int | None = None

    def __post_init__(self) -> None:
        if self.nnz_per_column is not None:
            object.__setattr__(self, "nnz_per_column", check_integer("nnz_per_column", self.nnz_per_column))

    def _nnz(self, m: int) -> int:
        return self.nnz_per_column or min(_DEFAULT_NONZEROS, m)

    def _resolved(self, d: int, m: int) -> dict[str, object]:
        return {"nnz_per_column": self._nnz(m)}

    def _size_range(self, n: int) -> tuple[int, int]:
        return self.nnz_per_column or 1, super()._size_range(n)[1]


class _Hashed(Streamed, SignBased):
    def _nnz(self, m: int) -> int:
        return 1

    def _heaviest_entry(self, prepared: PreparedMatrix | None, m: int) -> float:
        if prepared is None:
            return 1 / self._nnz(m)
        return min(float(prepared.profile[0].max()) * (1.0 if prepared.exact else SCORE_DOUBT), 1.0) / self._nnz(m)

    def _apply(self, rows: Rows[object], batch: Batch) -> Array:
        return rows.mixed(rows.backend.scatter, batch.on(Stream.BUCKETS), self._nnz(batch.m))

    def _operator(self, matrix: CheckedMatrix, rows: Rows[object], batch: Batch) -> Operator:
        nnz = self._nnz(batch.m)
        return sign_columns(batch.on(Stream.BUCKETS), batch.start, range(rows.n), nnz) * nnz**-0.5

    def _work(self, rows: RowSet[object], m: int) -> float:
        return rows.n * self._nnz(m) * (DRAW_WORK / 4 + rows.width)


@public
@dataclass(frozen=True, eq=False, repr=False)
class CountSketch(_Hashed):
    """One entry ±1 in each column of S. One pass over A; singular if two rows of leverage 1 collide.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.Sketcher(A, gs.CountSketch(), rng=0).operator(16).nnz
    200
    """

    _name: ClassVar[str] = "countsketch"


@public
@dataclass(frozen=True, eq=False, repr=False)
class SparseSign(PerColumn, _Hashed):
    """s entries ±1/√s in each column of S, one in each of s bands of rows.

    Parameters
    ----------
    nnz_per_column : int, optional
        s, at most m. The default is 8, or m if that is less.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.Sketcher(A, gs.SparseSign(4), rng=0).operator(16).nnz
    800
    """

    _name: ClassVar[str] = "sparse_sign"


def hashed_columns(family: Family, backend: Backend, batch: Batch, columns: range, dtype: DType) -> Array:
    """Of the first S, dense, for a CountSketch or a sparse sign sketch."""
    nnz = cast(_Hashed, family)._nnz(batch.m)
    return backend.asarray(
        sign_columns(batch.on(Stream.BUCKETS), batch.start, columns, nnz).toarray() * nnz**-0.5, dtype
    )
