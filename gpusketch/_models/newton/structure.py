"""What X alone says about a fit: the span of its rows, and whether some rows can move while the others rest.

Under a logistic or Poisson loss, some rows' predictions may run off to infinity. If the other rows have a lower rank
than all rows do, some direction moves the former alone: the data are separable, and no minimum exists. Ranks are taken
from rows scaled to similar lengths, so that weights and outliers do not decide them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from ..._base.device import to_host
from ..._base.types import FLOAT64, Array, HostArray, lazy
from ..._data.checked import EXACT_ENTRIES, CheckedMatrix
from ..._data.passes import column_peaks_of, column_squares_of, product_of, rows_at, stratified, transposed_product_of
from ..._data.rows import Rows, RowSet, reads_no_entries
from ..._linalg.absorbed import Absorbed, Census
from ..._linalg.factor import Factor
from ..._linalg.factorize import factorize
from ..._linalg.null_space import row_space_of
from .line_search import Moving, Ray
from .losses import Loss
from .observed import Observed

_SAMPLE = 1024  # rows, which give a column's median to within a few percentiles
_RESTING = 100.0  # times the largest uphill move: a row that moves less takes no part in a slide


def _equilibrated(rows: Rows[Observed], scales: HostArray) -> Rows[Observed]:
    """Rows of similar length, so that neither a weight nor an outlier hides the others."""
    backend, xp = rows.backend, rows.backend.xp
    plain = replace(rows, root_weights=None)
    roots = xp.empty(rows.n)
    inverse = backend.asarray(1 / scales)

    def work(span: range) -> None:
        peaks = abs(plain.dense_block(span, FLOAT64) * inverse).max(axis=1)
        roots[span.start : span.stop] = rows.facts.within(span).masked(xp, 1 / xp.maximum(peaks, 1.0))

    backend.run(work, range(rows.n), rows.block_rows(rows.d))
    return replace(rows, root_weights=roots)


@reads_no_entries
def _unweighted(rows: Rows[Observed]) -> Rows[Observed]:
    return replace(rows, root_weights=None)


@reads_no_entries
def counted_once(rows: Rows[Observed]) -> Rows[Observed]:
    weights = rows.facts.weights
    return replace(rows, root_weights=None if weights is None else (weights > 0) * 1.0)


def _is_sliding(moving: Moving, limit: float) -> Array:
    return abs(moving.change).reshape(len(moving.change), -1).max(axis=1) > limit


def _without_sliding(rows: Rows[Moving], limit: float) -> Rows[Observed]:
    observed = rows.facts.fitted.observed
    weights = rows.backend.xp.where(
        _is_sliding(rows.facts, limit), 0.0, 1.0 if observed.weights is None else observed.weights
    )
    return rows.knowing(replace(observed, weights=weights))


def resting_rows(ray: Ray) -> RowSet[Observed]:
    """The problem without the rows that slide down along the ray."""
    return ray.rows.map(_without_sliding, _RESTING * ray.movement.uphill)


def _resting(rows: Rows[tuple[Observed, Moving]], limit: float) -> Rows[None]:
    roots = rows.backend.xp.where(_is_sliding(rows.facts[1], limit), 0.0, rows.root_weights)
    return replace(rows, root_weights=roots).knowing(None)


class Structure:
    """Its passes over X are made only for a problem that needs them."""

    def __init__(self, rows: RowSet[Observed], matrix: CheckedMatrix, explicit: HostArray | None) -> None:
        self._observed = rows
        self._matrix = matrix
        self._explicit = explicit

    @lazy
    def _rows(self) -> RowSet[Observed]:
        # With a ridge the data count as exact. Without one, float32 rounding must not pass for rank.
        rows = self._observed.promoted() if self._matrix.ridge else self._observed
        plain = rows.map(_unweighted)
        sample = np.abs(to_host(rows_at(plain, stratified(rows.n, min(rows.n, _SAMPLE), key=0))))
        peaks = np.max(plain.each(column_peaks_of), axis=0)
        usual = [np.median(x[x > 0]) if x.any() else peak or 1.0 for x, peak in zip(sample.T, peaks, strict=True)]
        return rows.map(_equilibrated, np.array(usual, FLOAT64))

    @lazy
    def _factor(self) -> Factor:
        return self._factor_of(self._rows)

    def _factor_of(self, rows: RowSet[object]) -> Factor:
        precision = EXACT_ENTRIES if self._matrix.ridge else self._matrix.input_precision
        return factorize(replace(self._matrix, rows=rows, ridge=0.0, input_precision=precision)).factor

    @lazy
    def space(self) -> HostArray | None:
        """A basis of the span of the rows, or None if they span everything."""
        return row_space_of(self._factor)

    def is_lost_in(self, hessian: Factor) -> bool:
        """Whether rounding or underflow has taken from a Hessian a direction that X has."""
        return (
            bool(hessian.null.size) and not self.lacks_only_empty_columns(hessian) and hessian.rank < self._factor.rank
        )

    @lazy
    def _empty_columns(self) -> int:
        return int((to_host(self._observed.map(counted_once).sum(column_squares_of)) == 0).sum())

    def lacks_only_empty_columns(self, hessian: Factor) -> bool:
        """Those that no row of any weight has a part in. No step moves their coefficients."""
        return 0 < hessian.null.shape[1] == self._empty_columns == np.count_nonzero(hessian.deviations == 0)

    def is_separated_along(self, ray: Ray) -> bool:
        """Whether the rows that slide down along the ray have a direction to themselves. An outlier has none."""
        if not ray.movement.is_down_a_flat_tail:
            return False
        if self._explicit is not None:
            views = self._observed, resting_rows(ray)
            before, after = (Absorbed(replace(self._matrix, rows=x.map(counted_once)), self._explicit) for x in views)
            return after.nullity.high > before.nullity.low
        resting = self._rows.beside(ray.rows).map(_resting, _RESTING * ray.movement.uphill)
        return self._factor_of(resting).rank < self._factor.rank


def _uphill_counts(rows: Rows[Observed], loss: Loss) -> HostArray:
    """For each column, its sum over the rows that a rise would take uphill, and over those that a fall would."""
    xp, observed = rows.backend.xp, rows.facts
    uphill = cast(Callable[[Any, Array, Array], Array], loss.uphill)
    sides = (observed.masked(xp, uphill(xp, xp.full(rows.n, sign), observed.targets)) for sign in (1.0, -1.0))
    return to_host(transposed_product_of(_unweighted(rows), xp.stack(list(sides), axis=1)))


def _without_rows_of(rows: Rows[Observed], chosen: HostArray) -> Rows[Observed]:
    is_touched = product_of(_unweighted(rows), chosen[:, None] * 1.0)[:, 0] > 0
    weights = rows.backend.xp.where(is_touched, 0.0, 1.0 if rows.facts.weights is None else rows.facts.weights)
    return rows.knowing(replace(rows.facts, weights=weights))


def separated_by_dummies(rows: RowSet[Observed], loss: Loss) -> tuple[RowSet[Observed], list[HostArray]]:
    """The rows without the groups that one dummy predicts perfectly; and the ways in which those dummies run off.

    This is the usual kind of separation, and counting finds it far sooner than Newton's steps do. Each way is a vector
    of signs, which holds once the groups of those before it are gone.
    """
    ways: list[HostArray] = []
    is_dummy = Census.of(rows).numbers == 0
    while True:
        against_a_rise, against_a_fall = rows.sum(_uphill_counts, loss).T > 0
        signs = is_dummy * (1.0 * against_a_fall - against_a_rise)
        if not signs.any():
            return rows, ways
        ways.append(signs)
        rows = rows.map(_without_rows_of, signs != 0)
