"""The wanted coefficients' standard errors, from a least-squares fit.

With Q = (AᵀA)⁻¹ and residuals e, the classical variance of coefficient j is s²·Q_jj. The robust ones are the sandwich
Σᵢ (aᵢᵀQ)ⱼ²·eᵢ². HC1 scales it by n over the degrees of freedom, and HC2 and HC3 divide each term by 1 - hᵢ or its
square, for the leverage hᵢ. Clustered errors add up (aᵢᵀQ)ⱼ·eᵢ within each cluster before squaring. Where no d×d matrix
fits, hᵢ is estimated by random probes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ..._base.device import to_host
from ..._base.errors import warn
from ..._base.random import Batch, Law, Stream
from ..._base.types import Array, HostArray, lazy
from ..._data.passes import weighted_targets
from ..._data.rows import Rows, RowSet, Targets
from ..._linalg.roots import InverseColumns, InverseRoot
from ..._linalg.sparse_equations import Nullity, SparseEquations
from ..._sketch.leverage.many_columns import probes_in, transposed_probes_of
from ..lstsq.request import KnownInverse, Request, Solution
from ..lstsq.solve import CONFIDENCE
from .fitted_rows import FittedRows, rounding_margin, warn_of_lone_rows
from .sandwich import clustered_errors, robust_errors, shares_held_by
from .statistic import Bounded, two_sided_quantile

_FEWEST_REPLICATES, _MOST_REPLICATES = 6, 64  # fewer give no useful spread, and more take minutes
_LONE_ODDS = 1e6  # of a probed leverage: what is left of 1 - h is then the iteration's own error
_NO_SHARE = 1e-10  # of a coefficient's variance, for the same reason

_TINY = 1e-100  # keeps the odds of a row of leverage 1 finite
_PROBES = 32  # in a replicate; HC3's estimate needs more than 8 for a finite variance


def _residuals_of(rows: Rows[Targets], x: HostArray) -> Array:
    """Times the roots of the weights."""
    backend = rows.backend
    residuals = backend.xp.empty(rows.n)
    right = backend.asarray(x)
    rows = rows.knowing(Targets(rows.facts.values.reshape(rows.n, 1)))

    def work(span: range) -> None:
        residuals[span.start : span.stop] = (weighted_targets(rows, span) - rows.times(span, right))[:, 0]

    backend.run(work, range(rows.n), 4 * rows.block_rows())
    return residuals


class Clusters(NamedTuple):
    codes: HostArray  # numbered from 0
    number: int  # of those with any weight


@dataclass(frozen=True)
class Fit:
    """A least-squares solution, and what its errors are worked out from."""

    rows: RowSet[Targets]
    solution: Solution
    inverse: KnownInverse
    request: Request
    positions: HostArray  # of the coefficients whose errors are wanted
    count: int  # of the rows with a positive weight
    nullity: Nullity  # of X itself
    has_scale: bool  # whether the noise's variance is estimated, and not 1
    clusters: Clusters | None
    index: Any  # the rows' pandas labels
    tol: float | None

    @lazy
    def freedom(self) -> Bounded:
        """The residuals' degrees of freedom."""
        return Bounded(*(np.array(self.count - self.rows.d + x, float) for x in self.nullity))

    def over_freedom(self, number: float) -> Bounded:
        """√(number / freedom)."""
        value, low, high = self.freedom
        return Bounded(*(np.sqrt(number / x) if x > 0 else np.array(math.inf) for x in (value, high, low)))

    @lazy
    def residuals(self) -> HostArray:
        return np.asarray(to_host(self.rows.collect(_residuals_of, self.solution.refined.x)))

    @lazy
    def columns(self) -> InverseColumns:
        return self.inverse.columns or InverseColumns.of(self.root, self.positions, rounding_margin(self.inverse.error))

    @property
    def root(self) -> InverseRoot:
        if self.inverse.root is None:
            raise RuntimeError("these errors need a root of the inverse, and the fit has none")
        return self.inverse.root


def standard_errors(fit: Fit, kind: str) -> Bounded:
    """NaN for a column that was left out."""
    if fit.freedom.value <= 0 and (fit.has_scale or kind != "classical"):
        warn(f"X has {fit.count} rows for as many coefficients, so the errors are NaN; add rows, or drop columns")
        return Bounded(*np.full((3, len(fit.positions)), np.nan))
    errors = KINDS[kind](fit)
    if not len(dropped := fit.solution.dependence.exchange.dropped):
        return errors
    return Bounded(*(np.where(np.isin(fit.positions, dropped), np.nan, x) for x in errors))


def _classical(fit: Fit) -> Bounded:
    unit_errors = Bounded.within(fit.inverse.deviations, math.sqrt(1 + fit.inverse.error) - 1)
    norm = Bounded.within(fit.solution.refined.residual_norm[0], 0.0)
    return unit_errors.times(norm).times(fit.over_freedom(1)) if fit.has_scale else unit_errors


def _clustered(fit: Fit) -> Bounded:
    """With Stata's correction, which is statsmodels' default."""
    codes, number = cast(Clusters, fit.clusters)
    correction = fit.over_freedom((fit.count - 1) * number / (number - 1))
    return clustered_errors(fit.rows, fit.columns, fit.residuals, codes).times(correction)


def _hc0(fit: Fit) -> Bounded:
    return robust_errors(fit.rows, fit.columns, np.abs(fit.residuals))


def _hc1(fit: Fit) -> Bounded:
    return _hc0(fit).times(fit.over_freedom(fit.count))


def _by_leverage(kind: str, fit: Fit) -> Bounded:
    if fit.inverse.effects is not None:
        return _by_probes(kind, fit, fit.inverse.effects)
    fitted = FittedRows(
        rows=fit.rows,
        root=fit.root,
        error=rounding_margin(fit.inverse.error),
        is_exact=True,
        residuals=fit.residuals,
        count=fit.count,
        parameters=fit.count - float(fit.freedom.value),
        index=fit.index,
    )
    return fitted.robust_errors(kind, fit.positions)


KINDS: dict[str, Callable[[Fit], Bounded]] = {
    "classical": _classical,
    "HC0": _hc0,
    "HC1": _hc1,
    "HC2": partial(_by_leverage, "HC2"),
    "HC3": partial(_by_leverage, "HC3"),
    "clustered": _clustered,
}


def _by_probes(kind: str, fit: Fit, effects: SparseEquations) -> Bounded:
    """Each replicate gives every variance without bias, so their spread tells how well their mean does."""
    replicates: list[HostArray] = []
    alone = np.zeros(fit.rows.n, bool)  # the rows of leverage 1
    tol = fit.tol or math.inf
    while True:
        odds = _probed_odds(fit.rows, fit.root, effects, fit.request.seeding.key, len(replicates))
        alone |= odds > _LONE_ODDS
        sizes = np.abs(fit.residuals) * np.sqrt(_inflation(kind, np.where(alone, 0.0, odds)))
        replicates.append(robust_errors(fit.rows, fit.columns, np.where(alone, 0.0, sizes)).value)
        fit.request.after_pass(1)
        if len(replicates) >= _FEWEST_REPLICATES:
            mean, error = _root_mean_square(np.array(replicates))
            if error.max() <= tol or len(replicates) == _MOST_REPLICATES:
                break
    if error.max() > tol:
        warn(f"tol={tol:g} was not reached: the {kind} variances may be off by {error.max():.2g}; use errors='HC1'")

    # A coefficient that rests on a row of leverage 1 has no such error.
    unknown = shares_held_by(fit.rows, fit.columns, alone) > _NO_SHARE if alone.any() else np.zeros(1, bool)
    if unknown.any():
        warn_of_lone_rows(np.flatnonzero(alone), fit.index, f"{unknown.sum()} of the {kind} errors are NaN")
    mean = np.where(unknown, np.nan, mean)
    reach = np.sqrt(1 + error)
    return Bounded(mean, mean / reach, mean * reach)


def _inflation(kind: str, odds: HostArray) -> HostArray:
    """An unbiased estimate of 1 / (1 - h) or its square, by the first two moments of the F law."""
    first = odds * (_PROBES - 2) / _PROBES
    second = odds**2 * (_PROBES - 2) * (_PROBES - 4) / (_PROBES * (_PROBES + 2))
    return 1 + first if kind == "HC2" else 1 + 2 * first + second


def _root_mean_square(replicates: HostArray) -> tuple[HostArray, HostArray]:
    """Of each column; and a bound on the relative error of its square, for all columns at once."""
    count, columns = replicates.shape
    units = np.where(replicates[0] > 0, replicates[0], 1.0)
    squares = (replicates / units) ** 2
    mean = squares.mean(axis=0)
    # A fifth of the risk, because a mean of a few skewed terms is too low more often than Student's law says.
    quantile = two_sided_quantile(1 - (1 - CONFIDENCE) / 5 / columns, count - 1)
    margin = quantile * squares.std(axis=0, ddof=1) / math.sqrt(count) / np.where(mean > 0, mean, 1.0)
    return units * np.sqrt(mean), np.expm1(margin)


def _odds_of(rows: Rows[object], batch: Batch, probes: range, solutions: HostArray) -> Array:
    backend = rows.backend
    right = backend.asarray(solutions)
    odds = backend.xp.empty(rows.n)

    def work(span: range) -> None:
        fitted = rows.times(span, right)
        left = backend.squared_norms(probes_in(rows, span, batch, Law.NORMAL, probes) - fitted)
        odds[span.start : span.stop] = backend.squared_norms(fitted) / backend.xp.maximum(left, _TINY)

    backend.run(work, range(rows.n), rows.block_rows(len(probes)))
    return odds


def _probed_odds(
    rows: RowSet[object], root: InverseRoot, effects: SparseEquations, key: int, replicate: int
) -> HostArray:
    """For each row, h / (1 - h) times an F(_PROBES, _PROBES) variable.

    At a row of leverage h, the fit to normal noise and its residual are independent, with variances h and 1 - h.
    """
    batch = Batch(key, 2**30, stream=Stream.PROJECTION)
    probes = range(replicate * _PROBES, (replicate + 1) * _PROBES)
    right = rows.sum(transposed_probes_of, batch, Law.NORMAL, probes)
    solutions = effects.solve(right) + root.solve(right)
    return np.asarray(to_host(rows.collect(_odds_of, batch, probes, solutions)))
