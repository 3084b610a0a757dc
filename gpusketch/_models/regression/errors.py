"""The wanted coefficients' standard errors, from a least-squares fit.

With Q = (AᵀA)⁻¹ and residuals e, the classical variance of coefficient j is s²·Q_jj. The robust ones are the sandwich
Σᵢ (aᵢᵀQ)ⱼ²·eᵢ². HC1 scales it by n over the degrees of freedom, and HC2 and HC3 divide each term by 1 - hᵢ or its
square, for the leverage hᵢ. Clustered errors add up (aᵢᵀQ)ⱼ·eᵢ within each cluster before squaring. Where no d×d matrix
fits, hᵢ is estimated by random probes.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._base.device import to_host
from ..._base.errors import warn
from ..._base.random import Batch, Law, Stream
from ..._base.types import Array, HostArray
from ..._data.rows import Rows, RowSet
from ..._linalg.roots import InverseRoot
from ..._linalg.sparse_equations import SparseEquations
from ..._sketch.leverage.many_columns import probes_in, transposed_probes_of
from ..lstsq.solve import CONFIDENCE
from .clustered import clustered_spread
from .fit import Fit, Uncertainty
from .fitted_rows import FittedRows, rounding_margin, warn_of_lone_rows
from .sandwich import RobustMeat, shares_held_by
from .statistic import Bounded, two_sided_quantile

_FEWEST_REPLICATES, _MOST_REPLICATES = 6, 64  # fewer give no useful spread, and more take minutes
_LONE_ODDS = 1e6  # of a probed leverage: what is left of 1 - h is then the iteration's own error
_NO_SHARE = 1e-10  # of a coefficient's variance, for the same reason


_TINY = 1e-100  # keeps the odds of a row of leverage 1 finite
_PROBES = 32  # in a replicate; HC3's estimate needs more than 8 for a finite variance


def spread_of(fit: Fit, kind: str) -> Uncertainty:
    """The errors are NaN for a column that was left out."""
    if fit.freedom.value <= 0 and (fit.has_scale or kind != "classical" or fit.absorbed is not None):
        warn(f"X has {fit.count} rows for as many coefficients, so the errors are NaN; add rows, or drop columns")
        return Uncertainty(Bounded(*np.full((3, len(fit.positions)), np.nan)), math.nan)
    spread = KINDS[kind](fit)
    if not len(dropped := fit.solution.dependence.dropped):
        return spread
    return spread._replace(errors=spread.errors.without(np.isin(fit.positions, dropped)))


def _classical(fit: Fit) -> Uncertainty:
    if fit.has_scale:
        scale = Bounded.within(fit.solution.refined.residual_norm[0], 0.0).times(fit.over_freedom(1))
    else:  # pyfixest corrects these for the parameters too.
        scale = Bounded.within(np.array(1.0), 0.0) if fit.absorbed is None else fit.over_freedom(fit.count - 1)
    errors = Bounded.within(fit.inverse.deviations, math.sqrt(1 + fit.inverse.error) - 1).times(scale)
    return Uncertainty(errors, float(scale.value), fit.coordinates.middle)


def _from_meat(fit: Fit, errors: Bounded, meat: RobustMeat) -> Uncertainty:
    return Uncertainty(errors, meat.unit, meat.in_basis(fit.coordinates.basis))


def _hc0(fit: Fit) -> Uncertainty:
    meat = RobustMeat(fit.rows, fit.with_residuals)
    return _from_meat(fit, meat.errors(fit.columns), meat)


def _hc1(fit: Fit) -> Uncertainty:
    spread, correction = _hc0(fit), fit.over_freedom(fit.count)
    return Uncertainty(spread.errors.times(correction), spread.scale * float(correction.value), spread.middle)


def _by_leverage(kind: str, fit: Fit) -> Uncertainty:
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
    return _from_meat(fit, *fitted.robust_errors(kind, fit.positions))


KINDS: dict[str, Callable[[Fit], Uncertainty]] = {
    "classical": _classical,
    "HC0": _hc0,
    "HC1": _hc1,
    "HC2": partial(_by_leverage, "HC2"),
    "HC3": partial(_by_leverage, "HC3"),
    "clustered": clustered_spread,
}


def _by_probes(kind: str, fit: Fit, effects: SparseEquations) -> Uncertainty:
    """Each replicate gives every variance without bias, so their spread tells how well their mean does."""
    replicates: list[HostArray] = []
    middles: list[HostArray] = []
    unit = float(np.abs(fit.residuals).max()) or 1.0
    alone = np.zeros(fit.rows.n, bool)  # the rows of leverage 1
    tol = fit.tol or math.inf
    while True:
        odds = _probed_odds(fit.rows, fit.root, effects, fit.request.seeding.key, len(replicates))
        alone |= odds > _LONE_ODDS
        sizes = np.abs(fit.residuals) * np.sqrt(_inflation(kind, np.where(alone, 0.0, odds)))
        meat = RobustMeat(fit.rows, np.where(alone, 0.0, sizes))
        replicates.append(meat.errors(fit.columns).value)
        middles.append(meat.in_basis(fit.coordinates.basis) * (meat.unit / unit) ** 2)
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
    return Uncertainty(Bounded(mean, mean / reach, mean * reach), unit, np.mean(middles, axis=0))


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
