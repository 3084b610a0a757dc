"""LESS with independent columns: every row of A is used, and a heavy one is spread over many rows of S·A.

Each row of A is added, with random signs, into a number of rows of S·A that grows with its leverage. Every column of S
has length 1, so the diagonal of SᵀS is exact, and the only noise comes from rows of A that collide in a row of S·A. See
"Every row once" in docs/method.md.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..._backends.costs import DRAW_WORK
from ..._backends.draws import spread_columns
from ..._base.checks import check_integer
from ..._base.device import to_host
from ..._base.random import Batch
from ..._base.tails import SCORE_DOUBT
from ..._base.types import Array, Operator, public
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet, reads_no_entries
from ..leverage.preparation import PreparedMatrix
from ..leverage.scores import Scores, score_total_of
from .base import Scored

_MOST_NONZEROS = 2**24  # the random stream has no more for a column
# Scores are often simple fractions. With this taken off, their last digits cannot change a count.
_SLACK = math.pi / 100


def default_nonzeros(m: int) -> int:
    """With s of them, the entries along one direction collide s²/2m times, here 8: enough for nearly normal noise."""
    return min(m, math.ceil(4 * math.sqrt(m)))


@reads_no_entries
def _with_leverage(rows: Rows[Scores], scale: float) -> Rows[Scores]:
    return rows.knowing(Scores((rows.facts.values * scale).clip(0.0, 1.0)))


@public
@dataclass(frozen=True, eq=False, repr=False)
class LESSIC(Scored):
    """LESS with independent columns (Chenakkod, Dereziński and Dong, arXiv:2411.08773).

    Column i of S has s = ⌈nnz_per_column·lᵢ⌉ entries ±1/√s, and at least one, where lᵢ is the leverage of row i. Every
    row of A so counts exactly once, and no value varies more than under a Gaussian sketch, whatever the data.

    Parameters
    ----------
    nnz_per_column : int, optional
        The entries for a row of leverage 1, at most m. The default is 4·√m.
    leverage : {"auto", "exact", "sketch"} or array_like of n scores
        As in `LESS`. With ``tol=``, "auto" first tries one entry for every row, which needs no scores.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> S = gs.Sketcher([[1, 0], [0, 1], [0, 1]], gs.LESSIC(4), rng=0).operator(8)
    >>> (S.toarray() != 0).sum(axis=0).tolist()
    [4, 2, 2]
    """

    _name: ClassVar[str] = "less_ic"
    nnz_per_column: int | None = None
    leverage: Any = "auto"

    def __post_init__(self) -> None:
        if self.nnz_per_column is not None:
            nnz = check_integer("nnz_per_column", self.nnz_per_column, maximum=_MOST_NONZEROS)
            object.__setattr__(self, "nnz_per_column", nnz)
        super().__post_init__()

    def _nnz(self, m: int) -> int:
        return self.nnz_per_column or default_nonzeros(m)

    def _resolved(self, d: int, m: int) -> dict[str, object]:
        return self._parameters() | {"nnz_per_column": self._nnz(m)}

    def _size_range(self, n: int) -> tuple[int, int]:
        return self.nnz_per_column or 1, super()._size_range(n)[1]

    def _prepare(
        self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]
    ) -> RowSet[Scores | None]:
        found = prepared()
        rows = self._scored_rows(found)
        scale = found.score_scale if rows is found.rows else found.rank / rows.sum(score_total_of)
        return rows.map(_with_leverage, scale)

    def _counts(self, rows: Rows[Scores | None], m: int) -> Array | None:
        if rows.facts is None:
            return None
        counts = rows.backend.xp.ceil(rows.facts.values * self._nnz(m) - _SLACK)
        return rows.backend.xp.maximum(counts, 1).astype(np.int32)

    def _apply(self, rows: Rows[Scores | None], batch: Batch) -> Array:
        return rows.mixed(rows.backend.spread, self._counts(rows, batch.m), batch)

    def _operator(self, matrix: CheckedMatrix, rows: Rows[Scores | None], batch: Batch) -> Operator:
        counts = self._counts(rows, batch.m)
        return spread_columns(batch, batch.start, 0, np.ones(rows.n, np.int32) if counts is None else to_host(counts))

    def _work(self, rows: RowSet[object], m: int) -> float:
        return (rows.n + rows.d * self._nnz(m)) * (DRAW_WORK / 4 + rows.width)

    def _heaviest_entry(self, prepared: PreparedMatrix | None, m: int) -> float:
        if prepared is None:
            return 1.0
        return (1.0 if prepared.exact else SCORE_DOUBT) / self._nnz(m)

    def _bias(self, prepared: PreparedMatrix, m: int) -> float:
        return super()._bias(prepared, m) + 2 / m
