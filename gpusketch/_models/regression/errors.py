"""The wanted coefficients' standard errors, from a least-squares fit.

With Q = (AᵀA)⁻¹ and residuals e, the classical variance of coefficient j is s²·Q_jj. The robust ones are the sandwich
Σᵢ (aᵢᵀQ)ⱼ²·eᵢ². HC1 scales it by n over the degrees of freedom, and HC2 and HC3 divide each term by 1 - hᵢ or its
square, for the leverage hᵢ. Clustered errors add up (aᵢᵀQ)ⱼ·eᵢ within each cluster before squaring. Where no d×d matrix
fits, hᵢ is estimated by random probes.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._base.device import to_host
from ..._base.errors import warn
from ..._base.types import Array, HostArray, lazy
from ..._data.passes import weighted_targets
from ..._data.rows import Rows, RowSet, Targets
from ..._linalg.roots import InverseRoot
from ..._linalg.sparse_equations import SparseEquations
from .absorbed import PROBES, probed_odds
from .fit import Fit, FitOptions
from .fitted_rows import FittedRows, rounding_margin, warn_of_lone_rows
from .linear import CONFIDENCE
from .sandwich import InverseColumns, clustered_errors, robust_errors, shares_held_by
from .statistic import Bounded, two_sided_quantile

_FEWEST_REPLICATES, _MOST_REPLICATES = 6, 64  # fewer give no useful spread, and more take minutes
_LONE_ODDS = 1e6  # of a probed leverage: what is left of 1 - h is then the iteration's own error
_NO_SHARE = 1e-10  # of a coefficient's variance, for the same reason


def _residuals_of(rows: Rows[Targets], x: HostArray) -> Array:
    """Times the roots of the weights."""
    backend = rows.backend
    residuals = backend.xp.empty(rows.n)
    right = backend.asarray(x[:, None])
    rows = rows.knowing(Targets(rows.facts.values.reshape(rows.n, 1)))

    def work(span: range) -> None:
        residuals[span.start : span.stop] = (weighted_targets(rows, span) - rows.times(span, right))[:, 0]

    backend.run(work, range(rows.n), 4 * rows.block_rows())
    return residuals


@dataclass(frozen=True)
class Errors:
    rows: RowSet[Targets]
    fit: Fit
    options: FitOptions
    count: int  # of the rows with a positive weight
    has_scale: bool  # whether the noise's variance is estimated, and not 1
    clusters: HostArray | None  # numbered from 0
    cluster_count: int
    index: Any  # the rows' pandas labels

    @property
    def freedom(self) -> Bounded:
        """The residuals' degrees of freedom."""
        return Bounded(*(np.array(self.count - self.rows.d + nullity, float) for nullity in self.fit.nullity))

    def _over_freedom(self, number: float) -> Bounded:
        """√(number / freedom)."""
        value, low, high = self.freedom
        return Bounded(*(np.sqrt(number / x) if x > 0 else np.array(math.inf) for x in (value, high, low)))

    @lazy
    def _residuals(self) -> HostArray:
        return np.asarray(to_host(self.rows.collect(_residuals_of, self.fit.x)))

    @lazy
    def _columns(self) -> InverseColumns:
        if self.fit.columns is not None:
            return self.fit.columns
        return InverseColumns.of(self._root, self.options.positions, rounding_margin(self.fit.error))

    @property
    def _root(self) -> InverseRoot:
        if self.fit.root is None:
            raise RuntimeError("these errors need a root of the inverse, and the fit has none")
        return self.fit.root

    def standard_errors(self) -> Bounded:
        """NaN for a column that was left out."""
        if self.freedom.value <= 0 and (self.has_scale or self.options.errors != "classical"):
            warn(f"X has {self.count} rows for as many coefficients, so the errors are NaN; add rows, or drop columns")
            return Bounded(*np.full((3, len(self.options.positions)), np.nan))
        dropped = np.isin(self.options.positions, self.fit.dropped)
        return Bounded(*(np.where(dropped, np.nan, x) for x in self._of_kind(self.options.errors)))

    def _of_kind(self, kind: str) -> Bounded:
        fit = self.fit
        if kind == "classical":
            unit_errors = Bounded.within(fit.deviations, math.sqrt(1 + fit.error) - 1)
            norm = Bounded.within(np.array(fit.residual_norm), 0.0)
            return unit_errors.times(norm).times(self._over_freedom(1)) if self.has_scale else unit_errors
        if self.clusters is not None:
            # Stata's correction, which is statsmodels' default.
            correction = self._over_freedom((self.count - 1) * self.cluster_count / (self.cluster_count - 1))
            return clustered_errors(self.rows, self._columns, self._residuals, self.clusters).times(correction)
        if not self.options.needs_leverage:
            errors = robust_errors(self.rows, self._columns, np.abs(self._residuals))
            return errors.times(self._over_freedom(self.count)) if kind == "HC1" else errors
        if fit.others is not None:
            return self._by_probes(kind, fit.others)
        fitted = FittedRows(
            rows=self.rows,
            root=self._root,
            error=rounding_margin(fit.error),
            is_exact=True,
            residuals=self._residuals,
            count=self.count,
            parameters=self.rows.d - fit.nullity.value,
            index=self.index,
        )
        return fitted.robust_errors(kind, self.options.positions)

    def _by_probes(self, kind: str, others: SparseEquations) -> Bounded:
        """Each replicate gives every variance without bias, so their spread tells how well their mean does."""
        replicates: list[HostArray] = []
        alone = np.zeros(self.rows.n, bool)  # the rows of leverage 1
        tol = self.options.tol or math.inf
        while True:
            odds = probed_odds(self.rows, self._root, others, self.options.seeding.key, len(replicates))
            alone |= odds > _LONE_ODDS
            sizes = np.abs(self._residuals) * np.sqrt(_inflation(kind, np.where(alone, 0.0, odds)))
            replicates.append(robust_errors(self.rows, self._columns, np.where(alone, 0.0, sizes)).value)
            self.options.after_pass(1)
            if len(replicates) >= _FEWEST_REPLICATES:
                mean, error = _root_mean_square(np.array(replicates))
                if error.max() <= tol or len(replicates) == _MOST_REPLICATES:
                    break
        if error.max() > tol:
            warn(f"tol={tol:g} was not reached: the {kind} variances may be off by {error.max():.2g}; use errors='HC1'")

        # A coefficient that rests on a row of leverage 1 has no such error.
        unknown = shares_held_by(self.rows, self._columns, alone) > _NO_SHARE if alone.any() else np.zeros(1, bool)
        if unknown.any():
            warn_of_lone_rows(np.flatnonzero(alone), self.index, f"{unknown.sum()} of the {kind} errors are NaN")
        mean = np.where(unknown, np.nan, mean)
        reach = np.sqrt(1 + error)
        return Bounded(mean, mean / reach, mean * reach)


def _inflation(kind: str, odds: HostArray) -> HostArray:
    """An unbiased estimate of 1 / (1 - h) or its square, by the first two moments of the F law."""
    first = odds * (PROBES - 2) / PROBES
    second = odds**2 * (PROBES - 2) * (PROBES - 4) / (PROBES * (PROBES + 2))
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
