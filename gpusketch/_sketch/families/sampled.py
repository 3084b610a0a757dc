"""Sketches whose rows each mix a few rows of A, drawn independently.

A row of S·A is the sum of s terms ξ·aᵢ / √(m·s·pᵢ), where row i is drawn with probability pᵢ and ξ is a random sign or
a normal number, or 1 in plain row sampling. So E[SᵀS] = I. The families differ in p, which follows the leverage or is
uniform, and in s. LESS is from Dereziński, Liao, Dobriban and Mahoney, arXiv:2011.10695.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from ..._backends.costs import DRAW_WORK
from ..._backends.draws import draw_entries, padded_to_csr
from ..._backends.protocol import Sampler
from ..._base.checks import check_choice, check_integer
from ..._base.device import to_host
from ..._base.random import Batch, Law
from ..._base.types import Array, HostArray, Operator, public
from ..._data.checked import CheckedMatrix
from ..._data.rows import Rows, RowSet
from ..leverage.preparation import PreparedMatrix
from ..leverage.sampler import with_sampler, with_uniform_sampler
from .base import Family, Scored, ScoreDependent

_LAWS = {"rademacher": Law.SIGN, "gaussian": Law.NORMAL}
# With fewer, rows of high leverage make the average noisier: see docs/sketches.md.
FEWEST_NONZEROS = 4


@dataclass(frozen=True, eq=False, repr=False)
class PerRow(Family):
    """The parameters of the LESS families."""

    nnz_per_row: int | None = None
    entries: str = "rademacher"

    def __post_init__(self) -> None:
        check_choice("entries", self.entries, _LAWS)
        if self.nnz_per_row is not None:
            object.__setattr__(self, "nnz_per_row", check_integer("nnz_per_row", self.nnz_per_row, maximum=2**24))
        super().__post_init__()

    @property
    def _law(self) -> Law:
        return _LAWS[self.entries]

    def _nnz(self, d: int) -> int:
        return self.nnz_per_row or d

    def _resolved(self, d: int, m: int) -> dict[str, object]:
        return self._parameters() | {"nnz_per_row": self._nnz(d)}

    def _with_nonzeros(self, nnz: int) -> Self:
        return replace(self, nnz_per_row=self.nnz_per_row or nnz)

    def _tuned(self, prepared: PreparedMatrix, m: int, allowed_bias: float) -> Self:
        if self.nnz_per_row is not None:
            return self
        nnz = FEWEST_NONZEROS
        while nnz < prepared.rows.d and replace(self, nnz_per_row=nnz)._bias(prepared, m) > allowed_bias:
            nnz *= 2
        return replace(self, nnz_per_row=min(nnz, prepared.rows.d))


def widened(gamma: float, excess: float, m: int) -> float:
    """γ for rows whose E‖x‖⁴ / d exceeds the Gaussian's. Their lengths vary too, which damps the second order."""
    return float(gamma * (1 + excess / m * gamma**0.5))


class Sampled(Family):
    """One draw a row, unless `PerRow` says otherwise."""

    @property
    def _law(self) -> Law:
        return Law.ONE

    def _nnz(self, d: int) -> int:
        return 1

    def _overlap(self, d: int) -> float:
        return self._nnz(d)

    def _apply(self, rows: Rows[Sampler], batch: Batch) -> Array:
        return rows.mixed(rows.backend.gather, rows.facts, batch, self._nnz(rows.d), self._law)

    def _operator(self, matrix: CheckedMatrix, rows: Rows[Sampler], batch: Batch) -> Operator:
        table = replace(rows.facts, edges=to_host(rows.facts.edges), guide=to_host(rows.facts.guide))
        operator = padded_to_csr(*draw_entries(table, batch, range(batch.m), self._nnz(rows.d), self._law), rows.n)
        operator.sum_duplicates()
        return operator

    def _work(self, rows: RowSet[object], m: int) -> float:
        return m * self._nnz(rows.d) * (DRAW_WORK + rows.width)


class _ByScore(Scored, Sampled):
    def _prepare(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> RowSet[Sampler]:
        return with_sampler(self._scored_rows(prepared()))

    def _correction(self, prepared: PreparedMatrix, m: int) -> float:
        gaussian = super()._correction(prepared, m)
        nnz = self._nnz(prepared.rows.d)
        if self._law is Law.NORMAL:
            return widened(gaussian, max(2 * prepared.dimension - 2, 0) / nnz, m)
        # For single rows drawn by leverage, E‖x‖⁴ / d is d, and not the Gaussian d + 2.
        return gaussian if nnz > 1 else m / (m - max(prepared.dimension - 1, 0))

    def _peak(self, prepared: PreparedMatrix, m: int) -> float:
        return self._law.fourth_moment * prepared.dimension / self._nnz(prepared.rows.d)

    def _bias(self, prepared: PreparedMatrix, m: int) -> float:
        nnz = self._nnz(prepared.rows.d)
        sparsity = self._law.fourth_moment * prepared.dimension / (nnz * m)
        return super()._bias(prepared, m) + 2 / (nnz * m) + sparsity * (self._score_mismatch(prepared) + 2 * sparsity)


class _Uniformly(Sampled, ScoreDependent):
    def _prepare(self, matrix: CheckedMatrix, key: int, prepared: Callable[[], PreparedMatrix]) -> RowSet[Sampler]:
        return with_uniform_sampler(matrix.require_finite())

    def _excess(self, prepared: PreparedMatrix, m: int, leverage: HostArray) -> HostArray:
        single = self._law.fourth_moment * prepared.rows.n * leverage
        return (single - prepared.dimension - 2) / self._nnz(prepared.rows.d)


@public
@dataclass(frozen=True, eq=False, repr=False)
class LESS(PerRow, _ByScore):
    """The leverage score sparsified embedding: each row of S mixes rows of A drawn by leverage.

    Its corrected inverse has bias O(√d / m), like a dense sub-gaussian sketch's, while S·A costs
    m·nnz_per_row·d whatever n is (Dereziński et al., arXiv:2011.10695).

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> A = np.random.default_rng(0).standard_normal((1000, 8))
    >>> gs.sketch(A, 32, method=gs.LESS(nnz_per_row=4), rng=1).shape
    (32, 8)
    """

    _name: ClassVar[str] = "less"
    leverage: Any = "auto"


@public
@dataclass(frozen=True, eq=False, repr=False)
class LESSUniform(PerRow, _Uniformly):
    """LESS with every row equally likely. It is biased when a few rows hold much of the leverage.

    `nnz_per_row` and `entries` are as in `LESS`.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.spectral_error(gs.inverse_covariance(A, 48, 200, method=gs.LESSUniform(), rng=0), A) < 0.1
    True
    """

    _name: ClassVar[str] = "less_uniform"


@public
@dataclass(frozen=True, eq=False, repr=False)
class Leverage(_ByScore):
    """Rows of A drawn independently by leverage score, and rescaled.

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.Sketcher(A, gs.Leverage(), rng=0).operator(16).nnz
    16
    """

    _name: ClassVar[str] = "leverage"
    leverage: Any = "auto"


@public
@dataclass(frozen=True, eq=False, repr=False)
class Uniform(_Uniformly):
    """Rows of A drawn uniformly with replacement, times sqrt(n / m).

    Examples
    --------
    >>> import gpusketch as gs
    >>> A = gs.datasets.gaussian(200, 3, rng=0)
    >>> gs.Sketcher(A, gs.Uniform(), rng=0).operator(16).nnz
    16
    """

    _name: ClassVar[str] = "uniform"
