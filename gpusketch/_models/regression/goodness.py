"""How well a model fits: the deviance, the share of it that is explained, and the log-likelihood, as in statsmodels."""

import math
from typing import NamedTuple, cast

import numpy as np

from ..._base.device import fetch, to_host
from ..._base.types import Array, HostArray
from ..._data.rows import Rows, RowSet, Targets, reads_no_entries
from ..._data.transport import on_host
from ..newton.losses import Loss
from ..newton.objective import Fitted
from ..newton.observed import Observed
from .families import ModelFamily
from .fit import Fit

_ORTHOGONAL = 1e-9  # a cosine between the residuals and a constant, below which the columns must span that constant
_MOST_STEPS = 100  # for a constant alone. Without an offset, the first is exact
_SETTLED = 1e-4  # a step of that constant, on the log scale, for which the quadratic model has 12 digits


class Goodness(NamedTuple):
    deviance: float
    r_squared: float
    log_likelihood: float


@reads_no_entries
def _sums_about(rows: Rows[Targets], centre: float, unit: float) -> HostArray:
    """Σ w, Σ w·y, Σ w·y² and Σ log w, for y less the centre, over the unit."""
    xp, roots = rows.backend.xp, rows.root_weights
    y = (rows.facts.values.reshape(-1) - centre) / unit
    if roots is None:
        return np.array([rows.n, *fetch(y.sum(), (y * y).sum()), 0.0])
    y *= roots
    logarithms = xp.log(xp.where(roots > 0, roots, 1.0)).sum()
    return np.array(fetch((roots * roots).sum(), (y * roots).sum(), (y * y).sum(), 2 * logarithms))


def of_least_squares(fit: Fit, has_constant: bool) -> Goodness:
    """R² is about the mean if the columns span a constant, and otherwise about 0."""
    length = float(fit.solution.refined.residual_norm[0])
    unit = length or 1.0
    with np.errstate(all="ignore"):
        weight, total, squares, logarithms = fit.rows.sum(_sums_about, 0.0, unit)
        if not has_constant:
            has_constant = abs(fit.with_residuals.sum(_along_a_constant)) <= _ORTHOGONAL * math.sqrt(weight) * length
        if has_constant and total**2 < weight * squares / 2:  # Little cancels, so it needs no second pass.
            squares -= total**2 / weight
        elif has_constant:
            squares = fit.rows.sum(_sums_about, unit * total / weight, unit)[2]
        log_variance = 2 * np.log(length) - math.log(fit.count)
        log_likelihood = (logarithms - fit.count * (log_variance + math.log(2 * math.pi) + 1)) / 2
        return Goodness(length * length, float(1 - np.float64(length / unit) ** 2 / squares), float(log_likelihood))


@reads_no_entries
def root_weights_of(rows: Rows[object]) -> Array:
    return rows.backend.xp.ones(rows.n) if rows.root_weights is None else rows.root_weights


@reads_no_entries
def _along_a_constant(rows: Rows[Targets]) -> float:
    return float((root_weights_of(rows) * rows.facts.values).sum())


@reads_no_entries
def _fitted_sums(rows: Rows[Fitted], family: ModelFamily) -> HostArray:
    """Half the deviance, and the log-likelihood."""
    observed, z = on_host(rows.facts.observed), to_host(rows.facts.predictions)
    with np.errstate(all="ignore"):
        losses = cast(Loss, family.loss).terms(np, z, observed.targets)[0]
        terms = losses - family.least_loss(observed.targets), family.log_base(observed.targets) - losses
        return np.array([observed.weighted(np, term).sum() for term in terms])


@reads_no_entries
def _constant_sums(rows: Rows[Observed], family: ModelFamily, constant: float) -> HostArray:
    """Half the deviance of a constant beside the offsets, and its two derivatives."""
    observed = on_host(rows.facts)
    z = np.array(constant) if observed.offsets is None else constant + observed.offsets
    with np.errstate(all="ignore"):
        value, slope, curvature = cast(Loss, family.loss).terms(np, z, observed.targets)
        terms = value - family.least_loss(observed.targets), slope, curvature + np.zeros(rows.n)
        return np.array([observed.weighted(np, term).sum() for term in terms])


def of_generalised(observed: RowSet[Observed], fitted: RowSet[Fitted], family: ModelFamily) -> Goodness:
    """R² is the share of a constant's deviance that the model explains. For labels, that is McFadden's."""
    half, log_likelihood = fitted.sum(_fitted_sums, family)
    constant = 0.0
    for _ in range(_MOST_STEPS):
        null, slope, curvature = observed.sum(_constant_sums, family, constant)
        with np.errstate(all="ignore"):
            newton = -slope / curvature
        if not abs(newton) > _SETTLED:
            null += slope * np.nan_to_num(newton) / 2
            break
        # An exponential loss's best step is the logarithm of 1 plus Newton's.
        constant += math.log1p(newton) if newton > -1 else -math.log1p(-newton)
    with np.errstate(all="ignore"):
        return Goodness(2 * float(half), float(1 - half / null), float(log_likelihood))
