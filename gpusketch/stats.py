"""Regression statistics from an `Estimate` Q of (AᵀA)⁻¹, each with the error that sketching adds.

`scale` is the variance of the noise, such as ``lstsq(A, b).residual_variance``; it is 1 for logistic
and Poisson fits whose Hessian weights went into the estimate. With a ridge, scale·Q is the posterior
covariance under the matching Gaussian prior, and not the sampling covariance of the ridge fit.
An estimate with ``center=True`` stands for a model with an intercept, and its columns for the slopes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ._averaging.targets import SPECTRAL, check_target
from ._backends.retreat import within_device_memory
from ._base.checks import check_choice, check_confidence, check_number
from ._base.device import on_device, to_host
from ._base.errors import import_extra
from ._base.types import HostArray
from ._matrix.foreign import is_pandas
from ._matrix.inputs import as_values, check_names
from ._results.estimate import Estimate, error_bound, record_of, residence_of
from ._results.fitted_rows import Bounded, FittedRows, fitted_rows

__all__ = [
    "Influence",
    "Statistic",
    "a_optimality",
    "confidence_intervals",
    "influence",
    "prediction_variance",
    "robust_standard_errors",
    "standard_errors",
    "v_optimality",
]


@dataclass(frozen=True)
class Statistic:
    """A value, and how far the sketch may have moved it.

    Attributes
    ----------
    value
        A float, an array, or a pandas object if the input had labels.
    error : float
        A bound on the relative error of all its entries at once, at the function's `confidence`.
        For an interval, that of the width.
    bounds : tuple
        Two values between which the exact one lies, if `error` holds. For intervals, the narrowest and widest.
    """

    value: Any
    error: float
    bounds: tuple[Any, Any]


@dataclass(frozen=True)
class Influence:
    """What `influence` returns: a `Statistic` with one entry for each row.

    Attributes
    ----------
    leverage
        h, the diagonal of the hat matrix.
    loo_residuals
        e / (1 - h): the residual under the fit without that row.
    studentized
        e / (s·√(1 - h)), with s from all rows.
    cooks_distance
        studentized²·h / (d·(1 - h)).
    """

    leverage: Statistic
    loo_residuals: Statistic
    studentized: Statistic
    cooks_distance: Statistic


def _error_of(estimate: Estimate, target: Any, confidence: float, *, summed: bool = False) -> float:
    checked = check_target(target)
    if checked.width and estimate.mean is not None:  # the values are for those rows less the mean
        checked = SPECTRAL
    return error_bound(
        record_of(estimate), replace(checked, summed=summed or checked.summed), check_confidence(confidence)
    )


def _checked(estimate: Estimate) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise TypeError(f"estimate must come from inverse_covariance, got {type(estimate).__name__}")
    return estimate


def _checked_scale(scale: Any) -> float:
    """A fit to a one-column target gives its variance as an array of one."""
    if getattr(scale, "shape", ()) or on_device(scale):
        values = np.asarray(to_host(scale))
        if values.size != 1:
            raise ValueError(
                f"scale must be one number, got {values.size}; pass the variance of one target, as scale[k]"
            )
        scale = values.item()
    return check_number("scale", scale, allow_zero=True)


def _statistic(value: Any, error: float) -> Statistic:
    return Statistic(value, error, (value / (1 + error), value * (1 + error)))


def _by_column(estimate: Estimate, values: Any, names: list[str] | None = None) -> Any:
    if estimate.columns is None or residence_of(estimate).device:
        return residence_of(estimate).deliver(values)
    pandas = import_extra("pandas", "io")
    index = list(estimate.columns)
    return pandas.Series(values, index) if names is None else pandas.DataFrame(values, index, names)


def _deviations(estimate: Estimate, scale: float, confidence: float) -> tuple[Any, float]:
    error = math.sqrt(1 + _error_of(_checked(estimate), "diagonal", confidence)) - 1
    return math.sqrt(_checked_scale(scale)) * np.sqrt(to_host(estimate.diagonal())), error


def _fitted_variances(estimate: Estimate, X: Any) -> Any:
    if _checked(estimate).mean is None:
        return estimate.quadratic_form(X)
    return (estimate.mahalanobis(X) + 1) / record_of(estimate).weight


def standard_errors(estimate: Estimate, scale: float, *, confidence: float = 0.95) -> Statistic:
    """sqrt(scale·Q_jj) for each coefficient.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> gs.stats.standard_errors(gs.inverse_covariance(np.ones((100, 1)), method="exact"), 4.0).value
    array([0.2])
    """
    deviations, error = _deviations(estimate, scale, confidence)
    return _statistic(_by_column(estimate, deviations), error)


def confidence_intervals(
    estimate: Estimate,
    coefficients: Any,
    scale: float,
    *,
    level: float = 0.95,
    df: float | None = None,
    confidence: float = 0.95,
) -> Statistic:
    """(d, 2) intervals around the coefficients: Student's t with `df` degrees of freedom, or normal."""
    from scipy.special import ndtri, stdtrit

    if check_number("level", level) >= 1:
        raise ValueError(f"level must be between 0 and 1, got level={level}")
    deviations, error = _deviations(estimate, scale, confidence)
    check_names(coefficients.index if hasattr(coefficients, "iloc") else None, estimate.columns, "coefficients")
    centre = to_host(as_values(coefficients, "coefficients", len(deviations), per="column of A"))
    quantile = ndtri((1 + level) / 2) if df is None else stdtrit(check_number("df", df), (1 + level) / 2)

    def intervals(stretch: float) -> Any:
        half = quantile * deviations * stretch
        return _by_column(estimate, np.column_stack([centre - half, centre + half]), ["lower", "upper"])

    return Statistic(intervals(1), error, (intervals(1 / (1 + error)), intervals(1 + error)))


def prediction_variance(estimate: Estimate, X: Any, scale: float, *, confidence: float = 0.95) -> Statistic:
    """scale·xᵀQx, the variance of the fitted mean, for one vector or each row of X. A new observation adds `scale`."""
    values = _fitted_variances(estimate, X) * _checked_scale(scale)
    if is_pandas(X, "DataFrame") and not residence_of(estimate).device:
        values = import_extra("pandas", "io").Series(values, X.index)
    return _statistic(values, _error_of(estimate, X, confidence))


def a_optimality(estimate: Estimate, *, confidence: float = 0.95) -> Statistic:
    """tr(Q): the summed variance of the coefficients, for unit noise."""
    return _statistic(_checked(estimate).trace(), _error_of(estimate, "trace", confidence))


def v_optimality(estimate: Estimate, X: Any, *, confidence: float = 0.95) -> Statistic:
    """The mean of xᵀQx over the rows of X: the average prediction variance, for unit noise."""
    value = float(np.mean(to_host(_fitted_variances(estimate, X))))
    return _statistic(value, _error_of(estimate, X, confidence, summed=True))


def _between(values: Bounded, wrap: Callable[[HostArray], Any]) -> Statistic:
    """`low` and `high` are by size, and have the value's sign."""
    with np.errstate(all="ignore"):
        error = np.nanmax(np.r_[1.0, values.value / values.low, values.high / values.value]) - 1
    ends = np.minimum(values.low, values.high), np.maximum(values.low, values.high)
    return Statistic(wrap(values.value), float(error), (wrap(ends[0]), wrap(ends[1])))


def _fitted(estimate: Estimate, X: Any, residuals: Any, weights: Any, confidence: float) -> FittedRows:
    fitted = fitted_rows(record_of(_checked(estimate)), X, residuals, weights, check_confidence(confidence))
    if fitted.leverage and fitted.count <= fitted.parameters:
        raise ValueError(f"X has {fitted.count} rows for as many coefficients, so its residuals say nothing; add rows")
    return fitted


@within_device_memory
def robust_standard_errors(
    estimate: Estimate, X: Any, residuals: Any, *, kind: str = "HC3", weights: Any = None, confidence: float = 0.95
) -> Statistic:
    """Standard errors that allow each row its own variance: the roots of the diagonal of Q·Xᵀ·diag(ω)·X·Q.

    Parameters
    ----------
    X, residuals
        The matrix of the estimate, and y - X·coefficients.
    kind : {"HC0", "HC1", "HC2", "HC3"}
        ω is e², e²·n / (n - d), e² / (1 - h) or e² / (1 - h)². A row of leverage 1 makes the last two NaN.
    weights : array_like, (n,), optional
        Those of a weighted fit. Or leave them out, and pass X and the residuals times their square roots.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> X = np.ones((4, 1))
    >>> est = gs.inverse_covariance(X, method="exact")
    >>> gs.stats.robust_standard_errors(est, X, [1, -1, 1, -1], kind="HC0").value
    array([0.5])
    """
    power = {"HC0": 0, "HC1": 0, "HC2": 0.5, "HC3": 1}[check_choice("kind", kind, ("HC0", "HC1", "HC2", "HC3"))]
    fitted, wrap = _fitted(estimate, X, residuals, weights, confidence), partial(_by_column, estimate)
    factors = [np.array(math.sqrt(fitted.count / (fitted.count - fitted.parameters)) if kind == "HC1" else 1.0)]
    if power:
        slack = fitted.slack(f"the {kind} errors are NaN")
        factors = [x**-power for x in ((slack.value, slack.high, slack.low) if estimate.q else (slack.value,))]
    if np.isnan(factors[0]).any():
        return replace(_between(Bounded(*np.full((3, fitted.rows.d), np.nan)), wrap), error=math.inf)
    (value, _), (low, down), (high, up) = ([fitted.sandwich(x) for x in factors] * 3)[:3]
    return _between(Bounded(value, (low - down).clip(0), high + up), wrap)


@within_device_memory
def influence(
    estimate: Estimate, X: Any, residuals: Any, *, weights: Any = None, confidence: float = 0.95
) -> Influence:
    """How much each row moves a least-squares fit. The arguments are those of `robust_standard_errors`.

    For a row of leverage 1, all but the leverage is NaN, and a warning names the row.

    Examples
    --------
    >>> import numpy as np, gpusketch as gs
    >>> X = np.ones((4, 1))
    >>> gs.stats.influence(gs.inverse_covariance(X, method="exact"), X, [3, -1, -1, -1]).loo_residuals.value.round(2)
    array([ 4.  , -1.33, -1.33, -1.33])
    """
    fitted = _fitted(estimate, X, residuals, weights, confidence)
    leverage, slack = fitted.leverage, fitted.slack("only the leverage is given there, and the rest is NaN")
    weighted = fitted.root_weights * fitted.residuals
    with np.errstate(invalid="ignore"):  # a perfect fit has no scale
        scaled = weighted / scipy.linalg.norm(weighted) * math.sqrt(fitted.count - fitted.parameters)

    def wrap(values: HostArray) -> Any:
        if fitted.index is None or residence_of(estimate).device:
            return residence_of(estimate).deliver(values)
        return import_extra("pandas", "io").Series(values, fitted.index)

    def statistic(formula: Callable[[HostArray, HostArray], HostArray]) -> Statistic:
        """Each grows in size with the leverage."""
        return _between(Bounded(*map(formula, leverage, (slack.value, slack.high, slack.low))), wrap)

    return Influence(
        _between(leverage, wrap),
        statistic(lambda h, rest: fitted.residuals / rest),
        statistic(lambda h, rest: scaled / np.sqrt(rest)),
        statistic(lambda h, rest: (scaled / rest) ** 2 * h / fitted.parameters),
    )
