"""Sketches whose rows each mix a few rows of A, drawn independently."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from .._backends.draws import draw_entries, padded_to_csr
from .._checks import check_choice, check_integer
from .._problem import Problem
from .._random import Batch, Law
from .._residence import to_host
from .._rows import Rows, RowSet
from .._sampler import with_sampler
from .._types import Array
from .base import DRAW_WORK, Family
from .scored import Scored

_LAWS = {"rademacher": Law.SIGN, "gaussian": Law.NORMAL}
_FEWEST_NONZEROS = 4


def _row_sampling_correction(problem: Problem, m: int) -> float:
    """For single rows drawn by leverage, E‖x‖⁴ / d is d, and not the Gaussian d + 2."""
    return m / (m - max(problem.dimension - 1, 0))


class Sampled(Family):
    """Plain row sampling, which `Mixed` extends to several draws a row."""

    @property
    def _law(self) -> Law:
        return Law.ONE

    def _nnz(self, d: int) -> int:
        return 1

    def _apply(self, rows: Rows, batch: Batch) -> Array:
        assert rows.table is not None
        return rows.backend.gather(rows, rows.table, batch, self._nnz(rows.d), self._law)

    def _operator(self, problem: Problem, rows: Rows, batch: Batch) -> Any:
        assert rows.table is not None
        table = replace(rows.table, edges=to_host(rows.table.edges), guide=to_host(rows.table.guide))
        matrix = padded_to_csr(*draw_entries(table, batch, range(batch.m), self._nnz(rows.d), self._law), rows.n)
        matrix.sum_duplicates()
        return matrix

    def _work(self, rows: RowSet, m: int) -> float:
        return m * self._nnz(rows.d) * (DRAW_WORK + rows.width)


@dataclass(frozen=True, eq=False, repr=False)
class Mixed(Sampled):
    nnz_per_row: int | None = None
    entries: str = "rademacher"

    def __post_init__(self) -> None:
        check_choice("entries", self.entries, _LAWS)
        if self.nnz_per_row is not None:
            object.__setattr__(self, "nnz_per_row", check_integer("nnz_per_row", self.nnz_per_row, maximum=2**24))

    @property
    def _law(self) -> Law:
        return _LAWS[self.entries]

    @property
    def _fourth_moment(self) -> int:
        return 3 if self._law is Law.NORMAL else 1

    def _nnz(self, d: int) -> int:
        return self.nnz_per_row or d

    def _tuned(self, problem: Problem, m: int, allowed_bias: float) -> Family:
        if self.nnz_per_row is not None:
            return self
        nnz = _FEWEST_NONZEROS
        while nnz < problem.rows.d and replace(self, nnz_per_row=nnz)._bias(problem, m) > allowed_bias:
            nnz *= 2
        return replace(self, nnz_per_row=min(nnz, problem.rows.d))


@dataclass(frozen=True, eq=False, repr=False)
class LESS(Mixed, Scored):
    """The leverage score sparsified embedding: each row of S mixes rows of A drawn by leverage.

    Its corrected inverse has bias O(√d / m), like a dense sub-gaussian sketch's, while S·A costs
    m·nnz_per_row·d whatever n is [1]_.

    Parameters
    ----------
    nnz_per_row : int, optional
        Draws for each row of S. The default is d, or what ``tol=`` needs.
    entries : {"rademacher", "gaussian"}
        The law of each draw's multiplier. Signs have the smaller bias.
    leverage : {"auto", "exact", "sketch"} or array_like of n scores
        "auto" is exact when that is cheap, and otherwise coarse. Given scores need no normalising.

    References
    ----------
    .. [1] Dereziński, Liao, Dobriban, Mahoney, "Sparse sketches with small inversion bias",
       arXiv:2011.10695.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> A = np.random.default_rng(0).standard_normal((1000, 8))
    >>> gs.sketch(A, 32, method=gs.LESS(nnz_per_row=4), rng=1).shape
    (32, 8)
    """

    _name: ClassVar[str] = "less"
    leverage: Any = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_leverage()

    def _prepare(self, problem: Problem) -> RowSet:
        return with_sampler(self._scored_rows(problem))

    def _correction(self, problem: Problem, m: int) -> float:
        gaussian, nnz = super()._correction(problem, m), self._nnz(problem.rows.d)
        if self._law is Law.SIGN:
            return gaussian if nnz > 1 else _row_sampling_correction(problem, m)
        excess = max(2 * problem.dimension - 2, 0) / nnz
        return gaussian * (1 + excess / m * gaussian**0.5)

    def _bias(self, problem: Problem, m: int) -> float:
        nnz = self._nnz(problem.rows.d)
        sparsity = self._fourth_moment * problem.dimension / (nnz * m)
        return super()._bias(problem, m) + 2 / (nnz * m) + sparsity * (self._score_mismatch(problem) + 2 * sparsity)
